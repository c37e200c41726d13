"""``ConstrainedLoss`` with its defaults, beside plain dual ascent at the best of a grid of rates; and a step's cost.

python experiments/constrained_training.py --jobs 2
"""

import argparse
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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
from torchcon.problems.training.loop import train


class Setting(NamedTuple):
    task: Callable[[], training.Task]
    middle_rate: float
    """Ascent tries it, and two half decades to each side. It only meets the constraints in their own units."""
    learning_rate: float = 5e-3


FACTORS, ALLOWED_VIOLATION = (0.01, 1, 100), 0.05
"""Our constraints are multiplied by each factor."""
TUNED = {
    "fairness": Setting(training.Fairness, 3e-2),
    "class_loss": Setting(training.ClassLoss, 3e-3),
    "sparsity": Setting(training.Sparsity, 3e-6),
    "physics_informed": Setting(training.PhysicsInformed, 1e-3),
    "autoencoder": Setting(training.Autoencoder, 3e-2),
    "feature_gates": Setting(training.FeatureGates, 3e-2, 1e-2),
    "policy_gradient": Setting(training.PolicyGradient, 1e-1, 2e-2),
    "many_groups": Setting(training.ManyGroups, 3e-2, 2e-2),
    "rare_class": Setting(training.RareClass, 1e-1),
}
SET_ASIDE = {
    "load_balance": Setting(training.LoadBalance, 3e-1, 1e-2),
    "forgetting": Setting(training.Forgetting, 3e-1),
    "coverage": Setting(training.Coverage, 1.0),
    "moments": Setting(training.Moments, 3e-3),
    "power_control": Setting(training.PowerControl, 1e-2),
}
"""The default rule was not run on these until its constants were fixed."""
SETTINGS = TUNED | SET_ASIDE


def outcome(setting: Setting, seeds: int, steps: int, factor: float = 1, **options: Any) -> tuple[float, float]:
    """The mean loss over the seeds, and their worst violation."""
    found = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        task, criterion = setting.task(), partial(scaled, torchcon.ConstrainedLoss(**options), factor)
        for _ in train(task, task.batches(seed), criterion, steps, setting.learning_rate):
            pass
        found.append(task.outcome())
    return statistics.mean(loss for loss, _ in found), max(violation for _, violation in found)


def scaled(criterion: torchcon.ConstrainedLoss, factor: float, loss: Tensor, *constraints: Any, **masks: Any) -> Tensor:
    return criterion(loss, *(None if each is None else factor * each for each in constraints), **masks)


def compare(name: str, seeds: int, steps: int) -> dict[str, str]:
    torch.set_num_threads(1)
    run, middle = partial(outcome, SETTINGS[name], seeds, steps), SETTINGS[name].middle_rate
    own = [run(factor) for factor in FACTORS]
    grid = {rate: run(method="ascent", rate=rate) for rate in middle * np.logspace(-1, 1, 5)}
    print(name, own, grid, flush=True)
    feasible = [rate for rate in grid if grid[rate][1] <= ALLOWED_VIOLATION]
    best = min(feasible, key=lambda rate: grid[rate][0]) if feasible else min(grid, key=lambda rate: grid[rate][1])
    loss = max(loss for loss, _ in own)
    return {
        "task": name,
        "our loss": f"{loss:.4g}",
        "our violation": f"{max(violation for _, violation in own):.1%}",
        "ascent's loss": f"{grid[best][0]:.4g}",
        "its violation": f"{grid[best][1]:.1%}",
        "its rate": f"{best:.1g}",
        "our loss over its": f"{loss / grid[best][0]:.3f}",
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
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1, help="the tasks that run at once")
    parser.add_argument("--output", type=Path, default=Path("outputs/constrained_training.md"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(partial(compare, seeds=arguments.seeds, steps=arguments.steps), arguments.tasks))
    text = ""
    for title, names in (("Tuned on", TUNED), ("Set aside", SET_ASIDE)):
        if own := [row for row in rows if row["task"] in names]:
            text += f"{title}:\n\n{markdown(own)}\n\n"
    text += f"A step takes {cost_of_a_step():.2f} times the plain loop's.\n"
    least = ", ".join(f"{least_physics_loss(each):.4g} at {each:.1%}" for each in (0, 0.008, 0.019))
    text += f"The least possible loss of physics_informed, by violation: {least}.\n"
    print(text)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(text)
