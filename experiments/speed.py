"""torchcon beside its fastest peers: time, agreement of the answers, and peak memory.

    python experiments/speed.py                       # everything, on one thread and then on all cores
    python experiments/speed.py hs71 control --threads 1

Needs the peers and power extras, and qpth. Each contender runs in a process of its own, one after the other. Our time
is a whole `solve` call with method="auto" on a problem that it has not seen, except in the rows "solved again" and
"prepared". In the latter, neither `prepare` nor a peer's model building is timed.
"""

import argparse
import dataclasses
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import workloads

import torchcon
from torchcon.lab.tables import markdown
from torchcon.problems import families, get

Run = Callable[[], np.ndarray]


def once(solve: Callable[..., torchcon.Result], workload: workloads.Workload) -> Run:
    problem, x0, arguments = workload
    return lambda: objectives(solve(problem, x0, **arguments))


def forward_and_backward(solve: Callable[..., torchcon.Result], workload: workloads.Workload) -> Run:
    problem, x0, arguments = workload

    def run() -> np.ndarray:
        result = solve(problem, x0, **arguments)
        torch.autograd.grad(result.x.sum(), list(arguments["params"].values()))
        return objectives(result)

    return run


def receding_horizon(solve: Callable[..., torchcon.Result], workload: workloads.Workload) -> Run:
    """Apply the first control, shift the plan by one step, and solve again from there."""
    problem, x0, arguments = workload

    def run() -> np.ndarray:
        results = [solve(problem, x0, **arguments)]
        for _ in range(workloads.CONTROL_STEPS):
            shifted = {key: torch.cat([plan[1:], plan[-1:]]) for key, plan in results[-1].x.items()}
            results.append(solve(problem, shifted, params=shifted["states"][0], warm_start=results[-1]))
        return np.concatenate([objectives(result) for result in results[1:]])

    return run


def objectives(result: torchcon.Result) -> np.ndarray:
    """NaN for the rows that did not converge."""
    return result.objective.detach().where(torch.as_tensor(result.success), torch.nan).reshape(-1).numpy()


@dataclasses.dataclass
class Work:
    title: str
    make: Callable[[], workloads.Workload]
    peers: tuple[str, ...]
    tol: float | None = None
    solved_again: bool = False
    is_prepared: bool = False
    use: Callable[..., Run] = once
    time_limit: float | None = None
    model: str | None = None
    """The function of ``workload_peers`` that builds the peer; the families have theirs in ``speed_peers``."""
    plain: Callable[[], workloads.Workload] | None = None
    """The same problem in its plainest spelling, which runs as the peer called "plain form"."""
    agreement: float = 1e-6


def library(name: str) -> families.Family:
    return get(name).problem, get(name).x0, {}


def control(steps: int, size: int, horizon: float) -> partial:
    return partial(families.pendulum, steps=steps, size=size, horizon=horizon)


def written(title: str, make: Callable[..., Any], peers: tuple[str, ...], *arguments: Any, **options: Any) -> Work:
    """A workload as users write it. One that is not solved in 20 s counts as unsolved."""
    return Work(title, partial(make, *arguments), peers, **{"model": make.__name__, "time_limit": 20} | options)


def in_closed_loop(title: str, make: Callable[[], workloads.Workload]) -> Work:
    return written(title, make, ("ipopt",), model="receding_horizon", use=receding_horizon, is_prepared=True)


def prepared_layer(size: int, n: int) -> Work:
    title, options = f"{size:,} QPs of {n} variables, prepared, with backward", {"model": "prepared_qp_layer"}
    arguments = workloads.qp_layer, ("moreau",), torch.float64, size, n
    return written(title, *arguments, use=forward_and_backward, is_prepared=True, **options)


