"""A ``Result`` on disk, exactly, and without pickles.

``tensors.npz`` holds plain arrays, and under ``manifest`` the JSON that says how they nest. The archive's
checksums reveal damage.
"""

import io
import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.history import History
from torchcon.result import Result, Status

FORMAT_VERSION = 3
"""Format 2 lacks only the result's semidefinite_multipliers, bound and gap, and format 1 also its notes and last_x.
These then take their defaults."""


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def save_tensors(folder: Path, result: Result) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> dict[str, Any]:
        if isinstance(value, Tensor):
            arrays[name := f"t{len(arrays)}"] = value.detach().cpu().numpy()
            return {"tensor": name}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(each)] for key, each in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [encode(each) for each in value]}
        return {"value": value if isinstance(value, str | int | float | None) else str(value)}

    content = {field.name: getattr(result, field.name) for field in fields(result)} | {
        "history": result.history.packed()
    }
    manifest = json.dumps({"format_version": FORMAT_VERSION, "result": encode(content)})
    buffer = io.BytesIO()
    np.savez_compressed(buffer, manifest=np.frombuffer(manifest.encode(), np.uint8), **arrays)
    write_atomically(folder / "tensors.npz", buffer.getvalue())


def load(run_dir: str | os.PathLike[str]) -> Result:
    """Read back a run that the command line has saved, with this release or an earlier one.

    Args:
        run_dir: the folder of one job, which holds ``result.json``.

    Returns:
        Its ``Result``, on the CPU.

    Raises:
        FileNotFoundError: if the folder holds no finished run.
        ValueError: if a file is damaged, or was written by a later release.
    """
    folder = Path(run_dir)
    path = folder / "result.json"
    if not path.is_file():
        hint = "Name one of its jobs' folders." if any(folder.glob("*/result.json")) else "It holds no finished run."
        raise FileNotFoundError(f"There is no {path}. {hint}")
    try:
        version = json.loads(path.read_text(encoding="utf-8-sig"))["format_version"]
        if version <= FORMAT_VERSION:
            path = folder / "tensors.npz"
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return _result(_decode(json.loads(arrays["manifest"].tobytes())["result"], arrays))
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is damaged or missing ({type(error).__name__}: {error}). Run the job again."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, but this torchcon reads up to {FORMAT_VERSION}. Upgrade it."
    )


def _decode(node: dict[str, Any], arrays: Any) -> Any:
    ((kind, content),) = node.items()
    if kind == "tensor":
        return torch.from_numpy(arrays[content])
    if kind == "dict":
        return {_decode(key, arrays): _decode(each, arrays) for key, each in content}
    return (
        content if kind == "value" else {"list": list, "tuple": tuple}[kind](_decode(each, arrays) for each in content)
    )


def _result(content: dict[str, Any]) -> Result:
    status = content["status"]
    batched = isinstance(status, Tensor)
    history = History(len(status) if batched else 1, batched)
    for rows, values in content["history"]:
        history.append(rows, values)
    content.update(history=history, status=status if batched else Status(status))
    return Result(**content)
