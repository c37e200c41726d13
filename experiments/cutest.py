"""Methods and peers on 234 CUTEst problems, judged from the returned x alone.

    python experiments/cutest.py                                 # our four main methods, IPOPT and SLSQP
    python experiments/cutest.py rqp sqp:hessian=bfgs --problems HS71 HS116
    python experiments/cutest.py auto --decades 7                # each variable in a random unit from 1e-7 to 1e7

Needs the cutest and peers extras. Run it again with the same --output to go on where it stopped.
"""

import argparse
import multiprocessing
import statistics
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import benchmark
import numpy as np
import torch
from benchmark import Run, Task
from cutest_peers import PEERS

from torchcon.derivatives.callbacks import ArrayFunctions
from torchcon.lab.plots import panels, save
from torchcon.lab.tables import markdown
from torchcon.problems.cutest import benchmark as judged
from torchcon.problems.cutest import best_values, load


class InUnits:
    """A problem's functions of ``units * x``."""

    def __init__(self, functions: ArrayFunctions, units: np.ndarray) -> None:
        self.functions, self.units = functions, units

    def __getattr__(self, name: str) -> object:
        return getattr(self.functions, name)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.functions.values(x / self.units)

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, matrix = self.functions.jacobian(x / self.units)
        return values, matrix / self.units

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.functions.hessian(x / self.units, weights) / np.outer(self.units, self.units)


def attempt(task: Task, seconds: float, decades: float) -> Run:
    label, name = task
    torch.set_num_threads(1)
    problem, x0, known = judged(name, traced=False)
    units = 10 ** np.random.default_rng(list(name.encode())).uniform(-decades, decades, len(x0))
    if decades:
        functions, x0 = InUnits(problem.functions, units), x0 * torch.from_numpy(units)
        problem = replace(problem, functions=functions, lower=problem.lower * units, upper=problem.upper * units)
    started = time.perf_counter()
    if label in PEERS:
        x, claimed, status, gradients = PEERS[label](problem, x0.numpy(), seconds)
    else:
        result = benchmark.solver(label, seconds)(problem, x0)
        x, claimed, status, gradients = (
            result.x.numpy(),
            result.success,
            result.status.name,
            result.evaluations["gradients"],
        )
    spent, x = time.perf_counter() - started, x / units
    solved = known["is_solved"](x)
    figures = {"claimed": claimed, "status": status, "gradients": gradients, "time": spent}
    return {"method": label, "problem": name, "solved": solved, **figures, "x": x.tolist()}


def report(runs: dict[str, list[Run]], folder: Path, figure: Path) -> None:
    table = markdown(
        benchmark.counts(method, own)
        | {"median gradients": f"{statistics.median(run['gradients'] for run in own):g}"}
        | {"median seconds": f"{statistics.median(run['time'] for run in own):.3f}"}
        for method, own in runs.items()
    )
    text = f"{table}\n\n{benchmark.unsolved(runs)}"
    print(f"\n{text}")
    (folder / "table.md").write_text(text)
    drawing, axes = panels(1, 2, width=5.5, height=3.8, sharey=True)
    benchmark.profile(axes[0, 0], runs, "gradients", "gradient evaluations")
    benchmark.profile(axes[0, 1], runs, "time", "time")
    save(drawing, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = ["auto", "interior_point", "sqp", "safeguarded_alm", *PEERS]
    parser.add_argument("methods", nargs="*", default=default, help="NAME or NAME:option=value")
    parser.add_argument("--problems", nargs="+", default=list(best_values()))
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--decades", type=float, default=0, help="the range of the variables' random units")
    parser.add_argument("--jobs", type=int, default=multiprocessing.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("outputs/cutest"))
    parser.add_argument("--figure", type=Path, help="default: profiles.png in the output folder")
    arguments = parser.parse_args()
    try:
        load(arguments.problems[0])
        for label in set(arguments.methods) - PEERS.keys():
            benchmark.solver(label, arguments.time_limit)
    except (ImportError, TypeError, ValueError) as error:
        parser.error(str(error))

    suffix = f"-{arguments.decades:g}-decades" if arguments.decades else ""
    log = arguments.output / f"runs-{arguments.time_limit:g}s{suffix}.jsonl"
    one = partial(attempt, seconds=arguments.time_limit, decades=arguments.decades)
    tasks = [(method, name) for method in arguments.methods for name in arguments.problems]
    with multiprocessing.Pool(arguments.jobs) as pool:
        done = benchmark.completed(partial(pool.imap_unordered, one), tasks, log)
    runs = {method: [done[method, name] for name in arguments.problems] for method in arguments.methods}
    report(runs, arguments.output, arguments.figure or arguments.output / "profiles.png")


if __name__ == "__main__":
    main()
