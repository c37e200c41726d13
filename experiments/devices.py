"""Work on a device, beside the same work on one core of the CPU, with the number of waits for the device.

    python experiments/devices.py                      # CUDA, or without a GPU the stand-in device of the tests
    python experiments/devices.py --only hs71 --largest 10000

On the stand-in, the work is smaller, the counts of waits are meaningful, and the times are not.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
import workloads

import torchcon
from torchcon.batch.layout import tensors_of
from torchcon.lab.tables import markdown
from torchcon.problems import families, training

Call = Callable[[], str]
"""It does the work once, and says where."""
SECONDS, MOST_CALLS = 2, 7
LONG_CALL = 30
"""A first call that takes so many seconds is not repeated, since what it prepares no longer counts."""


def normal(*shape: int) -> torch.Tensor:
    """The same numbers for every default device."""
    return torch.randn(shape, device="cpu").to(torch.get_default_device())


def nonlinear_batch(size: int, n: int = 60) -> families.Family:
    data = {"A": normal(size, 2 * n, n) / n**0.5, "B": normal(size, n // 4, n)}
    problem = torchcon.Problem(
        lambda x, p: (p["A"] @ x).logsumexp(0) + 0.01 * x @ x,
        equality=lambda x, p: p["B"] @ (x + 0.1 * x.sin()) - 1,
        inequality=lambda x, p: x @ x - 4,
        lower=-0.5,
        upper=0.5,
    )
    return problem, torch.zeros(size, n), {"params": data, "batched": True}


def correlations(size: int, n: int = 8) -> families.Family:
    given = normal(size, n, n)
    problem = torchcon.Problem(
        lambda x, p: (x - p).square().sum(), lambda x, p: x.diagonal() - 1, semidefinite=lambda x, p: (x + x.T) / 2
    )
    return problem, torch.zeros(size, n, n), {"params": given + given.mT, "batched": True}


def portfolio(n: int = 2000) -> families.Family:
    loadings, returns = 0.03 * normal(n, 20), 0.06 + 0.03 * normal(n)

    def objective(w: torch.Tensor) -> torch.Tensor:
        return 5 * (loadings.T @ w).square().sum() + 0.25 * w @ w - returns @ w + 0.005 * (w - 1 / n).abs().sum()

    return torchcon.Problem(objective, lambda w: w.sum() - 1, lower=0, upper=0.02), torch.ones(n) / n, {}


def solving(make: Callable[[], Any], device: torch.device, **options: Any) -> Call:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    with torch.device(device):
        problem, x0, arguments = make()
    params = arguments.get("params")
    wanted = [each for each in tensors_of(params) if each.requires_grad]

    def call() -> str:
        result = torchcon.solve(problem, x0, **arguments, **options)
        if wanted:
            torch.autograd.grad(result.x.sum(), wanted)
        failures = int((~torch.as_tensor(result.success)).sum())
        return ("host" if "ran on the CPU" in result.notes else "device") + f", {failures} failed" * (failures > 0)

    return call


def training_step(device: torch.device, is_constrained: bool = True) -> Call:
    torch.set_default_dtype(torch.float32)
    with torch.device(device):
        task = training.Fairness()
    criterion = torchcon.ConstrainedLoss() if is_constrained else lambda loss, _, inequality: loss + inequality.sum()
    optimiser, index = torch.optim.SGD(task.parameters(), 0.01), next(task.batches(0)).to(device)

    def call() -> str:
        optimiser.zero_grad()
        criterion(*task(index)).backward()
        optimiser.step()
        return "device"

    return call


def works(largest: int) -> Iterator[tuple[str, Callable[[torch.device], Call]]]:
    for size in (each for each in (10**3, 10**4, 10**5, 10**6) if each <= largest):
        yield f"{size:,} HS71", partial(solving, partial(families.varied_hs71, size))
        yield f"{size:,} HS71, codegen=False", partial(solving, partial(families.varied_hs71, size), codegen=False)
    for size, n in ((128, 50), (1024, 50), (256, 200)):
        if size * n <= 10 * largest:
            yield (
                f"{size:,} dense QPs of {n} variables, with backward",
                partial(solving, partial(workloads.qp_layer, torch.float64, size, n)),
            )
    size = min(512, largest // 10)
    yield f"{size:,} dense nonlinear problems of 60 variables", partial(solving, partial(nonlinear_batch, size))
    yield f"{size:,} nearest correlation matrices of order 8", partial(solving, partial(correlations, size))
    yield "a portfolio of 2,000 assets with a cost of turnover", partial(solving, portfolio)
    for variables in (largest, 10 * largest) if largest >= 10**6 else (200_000,):
        make = partial(families.many_variables, variables)
        yield f"{variables:,} variables without matrices", partial(solving, make, tol=1e-6)
    yield "a training step of 5,000 weights", training_step
    yield "the same training step with fixed multipliers", partial(training_step, is_constrained=False)


def seconds(call: Call, device: torch.device) -> float:
    """The least time of the calls that follow the first."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < SECONDS and len(times) <= MOST_CALLS):
        started = time.perf_counter()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
        if times[0] > LONG_CALL and device.type == "cpu":
            return times[0]
    return min(times[1:])


def with_waits(call: Call, device: torch.device) -> tuple[str, int]:
    if device.type != "cuda":
        from tests.device.stand_in import WAITS

        WAITS.clear()
        return call(), WAITS.total()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            return call(), sum("called a synchronizing" in str(each.message) for each in caught)
        finally:
            torch.cuda.set_sync_debug_mode("default")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--largest", type=int, help="the greatest batch; default: 1,000,000, or 1,000 on the stand-in")
    parser.add_argument("--only", default="", help="a part of the names of the rows to run")
    arguments = parser.parse_args()
    if torch.cuda.is_available():
        device, name = torch.device("cuda"), torch.cuda.get_device_name()
    else:
        sys.path.insert(0, str(Path(__file__).parents[1]))
        from tests.device.stand_in import DEVICE

        device, name = DEVICE, "the stand-in device, whose times say nothing about a GPU"
    torch.set_num_threads(1)
    rows, cpu = [], torch.device("cpu")
    for label, make in works(arguments.largest or (10**6 if device.type == "cuda" else 10**3)):
        if arguments.only.lower() in label.lower():
            print(label, file=sys.stderr, flush=True)
            call = make(device)
            theirs, ours, (place, waits) = seconds(make(cpu), cpu), seconds(call, device), with_waits(call, device)
            times = {"CPU (s)": f"{theirs:.3g}", "device (s)": f"{ours:.3g}", "CPU / device": f"{theirs / ours:.2f}"}
            rows.append({"work": label, **times, "ran on": place, "waits": waits})
    if not rows:
        parser.error(f"no row's name contains {arguments.only!r}")
    print(f"On {name}:\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
