"""torchcon beside its fastest peers: time, agreement of the answers, and peak memory.

    python experiments/speed.py                       # everything, on one thread and then on all cores
    python experiments/speed.py hs71 control --threads 1

Needs the peers extra. Each contender runs in a process of its own, one after the other. Our time is a whole
`solve` call with method="auto" on a problem that it has not seen, except in the rows "solved again".
"""

import argparse
import dataclasses
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchcon
from torchcon.lab.tables import markdown
from torchcon.problems import families, get


@dataclasses.dataclass
class Work:
    title: str
    make: Callable[[], families.Family]
    peers: tuple[str, ...]
    tol: float = 1e-8
    solved_again: bool = False


def library(name: str) -> families.Family:
    return get(name).problem, get(name).x0, {}


def control(steps: int, size: int, horizon: float) -> partial:
    return partial(families.pendulum, steps=steps, size=size, horizon=horizon)


CASADI = ("ipopt", "sqpmethod", "fatrop")
WORKS = {
    "hs71": Work("4,096 HS71", partial(families.varied_hs71), CASADI),
    "quadratics": Work("4,096 Rosen-Suzuki", partial(families.varied_rosen_suzuki), CASADI[:2]),
    "arm": Work("4,096 robot arms", partial(families.robot_arm), CASADI[:2]),
    "control": Work("512 pendulums, n = 90", control(30, 512, 3.0), ("ipopt", "sqpmethod")),
    "sparse": Work("one pendulum, n = 60,000", control(20_000, 1, 100.0), ("ipopt",)),
    "dense": Work("dense, n = 1,000, m = 100", families.dense_network, ("ipopt on callbacks", "slsqp")),
    "rosen_suzuki": Work("Rosen-Suzuki, solved again", partial(library, "rosen_suzuki"), ("slsqp",), solved_again=True),
    "powell": Work("Powell, solved again", partial(library, "powell"), ("slsqp",), solved_again=True),
    "million": Work("n = 1,000,000, condition 5", partial(families.many_variables), ("cooper",), tol=1e-6),
    "stiff": Work("n = 1,000,000, condition 41", partial(families.many_variables, coupling=10), ("cooper",), tol=1e-6),
    "hs71_x10": Work("40,960 HS71", partial(families.varied_hs71, 40_960), ()),
    "control_x10": Work("5,120 pendulums", control(30, 5120, 3.0), ()),
    "sparse_x10": Work("one pendulum, n = 600,000", control(200_000, 1, 1000.0), ()),
}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(work: Work, contender: str, threads: int) -> dict[str, Any]:
    """The first call, and the best of those that follow in about three seconds."""
    torch.set_num_threads(threads)
    problem, x0, arguments = work.make()
    figures: dict[str, Any] = {"base": peak_megabytes()}

    def ours() -> np.ndarray:
        result = torchcon.solve(
            problem if work.solved_again else dataclasses.replace(problem), x0, tol=work.tol, **arguments
        )
        figures["iterations"] = torch.as_tensor(result.iterations).double().mean().item()
        return result.objective.where(torch.as_tensor(result.success), torch.nan).reshape(-1).numpy()

    run = ours if contender == "torchcon" else peer(work, contender, problem, x0, arguments, threads)
    times: list[float] = []
    while sum(times) < 3 or (contender == "torchcon" and len(times) < 2 and sum(times) < 10):
        started = time.perf_counter()
        objectives = run()
        times.append(time.perf_counter() - started)
        figures.setdefault("peak", peak_megabytes())
    return figures | {"first": times[0], "time": min(times), "objectives": objectives.tolist()}


def peer(work: Work, name: str, problem: torchcon.Problem, x0: torch.Tensor, arguments: dict, threads: int) -> Callable:
    import speed_peers

    if name in CASADI:
        sizes = {"horizon": 1, "steps": 1} | work.make.keywords
        dt = sizes["horizon"] / sizes["steps"]
        return speed_peers.with_casadi(name, work.make.func.__name__, dt, problem, x0, arguments["params"], threads)
    if name == "cooper":
        return speed_peers.with_cooper(work.make, len(x0), work.tol)
    return (speed_peers.slsqp_on_callbacks if name == "slsqp" else speed_peers.ipopt_on_callbacks)(problem, x0)


def in_a_process(work: str, contender: str, threads: int) -> dict[str, Any] | None:
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    command = [sys.executable, __file__, work, "--threads", str(threads), "--measure", contender]
    process = subprocess.run(command, env=os.environ | limits, capture_output=True, text=True)
    if process.returncode:
        print(f"{contender} failed on {work}: {process.stderr.strip().splitlines()[-1:] or process.returncode}")
        return None
    return json.loads(next(line for line in reversed(process.stdout.splitlines()) if line.startswith('{"base"')))


def compare(names: list[str], threads: int) -> str:
    rows, own = [], {}
    for name in names:
        if (ours := in_a_process(name, "torchcon", threads)) is None:
            continue
        own[name], values = ours, np.array(ours["objectives"])
        head = {"work": WORKS[name].title, "ours (s)": f"{ours['time']:.3g}", "first call (s)": f"{ours['first']:.3g}"}
        head |= {"converged": f"{np.isfinite(values).mean():.1%}", "peak (MB)": f"{ours['peak']:.0f}"}
        for contender in WORKS[name].peers:
            row = {"peer": contender, "peer (s)": "failed"}
            if (theirs := in_a_process(name, contender, threads)) is not None:
                row |= {"peer (s)": f"{theirs['time']:.3g}", "peer / ours": f"{theirs['time'] / ours['time']:.2f}"}
                row["answers agree"] = f"{np.isclose(theirs['objectives'], values, rtol=1e-6, atol=1e-6).mean():.1%}"
                row["peer's peak (MB)"] = f"{theirs['peak']:.0f}"
            rows.append(head | row)
            print(*rows[-1].values(), sep=" | ", flush=True)
            head = dict.fromkeys(head, "")
    growth = []
    for name in own:
        if name.endswith("_x10") and name.removesuffix("_x10") in own:
            pair = own[name], own[name.removesuffix("_x10")]
            seconds, memory = (
                [run["time"] / run["iterations"] for run in pair],
                [run["peak"] - run["base"] for run in pair],
            )
            ratios = {"time for each iteration": seconds, "memory beyond the interpreter's": memory}
            growth.append(
                {"tenfold work": WORKS[name].title} | {key: f"{a / b:.1f} times" for key, (a, b) in ratios.items()}
            )
    return "\n\n".join([f"Threads: {threads}", *(markdown(table) for table in (rows, growth) if table)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", default=list(WORKS), help=", ".join(WORKS))
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, os.cpu_count() or 1}))
    parser.add_argument("--output", type=Path, default=Path("outputs/speed.md"))
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if strays := set(arguments.works) - WORKS.keys():
        parser.error(f"unknown work {strays.pop()!r}; choose from {', '.join(WORKS)}")
    if arguments.measure:
        print("\n" + json.dumps(measure(WORKS[arguments.works[0]], arguments.measure, arguments.threads[0])))
        return
    # The tenfold sizes show the growth of the work, which one thread does best.
    chosen = {
        count: [name for name in arguments.works if count == 1 or WORKS[name].peers] for count in arguments.threads
    }
    text = "\n\n".join(compare(names, count) for count, names in chosen.items())
    print(f"\n{text}")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
