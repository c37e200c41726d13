"""Writing a run's folder."""

import csv
import io
import json
import math
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcon import __version__
from torchcon.batch.layout import leaves, map_leaves
from torchcon.lab.store import FORMAT_VERSION, save_tensors, write_atomically
from torchcon.result import Result, Status

SOURCES_FILE = "sources.json"
_WRITTEN_OUT = 100_000
"""A field with more entries than this is null in the JSON file."""
_HISTORY_COLUMNS = (
    "iteration",
    "objective",
    "feasibility",
    "stationarity",
    "complementarity",
    "penalty",
    "multiplier_norm",
)
_FIELDS = (
    "objective",
    "x",
    "last_x",
    "eq_multipliers",
    "ineq_multipliers",
    "semidefinite_multipliers",
    "lower_multipliers",
    "upper_multipliers",
    "feasibility",
    "stationarity",
    "complementarity",
    "iterations",
    "inner_iterations",
    "evaluations",
)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON with a line for each key; numbers that are not finite become null."""
    lines = [f"  {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}" for key, value in content.items()]
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def write_table(path: Path, rows: Sequence[dict[str, Any]], first: Iterable[str] = ()) -> None:
    """A CSV file with every column that any row has, at full precision."""
    text = io.StringIO()
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    lines: list[list[Any]] = [columns, *([row.get(key) for key in columns] for row in rows)]
    csv.writer(text).writerows(map(_as_text, line) for line in lines)
    write_atomically(path, text.getvalue())


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip("'\" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", cell) else cell


def clear_run(folder: Path) -> None:
    """Remove what an earlier attempt left, the mark of a finished run first."""
    names = (
        "result.json",
        "tensors.npz",
        "history.csv",
        "diagnosis.txt",
        "error.json",
        SOURCES_FILE,
        "events.out.tfevents.*",
        ".*.partial",
    )
    for path in (path for name in names for path in folder.glob(name)):
        path.unlink()


def write_run(folder: Path, result: Result, rows: list[dict[str, float]], about: dict[str, Any]) -> None:
    """Write ``history.csv`` and ``tensors.npz``, and last ``result.json``, whose presence marks a finished run."""
    write_table(folder / "history.csv", rows, _HISTORY_COLUMNS)
    save_tensors(folder, result)
    status = result.status
    names = [Status(code).name for code in status.tolist()] if isinstance(status, Tensor) else status.name
    content = {
        "format_version": FORMAT_VERSION,
        **about,
        "status": names,
        "success": result.success,
        "message": result.message,
        "notes": result.notes,
        "solved_by": result.method,
        **{name: _if_small(getattr(result, name)) for name in _FIELDS},
        "time": result.time,
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "hydra-core")},
            "torchcon": __version__,
        },
    }
    write_json(folder / "result.json", content)


def _if_small(field: Any) -> Any:
    entries = sum(leaf.numel() for _, leaf in leaves(field) if isinstance(leaf, Tensor) and leaf.is_floating_point())
    return field if entries <= _WRITTEN_OUT else None


def _plain(value: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            leaf = torch.view_as_real(leaf.resolve_conj()) if leaf.is_complex() else leaf
            return leaf.tolist() if leaf.isfinite().all() else _plain(leaf.tolist())
        return None if isinstance(leaf, float) and not math.isfinite(leaf) else leaf

    return map_leaves(convert, value)
