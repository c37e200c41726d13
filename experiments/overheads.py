"""Where a solve's time goes: compilation, recording, the analysis, and the backward pass. On one thread.

python experiments/overheads.py
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import workloads

import torchcon
from torchcon.lab.tables import markdown
from torchcon.model.build import build_model
from torchcon.problems import families, get
from torchcon.trace.recording import record


def milliseconds(work: Callable[[], object], repeats: int = 15) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return 1000 * (time.perf_counter() - started)

    return min(once() for _ in range(repeats))


def small_problem(name: str) -> dict[str, Any]:
    problem, x0 = get(name).problem, get(name).x0
    ways = {
        "autograd (ms)": lambda: torchcon.solve(replace(problem), x0, codegen=False),
        "compiled (ms)": lambda: torchcon.solve(replace(problem), x0),
    }
    return {"problem": name} | {way: f"{milliseconds(work):.2g}" for way, work in ways.items()}


def first_solve(title: str, steps: int, size: int = 1) -> dict[str, Any]:
    """In a new process: with an empty cache, and then with the cache that this has filled."""
    code = (
        f"import torchcon.problems.families as f, torchcon; problem, x0, arguments = f.pendulum({steps}, {size});"
        "print(torchcon.solve(problem, x0, **arguments).time)"
    )
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"TORCHCON_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        cold, warm = (float(subprocess.check_output([sys.executable, "-c", code], **options)) for _ in range(2))
    return {"first solve": title, "of an installation (s)": f"{cold:.0f}", "of a process (s)": f"{warm:.2f}"}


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
    cases = ("6 variables", 2), ("300 variables", 100), ("6,000 variables", 2000), ("512 pendulums", 30, 512)
    print(markdown([first_solve(*case) for case in cases]), end="\n\n")
    print(markdown([passes("4,096 HS71", *families.varied_hs71()), passes("512 pendulums", *families.pendulum())]))
    torch.set_default_dtype(torch.float64)
    print("\n" + markdown(map(recording, (50, 900))))
