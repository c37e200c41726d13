"""The first method of `auto` for many variables under a few constraints."""

import math

import pytest
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds
from torchcon import Problem, Status, solve
from torchcon.inner import quasi_newton
from torchcon.methods.limited_memory_sqp import method
from torchcon.methods.limited_memory_sqp.inverse_hessian import PAIRS, InverseHessian
from torchcon.methods.limited_memory_sqp.long_vectors import inner_products
from torchcon.methods.limited_memory_sqp.quadratic_model import QuadraticModel
from torchcon.model.build import build_model

MATRIX_FREE = {"structure": "matrix_free", "codegen": False}
NAME = "limited_memory_sqp"


def as_matrix(inverse):
    identity = torch.eye(inverse.vectors.shape[2], dtype=torch.float64)
    return inverse.scale.view(-1, 1, 1) * identity + inverse.vectors.mT @ inverse.middle() @ inverse.vectors


def with_planted_solution(seed, n, m=6, condition=5):
    """Two curved equalities, and convex inequalities of which every other one is active."""
    random = randoms(seed)
    weights, solution = torch.linspace(1, condition, n, dtype=torch.float64), random(n)
    slopes, bends = random(m, n), 0.1 * random(m, n).abs()
    is_active = (torch.arange(m) < 2) | (torch.arange(m) % 2 == 0)
    multipliers = (0.1 + 0.1 * random(m).abs()) * is_active
    target = solution + multipliers @ (slopes + 2 * bends * solution) / weights

    def values(x):
        return slopes.to(x) @ x + bends.to(x) @ x.square()

    right = values(solution) + 1.0 * ~is_active
    problem = Problem(
        lambda x: (weights.to(x) * (x - target.to(x)).square()).sum() / 2,
        lambda x: (values(x) - right.to(x))[:2],
        lambda x: (values(x) - right.to(x))[2:],
    )
    return problem, solution, multipliers


@given(seeds)
def test_the_compact_form_is_the_bfgs_recursion_on_the_latest_pairs_with_curvature(seed):
    random, n = randoms(seed), 9
    identity, curvatures = torch.eye(n, dtype=torch.float64), 1 + random(n).abs()
    inverse, pairs = InverseHessian.multiple_of_identity(random(2).abs(), random(2, n)), []
    for step in range(PAIRS + 4):
        s = random(2, n)
        y = curvatures * s * torch.tensor([[1], [-1 if step % 3 == 1 else 1]])
        inverse, pairs = inverse.updated(s, y, (inverse.vectors @ y[..., None])[..., 0]), [*pairs, (s, y)]
        for row in range(2):
            expected = inverse.scale[row] * identity
            for s, y in [(s[row], y[row]) for s, y in pairs[-PAIRS:] if s[row] @ y[row] > 0]:
                projector = identity - s.outer(y) / (s @ y)
                expected = projector @ expected @ projector.T + s.outer(s) / (s @ y)
            close(as_matrix(inverse)[row], expected, 1e-9)


@given(seeds)
def test_each_proposal_solves_its_quadratic_program(seed):
    """The gradients are random, so that many pairs need damping, and the Jacobian changes on the way."""
    random, n = randoms(seed), 12
    problem, _, _ = with_planted_solution(seed, n)
    model, x = build_model(problem, random(2, n), batched=True)
    quadratic = QuadraticModel.first(random(2, n), model.m, 0.5 + random(2).abs())
    multipliers, is_due = model.signed(random(2, model.m)), torch.ones(2, model.m, dtype=torch.bool)
    for step in range(PAIRS + 2):
        if step % 3 == 0:
            quadratic = quadratic.with_fresh_rows(model, model.linearize(x + random(2, n)), is_due)
            is_due = random(2, model.m) > 0
        c, jacobian, inverse = random(2, model.m), quadratic.jacobian, as_matrix(quadratic.inverse)
        proposal = quadratic.solved(c, multipliers, model.is_equality)
        change = proposal.multipliers - multipliers
        gradient = quadratic.gradient.vector + (change[:, None] @ jacobian)[:, 0]
        close(proposal.direction, -(inverse @ gradient[..., None])[..., 0], 1e-6)

        regularisation = 1e-5 * (jacobian @ inverse @ jacobian.mT).diagonal(0, 1, 2) * change
        after = c + (jacobian @ proposal.direction[..., None])[..., 0] - regularisation
        close(torch.where(model.is_equality, after, torch.minimum(-after, proposal.multipliers)), 0 * c, 1e-6)
        multipliers = proposal.multipliers
        quadratic = quadratic.moved(proposal, 0.5 + random(2).abs().clamp_max(0.5), gradient + random(2, n))


def test_long_sums_in_float32_keep_five_digits():
    rows = randoms(0)(1, 4, 10**6).float()
    close(inner_products(rows, rows) / 1e6, rows.double() @ rows.double().mT / 1e6, 1e-5)


@pytest.mark.parametrize("is_stored_in_float32", [False, True])
@pytest.mark.parametrize(("seed", "m"), [(0, 3), (1, 6), (2, 40)])
def test_a_planted_solution_takes_about_as_many_gradients_as_conjugate_gradients(
    seed, m, is_stored_in_float32, monkeypatch
):
    monkeypatch.setattr(quasi_newton, "_LONG", 0 if is_stored_in_float32 else math.inf)
    problem, solution, multipliers = with_planted_solution(seed, 5000, m)
    result = solve(problem, 0 * solution, **MATRIX_FREE)
    assert result.success and result.method == NAME
    close(result.x, solution, 1e-6)
    close(torch.cat([result.eq_multipliers, result.ineq_multipliers]), multipliers, 1e-6)
    steps_of_conjugate_gradients = math.log(1e-8 / 2) / math.log((5**0.5 - 1) / (5**0.5 + 1))
    assert result.evaluations["gradients"] <= 1.5 * steps_of_conjugate_gradients


