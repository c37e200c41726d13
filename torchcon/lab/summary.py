"""A sweep's ``summary.csv``, closing table and performance profile."""

import json
import math
import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchcon.lab.files import write_table
from torchcon.lab.terminal import show_location
from torchcon.solver.progress_table import RESIDUALS

_FIGURES = ("objective", *RESIDUALS, "iterations", "inner_iterations")


JOB_FILE = "job.json"
"""Marks a folder as a job of the latest sweep, and gives its place."""


class Outputs(Callback):
    """Checks the output folder before anything is solved, and gathers the jobs' files when a sweep ends."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _require_writable(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        _require_writable(folder)
        for marker in _markers(folder):
            marker.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        finish_sweep(Path(config.hydra.sweep.dir).resolve())


def _markers(folder: Path) -> list[Path]:
    """``hydra.sweep.subdir`` may nest the jobs' folders. Those of another sweep inside this folder are left alone."""
    others = [path.parent for path in folder.rglob("multirun.yaml") if path.parent != folder]
    return [path for path in folder.rglob(JOB_FILE) if not any(path.is_relative_to(other) for other in others)]


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        print(
            f"Error: cannot write to {folder} ({error.strerror}). Set hydra.run.dir or hydra.sweep.dir.",
            file=sys.stderr,
        )
        sys.exit(2)


def finish_sweep(folder: Path) -> None:
    """Write ``summary.csv`` and ``profile.png``, and print the table."""
    jobs = [(json.loads(marker.read_text(encoding="utf-8")), marker.parent) for marker in _markers(folder)]
    jobs.sort(key=lambda job: job[0]["number"])
    if not jobs:
        return
    rows = [_row(path, folder) for _, path in jobs]
    given = list(dict.fromkeys(key for row in rows for key in list(row)[2 : list(row).index("status")]))
    varied = [key for key in given if any(key in job["varied"] for job, _ in jobs)]
    write_table(folder / "summary.csv", rows, ["problem", "method", *given, "status", "message"])
    _show(rows, varied)
    _draw_profile(rows, varied, folder / "profile.png")
    show_location(folder)


def _draw_profile(rows: list[dict[str, Any]], varied: list[str], path: Path) -> None:
    """A curve for each method and setting of its options, over everything else that varies."""
    from torchcon.lab.plots import panels, performance_profile, save  # Importing Matplotlib takes a while.

    options = [key for key in varied if key.startswith("method.")]
    costs: dict[str, dict[tuple[Any, ...], float]] = {}
    for row in rows:
        label = ", ".join(
            [row["method"], *(f"{key.removeprefix('method.')}={row[key]}" for key in options if key in row)]
        )
        case = row["problem"], *(row.get(key) for key in varied if key not in options)
        costs.setdefault(label, {})[case] = row["gradients_evaluated"] if row["status"] == "CONVERGED" else math.inf
    cases = list(dict.fromkeys(case for own in costs.values() for case in own))
    figure, ((axis,),) = panels(1, 1, width=7 + 2.5 * (len(costs) > 8) * math.ceil(len(costs) / 28), height=4.8)
    table = {label: [own.get(case, math.inf) for case in cases] for label, own in costs.items()}
    performance_profile(axis, table, "gradient evaluations")
    save(figure, path)


def _row(job: Path, sweep: Path) -> dict[str, Any]:
    path, name = (
        job / ("result.json" if (job / "result.json").exists() else "error.json"),
        job.relative_to(sweep).as_posix(),
    )
    run = json.loads(path.read_text(encoding="utf-8"))
    row = {"problem": run["problem"], "method": run["method"]}
    row |= {key: value for key, value in run["overrides"].items() if key not in (*row, "experiment")}
    if "status" not in run:
        return row | {"status": "ERROR", "message": run["message"], "folder": name}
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
        "folder": name,
    }


def _aggregate(name: str, values: list[float | None] | None) -> float | None:
    known = [value for value in values or [] if value is not None]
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
