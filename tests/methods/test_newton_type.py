"""The interior-point, SQP and Newton-KKT methods."""

import pytest
import scipy.optimize
import torch
from hypothesis import given

from tests.truth import close, planted, randoms, seeds, vector
from torchcon import Problem, solve
from torchcon.problems import get

VARIANTS = [
    {"method": "interior_point"},
    {"method": "interior_point", "barrier": "monotone"},
    {"method": "interior_point", "hessian": "bfgs"},
    {"method": "sqp"},
    {"method": "rqp"},
]
variants = pytest.mark.parametrize("options", VARIANTS, ids=lambda options: "-".join(options.values()))


@variants
@given(seeds)
def test_planted_kkt_points(options, seed):
    truth = planted(seed, n=7, equalities=2, inequalities=4)
    result = solve(truth.problem, truth.x0, **options)
    assert result.success
    close(result.x, truth.x)
    close(result.ineq_multipliers, truth.ineq)
    assert (result.evaluations["hessians"] == 0) == ("bfgs" in options.values() or "rqp" in options.values())


@variants
def test_each_row_of_a_batch_agrees_with_its_single_solve(options):
    example = get("hs71")
    starts = example.x0 + randoms(2)(5, 4)
    batch = solve(example.problem, starts, batched=True, **options)
    for row, start in enumerate(starts):
        single = solve(example.problem, start, **options)
        assert single.success and batch.iterations[row] == single.iterations
        close(batch.x[row], single.x, 1e-8)


@pytest.mark.parametrize("method", ["sqp", "interior_point", "newton_kkt"])
def test_no_maratos_effect(method):
    # Powell's example: near the solution the full step raises both the objective and the violation.
    problem = Problem(lambda x: 2 * (x @ x - 1) - x[0], lambda x: x @ x - 1)
    result = solve(problem, vector(0.3).cos().tolist() + vector(0.3).sin().tolist(), method=method)
    assert result.success and result.iterations <= 4 and (result.history["step_size"] == 1).all()


def test_the_waechter_biegler_example_needs_restoration():
    problem = Problem(lambda x: x[0], lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], lower=[None, 0, 0])
    close(solve(problem, [-2, 3, 1], method="interior_point").x, [1, 0, 0.5])


def test_sqp_takes_newtons_step_when_only_the_reduced_hessian_is_definite():
    example = get("martensson_quadratic")
    for method in ("sqp", "newton_kkt"):
        result = solve(example.problem, example.x0, method=method)
        assert result.iterations == 1
        close(result.x, example.solution, 1e-10)


def test_the_printed_newton_method_finds_a_maximum_and_the_safeguard_a_minimum():
    circle = Problem(lambda x: x[0], lambda x: x @ x - 1)
    close(solve(circle, [1.0, 0.2], method="newton_kkt", safeguard=False).x, [1, 0])
    close(solve(circle, [1.0, 0.2], method="newton_kkt").x, [-1, 0])


@pytest.mark.parametrize("method", ["interior_point", "sqp", "auto"])
def test_a_warm_start_halves_the_iterations(method):
    example = get("hs100")
    problem = Problem(
        lambda x, p: example.problem.objective(x), None, lambda x, p: example.problem.inequality(x) + p, 0.0 - 9
    )
    first = solve(problem, example.x0, params=0.0, method=method)
    cold = solve(problem, example.x0, params=0.1, method=method)
    warm = solve(problem, first.x, params=0.1, method=method, warm_start=first)
    assert warm.success and warm.iterations <= cold.iterations / 2
    close(warm.x, cold.x)


@pytest.mark.parametrize("method", ["interior_point", "sqp", "hestenes"])
def test_rows_with_different_kinds_of_bounds(method):
    lower, upper = vector([2, -torch.inf], [-torch.inf, 3], [0, 0]), vector([2, 9], [9, torch.inf], [0.5, 9])
    problem = Problem(lambda x: (x - 1).square().sum(), lower=lower, upper=upper)
    close(solve(problem, torch.zeros_like(lower), method=method, batched=True).x, [[2, 1], [1, 3], [0.5, 1]])


@pytest.mark.parametrize("method", ["auto", "sqp"])
def test_far_more_inequalities_than_variables(method):
    random = randoms(0)
    rows, cost = random(3000, 6), random(6)
    problem = Problem(lambda x: cost @ x, lambda x: x.sum(), lambda x: rows @ x - 1)
    result = solve(problem, 3 * random(6), method=method)
    assert result.success
    close(result.x, scipy.optimize.linprog(cost, rows, torch.ones(3000), [[1] * 6], [0], (None, None)).x)
