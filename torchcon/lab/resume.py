"""Recognises a job that is already finished."""

import hashlib
import importlib.util
import json
from contextlib import suppress
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

from torchcon import __version__
from torchcon.lab.instance import as_dict
from torchcon.lab.store import load
from torchcon.result import Result, Status


def fingerprint(config: DictConfig) -> str:
    """Changes with the config, the version, the source of a user's own problem or method, and the problem's files."""
    digest = hashlib.sha256(
        (__version__ + json.dumps(OmegaConf.to_container(config), sort_keys=True, default=str)).encode()
    )
    for group in ("problem", "method"):
        module = str(as_dict(config[group]).get("_target_", "")).rpartition(".")[0]
        with suppress(ImportError, ValueError, OSError):
            if module.split(".")[0] != "torchcon" and (spec := importlib.util.find_spec(module)) and spec.origin:
                digest.update(Path(spec.origin).read_bytes())
    for value in as_dict(config.problem).values():
        with suppress(OSError, ValueError):
            if isinstance(value, str) and (path := Path(value).expanduser()).is_file():
                digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def finished(folder: Path, expected: str) -> Result | None:
    """The folder's result, if it is whole, has that fingerprint, and was not interrupted."""
    with suppress(OSError, ValueError, KeyError):
        result = load(folder)
        same = json.loads((folder / "result.json").read_text(encoding="utf-8"))["fingerprint"] == expected
        if same and not torch.as_tensor(result.status == Status.INTERRUPTED).any():
            return result
    return None
