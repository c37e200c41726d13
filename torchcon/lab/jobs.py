"""The finished jobs of a sweep, read from their folders."""

import json
import statistics
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcon.solver.progress_table import RESIDUALS

JOB_FILE = "job.json"
"""Marks a folder as a job of the latest sweep, and gives its place."""
_FIGURES = ("objective", *RESIDUALS, "iterations", "inner_iterations")
_OUTCOME = ("status", "x", "evaluations", *_FIGURES)


@dataclass
class Job:
    sweep: Path
    settings: dict[str, str]
    """The overrides, apart from the problem, the method and the experiment."""
    varied: list[str]
    run: dict[str, Any]
    """The content of ``result.json`` or ``error.json``."""
    folder: str
    repeats: str | None = None
    """The folder of an earlier job that differs only in its seed, and has the very same result."""

    @property
    def successes(self) -> list[bool]:
        return _listed(self.run.get("success", False))

    @property
    def solved(self) -> list[bool]:
        """For each row, by the problem's own rule or else by the status."""
        return self.successes if self.run.get("solved") is None else _listed(self.run["solved"])

    def row(self) -> dict[str, Any]:
        """Its line of ``summary.csv``. A batch has its worst residuals and gap, and the median of everything else."""
        run, row = self.run, {"problem": self.run["problem"], "method": self.run["method"], **self.settings}
        if "status" not in run:
            return row | {"status": "ERROR", "message": run["message"], "folder": self.folder}
        figures = {name: run.get(name) for name in (*_FIGURES, "optimum", "gap")}
        figures |= {f"{kind}_evaluated": count for kind, count in run["evaluations"].items()}
        figures = {name: _aggregate(name, _listed(values)) for name, values in figures.items()}
        counts = Counter(_listed(run["status"])).most_common()
        is_batch = isinstance(run["status"], list)
        return row | {
            "status": next((name for name, _ in counts if name != "CONVERGED"), "CONVERGED"),
            "message": ", ".join(f"{count} {name}" for name, count in counts) if is_batch else run["message"],
            **figures,
            "solved": None if run.get("solved") is None else all(self.solved),
            "successes": sum(self.successes),
            "rows": len(self.successes),
            "time": run["time"],
            "folder": self.folder,
            "repeats": self.repeats,
        }


def markers(sweep: Path) -> list[Path]:
    """``hydra.sweep.subdir`` may nest the jobs' folders. Those of another sweep inside this folder are left alone."""
    others = [path.parent for path in sweep.rglob("multirun.yaml") if path.parent != sweep]
    return [path for path in sweep.rglob(JOB_FILE) if not any(path.is_relative_to(other) for other in others)]


def read_jobs(sweep: Path) -> list[Job]:
    """In the order in which they ran."""
    jobs, first_seeds = [], dict[str, Job]()
    for place, folder in sorted(
        ((_read(path), path.parent) for path in markers(sweep)), key=lambda own: own[0]["number"]
    ):
        run = _read(folder / ("result.json" if (folder / "result.json").exists() else "error.json"))
        settings = {
            key: value for key, value in run["overrides"].items() if key not in ("problem", "method", "experiment")
        }
        jobs.append(job := Job(sweep, settings, place["varied"], run, folder.relative_to(sweep).as_posix()))
        if "status" in run:
            alike = json.dumps([run["overrides"] | {"seed": None}, *map(run.get, _OUTCOME)], sort_keys=True)
            job.repeats = None if (first := first_seeds.setdefault(alike, job)) is job else first.folder
    return jobs


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged or missing ({error}). Run the sweep again in its folder.") from None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _aggregate(name: str, values: list[float | None]) -> float | None:
    if not (known := [value for value in values if value is not None]):
        return None
    return max(known) if name in (*RESIDUALS, "gap") else statistics.median_low(known)
