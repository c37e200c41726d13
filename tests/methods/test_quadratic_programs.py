"""Dense convex quadratic programs on tensors, against planted solutions and ``linprog``."""

import pytest
import scipy.optimize
import torch
from hypothesis import given, strategies

from tests.truth import close, randoms, seeds
from torchcon import Problem, Status, solve

ROWS = 5


def planted(seed, n, equalities, inequalities, is_bounded):
    """Every third inequality is active, and every fifth variable is on its lower bound."""
    random = randoms(seed)
    root, A, G = (random(ROWS, size, n) for size in (n, equalities, inequalities))
    x, y = random(ROWS, n), random(ROWS, equalities)
    is_active, is_held = torch.arange(inequalities) % 3 == 0, (torch.arange(n) % 5 == 0) & is_bounded
    z, push = (random(ROWS, inequalities).abs() + 0.1) * is_active, (random(ROWS, n).abs() + 0.1) * is_held
    Q = root @ root.mT / n + 0.1 * torch.eye(n)
    q = push - (Q @ x[..., None] + A.mT @ y[..., None] + G.mT @ z[..., None])[..., 0]
    data = {
        "Q": Q,
        "q": q,
        "A": A,
        "b": (A @ x[..., None])[..., 0],
        "G": G,
        "h": (G @ x[..., None])[..., 0] + ~is_active,
    }
    lower = (x - 1.0 * ~is_held).where(is_held | (random(ROWS, n) > 0), -torch.inf) if is_bounded else None
    problem = Problem(
        lambda x, p: x @ p["Q"] @ x / 2 + p["q"] @ x,
        lambda x, p: p["A"] @ x - p["b"],
        lambda x, p: p["G"] @ x - p["h"],
        lower,
        x + 2 if is_bounded else None,
    )
    return problem, data, x, y, z


def solved(problem, data, start=None, **options):
    start = torch.zeros_like(data["q"]) if start is None else start
    return solve(problem, start, params=data, batched=True, codegen=False, **options)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 3e-3)])
@pytest.mark.parametrize("is_bounded", [False, True])
@given(seeds, strategies.sampled_from([0, 6]), strategies.sampled_from([0, 18]))
def test_planted_solutions(dtype, tol, is_bounded, seed, equalities, inequalities):
    problem, data, x, y, z = planted(seed, 24, equalities, inequalities, is_bounded)
    result = solved(problem, {name: value.to(dtype) for name, value in data.items()})
    assert result.success.all() and "convex quadratic" in result.notes and result.iterations.max() <= 20
    for found, truth in ((result.x, x), (result.eq_multipliers, y), (result.ineq_multipliers, z)):
        close(found, truth, tol)
    last = result.history["objective"][torch.arange(ROWS), result.iterations - 1]
    close(last, result.objective, tol)


@given(seeds)
def test_gradients_against_differences(seed):
    problem, data, *_ = planted(seed, 24, 6, 18, True)
    change, weights = {name: randoms(seed + 1)(*value.shape) for name, value in data.items()}, randoms(1)(ROWS, 24)
    ahead, behind = (
        solved(problem, {name: data[name] + step * change[name] for name in data}, tol=1e-10).x
        for step in (1e-5, -1e-5)
    )
    gradients = torch.autograd.grad(
        (solved(problem, {name: value.requires_grad_() for name, value in data.items()}).x * weights).sum(),
        list(data.values()),
    )
    slope = sum((gradient * step).sum() for gradient, step in zip(gradients, change.values(), strict=True))
    close(slope, ((ahead - behind) * weights).sum() / 2e-5, 1e-4)


@given(seeds)
def test_linear_programs(seed):
    problem, data, *_ = planted(seed, 12, 3, 30, False)
    data["Q"] = 0 * data["Q"]
    problem = Problem(problem.objective, problem.equality, problem.inequality, -9, 9)
    result = solved(problem, data)
    truth = [scipy.optimize.linprog(*(data[name][row].numpy() for name in "qGhAb"), (-9, 9)).fun for row in range(ROWS)]
    assert result.success.all()
    close(result.objective, truth)


def test_rows_that_are_not_convex_or_not_regular_or_not_feasible_go_to_the_loop():
    problem, data, x, *_ = planted(0, 8, 2, 6, True)
    data["Q"][0] *= -1
    data["A"][1, 1], data["b"][1, 1] = data["A"][1, 0], data["b"][1, 0]
    data["G"][2, 1], data["h"][2, 1] = -data["G"][2, 0], -data["h"][2, 0] - 1
    result = solved(
        Problem(problem.objective, problem.equality, problem.inequality, problem.lower.clamp_min(-9), 9), data
    )
    assert result.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] + [Status.CONVERGED] * 2
    close(result.x[3:], x[3:])


def test_a_warm_start_saves_steps_and_limits_are_kept():
    problem, data, x, *_ = planted(0, 24, 6, 18, True)
    cold = solved(problem, data)
    warm = solved(problem, data, cold.x + 1e-4, warm_start=cold)
    assert warm.success.all() and (warm.iterations < cold.iterations).all()
    close(warm.x, x)
    assert (solved(problem, data, max_iterations=2).status == Status.MAX_ITERATIONS).all()
