"""A sweep's ``summary.csv``, closing table and performance profile."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchcon.lab.comparison import MEASURES, compare
from torchcon.lab.files import write_table
from torchcon.lab.jobs import markers, read_jobs
from torchcon.lab.terminal import show_location


class Outputs(Callback):
    """Checks the output folder before anything is solved, and gathers the jobs' files when a sweep ends."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _require_writable(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        _require_writable(folder)
        for marker in markers(folder):
            marker.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        finish_sweep(Path(config.hydra.sweep.dir).resolve())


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
    if not (jobs := read_jobs(folder)):
        return
    rows, given = [job.row() for job in jobs], list(dict.fromkeys(key for job in jobs for key in job.settings))
    write_table(folder / "summary.csv", rows, ["problem", "method", *given, "status", "message"])
    _show(rows, [key for key in given if key != "problem.name" and any(key in job.varied for job in jobs)])
    from torchcon.lab.plots import performance_profile, profile_panel, save  # Importing Matplotlib takes a while.

    if (comparison := compare(jobs, "gradients")).cases:
        figure, axis = profile_panel(len(comparison.jobs))
        performance_profile(axis, comparison.costs, MEASURES["gradients"])
        save(figure, folder / "profile.png")
    show_location(folder)


def _show(rows: list[dict[str, Any]], swept: list[str]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    styles = {"objective": ".8g", "feasibility": ".1e", "iterations": "d", "time": ".2f"}
    styles |= {"solved": ""} if any(row.get("solved") is not None for row in rows) else {}
    columns = ["problem", "method", *swept, "status", *styles]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        cells = ("" if row.get(name) is None else format(row[name], styles.get(name, "")) for name in columns)
        table.add_row(*map(Text, cells))
    Console(width=200).print(table)
    distinct = [row for row in rows if not row.get("repeats")]
    if len(distinct) < len(rows):
        print(f"The seed changed nothing in {len(rows) - len(distinct)} of {len(rows)} jobs, which are not counted.")
    print(f"{sum(row['status'] == 'CONVERGED' for row in distinct)} of {len(distinct)} jobs converged.")
    if judged := [row["solved"] for row in distinct if row.get("solved") is not None]:
        print(f"{sum(judged)} of the {len(judged)} that can be judged by x alone have solved their problem.")
