"""``ConstrainedLoss`` with its defaults, beside Cooper with the best of a grid of dual rates; and the cost of a step.

python experiments/constrained_training.py
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchcon
from torchcon.lab.tables import markdown
from torchcon.problems import training
from torchcon.training.loop import train

TASKS = {
    "fairness": (training.Fairness, (3e-3, 0.01, 0.03, 0.1, 0.3)),
    "class_loss": (training.ClassLoss, (3e-4, 1e-3, 3e-3, 0.01, 0.03)),
    "sparsity": (training.Sparsity, (1e-7, 3e-7, 1e-6, 3e-6, 1e-5)),
    "physics_informed": (training.PhysicsInformed, (3e-4, 1e-3, 3e-3, 0.01, 0.03)),
}
"""Each with its grid for Cooper, which only meets the constraints in their own units."""
FACTORS, ALLOWED_VIOLATION, LEARNING_RATE = (0.01, 1, 100), 0.05, 5e-3


def ours(factor: float) -> Callable[..., Tensor]:
    criterion = torchcon.ConstrainedLoss()
    return lambda loss, *constraints: criterion(
        loss, *(None if each is None else factor * each for each in constraints)
    )


def with_cooper(rate: float, task: training.Task) -> Callable[..., Tensor]:
    """Its Lagrangian formulation, with simultaneous gradient ascent."""
    import cooper

    _, equality, inequality = task(torch.arange(task.batch_size))
    kind = cooper.ConstraintType.INEQUALITY if equality is None else cooper.ConstraintType.EQUALITY
    multiplier = cooper.multipliers.DenseMultiplier((inequality if equality is None else equality).numel())
    constraint = cooper.Constraint(kind, cooper.formulations.Lagrangian, multiplier=multiplier)
    ascent = torch.optim.SGD(multiplier.parameters(), rate, maximize=True)

    def criterion(loss: Tensor, equality: Tensor | None, inequality: Tensor | None) -> Tensor:
        ascent.step()
        multiplier.post_step_()
        ascent.zero_grad()
        state = cooper.ConstraintState(violation=(inequality if equality is None else equality).reshape(-1))
        observed = cooper.CMPState(loss=loss, observed_constraints={constraint: state})
        return observed.compute_primal_lagrangian().lagrangian + observed.compute_dual_lagrangian().lagrangian

    return criterion


def outcomes(kind: type, make: Callable[[Any], Callable[..., Tensor]], seeds: int, steps: int) -> tuple[float, float]:
    """The mean loss over the seeds, and their worst violation."""
    found = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        task = kind()
        for _ in train(task, task.batches(seed), make(task), steps, LEARNING_RATE):
            pass
        found.append(task.outcome())
    return statistics.mean(loss for loss, _ in found), max(violation for _, violation in found)


def compare(name: str, seeds: int, steps: int) -> dict[str, str]:
    kind, rates = TASKS[name]
    own = [outcomes(kind, lambda _, factor=factor: ours(factor), seeds, steps) for factor in FACTORS]
    grid = {rate: outcomes(kind, lambda task, rate=rate: with_cooper(rate, task), seeds, steps) for rate in rates}
    print(name, own, grid, flush=True)
    feasible = [rate for rate in rates if grid[rate][1] <= ALLOWED_VIOLATION]
    best = min(feasible, key=lambda rate: grid[rate][0]) if feasible else min(rates, key=lambda rate: grid[rate][1])
    loss = max(loss for loss, _ in own)
    return {
        "task": name,
        "our loss": f"{loss:.4g}",
        "our violation": f"{max(violation for _, violation in own):.1%}",
        "Cooper's loss": f"{grid[best][0]:.4g}",
        "its violation": f"{grid[best][1]:.1%}",
        "its rate": f"{best:g}",
        "our loss over Cooper's": f"{loss / grid[best][0]:.3f}",
    }


def cost_of_a_step(steps: int = 500) -> float:
    """Over that of the same loop with fixed multipliers, on 50,000 weights. The two take turns."""
    fixed, tasks = torch.ones(2), [training.Fairness(width=212) for _ in range(2)]
    criteria = torchcon.ConstrainedLoss(), lambda loss, _, inequality: loss + fixed @ inequality
    loops = [train(task, task.batches(0), each, steps, 1e-4) for task, each in zip(tasks, criteria, strict=True)]
    times: list[list[float]] = [[], []]
    for _ in range(steps):
        for loop, own in zip(loops, times, strict=True):
            started = time.perf_counter()
            next(loop)
            own.append(time.perf_counter() - started)
    return statistics.median(times[0]) / statistics.median(times[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--output", type=Path, default=Path("outputs/constrained_training.md"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows = [compare(name, arguments.seeds, arguments.steps) for name in arguments.tasks]
    text = (f"{markdown(rows)}\n\n" if rows else "") + f"A step takes {cost_of_a_step():.2f} times the plain loop's.\n"
    print(text)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text)
