"""Families of problems that scale in size or come in batches. Each returns ``(problem, x0, solve arguments)``."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcon.problem import Problem
from torchcon.problems.recipes import picklable

Family = tuple[Problem, Tensor, dict[str, Any]]


def _uniform(seed: int, *shape: int) -> Tensor:
    """Between -1 and 1."""
    draw = torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu")
    return 2 * draw.to(torch.get_default_device()) - 1


def _batch(problem: Problem, start: list[float] | Tensor, params: Tensor) -> Family:
    x0 = torch.as_tensor(start, dtype=torch.float64).expand(len(params), -1)
    return problem, x0, {"params": params, "batched": True}


@picklable
def varied_hs71(size: int = 4096, seed: int = 0) -> Family:
    """HS71 with both right-hand sides varied by up to 10%."""
    problem = Problem(
        lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
        equality=lambda x, p: x.square().sum() - p[0],
        inequality=lambda x, p: p[1] - x.prod(),
        lower=1.0,
        upper=5.0,
    )
    return _batch(problem, [1, 5, 5, 1], (1 + 0.1 * _uniform(seed, size, 2)) * torch.tensor([40, 25]))


@picklable
def varied_rosen_suzuki(size: int = 4096, seed: int = 0) -> Family:
    """The Rosen-Suzuki problem with its right-hand sides varied by up to 30%, which changes the active set."""

    def inequality(x: Tensor, p: Tensor) -> Tensor:
        squares = x.new_tensor([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
        return squares @ x.square() + x.new_tensor([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x - p

    def objective(x: Tensor, p: Tensor) -> Tensor:
        return x.new_tensor([1, 1, 2, 1]) @ x.square() + x.new_tensor([-5, -5, -21, 7]) @ x

    params = (1 + 0.3 * _uniform(seed, size, 3)) * torch.tensor([8, 10, 5])
    return _batch(Problem(objective, inequality=inequality), [0, 0, 0, 0], params)


@picklable
def robot_arm(size: int = 4096, seed: int = 0) -> Family:
    """The joint angles nearest to a rest pose at which a planar arm of four unit links reaches a target."""

    def reach(angles: Tensor, target: Tensor) -> Tensor:
        headings = angles.new_ones(4, 4).tril() @ angles
        return torch.stack([headings.cos().sum(), headings.sin().sum()]) - target

    problem = Problem(lambda angles, target: (angles - 0.4).square().sum(), reach, lower=-0.9, upper=0.9)
    return _batch(problem, [0.4] * 4, torch.tensor([1.8, 2.6]) + 0.4 * _uniform(seed, size, 2))


@picklable
def pendulum(steps: int = 30, size: int = 512, horizon: float = 3.0, seed: int = 0) -> Family:
    """Bring a pendulum to rest with limited torque, from a state given by the parameters.

    x holds ``steps`` angles, then as many velocities and torques. Euler's rule links them.
    """
    dt = horizon / steps

    def dynamics(x: Tensor, state: Tensor) -> Tensor:
        angle, velocity, torque = x.view(3, steps)
        last_angle, last_velocity = torch.cat([state[:1], angle[:-1]]), torch.cat([state[1:], velocity[:-1]])
        acceleration = torque - last_angle.sin() - 0.1 * last_velocity
        return torch.cat([angle - last_angle - dt * last_velocity, velocity - last_velocity - dt * acceleration])

    def cost(x: Tensor, state: Tensor) -> Tensor:
        return x.view(3, steps).square().sum(1) @ x.new_tensor([1, 0.1, 0.05])

    limit = torch.cat([torch.full((2 * steps,), math.inf), torch.ones(steps)])
    states = _uniform(seed, size, 2) * torch.tensor([2, 1])
    return _batch(Problem(cost, dynamics, lower=-limit, upper=limit), torch.zeros(3 * steps), states)


@picklable
def dense_network(n: int = 1000, m: int = 100, seed: int = 0) -> Family:
    """A smooth convex fit through a dense matrix, under dense nonlinear equalities and inequalities."""
    fit, mix = (_uniform(seed + index, rows, n) * (3 / n) ** 0.5 for index, rows in enumerate((n, m)))
    target, half = 2 * _uniform(seed + 2, n), m // 2
    problem = Problem(
        lambda x: (1 + (fit.to(x) @ x - target.to(x)).square()).sqrt().sum() + 0.1 * x.square().sum(),
        equality=lambda x: mix[:half].to(x) @ (x + 0.1 * x.sin()) - 0.2,
        inequality=lambda x: (mix[half:].to(x) @ x).exp() - 1.1,
    )
    return problem, torch.zeros(n, dtype=torch.float64), {}


@picklable
def many_variables(n: int = 1_000_000, coupling: float = 1.0, seed: int = 0) -> Family:
    """A chain of coupled variables near a target. Each tenth has a limit on its mean square or mean exponential.

    The objective's condition number is ``1 + 4 coupling``.
    """
    target = _uniform(seed, n) + 0.5

    def objective(x: Tensor) -> Tensor:
        return (x - target.to(x)).square().sum() / 2 + coupling * x.diff().square().sum() / 2

    def limits(x: Tensor) -> Tensor:
        first, second = x.view(2, 5, n // 10)
        means = torch.cat([first.square().mean(1) - 0.2, second.exp().mean(1) - 1.4])
        return means - 0.01 * torch.arange(10, dtype=x.dtype, device=x.device)

    return Problem(objective, inequality=limits), torch.zeros(n, dtype=torch.float64), {}
