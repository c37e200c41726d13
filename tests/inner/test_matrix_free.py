"""First-order solves without matrices: the penalty's preconditioner, and work that the functions share."""

from itertools import pairwise

import pytest
import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds
from torchcon import Problem, solve
from torchcon.derivatives.sharing import WorkSharing
from torchcon.inner import stiffness
from torchcon.inner.stiffness import Stiffness

FAR_BELOW = -1e3
"""A bound that never holds. With it, `auto` takes the augmented Lagrangian method, whose iterates are infeasible."""


@given(seeds)
def test_the_preconditioner_inverts_the_penalty_matrix(seed):
    random = randoms(seed)
    jacobian, weights, vector = random(2, 3, 20), random(2, 3).abs() * torch.tensor([1, 0, 30]), random(2, 20)
    expected = torch.linalg.solve(torch.eye(20) + jacobian.mT @ (weights[..., None] * jacobian), vector)
    Stiffness(jacobian.float(), (jacobian @ jacobian.mT).float()).relax_(vector, weights)
    close(vector, expected, 1e-4)


@given(seeds)
def test_a_solve_that_is_cut_short_ends_with_the_shortest_correction(seed):
    random = randoms(seed)
    rows, target, right = random(4, 30), random(3, 30), 1 + random(4).abs()
    problem = Problem(lambda x, target: (x - target).square().sum(), lambda x, _: rows @ x - right, lower=FAR_BELOW)
    result = solve(problem, 0 * target, params=target, batched=True, structure="matrix_free", max_iterations=1)
    excess = result.last_x @ rows.T - right
    assert not result.success.any() and excess.abs().amax(1).min() > 1e-4
    close(result.x, result.last_x - excess @ torch.linalg.pinv(rows).T, 1e-7)


def test_the_last_correction_keeps_the_bounds_and_meets_inequalities_exactly():
    target = 1 + randoms(0)(500)
    problem = Problem(lambda x: (x - target).square().sum(), inequality=lambda x: x.square().mean() - 0.1, lower=0)
    result = solve(problem, 0 * target, structure="matrix_free", max_iterations=2)
    assert result.last_x.square().mean() > 0.10001 and result.x.min() == 0 == result.feasibility
    close(result.x, target.relu() * (0.1 / target.relu().square().mean()).sqrt(), 0.01)


@given(seeds)
def test_steps_along_the_constraint_win_back_what_the_correction_cost(seed):
    """The shortest correction ignores the weights, so it is far from the solution."""
    random = randoms(seed)
    weights, target = torch.linspace(100, 1000, 30, dtype=torch.float64), 1 + 0.5 * random(2, 30)
    problem = Problem(
        lambda x, target: (weights * (x - target).square()).sum(), inequality=lambda x, _: x.mean(), lower=FAR_BELOW
    )
    result = solve(problem, 0 * target, params=target, batched=True, structure="matrix_free", max_iterations=1)
    least = target.sum(1).square() / (1 / weights).sum()
    corrected = result.last_x - result.last_x.mean(1, keepdim=True)
    assert ((weights * (corrected - target).square()).sum(1) > 1.1 * least).all() and not result.feasibility.any()
    close(result.objective / least, [1, 1], 0.01)


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_differences_of_variables_get_their_true_units(scale):
    """Along a vector of signs, half of them change by rounding alone."""
    noisy = torch.linspace(1, 30, 300, dtype=torch.float64) + 0.3 * randoms(0)(300)
    problem = Problem(lambda x: (x - noisy).square().sum(), inequality=lambda x: -scale * x.diff())
    result = solve(problem, noisy, structure="matrix_free", max_iterations=20)
    assert result.success
    close(result.x, scipy.optimize.isotonic_regression(noisy.numpy()).x)


def test_a_ray_along_an_equality_is_followed_at_once():
    problem = Problem(lambda x: x[2:].square().sum() - x[0], lambda x: x[0] - 2 * x[1])
    result = solve(problem, torch.linspace(0, 1, 20, dtype=torch.float64), structure="matrix_free", max_iterations=3)
    assert result.status.name == "UNBOUNDED" and result.x[0] > 1e19


def test_the_preconditioner_saves_gradients(monkeypatch):
    random = randoms(0)
    rows, target, weights = random(8, 20_000), random(20_000), 1 + random(20_000).abs()
    problem = Problem(lambda x: (weights * (x - target).square()).sum(), lambda x: rows @ x)
    multipliers = torch.linalg.solve(rows / weights @ rows.T, rows @ target)
    counts = []
    for most_constraints in (8, 0):
        monkeypatch.setattr(stiffness, "_MOST_CONSTRAINTS", most_constraints)
        result = solve(problem, torch.zeros_like(target), method="safeguarded_alm", inner="lbfgs", rho0=1, tol=1e-6)
        assert result.success
        close(result.x, target - multipliers @ rows / weights, 1e-5)
        counts.append(result.evaluations["gradients"])
    assert 2 * counts[0] <= counts[1]


