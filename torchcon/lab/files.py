"""Writing a run's folder."""

import csv
import io
import json
import math
import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcon import __version__
from torchcon.layout import map_leaves
from torchcon.result import Result, Status

FORMAT_VERSION = 1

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
    "eq_multipliers",
    "ineq_multipliers",
    "lower_multipliers",
    "upper_multipliers",
    "feasibility",
    "stationarity",
    "complementarity",
    "iterations",
    "inner_iterations",
    "evaluations",
)


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON with a line for each key; numbers that are not finite become null."""
    lines = [f"  {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}" for key, value in content.items()]
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def write_table(path: Path, rows: Sequence[dict[str, Any]], first: Iterable[str] = ()) -> None:
    """A CSV file with every column that any row has, at full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*first, *(key for row in rows for key in row)])))
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue())


def write_run(folder: Path, result: Result, rows: list[dict[str, float]], about: dict[str, Any]) -> None:
    """Write ``history.csv``, and last ``result.json``, whose presence marks a finished run."""
    write_table(folder / "history.csv", rows, _HISTORY_COLUMNS)
    status = result.status
    names = [Status(code).name for code in status.tolist()] if isinstance(status, Tensor) else status.name
    content = {
        "format_version": FORMAT_VERSION,
        **about,
        "status": names,
        "success": result.success,
        "message": result.message,
        "solved_by": result.method,
        **{name: getattr(result, name) for name in _FIELDS},
        "time": result.time,
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "hydra-core")},
            "torchcon": __version__,
        },
    }
    write_json(folder / "result.json", content)


def _plain(value: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.tolist() if leaf.isfinite().all() else _plain(leaf.tolist())
        return None if isinstance(leaf, float) and not math.isfinite(leaf) else leaf

    return map_leaves(convert, value)
