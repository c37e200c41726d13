"""Where the standard and the safeguarded augmented Lagrangian method part, as a table and a figure.

    python experiments/safeguarding.py                 # runs the sweep +experiment=safeguarding first
    python experiments/safeguarding.py outputs/NAME    # reads a finished one

The sweep gives the dashboard, and the problems with misbehaving multipliers. The two maps of the counterexample
need hundreds of solves, which run here, without run folders.
"""

import argparse
import json
import math
import subprocess
import sys
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import torchcon
from torchcon.lab.plots import COLOURS, panels, save
from torchcon.lab.tables import markdown
from torchcon.problems.degenerate import DEGENERATE

SETTINGS = {"as_printed": True, "rho0": 1.0, "gamma": 2.0, "tau": 0.1, "tol": 1e-4, "max_iterations": 60}
"""Those of the sweep."""
BOUNDS = (0.1, 1, 1e2, 1e4, 1e8, 1e12)
GAMMAS = (1.5, 2, 3, 5, 10, 100)
STARTS = (-2, -1, -0.1, 0.1, 0.5, 1, 2)
OUTCOMES = {
    "both converge, on one path": COLOURS[5],
    "both converge, on different paths": COLOURS[2],
    "only the safeguarded method converges": COLOURS[4],
    "only the standard method converges": COLOURS[3],
    "neither converges": "#DDDDDD",
}
COUNTEREXAMPLE = torchcon.problems.get("kanzow_steck").problem


def parting(one: torchcon.Result, other: torchcon.Result) -> int | None:
    """The first iteration in which the two differ."""
    pairs = zip(
        one.history["multipliers"], other.history["multipliers"], one.history["x"], other.history["x"], strict=False
    )
    return next((k for k, (a, b, c, d) in enumerate(pairs, 1) if not (a.equal(b) and c.equal(d))), None)


def column(start: float, **changes: Any) -> list[tuple[int, str]]:
    """For each bound, the index of its outcome and a label."""
    standard = torchcon.StandardALM(**SETTINGS | changes)(COUNTEREXAMPLE, [start])
    cells = []
    for bound in BOUNDS:
        safeguarded = torchcon.SafeguardedALM(**SETTINGS | changes, multiplier_bound=bound)(COUNTEREXAMPLE, [start])
        k = parting(standard, safeguarded)
        codes = {(True, True): int(k is not None), (False, True): 2, (True, False): 3, (False, False): 4}
        cells.append((codes[standard.success, safeguarded.success], "same" if k is None else str(k)))
    return cells


def draw_map(axis: Any, columns: dict[float, list[tuple[int, str]]], name: str, title: str) -> None:
    codes = torch.tensor([[code for code, _ in cells] for cells in columns.values()]).T.tolist()
    axis.imshow(codes, ListedColormap(list(OUTCOMES.values())), vmin=0, vmax=4, origin="lower", aspect="auto")
    for (across, cells), up in product(enumerate(columns.values()), range(len(BOUNDS))):
        axis.text(across, up, cells[up][1], ha="center", va="center", fontsize=9)
    axis.set_xticks(range(len(columns)), [f"{value:g}" for value in columns])
    axis.set_yticks(range(len(BOUNDS)), [f"{bound:g}" for bound in BOUNDS])
    axis.set(xlabel=name, ylabel="multiplier_bound")
    axis.set_title(f"{title}\nnumbers: the iteration at which the methods part", fontsize=10)
    axis.grid(False)


def read(sweep: Path) -> dict[str, dict[float, torchcon.Result]]:
    """Each problem's results by their bound, the largest first."""
    runs: dict[str, dict[float, torchcon.Result]] = {}
    for path in sweep.rglob("result.json"):
        about = json.loads(path.read_text(encoding="utf-8"))
        bound = float(about["overrides"]["method.multiplier_bound"])
        runs.setdefault(about["problem"], {})[bound] = torchcon.load(path.parent)
    return {name: dict(sorted(runs[name].items(), reverse=True)) for name in DEGENERATE if name in runs}


def label(bound: float) -> str:
    return "standard" if bound == math.inf else f"bound {bound:g}"


def table(runs: dict[str, dict[float, torchcon.Result]]) -> str:
    return markdown(
        {
            "problem": name,
            "method": label(bound),
            "parts at": parting(result, next(iter(results.values()))) or "",
            "status": result.status.name,
            "iterations": result.iterations,
            "error in x": f"{(result.history['x'][-1] - torch.tensor(DEGENERATE[name].solution)).abs().max():.0e}",
            "last multipliers": ", ".join(f"{value:.3g}" for value in result.history["multipliers"][-1].tolist()),
            "last penalty": f"{result.history['penalty'][-1]:.3g}",
        }
        for name, results in runs.items()
        for bound, result in results.items()
    )


def draw(runs: dict[str, dict[float, torchcon.Result]], path: Path) -> None:
    figure, axes = panels(3, 4, width=3.3, height=2.9, height_ratios=(1.4, 1, 1))
    grid = axes[0, 0].get_gridspec()
    for axis in axes[0]:
        axis.remove()
    by_gamma = {gamma: column(-1, gamma=gamma, selection="alternating") for gamma in GAMMAS}
    draw_map(figure.add_subplot(grid[0, :2]), by_gamma, "gamma", "The counterexample with alternating minimisers")
    by_start = {start: column(start, rho0=10.0) for start in STARTS}
    draw_map(figure.add_subplot(grid[0, 2:]), by_start, "start", "The counterexample with plain descent, and rho0 = 10")
    patches = [Patch(color=colour, label=name) for name, colour in OUTCOMES.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=5, frameon=False, fontsize=9)

    for (name, results), upper, lower in zip(runs.items(), axes[1], axes[2], strict=False):
        for (bound, result), style in zip(results.items(), ("o-", "s--", ".:"), strict=False):
            for axis, key in ((upper, "multiplier_norm"), (lower, "penalty")):
                steps, values = result.history["iteration"].tolist(), result.history[key].tolist()
                axis.plot(steps, values, style, lw=1, ms=4, mfc="none", label=label(bound))
        least, greatest = upper.dataLim.intervaly
        upper.set(title=name, yscale="log" if greatest > 10 * least else "linear")
        for axis in (upper, lower):
            axis.locator_params("x", integer=True)
        lower.set(xlabel="iteration", yscale="log")
    axes[1, 0].set_ylabel("norm of the multipliers")
    axes[2, 0].set_ylabel("penalty")
    axes[2, 0].legend(frameon=False)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sweep", nargs="?", type=Path, help="the folder of a finished sweep")
    parser.add_argument("--figure", type=Path, help="default: safeguarding.png in the sweep's folder")
    arguments = parser.parse_args()
    sweep = arguments.sweep or Path(f"outputs/safeguarding-{datetime.now():%Y%m%d-%H%M%S}")
    if arguments.sweep is None:
        command = ["-m", "torchcon.run", "-m", "+experiment=safeguarding", f"hydra.sweep.dir={sweep}"]
        subprocess.run([sys.executable, *command], check=True)
    runs = read(sweep)
    if not runs:
        parser.error(f"{sweep} holds no finished runs of +experiment=safeguarding.")
    print(f"\n{table(runs)}\n")
    draw(runs, arguments.figure or sweep / "safeguarding.png")


if __name__ == "__main__":
    main()