def test_a_problem_in_float32_is_solved_in_it():
    problem, solution, _ = with_planted_solution(3, 500)
    result = solve(problem, torch.zeros(500), **MATRIX_FREE)
    assert result.success and result.method == NAME and result.x.dtype == torch.float32
    close(result.x.double(), solution, 2e-3)


def test_a_warm_start_at_the_solution_takes_no_step():
    problem, solution, _ = with_planted_solution(4, 500)
    first = solve(problem, 0 * solution, **MATRIX_FREE)
    again = solve(problem, first.x, warm_start=first, **MATRIX_FREE)
    assert again.success and again.inner_iterations == 0


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**10])
def test_the_unit_of_a_constraint_changes_no_step(unit, monkeypatch):
    monkeypatch.setattr(method, "_REDUCTION", 0)
    monkeypatch.setattr(method, "_MOST_STEPS", 6)
    target, steps = 1 + randoms(0)(500), []
    for factor in (1, unit):
        problem = Problem(lambda x: (x - target).pow(4).sum(), lambda x, factor=factor: factor * (x.square().sum() - 9))
        result = solve(problem, torch.ones_like(target), max_iterations=1, **MATRIX_FREE)
        steps.append((result.inner_iterations, result.last_x))
    assert steps[0][0] == steps[1][0] == 6
    close(steps[0][1], steps[1][1], 1e-12)


@given(seeds)
def test_each_row_of_a_batch_takes_the_steps_that_it_takes_alone(seed):
    """The projections onto a ball are known, and the last target lies inside it."""
    targets = randoms(seed)(3, 40) * torch.tensor([[30], [1], [0.01]])
    problem = Problem(lambda x, t: (x - t).square().sum(), inequality=lambda x, _: x.square().sum() - 1)
    together = solve(problem, 0 * targets, params=targets, batched=True, **MATRIX_FREE)
    close(together.x, targets / targets.norm(dim=1, keepdim=True).clamp_min(1), 1e-6)
    alone = solve(problem, 0 * targets[1], params=targets[1], **MATRIX_FREE)
    assert together.success.all() and together.inner_iterations[1] == alone.inner_iterations


def test_repeated_and_nearly_dependent_constraints_are_met():
    grid, target = torch.linspace(-1, 1, 2000, dtype=torch.float64), randoms(0)(2000)
    rows = torch.stack([grid**power for power in [0, *range(8)]]) / 2000
    right = rows @ grid.exp()
    result = solve(Problem(lambda x: (x - target).square().sum(), lambda x: rows @ x - right), 0 * grid, **MATRIX_FREE)
    assert result.success and result.method == NAME
    close(result.x, target - torch.linalg.pinv(rows) @ (rows @ target - right), 1e-5)


def test_negative_curvature_leads_to_the_least_eigenvalue():
    eigenvalues = torch.cat([torch.tensor([-3.0]), torch.linspace(-2, 2, 499)]).double()
    problem = Problem(lambda x: eigenvalues @ x.square(), lambda x: x.square().sum() - 1)
    result = solve(problem, randoms(0)(500) / 20, **MATRIX_FREE)
    assert result.success and result.method == NAME
    close(result.objective, -3, 1e-7)


def test_a_step_out_of_the_domain_is_shortened():
    """The distribution of greatest entropy with a given mean is exponential."""
    grid = torch.linspace(0, 1, 500, dtype=torch.float64)
    expected = (-4 * grid).exp()
    rows = torch.stack([torch.ones_like(grid), grid])
    problem = Problem(lambda x: (x * x.log()).sum(), lambda x: rows @ (x - expected))
    result = solve(problem, torch.ones_like(grid), **MATRIX_FREE)
    assert result.success and result.method == NAME
    close(result.x, expected, 1e-6)


def test_a_constraint_that_is_slack_at_the_start_holds_back_a_concave_objective():
    weights = torch.cat([torch.tensor([2.0]), torch.linspace(0, 1, 499) ** 4]).double()
    problem = Problem(lambda x: -weights @ x.square(), inequality=lambda x: x.square().sum() - 1)
    result = solve(problem, 1e-3 * randoms(0)(500), **MATRIX_FREE)
    assert result.success and result.method == NAME and result.evaluations["gradients"] <= 70
    close(result.objective, -2, 1e-7)


@pytest.mark.parametrize("power", [1, 2])
def test_constraints_that_exclude_each_other_are_reported_without_exploded_multipliers(power):
    problem = Problem(lambda x: x.square().sum(), lambda x: x.mean() - 2, lambda x: x.pow(power).mean() - 1)
    result = solve(problem, randoms(0)(500), **MATRIX_FREE)
    assert result.status == Status.INFEASIBLE and result.evaluations["gradients"] <= 200
    assert result.eq_multipliers.abs().max() < 1e4


@pytest.mark.parametrize("kinked", [lambda x: x.norm() - 3, lambda x: x.abs().square().sum() - 9])
def test_a_kink_away_from_the_solution_is_no_obstacle(kinked):
    target = randoms(0)(500)
    result = solve(Problem(lambda x: (x - target).square().sum(), inequality=kinked), 0 * target, **MATRIX_FREE)
    assert result.success and result.method == NAME
    close(result.x, 3 * target / target.norm())