@pytest.mark.parametrize("lower", [None, FAR_BELOW])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_steep_constraints_on_an_ill_conditioned_objective_take_few_trials(bend, lower):
    """The solution is planted. Conjugate gradients would take about 70 steps for one subproblem."""
    random = randoms(0)
    weights, rows = torch.logspace(0, 2, 2000, dtype=torch.float64), 30 * random(3, 2000)
    solution, multipliers = random(2000), 0.01 * random(3)
    target = solution + multipliers @ rows * (1 + 2 * bend * solution) / weights
    right = rows @ (solution + bend * solution.square())
    problem = Problem(
        lambda x: (weights * (x - target).square()).sum() / 2,
        lambda x: rows @ (x + bend * x.square()) - right,
        lower=lower,
    )
    result = solve(problem, 0 * target, structure="matrix_free", tol=1e-6, codegen=False)
    assert result.success
    close(result.x, solution, 1e-4)
    assert result.evaluations["gradients"] <= 1.4 * result.inner_iterations <= 400


@pytest.mark.parametrize("unit", [1e-4, 1, 100])
def test_within_bounds_the_steps_are_few_in_any_unit_of_the_constraints(unit):
    """The solution is planted, with a third of the variables on a bound. The objective's condition number is 5."""
    random = randoms(0)
    weights, rows, free = torch.linspace(1, 5, 20_000, dtype=torch.float64), random(8, 20_000), random(20_000)
    target, solution = free + 0.1 * random(8) @ rows / weights, free.clamp(-1, 1)
    problem = Problem(
        lambda x: (weights * (x - target).square()).sum() / 2,
        lambda x: unit * (rows @ (x - solution)),
        lower=-1,
        upper=1,
    )
    result = solve(problem, 0 * target, structure="matrix_free", tol=1e-6, max_iterations=15, codegen=False)
    assert result.success and result.evaluations["gradients"] <= 100
    close(result.x, solution, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [1, 3])
def test_projections_onto_a_part_of_a_ball(batch, dtype):
    """The projection onto the ball's nonnegative part is the target's positive part, scaled."""
    targets = randoms(1)(batch, 300).to(dtype)
    problem = Problem(lambda x, t: (x - t).square().sum(), inequality=lambda x, t: x.square().sum() - 4, lower=0.0)
    result = solve(problem, torch.ones_like(targets), params=targets, batched=True, structure="matrix_free")
    assert result.success.all()
    close(result.x, 2 * targets.relu() / targets.relu().norm(dim=1, keepdim=True), 1e-3)


def derivatives(function, sharing):
    x = randoms(2)(5).requires_grad_()
    outputs = sharing(lambda: function(x))
    return torch.stack([torch.cat([each[None], *torch.autograd.grad(each, x, retain_graph=True)]) for each in outputs])


DATA = randoms(3)(50, 5)


def repeated(x):
    return (DATA[...] @ x).tanh().sum(), (DATA[:] @ x).tanh().square().sum()


def alike_but_different(x):
    parts = DATA[:25] @ x, DATA[25:] @ x, DATA[::2] @ x, x * 2, x * 3, x[1:], x[:-1]
    return [part.sum() for part in parts]


def changed_in_place(x):
    first, second = DATA @ x, DATA @ x
    return first.mul_(2).sum(), second.sum()


def with_changed_data(x):
    shift = DATA[0].clone()
    first = (x + shift).square().sum()
    shift += 1
    return first, (x + shift).square().sum()


@pytest.mark.parametrize("function", [repeated, alike_but_different, changed_in_place, with_changed_data])
def test_sharing_changes_no_value_or_gradient(function):
    sharing = WorkSharing(True)
    close(derivatives(function, sharing), derivatives(function, WorkSharing(False)), 1e-12)
    assert sharing.is_on == (function is repeated)


def test_a_network_runs_once_for_its_loss_and_its_constraint():
    inputs, outputs = randoms(4)(20_000, 10), []
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(10, 10), torch.nn.Tanh(), torch.nn.Linear(10, 1)).double()

    def scores(network):
        outputs.append(network(inputs))
        return outputs[-1]

    problem = Problem(lambda net: scores(net).square().mean(), inequality=lambda net: 1 - scores(net).mean())
    result = solve(problem, network, structure="matrix_free", tol=1e-3)
    close(result.objective, 1, 1e-2)
    assert sum(a is b for a, b in pairwise(outputs)) >= result.inner_iterations


def test_a_view_that_is_negated_lazily_shares_no_work_with_the_plain_one():
    z, x = torch.tensor([1 + 2j, 3 - 4j]), torch.ones(2, requires_grad=True)
    close(WorkSharing(True)(lambda: x * z.imag - x * z.conj().imag), [4, -8])
