"""Every method on every library problem in its class, with its defaults at tol = 1e-6.

python experiments/compare_methods.py [METHOD ...]
"""

import argparse
import statistics
from pathlib import Path

import numpy as np
import torch

import torchcon
from torchcon.lab.plots import panels, save
from torchcon.lab.tables import markdown
from torchcon.problems import LIBRARY, Example


def at_a_minimum(example: Example, result: torchcon.Result) -> bool:
    minima = [example.objective, *example.local_objectives]
    return bool(result.success) and any(abs(result.objective - f) <= 1e-4 * max(1, abs(f)) for f in minima)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", default=list(torchcon.METHODS))
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--figure", type=Path, default=Path("outputs/compare_methods.png"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows, costs = [], np.full((len(arguments.methods), len(LIBRARY)), np.nan)
    for row, method in enumerate(arguments.methods):
        solver, results = torchcon.METHODS[method](tol=1e-6, time_limit=arguments.time_limit), {}
        for column, (name, example) in enumerate(LIBRARY.items()):
            try:
                results[name] = result = solver(example.problem, example.x0)
            except torchcon.OutsideClassError:
                continue
            costs[row, column] = max(result.evaluations["gradients"], 1) if at_a_minimum(example, result) else np.inf
        failed = [name for name, result in results.items() if not at_a_minimum(LIBRARY[name], result)]
        rows.append(
            {
                "method": f"`{method}`",
                "solved": f"{len(results) - len(failed)} of {len(results)}",
                "median iterations": f"{statistics.median(result.iterations for result in results.values()):g}",
                "median gradients": f"{statistics.median(r.evaluations['gradients'] for r in results.values()):g}",
                "not solved": ", ".join(failed),
            }
        )
        print(f"{method}: {rows[-1]['solved']}", flush=True)
    print(f"\n{markdown(rows)}\n")

    figure, ((axis,),) = panels(1, 1, width=12, height=2.2 + 0.24 * len(rows))
    figure.colorbar(axis.imshow(costs, norm="log", aspect="auto"), label="gradient evaluations")
    axis.plot(*np.nonzero(np.isinf(costs))[::-1], "rx")
    axis.set_xticks(range(len(LIBRARY)), LIBRARY, rotation=90)
    axis.set_yticks(range(len(rows)), arguments.methods)
    axis.set_title("a cross: not solved; blank: outside the method's class", fontsize=10)
    axis.grid(False)
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
