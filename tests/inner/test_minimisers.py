"""One contract for all inner minimisers."""

import pytest
import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem
from torchcon.inner.minimisers import MINIMISERS
from torchcon.inner.quasi_newton import bfgs_inverse, damped_bfgs, dfp_inverse
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.model.build import build_model


def minimise(name, problem, x0, tolerance=1e-7):
    model, x = build_model(problem, x0, batched=True)
    subproblem = AugmentedLagrangian(model, model.first_multipliers(), torch.ones_like(x[:, 0]))
    return MINIMISERS[name]()(subproblem, model.linearize(x), torch.full_like(x[:, 0], tolerance))


@pytest.mark.parametrize("name", MINIMISERS)
def test_rosenbrock(name):
    problem = Problem(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    close(minimise(name, problem, vector([-1.2, 1], [3, -3])).point.x, [[1, 1], [1, 1]], 1e-5)


@pytest.mark.parametrize("name", MINIMISERS)
@given(seeds)
def test_bounded_least_squares_agree_with_scipy(name, seed):
    random = randoms(seed)
    a, b = random(9, 5), 3 * random(9)

    def objective(x):
        if not torch._C._functorch.is_batchedtensor(x):
            assert x.abs().max() <= 0.5
        return (a @ x - b).square().sum()

    found = minimise(name, Problem(objective, lower=-0.5, upper=0.5), random(1, 5))
    close(found.point.x[0], scipy.optimize.lsq_linear(a.numpy(), b.numpy(), (-0.5, 0.5), "bvls").x, 1e-5)


@pytest.mark.parametrize("name", MINIMISERS)
def test_an_undefined_trial_point_shortens_the_step(name):
    close(minimise(name, Problem(lambda x: (10 * x - x.log()).sum()), vector([5])).point.x, [[0.1]])


@pytest.mark.parametrize("name", MINIMISERS)
def test_divergence_is_noticed(name):
    assert minimise(name, Problem(lambda x: -x.square().sum()), vector([1])).diverged


@given(seeds)
def test_updates_meet_the_secant_equation_and_stay_definite(seed):
    random = randoms(seed)
    s, start = random(1, 4), torch.eye(4, dtype=torch.float64)[None]
    y = s * (1 + random(1, 4).abs())
    for update in (bfgs_inverse, dfp_inverse):
        close(update(start, s, y)[0] @ y[0], s[0], 1e-10)
        assert torch.equal(update(start, s, -y), start)
    close(damped_bfgs(start, s, y) @ bfgs_inverse(start, s, y), start, 1e-10)
    assert torch.linalg.eigvalsh(damped_bfgs(start, s, -y)).min() > 0
