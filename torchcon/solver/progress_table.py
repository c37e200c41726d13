"""The table of iterations that a run, or a solve with ``verbose=True``, prints as it goes."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, Self

from torch import Tensor

from torchcon.core.options import require_flag
from torchcon.result import Progress

Callback = Callable[[Progress], Any]

RESIDUALS = ("feasibility", "stationarity", "complementarity")
_WORST = (*RESIDUALS, "equality_norm", "inequality_norm", "V")
_COLUMNS = {
    "iteration": (9, "d"),
    "objective": (16, ".8e"),
    "bound": (16, ".8e"),
    "nodes": (9, ".0f"),
    "open_nodes": (10, ".0f"),
    "feasibility": (11, ".2e"),
    "stationarity": (12, ".2e"),
    "complementarity": (15, ".2e"),
    "penalty": (9, ".1e"),
    "running": (8, "d"),
}
_ALWAYS_SHOWN = 50
_SILENCE = 5.0


class IterationTable:
    """Prints the first iterations, then one a second, and a sign of life during a long one."""

    def __init__(self, rows: bool) -> None:
        self._rows = rows
        self._columns: list[str] = []
        self._latest: dict[str, float] = {}
        self._pending = False
        self._started = self._printed = time.monotonic()
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_alive, daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._closed.set()
        if self._pending:
            self._show(self._latest)

    def add(self, row: dict[str, float]) -> None:
        self._latest, self._pending = row, self._rows
        if self._rows and (row["iteration"] <= _ALWAYS_SHOWN or time.monotonic() - self._printed >= 1):
            self._show(row)

    def _show(self, row: dict[str, float]) -> None:
        columns = [name for name in _COLUMNS if name in row]
        if columns != self._columns:
            self._columns = columns
            print("  ".join(f"{name:>{_COLUMNS[name][0]}}" for name in columns))
        print("  ".join(f"{row[name]:>{_COLUMNS[name][0]}{_COLUMNS[name][1]}}" for name in columns), flush=True)
        self._printed, self._pending = time.monotonic(), False

    def _keep_alive(self) -> None:
        while not self._closed.wait(1.0):
            now = time.monotonic()
            if now - self._printed >= _SILENCE:
                iteration = self._latest.get("iteration", 0) + 1
                print(
                    f"      ... working on iteration {iteration}, {now - self._started:.0f} s so far",
                    flush=True,
                )
                self._printed = now


@contextmanager
def printing(callback: Callback | None, verbose: bool) -> Iterator[Callback | None]:
    """The ``callback``, which also prints the table if ``verbose``."""
    require_flag("verbose", verbose)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the progress, not {type(callback).__name__}.")
    if not verbose:
        yield callback
        return

    def watch(progress: Progress) -> Any:
        table.add(summary(progress))
        return None if callback is None else callback(progress)

    with IterationTable(rows=True) as table:
        yield watch


def summary(progress: Progress) -> dict[str, float]:
    """The iteration's single numbers. A batch gives its worst residuals and the median of everything else."""
    row: dict[str, float] = {}
    batched = progress.running.ndim == 1
    for name, values in progress.values.items():
        if values.ndim == batched:
            row[name] = _aggregate(values, name in _WORST) if batched else values.item()
    row["iteration"] = progress.iteration
    return row | {"running": int(progress.running.sum())} if batched else row


def _aggregate(values: Tensor, worst: bool) -> float:
    known = values[values.isfinite()]
    if len(known) == 0:
        return math.nan
    return (known.max() if worst else known.median()).item()
