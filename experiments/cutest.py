"""Methods and peers on 234 CUTEst problems, judged from the returned x alone.

    python experiments/cutest.py                                 # our four main methods, IPOPT and SLSQP
    python experiments/cutest.py rqp sqp:hessian=bfgs --problems HS71 HS116

Needs the cutest and peers extras. Run it again with the same --output to go on where it stopped.
"""

import argparse
import csv
import json
import multiprocessing
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cutest_peers import PEERS
from cutest_rule import is_solved
from omegaconf import OmegaConf

import torchcon
from torchcon.lab.plots import panels, performance_profile, save
from torchcon.lab.tables import markdown
from torchcon.problems.cutest import load
from torchcon.solve import make_solver

with Path(__file__).with_name("cutest_problems.csv").open() as file:
    BEST = {row["problem"]: float(row["best_f"] or "nan") for row in csv.DictReader(file)}


def solver(label: str, seconds: float) -> torchcon.Solver:
    name, *options = label.split(":")
    return make_solver(name, time_limit=seconds, **OmegaConf.from_dotlist(options))


def attempt(task: tuple[str, str, float]) -> dict[str, Any]:
    label, name, seconds = task
    torch.set_num_threads(1)
    problem, x0 = load(name)
    started = time.perf_counter()
    if label in PEERS:
        x, claimed, status, gradients = PEERS[label](problem, x0.numpy(), seconds)
    else:
        result = solver(label, seconds)(problem, x0)
        x, claimed, status, gradients = (
            result.x.numpy(),
            result.success,
            result.status.name,
            result.evaluations["gradients"],
        )
    spent = time.perf_counter() - started
    solved = is_solved(name, x, BEST.get(name, np.nan))
    figures = {"claimed": claimed, "status": status, "gradients": gradients, "time": spent}
    return {"method": label, "problem": name, "solved": solved, **figures, "x": x.tolist()}


def finished(log: Path) -> dict[tuple[str, str], dict[str, Any]]:
    """The log's whole lines; a run that was killed may have left a part of one."""
    lines = log.read_text().splitlines() if log.exists() else []
    return {(run["method"], run["problem"]): run for run in (json.loads(line) for line in lines if line.endswith("}"))}


def report(runs: dict[str, list[dict[str, Any]]], folder: Path, figure: Path) -> None:
    table = markdown(
        {
            "method": f"`{method}`",
            "solved": sum(run["solved"] for run in own),
            "reported success": sum(run["claimed"] for run in own),
            "false successes": sum(run["claimed"] and not run["solved"] for run in own),
            "median gradients": f"{statistics.median(run['gradients'] for run in own):g}",
            "median seconds": f"{statistics.median(run['time'] for run in own):.3f}",
        }
        for method, own in runs.items()
    )
    unsolved = (
        f"- `{method}`: " + ", ".join(run["problem"] for run in own if not run["solved"])
        for method, own in runs.items()
    )
    text = f"{table}\n\nUnsolved:\n\n" + "\n".join(unsolved) + "\n"
    print(f"\n{text}")
    (folder / "table.md").write_text(text)
    drawing, axes = panels(1, 2, width=5.5, height=3.8, sharey=True)
    for axis, cost in zip(axes[0], ("gradients", "time"), strict=True):
        costs = {method: [run[cost] if run["solved"] else np.inf for run in own] for method, own in runs.items()}
        performance_profile(axis, costs, "gradient evaluations" if cost == "gradients" else "time")
    save(drawing, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = ["auto", "interior_point", "sqp", "safeguarded_alm", *PEERS]
    parser.add_argument("methods", nargs="*", default=default, help="NAME or NAME:option=value")
    parser.add_argument("--problems", nargs="+", default=list(BEST))
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=multiprocessing.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("outputs/cutest"))
    parser.add_argument("--figure", type=Path, help="default: profiles.png in the output folder")
    arguments = parser.parse_args()
    try:
        load(arguments.problems[0])
        for label in set(arguments.methods) - PEERS.keys():
            solver(label, arguments.time_limit)
    except (ImportError, TypeError, ValueError) as error:
        parser.error(str(error))

    arguments.output.mkdir(parents=True, exist_ok=True)
    log = arguments.output / f"runs-{arguments.time_limit:g}s.jsonl"
    done = finished(log)
    tasks = [(m, p, arguments.time_limit) for m in arguments.methods for p in arguments.problems if (m, p) not in done]
    with multiprocessing.Pool(arguments.jobs) as pool, log.open("a") as file:
        for count, run in enumerate(pool.imap_unordered(attempt, tasks), 1):
            print(f"\n{json.dumps(run)}", end="", file=file, flush=True)
            outcome = "solved" if run["solved"] else "UNSOLVED"
            print(f"{count}/{len(tasks)} {run['method']} {run['problem']}: {outcome}, {run['status']}", flush=True)
    done = finished(log)
    runs = {method: [done[method, name] for name in arguments.problems] for method in arguments.methods}
    report(runs, arguments.output, arguments.figure or arguments.output / "profiles.png")


if __name__ == "__main__":
    main()
