"""A success does not rest on exploding multipliers, on residuals that add up, or on units."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, strategies

from tests.truth import close, planted, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.problems import families
from torchcon.problems.degenerate import DEGENERATE

main_methods = pytest.mark.parametrize("method", ["auto", "interior_point", "sqp", "safeguarded_alm"])
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def parabola(slope):
    """At (0, 1) the parabola touches a bound. Points near it satisfy the KKT conditions, but it is no minimum."""
    return Problem(lambda x: slope * x[0] + (x[2] - 0.5) ** 2, lambda x: x[0] ** 2 + x[1] - 1, lower=-1, upper=1)


@dtypes
@pytest.mark.parametrize("slope", [1.0, 0.1, 0.03, 1000.0])
def test_auto_leaves_a_degenerate_point_in_tens_of_iterations(slope, dtype):
    result = solve(parabola(slope), torch.tensor([0.9, -0.9, 0], dtype=dtype))
    assert result.success and result.iterations < 100
    close(result.x[:2], [-1, 0], 1e-3)


@main_methods
@pytest.mark.parametrize("slope", [1.0, 0.1])
def test_no_method_succeeds_at_it(method, slope):
    result = solve(parabola(slope), [0.9, -0.9, 0], method=method, max_iterations=60)
    assert not result.success or result.x[0] == pytest.approx(-1)


TOUCHING = Problem(lambda x: x[1], None, lambda x: [(x[0] - side) ** 2 + x[1] ** 2 - 1 for side in (-1, 1)])


@pytest.mark.parametrize(
    ("problem", "start", "solution"),
    [
        *(
            (DEGENERATE[name].problem, DEGENERATE[name].start, DEGENERATE[name].solution)
            for name in ("cusp", "single_point")
        ),
        (TOUCHING, [0.3, 0.5], [0, 0]),
    ],
)
def test_a_minimum_without_multipliers_is_called_that(problem, start, solution):
    result = solve(problem, start)
    assert result.status is Status.STALLED and result.iterations < 100
    assert "local minimum at which no Lagrange multipliers exist" in result.message
    close(result.x, solution, 1e-8 ** (1 / 3))  # At a cubic cusp, every point this near is feasible to the tolerance.


@pytest.mark.parametrize("start", [[2, 0.5], [2, 2]])
def test_multipliers_that_are_only_not_unique_are_no_obstacle(start):
    result = solve(DEGENERATE["complementarity"].problem, start)
    assert result.success
    close(result.objective, 1)


@main_methods
def test_multipliers_that_are_only_large_are_no_obstacle(method):
    """On a ball of radius r, the multiplier is 1 / (2 r)."""
    result = solve(Problem(lambda x: x[0], None, lambda x: x @ x - 1e-6), [1.0, 1.0], method=method)
    assert result.success
    close(result.ineq_multipliers, 500, 1e-4)


def test_small_violations_do_not_add_up():
    problem, x0, arguments = families.pendulum(20000, 1, 3.0)
    result = solve(problem, x0, **arguments)
    assert result.success.all()
    close(result.objective, [27497.642], 1e-7)


@main_methods
@dtypes
def test_a_tiny_objective(method, dtype):
    problem = Problem(lambda x: 1e-9 * (x[0] + 2 * x[1]), lambda x: x.sum() - 1, lower=0)
    result = solve(problem, torch.tensor([0.5, 0.5], dtype=dtype), method=method)
    assert result.success
    close(result.x, [1, 0], 1e-3)


@main_methods
@given(seeds, strategies.integers(-14, 3), strategies.integers(-14, 3), strategies.integers(-14, 3))
def test_the_solution_does_not_depend_on_the_units_of_any_function(method, seed, of_f, of_h, of_g):
    powers = of_f, of_h, of_g
    truth = planted(seed)
    scaled = {
        role: lambda x, role=role, power=power: 10.0**power * getattr(truth.problem, role)(x)
        for role, power in zip(("objective", "equality", "inequality"), powers, strict=True)
    }
    result = solve(replace(truth.problem, **scaled), truth.x0, method=method)
    assert result.success
    close(result.x, truth.x, 1e-5)
    close(result.eq_multipliers * 10.0 ** (powers[1] - powers[0]), truth.eq, 1e-4)


def test_a_start_at_the_minimum_is_no_small_unit():
    assert solve(Problem(lambda x: (x - 1 / 3).square().sum()), [1 / 3 + 1e-10], review=False).iterations == 0


def test_a_tiny_constraint_that_cannot_be_met_is_infeasible():
    result = solve(Problem(lambda x: x @ x, lambda x: 1e-12 * (x @ x + 1)), [1.0])
    assert result.status is Status.INFEASIBLE and "equality by 1e-12" in result.message


@pytest.mark.parametrize("copies", [1, 2])
def test_a_second_derivative_that_is_not_finite_spoils_no_other_term(copies):
    """With two copies, the eigenvalues are repeated at every x."""
    problem = Problem(
        lambda x: -x[0] * x[1], None, lambda x: torch.linalg.eigvalsh(x.repeat(copies).diag()).square() - 1
    )
    result = solve(problem, [0.0, 0.0])
    assert result.success
    close(result.objective, -1)


@pytest.mark.parametrize("options", [{}, {"max_iterations": 0}])
def test_a_saddle_is_no_success_even_if_nothing_lower_can_be_certified(options):
    """The minima lie on kinks, at x = 1 and -1."""
    result = solve(Problem(lambda x: torch.maximum(-x.square(), 3 * x.square() - 4).sum()), [0.0], **options)
    assert result.objective < -1e-3 and (not result.success or result.objective == pytest.approx(-1))


@main_methods
def test_a_derivative_that_is_not_finite_at_the_start_only(method):
    problem = Problem(lambda x: (x - vector(3, 4)).square().sum(), None, lambda x: x.square().sum().sqrt() - 1)
    result = solve(problem, [0.0, 0.0], method=method)
    assert result.success
    close(result.x, [0.6, 0.8])
