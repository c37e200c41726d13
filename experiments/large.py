"""Methods and peers on 25 power flows, 87 quadratic programs and 63 medium CUTEst problems.

    python experiments/large.py --maros-meszaros FOLDER          # auto, auto when prepared, IPOPT and PIQP
    python experiments/large.py interior_point ipopt --problems case118_ieee case300_ieee

Needs the cutest, power and peers extras. FOLDER holds the MAT files of the GitHub repository
qpsolvers/maros_meszaros_qpbenchmark; without it, those are left out. Each solve has one thread and a process of
its own, which first solves a small problem of the set, untimed. Our time is a whole call, analysis included; a peer's
model building is left out. Run it again with the same --output to go on where it stopped.
"""

import argparse
import csv
import math
import resource
import statistics
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import benchmark
import large_peers
import torch
from benchmark import Run, Task
from large_peers import Answer, Solve
from large_sets import FEASIBLE, MediumProblem, PowerFlow, QuadraticProgram

import torchcon
from torchcon.lab.plots import panels, save
from torchcon.lab.tables import markdown
from torchcon.problems import power_flow

with Path(__file__).with_name("large_problems.csv").open() as file:
    LISTED = {row["problem"]: row for row in csv.DictReader(file)}
TITLES = {"power": "power flows", "quadratic": "quadratic programs", "medium": "medium CUTEst problems"}
WARM_UP = {"power": "case118_ieee", "quadratic": "QBANDM", "medium": "LUKVLE1:1000"}
MEDIUM_LIMIT = 15
"""The most seconds for a medium problem, since several have no solution."""
PEERS, PREPARED = {"ipopt": "casadi", "piqp": "piqp"}, "prepared"
SET_UP = 90
"""Seconds beyond the limit, for building a model, after which a process is ended. IPOPT can overrun its own."""
SHIFT = 0.01
"""Seconds that are added to both times in a ratio, so that the smallest problems do not decide it."""


def set_of(name: str) -> str:
    return "medium" if ":" in name else "power" if name.startswith("case") else "quadratic"


def applies(method: str, kind: str) -> bool:
    return {"piqp": "quadratic", PREPARED: "power"}.get(method, kind) == kind


def ours(label: str, problem: torchcon.Problem, x0: object, seconds: float) -> Solve:
    if label == PREPARED:
        call = partial(torchcon.prepare(problem, x0, time_limit=seconds), x0)
    else:
        call = partial(benchmark.solver(label, seconds), problem, x0)

    def solve() -> Answer:
        result = call()
        x = torch.cat(list(result.x.values())) if isinstance(result.x, dict) else result.x
        return Answer(x.numpy(), result.success, result.status.name, result.iterations)

    return solve


def built(method: str, name: str, folder: Path, seconds: float) -> tuple[Any, Solve]:
    """The rule that judges the problem, and the solve."""
    if set_of(name) == "medium":
        own = MediumProblem(name)
        solver = large_peers.ipopt_on_functions if method == "ipopt" else partial(ours, method)
        return own, solver(own.problem, own.x0, min(seconds, MEDIUM_LIMIT))
    if set_of(name) == "power":
        rule = PowerFlow(power_flow.read_grid(name))
        if method == "ipopt":
            return rule, large_peers.ipopt_on_grid(name, seconds)
        return rule, ours(method, *power_flow.optimal_power_flow(rule.grid), seconds)
    program = QuadraticProgram.read(folder / f"{name}.mat")
    if method in PEERS:
        return program, getattr(large_peers, f"{method}_on_program")(program, seconds)
    return program, ours(method, *program.as_functions(), seconds)


def attempt(task: Task, folder: Path, seconds: float) -> Run:
    method, name = task
    torch.set_num_threads(1)
    if set_of(name) != "quadratic" or (folder / f"{WARM_UP['quadratic']}.mat").exists():
        built(method, WARM_UP[set_of(name)], folder, seconds)[1]()
    rule, solve = built(method, name, folder, seconds)
    started = time.perf_counter()
    x, claimed, status, iterations = solve()
    spent, (objective, violation) = time.perf_counter() - started, rule.measured(x)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    solved = violation <= FEASIBLE and objective <= rule.highest(float(LISTED[name]["best_f"]))
    solved = bool(solved and (claimed or set_of(name) != "medium"))
    figures = {"objective": objective, "violation": violation, "iterations": iterations, "time": spent, "peak": peak}
    return {"method": method, "problem": name, "solved": solved, "claimed": claimed, "status": status, **figures}


