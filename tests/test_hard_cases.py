"""Problems on which established solvers fail. ``auto`` must give the answer; no method may misreport."""

from math import sqrt

import pytest
import torch

from tests.truth import close, kkt_error, vector
from torchcon import Problem, Status, solve


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def among(value, choices, tol=1e-6):
    return min(abs(value - choice) / max(1, abs(choice)) for choice in choices) <= tol


LIMITS = vector(0.0035, 25, 38, 3, 0.0029)
HYPERBOLA = Problem(lambda x: x @ x, lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16)

# The problem, its start, and a test of the result.
CASES = {
    "more equalities than variables": (
        Problem(rosenbrock, lambda x: torch.stack([x.sum() - 10, x.prod() - 20, x.prod() - 20])),
        vector(0, 0),
        lambda r: torch.allclose(r.x.sort().values, vector(5 - sqrt(5), 5 + sqrt(5))),
    ),
    "a maximum of the violation": (HYPERBOLA, vector(0, 0), lambda r: among(r.objective, [16])),
    "a saddle of the violation": (HYPERBOLA, vector(1, 0), lambda r: among(r.objective, [16])),
    "a KKT point that is no minimum": (
        Problem(lambda x: -x @ x, None, lambda x: x.sum() - 10, 0, 100),
        vector(2, 2),
        lambda r: among(r.objective, [-100]),
    ),
    "complementarity": (Problem(None, lambda x: x.prod(), lower=[1, 0]), vector(0, 0), lambda r: r.x[1] <= 1e-8),
    "small gradients": (
        Problem(lambda x: -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36), lambda x: x.sum() - 5000, None, 0, 5000),
        vector(2500, 2500),
        lambda r: among(r.x[0], [3901.69154], 1e-7) and among(r.objective, [-14.9138395], 1e-8),
    ),
    "a gradient under tol far from the solution": (
        Problem(lambda x: -(x.log() + (1e10 - x).log()).sum(), lower=1e-8, upper=1e10 - 1e-8),
        vector(3),
        lambda r: among(r.x[0], [5e9]) and among(r.objective, [-44.6654075], 1e-8),
    ),
    "infinite curvature at the start": (
        Problem(rosenbrock, lambda x: x[0] + x[1] ** 1.5 - 10),
        vector(0, 0),
        lambda r: among(r.objective, [0.9994676, 10.943024]),
    ),
    "a thin feasible set": (
        Problem(
            lambda x: -36 * x[0] - 0.1 * x[1:].log().sum(), lambda x: x[0] + x[1:] - LIMITS, None, 0, [1] + [None] * 5
        ),
        torch.zeros(6).double(),
        lambda r: torch.allclose(r.x, torch.cat([vector(0), LIMITS]), atol=1e-8),
    ),
    "active bounds with zero multipliers": (
        Problem(lambda x: x @ x, lower=0, upper=1),
        vector(0, 0.5),
        lambda r: r.x.abs().max() <= 1e-7,
    ),
    "a fixed variable and an integer start": (
        Problem(
            lambda x: 0.4 * x[0] ** 2 + 0.6 * x.prod() + 0.85 * x[1] ** 2 - 5 * x[1], lower=[0, None], upper=[0, None]
        ),
        torch.tensor([0, 0]),
        lambda r: r.x[0] == 0 and among(r.x[1], [50 / 17], 1e-8),
    ),
    "float32": (
        Problem(rosenbrock, None, lambda x: x.sum() - 1),
        torch.tensor([1.0, 8.0]),
        lambda r: among(r.objective, [0.1456070, 6.8403567], 1e-4),
    ),
}
MAIN_METHODS = ["auto", "interior_point", "sqp", "standard_alm", "safeguarded_alm"]


@pytest.mark.parametrize("name", CASES)
def test_auto_gives_the_answer(name):
    problem, x0, is_right = CASES[name]
    result = solve(problem, x0)
    assert result.success and is_right(result), result
    batch = solve(problem, torch.stack([x0, x0]), batched=True)
    close(batch.objective, [result.objective] * 2, 1e-5)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", MAIN_METHODS)
def test_statuses_are_true_and_bounds_are_never_left(method, name):
    problem, x0, _ = CASES[name]
    lower, upper = (
        torch.as_tensor(
            [sign * torch.inf if each is None else each for each in (bound if isinstance(bound, list) else [bound])],
            dtype=torch.float64,
        )
        for sign, bound in ((-1, problem.lower), (1, problem.upper))
    )

    def watched(x):
        assert not ((x < lower) | (x > upper)).any()
        return problem.objective(x) if problem.objective else 0 * x.sum()

    checked = Problem(watched, problem.equality, problem.inequality, lower, upper)
    result = solve(checked, x0, method=method)
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    assert not result.success or kkt_error(checked, result) <= (1e-3 if name == "float32" else 1e-6)


@pytest.mark.parametrize("method", MAIN_METHODS[:3])
def test_infeasible(method):
    problem = Problem(lambda x: 1.0, None, lambda x: [x[0] + x[1] + 3, 2 - x[1] - x[2]], -2, 2)
    result = solve(problem, [-1.9, -0.6, -0.8], method=method)
    assert (
        result.status is Status.INFEASIBLE and "inequality[0]" in result.message and "inequality[1]" in result.message
    )
    close(result.x, [-2, -0.5, 2])


@pytest.mark.parametrize("method", MAIN_METHODS[:3])
@pytest.mark.parametrize("equality", [None, lambda x: x[1] - x[0] ** 2])
def test_unbounded(method, equality):
    assert solve(Problem(lambda x: x[0], equality), [0, 0], method=method).status is Status.UNBOUNDED


def test_auto_leaves_a_maximum_that_it_starts_on():
    result = solve(Problem(lambda x: x[0], lambda x: x @ x - 1), [1.0, 0.0])
    close(result.x, [-1, 0])
    assert "Methods run" in result.message


def test_auto_keeps_to_the_users_iteration_limit():
    problem, x0, _ = CASES["more equalities than variables"]
    for limit in (1, 4):
        assert solve(problem, x0, max_iterations=limit).iterations <= limit


def test_probes_may_leave_the_domain_of_a_matrix_free_problem():
    def volume(x):
        return -torch.linalg.cholesky(x.diag()).diagonal().log().sum() - 50

    problem = Problem(lambda x: (x - 0.0404).square().sum() / 10, inequality=volume)
    result = solve(problem, torch.full((6,), 0.04, dtype=torch.float64), structure="matrix_free")
    assert result.success
    close(result.x, [0.0404] * 6)