CASADI = ("ipopt", "sqpmethod", "fatrop")
BUILT, PLAIN = "ipopt, with building", "plain form"
SLICED = partial(workloads.heated_plate, "slices")
WORKS = {
    "hs71": Work("4,096 HS71", partial(families.varied_hs71), CASADI),
    "quadratics": Work("4,096 Rosen-Suzuki", partial(families.varied_rosen_suzuki), CASADI[:2]),
    "arm": Work("4,096 robot arms", partial(families.robot_arm), CASADI[:2]),
    "control": Work("512 pendulums, n = 90", control(30, 512, 3.0), ("ipopt", "sqpmethod")),
    "sparse": Work("one pendulum, n = 60,000", control(20_000, 1, 100.0), ("ipopt",)),
    "dense": Work("dense, n = 1,000, m = 100", families.dense_network, ("ipopt on callbacks", "slsqp")),
    "rosen_suzuki": Work("Rosen-Suzuki, solved again", partial(library, "rosen_suzuki"), ("slsqp",), solved_again=True),
    "powell": Work("Powell, solved again", partial(library, "powell"), ("slsqp",), solved_again=True),
    "prepared": Work("Rosen-Suzuki, prepared", partial(families.varied_rosen_suzuki, 1), ("ipopt",), is_prepared=True),
    "million": Work("n = 1,000,000, condition 5", partial(families.many_variables), ("cooper",), tol=1e-6),
    "stiff": Work("n = 1,000,000, condition 41", partial(families.many_variables, coupling=10), ("cooper",), tol=1e-6),
    "hs71_prepared": Work("4,096 HS71, prepared", partial(families.varied_hs71), ("sqpmethod",), is_prepared=True),
    "hs71_x10": Work("40,960 HS71", partial(families.varied_hs71, 40_960), ()),
    "control_x10": Work("5,120 pendulums", control(30, 5120, 3.0), ()),
    "sparse_x10": Work("one pendulum, n = 600,000", control(200_000, 1, 1000.0), ()),
    "power_flow": written("power flow, 1,354 buses", workloads.power_grid, ("ipopt",)),
    "power_flow_complex": written(
        "power flow, complex tensors", workloads.complex_power_grid, (PLAIN,), plain=workloads.power_grid
    ),
    "load_cases": written("128 load cases on 118 buses", workloads.load_cases, ("ipopt",)),
    "cart_pole": written("cart-pole, multiple shooting", workloads.cart_pole, (BUILT,)),
    "cart_pole_prepared": written("cart-pole, prepared", workloads.cart_pole, ("ipopt",), is_prepared=True),
    "cart_pole_single_shooting": written("cart-pole, single shooting", workloads.cart_pole_single_shooting, (BUILT,)),
    "heated_plate": written(
        "heated plate, conv2d", workloads.heated_plate, (PLAIN, "ipopt"), "convolution", plain=SLICED, agreement=1e-4
    ),
    "heated_plate_sparse": written(
        "heated plate, torch.sparse", workloads.heated_plate, (PLAIN,), "sparse", plain=SLICED
    ),
    "car_control": in_closed_loop("car, 4 states, 31 plans, prepared", workloads.car_control),
    "drone_control": in_closed_loop("quadrotor, 12 states, 31 plans, prepared", workloads.drone_control),
    "arm_poses": written("256 poses of a seven-joint arm", workloads.arm_poses, ("ipopt",)),
    "qp_layer": written(
        "128 dense QPs, with backward", workloads.qp_layer, ("qpth",), torch.float64, use=forward_and_backward
    ),
    "qp_layer_float32": written(
        "128 dense QPs, with backward, float32",
        workloads.qp_layer,
        ("qpth",),
        torch.float32,
        use=forward_and_backward,
        agreement=1e-3,
    ),
    "prepared_layer_8": prepared_layer(1024, 8),
    "prepared_layer_20": prepared_layer(256, 20),
    "prepared_layer_50": prepared_layer(128, 50),
    "infeasible_row": written(
        "32 rows, one infeasible, prepared",
        workloads.rows_with_one_infeasible,
        (PLAIN,),
        plain=partial(families.varied_rosen_suzuki, 32),
        is_prepared=True,
    ),
    "learned_control": written("64 plans through a tanh network", workloads.learned_control, ("ipopt",), torch.nn.Tanh),
    "learned_control_relu": written(
        "64 plans through a ReLU network",
        workloads.learned_control,
        ("ipopt",),
        torch.nn.ReLU,
        model="learned_control_relu",
    ),
    "lasso": written("lasso", workloads.lasso, (PLAIN,), plain=partial(workloads.lasso, smooth=True)),
    "minimax_fit": written(
        "minimax fit", workloads.minimax_fit, (PLAIN,), plain=partial(workloads.minimax_fit, smooth=True)
    ),
}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(work: Work, contender: str, threads: int) -> dict[str, Any]:
    """The first call, and the median of those that follow in about three seconds."""
    torch.set_num_threads(threads)
    if work.model is not None:
        torch.set_default_dtype(torch.float64)
    workload = work.plain() if contender == PLAIN and work.plain else work.make()
    figures: dict[str, Any] = {"base": peak_megabytes()}

    is_ours, options = contender in ("torchcon", PLAIN), {"tol": work.tol, "time_limit": work.time_limit}
    prepared = torchcon.prepare(*workload[:2], **workload[2], **options) if is_ours and work.is_prepared else None

    def solve(problem: torchcon.Problem, x0: Any, batched: bool = False, **arguments: Any) -> torchcon.Result:
        if prepared is not None:
            result = prepared(x0, **arguments)
        else:
            problem = problem if work.solved_again else dataclasses.replace(problem)
            result = torchcon.solve(problem, x0, batched=batched, **options, **arguments)
        figures["iterations"] = result.iterations
        return result

    run = work.use(solve, workload) if is_ours else peer(work, contender, workload, threads)
    times: list[float] = []
    while not times or (times[0] < 10 and (len(times) < 2 or sum(times[1:]) < 3)):
        started = time.perf_counter()
        values = run()
        times.append(time.perf_counter() - started)
        figures.setdefault("peak", peak_megabytes())
    figures["iterations"] = torch.as_tensor(figures.get("iterations", 0)).double().mean().item()
    return figures | {"first": times[0], "time": statistics.median(times[1:] or times), "objectives": values.tolist()}


def peer(work: Work, name: str, workload: workloads.Workload, threads: int) -> Run:
    import speed_peers
    import workload_peers

    if work.model is not None:
        build = getattr(workload_peers, work.model)
        return (lambda: build(workload)()) if name == BUILT else build(workload)
    problem, x0, arguments = workload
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
                alike = np.isclose(theirs["objectives"], values, rtol=WORKS[name].agreement, atol=1e-6)
                row["peer converged"] = f"{np.isfinite(theirs['objectives']).mean():.1%}"
                row["answers agree"] = f"{alike.mean():.1%}"
                row["peer's first call (s)"] = f"{theirs['first']:.3g}"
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
    # The tenfold sizes show the growth of the work, which one thread does best. The workloads' peers use only one.
    chosen = {
        count: [name for name in arguments.works if count == 1 or (WORKS[name].peers and WORKS[name].model is None)]
        for count in arguments.threads
    }
    text = "\n\n".join(compare(names, count) for count, names in chosen.items())
    print(f"\n{text}")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
