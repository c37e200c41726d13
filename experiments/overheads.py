"""Where a solve's time goes: tensor operations, recording, the compiled path, and the backward pass. On one thread.

python experiments/overheads.py
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import workloads

import torchcon
from torchcon.derivatives.recording import record
from torchcon.lab.tables import markdown
from torchcon.model.build import build_model
from torchcon.problems import families, get


class Counter(torch.overrides.TorchFunctionMode):
    """Counts calls that return tensors, views included."""

    count = 0

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = function(*args, **(kwargs or {}))
        self.count += isinstance(result, torch.Tensor)
        return result


def milliseconds(work: Callable[[], object], repeats: int = 15) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return 1000 * (time.perf_counter() - started)

    return min(once() for _ in range(repeats))


def small_problem(name: str) -> dict[str, Any]:
    problem, x0, marks = get(name).problem, get(name).x0, []
    with Counter() as counter:
        torchcon.solve(problem, x0, callback=lambda _: marks.append(counter.count))
    return {
        "problem": name,
        "tensor operations in the last iteration": marks[-1] - marks[-2],
        "autograd (ms)": f"{milliseconds(lambda: torchcon.solve(replace(problem), x0, codegen=False)):.0f}",
        "compiled (ms)": f"{milliseconds(lambda: torchcon.solve(replace(problem), x0)):.0f}",
        "solved again (ms)": f"{milliseconds(lambda: torchcon.solve(problem, x0)):.0f}",
    }


def break_even(steps: int) -> dict[str, Any]:
    problem, x0, arguments = families.pendulum(steps=steps, size=1)

    def run(problem: torchcon.Problem, codegen: bool) -> torchcon.Result:
        return torchcon.solve(problem, x0, structure="dense", codegen=codegen, **arguments)

    plain, first = (milliseconds(lambda wish=wish: run(replace(problem), wish), 7) for wish in (False, True))
    again = milliseconds(lambda: run(problem, True), 7)
    times = {"autograd (ms)": plain, "compiled (ms)": first, "solved again (ms)": again}
    solves = f"{(first - again) / (plain - again):.1f}" if again < plain else "never"
    return {
        "variables": 3 * steps,
        **{name: f"{value:.0f}" for name, value in times.items()},
        "solves to break even": solves,
    }


def recording(steps: int) -> dict[str, Any]:
    """A Python loop: one plain call, one recorded call, and the whole analysis."""
    problem, x0, _ = workloads.cart_pole(steps)
    inputs = list(x0.values())
    plain = milliseconds(lambda: problem.equality(x0), 3)
    recorded = milliseconds(lambda: record(lambda: problem.equality(x0), inputs), 3)
    analysis = milliseconds(lambda: build_model(replace(problem), x0, codegen="auto"), 3)
    return {
        "tensor operations": f"{len(record(lambda: problem.equality(x0), inputs)[0].steps):,}",
        "one call (ms)": f"{plain:.0f}",
        "recording (calls)": f"{recorded / plain:.1f}",
        "whole analysis (calls)": f"{analysis / plain:.1f}",
    }


def passes(title: str, problem: torchcon.Problem, x0: torch.Tensor, arguments: dict[str, Any]) -> dict[str, Any]:
    plain = milliseconds(lambda: torchcon.solve(problem, x0, **arguments), 3)
    params = arguments["params"].requires_grad_()
    forward, loss = (
        milliseconds(lambda: torchcon.solve(problem, x0, **arguments), 3),
        torchcon.solve(problem, x0, **arguments).x.sum(),
    )
    backward = milliseconds(lambda: torch.autograd.grad(loss, params, retain_graph=True), 3)
    return {
        "work": title,
        "no gradient (ms)": f"{plain:.0f}",
        "forward (ms)": f"{forward:.0f}",
        "backward (ms)": f"{backward:.0f}",
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(markdown(map(small_problem, ("rosen_suzuki", "powell", "hs71"))), end="\n\n")
    print(markdown(map(break_even, (4, 13, 40, 100))), end="\n\n")
    print(markdown([passes("4,096 HS71", *families.varied_hs71()), passes("512 pendulums", *families.pendulum())]))
    torch.set_default_dtype(torch.float64)
    print("\n" + markdown(map(recording, (50, 900))))
