"""The variants of ``variants.py`` on the counterexample and the degenerate problems, as a table and a figure.

    python experiments/variants_study.py                 # runs a sweep for each problem first, with its dashboard
    python experiments/variants_study.py outputs/NAME    # reads a finished study

Each runs with the safeguard that it inherits, and without, which shows what its own idea does.
"""

import argparse
import os
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import torchcon
from torchcon.lab.jobs import read_jobs
from torchcon.lab.plots import COLOURS, panels, save
from torchcon.lab.tables import markdown
from torchcon.problems.degenerate import DEGENERATE

VARIANTS = ("GrowingSafeguard", "Nonmonotone", "PenaltiesByConstraint", "Exponential")
BOUNDS = {"inf": "no bound", "10000": "bound 1e4"}
SOLUTIONS = {"kanzow_steck": torchcon.problems.get("kanzow_steck")} | DEGENERATE
Runs = dict[tuple[str, str, str], torchcon.Result]
"""By method, bound and problem."""


def run(sweep: Path) -> None:
    methods = ",".join(["safeguarded_alm", *(f"variants.{name}" for name in VARIANTS)])
    swept = [f"method={methods}", f"method.multiplier_bound={','.join(BOUNDS)}"]
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    command = [sys.executable, "-m", "torchcon.run", "-m", "+experiment=safeguarding", *swept]
    for problem in SOLUTIONS:
        own = [f"problem={problem}", f"hydra.sweep.dir={sweep / problem}"]
        subprocess.run([*command, *own], check=True, env=os.environ | {"PYTHONPATH": path})


def read(sweep: Path) -> Runs:
    return {
        (job.run["method"].removeprefix("variants."), bound, job.run["problem"]): torchcon.load(job.sweep / job.folder)
        for problem in SOLUTIONS
        for job in read_jobs(sweep / problem)
        if "status" in job.run and (bound := job.settings.get("method.multiplier_bound")) in BOUNDS
    }


def table(runs: Runs) -> str:
    """A run that converged shows its iterations, and any other its last iterate's distance from the minimum."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for (method, bound, problem), result in runs.items():
        distance = (result.last_x - result.x.new_tensor(SOLUTIONS[problem].solution)).abs().max()
        row = rows.setdefault((method, bound), {"method": method, "safeguard": BOUNDS[bound]})
        row[problem] = f"**{result.iterations}**" if result.success else f"off by {distance:.0e}"
    return markdown(rows.values())


def draw(runs: Runs, path: Path) -> None:
    methods = list(dict.fromkeys(method for method, _, _ in runs))
    figure, axes = panels(3, len(methods), width=2.8, height=2.1, sharex=True, sharey="row")
    for method, (of_x, of_multiplier, of_penalty) in zip(methods, axes.T, strict=True):
        for (bound, label), colour, size in zip(BOUNDS.items(), COLOURS[1::-1], (5, 2.5), strict=True):
            history = runs[method, bound, "kanzow_steck"].history
            for axis, key in ((of_x, "x"), (of_multiplier, "multiplier_norm"), (of_penalty, "penalty")):
                axis.plot(history["iteration"], history[key], "o", ms=size, color=colour, label=label)
        of_x.axhline(1, color="black", lw=0.7)
        of_x.set_title(method)
        of_multiplier.set_yscale("log")
        of_penalty.set(yscale="log", xlabel="iteration")
    for axis, name in zip(axes[:, 0], ("x, whose minimum is 1", "multiplier", "penalty"), strict=True):
        axis.set_ylabel(name)
    axes[2, 0].legend(frameon=False)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sweep", nargs="?", type=Path, help="the folder of a finished study")
    parser.add_argument("--figure", type=Path, help="default: variants.png in the study's folder")
    arguments = parser.parse_args()
    sweep = arguments.sweep or Path(f"outputs/variants-{datetime.now():%Y%m%d-%H%M%S}")
    if arguments.sweep is None:
        run(sweep)
    if len(runs := read(sweep)) < (1 + len(VARIANTS)) * len(BOUNDS) * len(SOLUTIONS):
        parser.error(f"{sweep} holds no finished study.")
    print(f"\n{table(runs)}\n")
    draw(runs, arguments.figure or sweep / "variants.png")


if __name__ == "__main__":
    main()
