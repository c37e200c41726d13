"""Recognises a job that is already finished, and whose config, code and files are as they were."""

import hashlib
import json
import site
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchcon import __version__
from torchcon.batch.layout import leaves
from torchcon.lab.files import SOURCES_FILE
from torchcon.lab.store import load
from torchcon.result import Result, Status

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_as_imported: dict[str, tuple[Any, str]] = {}
"""For each file, the spec of its module and its checksum when that was first seen. A later edit changes no job."""


def fingerprint(config: DictConfig) -> str:
    """Changes with the config, the version, and the files that the config names."""
    content: Any = OmegaConf.to_container(config, resolve=True)
    named = [value for _, value in leaves([content["problem"], content["method"]]) if isinstance(value, str)]
    named += [] if config.warm_start is None else [f"{config.warm_start}/tensors.npz"]
    parts = [__version__, content, [_checksum(each) for each in named]]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def own_sources(config: DictConfig) -> dict[str, str]:
    """The checksum of each imported module that is not installed, or that is in the package of a ``_target_``."""
    targets = [str(value) for path, value in leaves(OmegaConf.to_container(config)) if path.endswith("['_target_']")]
    packages, found = {each.partition(".")[0] for each in targets}, {}
    for name, module in list(sys.modules.items()):
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if (
            spec
            and spec.has_location
            and (name.partition(".")[0] in packages or not spec.origin.startswith(_INSTALLED))
        ):
            if _as_imported.get(spec.origin, (None,))[0] is not spec:
                _as_imported[spec.origin] = spec, _checksum(spec.origin)
            # A project that is copied elsewhere is compared with its own files.
            path, here = Path(spec.origin), Path.cwd()
            found[str(path.relative_to(here) if path.is_relative_to(here) else path)] = _as_imported[spec.origin][1]
    return found


def finished(folder: Path, expected: str) -> Result | None:
    """The folder's result, if it is whole, was not interrupted, and has that fingerprint and the present sources."""
    with suppress(OSError, ValueError, KeyError):
        result, sources = load(folder), _read(folder / SOURCES_FILE)
        is_same = _read(folder / "result.json")["fingerprint"] == expected
        is_same = is_same and all(_checksum(path) == checksum for path, checksum in sources.items())
        if is_same and not torch.as_tensor(result.status == Status.INTERRUPTED).any():
            return result
    return None


def _read(path: Path) -> Any:
    return json.loads(path.read_bytes())


def _checksum(name: str) -> str:
    """It is empty if there is no such file."""
    with suppress(OSError, ValueError, RuntimeError):
        if (path := Path(name).expanduser()).is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return ""
