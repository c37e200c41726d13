"""From which starts do ``homotopy`` and ``newton_kkt`` reach a minimum? Each grid of starts is one batch.

The first multipliers matter as much as the method, so each method runs with both zero and least-squares ones.

python experiments/homotopy_regions.py
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import torchcon
from torchcon.lab.plots import COLOURS, panels, save
from torchcon.lab.tables import markdown
from torchcon.problems import get

SOLVERS = {
    "newton_kkt, as printed": torchcon.NewtonKKT(as_printed=True, max_iterations=50),
    "homotopy, as printed": torchcon.Homotopy(as_printed=True, max_iterations=50),
    "newton_kkt": torchcon.NewtonKKT(max_iterations=50),
    "homotopy": torchcon.Homotopy(max_iterations=50),
    "homotopy, following the path": torchcon.Homotopy(follow_path=True, max_iterations=50),
}
OUTCOMES = {"the minimum": COLOURS[0], "another KKT point": COLOURS[4], "not converged": "#DDDDDD"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=60, help="starts along each axis")
    parser.add_argument("--figure", type=Path, default=Path("outputs/homotopy_regions.png"))
    arguments = parser.parse_args()
    example, axis_points = get("hs7"), torch.linspace(-4, 4, arguments.size, dtype=torch.float64)
    starts = torch.cartesian_prod(axis_points, axis_points)
    fitted = torchcon.NewtonKKT(max_iterations=0)(example.problem, starts, batched=True)
    first_multipliers = {"zero": replace(fitted, eq_multipliers=0 * fitted.eq_multipliers), "least-squares": fitted}
    figure, axes = panels(2, len(SOLVERS), width=2.9, height=3.0, sharex=True, sharey=True)
    rows = []
    for line, (first, warm_start) in zip(axes, first_multipliers.items(), strict=True):
        line[0].set_ylabel(f"{first} multipliers\nx2")
        for axis, (label, solver) in zip(line, SOLVERS.items(), strict=True):
            if getattr(solver, "follow_path", False) and first != "zero":  # The path begins at zero multipliers.
                axis.set_visible(False)
                continue
            result = solver(example.problem, starts, batched=True, warm_start=warm_start)
            outcome = torch.where(result.success, ((result.objective - example.objective).abs() > 1e-6).long(), 2)
            picture, colours = outcome.view(arguments.size, -1).T, ListedColormap(list(OUTCOMES.values()))
            axis.imshow(picture, colours, origin="lower", extent=(-4, 4, -4, 4), vmin=0, vmax=2, interpolation="none")
            axis.plot(*example.solution, "w*", ms=10)
            axis.set_title(label, fontsize=10)
            shares = {name: f"{(outcome == code).double().mean():.1%}" for code, name in enumerate(OUTCOMES)}
            median = int(result.iterations.median())
            rows.append({"first multipliers": first, "method": label, **shares, "median iterations": median})
    for axis in axes[-1]:
        axis.set_xlabel("x1")
    patches = [Patch(color=colour, label=name) for name, colour in OUTCOMES.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=3, frameon=False)
    print(markdown(rows))
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
