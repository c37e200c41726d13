"""What a run shows in the terminal."""

import shlex
import threading
import time
from pathlib import Path
from types import TracebackType
from typing import Self

_COLUMNS = {
    "iteration": (9, "d"),
    "objective": (16, ".8e"),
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


def show_location(folder: Path) -> None:
    """Say where the files are, and how to open the dashboard."""
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    print(f"\nFiles:     {shown}")
    print(f"Dashboard: tensorboard --logdir {shlex.quote(str(shown))}")
    print("           then open http://localhost:6006/#custom_scalars&_smoothingWeight=0")