def speed(own: list[Run], ipopt: list[Run]) -> str:
    """The geometric mean of IPOPT's time over this method's, on the problems that both solve."""
    pairs = [(ours, theirs) for ours, theirs in zip(own, ipopt, strict=True) if ours["solved"] and theirs["solved"]]
    ratios = [(theirs["time"] + SHIFT) / (ours["time"] + SHIFT) for ours, theirs in pairs]
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""


def summary(runs: dict[str, list[Run]]) -> str:
    return markdown(
        benchmark.counts(method, own)
        | {"median iterations": f"{statistics.median(run['iterations'] for run in own):g}"}
        | ({"speed beside IPOPT": speed(own, runs["ipopt"])} if "ipopt" in runs else {})
        | {
            "longest (s)": f"{max(run['time'] for run in own):.3g}",
            "peak (MB)": f"{max(run['peak'] for run in own):.0f}",
        }
        for method, own in runs.items()
    )


def by_problem(runs: dict[str, list[Run]]) -> str:
    def cell(run: Run) -> str:
        return f"{run['time']:.3g} s, {run['iterations']} iterations" + ("" if run["solved"] else ", unsolved")

    return markdown(
        {"problem": row[0]["problem"]} | {run["method"]: cell(run) for run in row}
        for row in zip(*runs.values(), strict=True)
    )


def report(sets: dict[str, dict[str, list[Run]]], folder: Path, figure: Path) -> None:
    heads = {kind: f"## {len(next(iter(runs.values())))} {TITLES[kind]}\n\n" for kind, runs in sets.items()}
    text = "\n".join(f"{heads[kind]}{summary(runs)}\n\n{benchmark.unsolved(runs)}" for kind, runs in sets.items())
    print(f"\n{text}")
    (folder / "table.md").write_text(text)
    (folder / "problems.md").write_text("\n".join(f"{heads[kind]}{by_problem(runs)}\n" for kind, runs in sets.items()))
    drawing, axes = panels(len(sets), 2, width=5.5, height=3.4, sharey=True)
    for row, (kind, runs) in zip(axes, sets.items(), strict=True):
        for axis, cost in zip(row, ("iterations", "time"), strict=True):
            benchmark.profile(axis, runs, cost, cost)
            axis.set_title(TITLES[kind])
    save(drawing, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", default=["auto", *PEERS, PREPARED], help="NAME or NAME:option=value")
    parser.add_argument("--maros-meszaros", type=Path, metavar="FOLDER")
    parser.add_argument("--problems", nargs="+", help="default: all those in large_problems.csv")
    parser.add_argument("--time-limit", type=float, default=120, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("outputs/large"))
    parser.add_argument("--figure", type=Path, help="default: profiles.png in the output folder")
    arguments = parser.parse_args()
    folder, seconds = arguments.maros_meszaros, arguments.time_limit
    names = arguments.problems or [name for name in LISTED if folder or set_of(name) != "quadratic"]
    try:
        for label in set(arguments.methods) - {PREPARED, *PEERS}:
            benchmark.solver(label, seconds)
    except (TypeError, ValueError) as error:
        parser.error(str(error))
    for peer, package in PEERS.items():
        is_needed = peer in arguments.methods and any(applies(peer, set_of(name)) for name in names if name in LISTED)
        if is_needed and find_spec(package) is None:
            parser.error(f"{peer} needs the package {package}; install the peers extra")
    for name in names:
        if name not in LISTED:
            parser.error(f"{name} has no reference value; add its line to experiments/large_problems.csv")
        if set_of(name) == "quadratic" and not (folder and (folder / f"{name}.mat").is_file()):
            parser.error(f"--maros-meszaros must name a folder that holds {name}.mat")

    tasks = [(method, name) for name in names for method in arguments.methods if applies(method, set_of(name))]
    log, one = arguments.output / f"runs-{seconds:g}s.jsonl", partial(attempt, folder=folder, seconds=seconds)
    limits = {"seconds": seconds + SET_UP, "lost": {"iterations": math.inf, "time": seconds, "peak": 0}}
    done = benchmark.completed(partial(benchmark.in_own_processes, one, jobs=arguments.jobs, **limits), tasks, log)
    sets: dict[str, dict[str, list[Run]]] = {}
    for method, name in tasks:
        sets.setdefault(set_of(name), {}).setdefault(method, []).append(done[method, name])
    if not sets:
        parser.error("none of the methods applies to these problems")
    report(sets, arguments.output, arguments.figure or arguments.output / "profiles.png")


if __name__ == "__main__":
    main()
