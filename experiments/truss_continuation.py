"""Continuation against cold starts: the ten-bar truss, as 200 kips of load move from its inner node to its outer.

python experiments/truss_continuation.py
"""

import argparse
from pathlib import Path

import torch

import torchcon
from torchcon.lab.plots import panels, save
from torchcon.lab.tables import markdown
from torchcon.problems.truss import TRUSS, limits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=41)
    parser.add_argument("--figure", type=Path, default=Path("outputs/truss_continuation.png"))
    arguments = parser.parse_args()
    outer = torch.linspace(0, 200, arguments.steps, dtype=torch.float64)
    loads, starts = torch.stack([outer, 200 - outer], 1), TRUSS.x0.expand(len(outer), -1)
    path = torchcon.continuation(TRUSS.problem, TRUSS.x0, loads)
    results = {"continuation": path} | {
        f"cold, {method}": torchcon.solve(TRUSS.problem, starts, params=loads, batched=True, method=method)
        for method in ("auto", "sqp")
    }
    lightest = torch.stack([result.objective for result in results.values()]).amin(0)
    print(
        markdown(
            {
                "solves": label,
                "converged": int(result.success.sum()),
                "iterations": int(result.iterations.sum()),
                "most weight above the lightest found": f"{(result.objective / lightest - 1).max():.2%}",
            }
            for label, result in results.items()
        )
    )
    active = torch.cat([torch.vmap(limits)(path.x, loads) > -1e-6, path.x < 0.1 + 1e-6], 1)
    changes = outer[1:][(active[1:] != active[:-1]).any(1)]
    print(f"\nThe active set changes at {len(changes)} of the {len(outer) - 1} steps.")

    figure, ((areas, counts),) = panels(1, 2, width=5.5, height=3.6)
    areas.set_prop_cycle(None)
    areas.plot(outer, path.x, label=[f"bar {bar}" for bar in range(1, 11)])
    areas.set(xlabel="load on the outer node (kips)", ylabel="area (square inches)")
    areas.legend(frameon=False, fontsize=7, ncols=2)
    for label, result in results.items():
        counts.plot(outer, result.iterations, "o-", ms=3, label=label)
    counts.plot(changes, 0 * changes, "k^", clip_on=False, label="the active set changes")
    counts.set(xlabel="load on the outer node (kips)", ylabel="iterations", ylim=(0, None))
    counts.legend(frameon=False, fontsize=8)
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
