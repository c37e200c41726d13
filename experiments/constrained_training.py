"""``ConstrainedLoss`` with its defaults, beside Cooper with the best of a grid of dual rates; and the cost of a step.

python experiments/constrained_training.py
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

import torchcon
from torchcon.lab.tables import markdown
from torchcon.problems import training
from torchcon.training.loop import train


class Setting(NamedTuple):
    task: Callable[[], training.Task]
    rates: tuple[float, ...]
    """Cooper's dual rates. It only meets the constraints in their own units."""
    penalties: tuple[float, ...] = (0,)
    """Where plain ascent fails at every rate, Cooper also gets its augmented Lagrangian with each of these."""
    steps: int = 2000
    learning_rates: tuple[float, float] = (5e-3, 0)
    """Adam's first and last."""
    factors: tuple[float, ...] = (1,)
    """Our constraints are multiplied by each."""


FACTORS, ALLOWED_VIOLATION = (0.01, 1, 100), 0.05
SETTINGS = {
    "fairness": Setting(training.Fairness, (3e-3, 1e-2, 3e-2, 1e-1, 3e-1), factors=FACTORS),
    "class_loss": Setting(training.ClassLoss, (3e-4, 1e-3, 3e-3, 1e-2, 3e-2), factors=FACTORS),
    "sparsity": Setting(training.Sparsity, (1e-7, 3e-7, 1e-6, 3e-6, 1e-5), factors=FACTORS),
    "physics_informed": Setting(training.PhysicsInformed, (3e-4, 1e-3, 3e-3, 1e-2, 3e-2), factors=FACTORS),
    "autoencoder": Setting(training.Autoencoder, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)),
    "feature_gates": Setting(training.FeatureGates, (3e-3, 1e-2, 3e-2, 1e-1, 3e-1), learning_rates=(1e-2, 0)),
    "fairness_constant_rate": Setting(training.Fairness, (3e-3, 1e-2, 3e-2, 1e-1, 3e-1), learning_rates=(1e-3, 1e-3)),
    "class_loss_short": Setting(training.ClassLoss, (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), steps=800),
    "class_loss_tight": Setting(partial(training.ClassLoss, limit=0.03), (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)),
    "sparsity_short": Setting(training.Sparsity, (1e-6, 3e-6, 1e-5, 3e-5, 1e-4), steps=800),
    "sparsity_tight": Setting(partial(training.Sparsity, limit=50), (1e-6, 3e-6, 1e-5, 3e-5, 1e-4)),
    "physics_without_data": Setting(
        partial(training.PhysicsInformed, data_weight=0), (1e-3, 1e-2, 0.1), penalties=(0, 0.1, 1, 10)
    ),
}


def ours(factor: float) -> Callable[..., Tensor]:
    criterion = torchcon.ConstrainedLoss()
    return lambda loss, *constraints: criterion(
        loss, *(None if each is None else factor * each for each in constraints)
    )


def with_cooper(rate: float, penalty: float, task: training.Task) -> Callable[..., Tensor]:
    """Its Lagrangian or augmented Lagrangian formulation, with simultaneous gradient ascent."""
    import cooper

    _, equality, inequality = task(torch.arange(task.batch_size))
    kind = cooper.ConstraintType.INEQUALITY if equality is None else cooper.ConstraintType.EQUALITY
    multiplier = cooper.multipliers.DenseMultiplier((inequality if equality is None else equality).numel())
    if penalty:
        coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(float(penalty)))
        constraint = cooper.Constraint(kind, cooper.formulations.AugmentedLagrangian, multiplier, coefficient)
    else:
        constraint = cooper.Constraint(kind, cooper.formulations.Lagrangian, multiplier)
    ascent = torch.optim.SGD(multiplier.parameters(), rate, maximize=True)

    def criterion(loss: Tensor, equality: Tensor | None, inequality: Tensor | None) -> Tensor:
        ascent.step()
        multiplier.post_step_()
        ascent.zero_grad()
        state = cooper.ConstraintState(violation=(inequality if equality is None else equality).reshape(-1))
        observed = cooper.CMPState(loss=loss, observed_constraints={constraint: state})
        return observed.compute_primal_lagrangian().lagrangian + observed.compute_dual_lagrangian().lagrangian

    return criterion


def outcomes(setting: Setting, make: Callable[[Any], Callable[..., Tensor]], seeds: int) -> tuple[float, float]:
    """The mean loss over the seeds, and their worst violation."""
    found = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        task = setting.task()
        for _ in train(task, task.batches(seed), make(task), setting.steps, *setting.learning_rates):
            pass
        found.append(task.outcome())
    return statistics.mean(loss for loss, _ in found), max(violation for _, violation in found)


def compare(name: str, setting: Setting, seeds: int) -> dict[str, str]:
    own = [outcomes(setting, lambda _, factor=factor: ours(factor), seeds) for factor in setting.factors]
    pairs = itertools.product(setting.rates, setting.penalties)
    grid = {pair: outcomes(setting, partial(with_cooper, *pair), seeds) for pair in pairs}
    print(name, own, grid, flush=True)
    feasible = [pair for pair in grid if grid[pair][1] <= ALLOWED_VIOLATION]
    best = min(feasible, key=lambda pair: grid[pair][0]) if feasible else min(grid, key=lambda pair: grid[pair][1])
    loss, (rate, penalty) = max(loss for loss, _ in own), best
    return {
        "task": name,
        "our loss": f"{loss:.4g}",
        "our violation": f"{max(violation for _, violation in own):.1%}",
        "Cooper's loss": f"{grid[best][0]:.4g}",
        "its violation": f"{grid[best][1]:.1%}",
        "its rate": f"{rate:g}" + (f", penalty {penalty:g}" if penalty else ""),
        "our loss over Cooper's": f"{loss / grid[best][0]:.3f}",
    }


def least_physics_loss(violation: float, degree: int = 30) -> float:
    """Over polynomials whose boundary values are too high by ``violation``, which is the side that lowers the loss.

    The equation is linear, so this is least squares under two equalities. Degrees from 10 to 60 agree to four digits.
    """
    task = training.PhysicsInformed()
    x, basis = task.places.double().numpy(), [Chebyshev.basis(order, (0, 3)) for order in range(degree + 1)]
    values, curvatures = (np.stack([each.deriv(order)(x) for each in basis], 1) for order in (0, 2))
    matrix, right = np.vstack([curvatures + values, values]), np.concatenate([-3 * np.sin(2 * x), task.readings])
    residuals = scipy.linalg.lapack.dgglse(matrix, values[[0, -1]], right, task.ends.numpy() + violation)[2]
    return float(np.square(residuals[degree - 1 :]).sum() / len(x))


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
    parser.add_argument("--tasks", nargs="*", default=list(SETTINGS), choices=list(SETTINGS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, help="in place of each task's own number")
    parser.add_argument("--output", type=Path, default=Path("outputs/constrained_training.md"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    steps = {} if arguments.steps is None else {"steps": arguments.steps}
    rows = [compare(name, SETTINGS[name]._replace(**steps), arguments.seeds) for name in arguments.tasks]
    text = (f"{markdown(rows)}\n\n" if rows else "") + f"A step takes {cost_of_a_step():.2f} times the plain loop's.\n"
    least = ", ".join(f"{least_physics_loss(each):.4g} at {each:.1%}" for each in (0, 0.008, 0.019))
    text += f"The least possible loss of physics_informed, by violation: {least}.\n"
    print(text)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text)
