"""A sweep's ``summary.csv`` and closing table."""

import json
import statistics
from collections import Counter
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchcon.lab.files import write_table
from torchcon.lab.series import RESIDUALS
from torchcon.lab.terminal import show_location

_FIGURES = ("objective", *RESIDUALS, "iterations", "inner_iterations")


class SweepSummary(Callback):
    """Gathers the jobs' files when a sweep ends."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir).resolve()
        rows = summarise(folder)
        if rows:
            swept = list(dict.fromkeys(key for row in rows for key in list(row)[2 : list(row).index("status")]))
            write_table(folder / "summary.csv", rows, ["problem", "method", *swept])
            _show(rows, swept)
            show_location(folder)


def summarise(folder: Path) -> list[dict[str, Any]]:
    """A row for each job under ``folder``."""
    paths = sorted([*folder.glob("*/result.json"), *folder.glob("*/error.json")], key=_job_order)
    return [_row(path) for path in paths]


def _job_order(path: Path) -> tuple[int, str]:
    number = path.parent.name.partition("-")[0]
    return int(number) if number.isdigit() else 0, path.parent.name


def _row(path: Path) -> dict[str, Any]:
    run = json.loads(path.read_text(encoding="utf-8"))
    row = {"problem": run["problem"], "method": run["method"]}
    row |= {key: value for key, value in run["overrides"].items() if key not in (*row, "experiment")}
    if "status" not in run:
        return row | {"status": "ERROR", "message": run["message"], "folder": path.parent.name}
    figures = {name: run[name] for name in _FIGURES}
    figures |= {f"{kind}_evaluated": count for kind, count in run["evaluations"].items()}
    status, message = run["status"], run["message"]
    if isinstance(status, list):
        counts = Counter(status).most_common()
        message = ", ".join(f"{count} {name}" for name, count in counts)
        status = next((name for name, _ in counts if name != "CONVERGED"), "CONVERGED")
        figures = {name: _aggregate(name, values) for name, values in figures.items()}
    return row | {
        "status": status,
        "message": message,
        **figures,
        "time": run["time"],
        "folder": path.parent.name,
    }


def _aggregate(name: str, values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    if not known:
        return None
    return max(known) if name in RESIDUALS else statistics.median_low(known)


def _show(rows: list[dict[str, Any]], swept: list[str]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    styles = {"objective": ".8g", "feasibility": ".1e", "iterations": "d", "time": ".2f"}
    columns = ["problem", "method", *swept, "status", *styles]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        cells = ("" if row.get(name) is None else format(row[name], styles.get(name, "")) for name in columns)
        table.add_row(*map(Text, cells))
    Console(width=200).print(table)
    print(f"{sum(row['status'] == 'CONVERGED' for row in rows)} of {len(rows)} jobs converged.")
