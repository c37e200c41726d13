import pytest
import torch
from hypothesis import given

from tests.truth import close, planted, randoms, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.problems import get

both = pytest.mark.parametrize("method", ["standard_alm", "safeguarded_alm"])
inners = pytest.mark.parametrize("inner", ["newton", "bfgs", "lbfgs"])


def test_the_first_steps_worked_on_paper():
    # For min x^2 with x = 1, the subproblem's minimiser is (rho - u) / (2 + rho).
    problem = Problem(lambda x: x @ x, lambda x: x - 1)
    history = solve(problem, [0.0], method="standard_alm", rho0=2.0, gamma=3.0, tau=0.25, max_iterations=3).history
    close(history["x"][:, 0], [1 / 2, 3 / 4, 15 / 16])
    close(history["multipliers"][:, 0], [-1, -3 / 2, -15 / 8])
    close(history["penalty"], [2, 2, 6])
    close(history["V"], [1 / 2, 1 / 4, 1 / 16])
    close(history["dual_value"][0], 1 / 2)


def test_a_delayed_penalty_waits_for_unfinished_subproblems_and_then_grows():
    weights = torch.logspace(0, 4, 30, dtype=torch.float64)
    problem = Problem(lambda x: (weights * (x - 1).square()).sum(), lambda x: x[0] + x[-1] - 2)
    options = {"method": "safeguarded_alm", "inner": "lbfgs", "max_inner_iterations": 1, "max_iterations": 20}
    prompt, delayed = (
        solve(problem, 0 * weights, penalty_delay=delay, gamma=1.5, tau=0.01, **options).history["penalty"]
        for delay in (None, 0.5)
    )
    assert prompt[10] > 10 * delayed[10] and delayed[-1] > 10 * delayed[10]


@inners
@given(seeds)
def test_planted_kkt_points(inner, seed):
    truth = planted(seed)
    result = solve(truth.problem, truth.x0, method="safeguarded_alm", inner=inner)
    assert result.success
    close(result.x, truth.x)
    close(result.eq_multipliers, truth.eq)
    close(result.ineq_multipliers, truth.ineq)


@inners
def test_each_row_of_a_batch_agrees_with_its_single_solve(inner):
    example = get("hs71")
    starts = example.x0 + 0.5 * randoms(1)(4, 4)
    batch = solve(example.problem, starts, method="safeguarded_alm", inner=inner, batched=True)
    for row, start in enumerate(starts):
        single = solve(example.problem, start, method="safeguarded_alm", inner=inner)
        assert batch.status[row] == single.status == Status.CONVERGED
        assert batch.iterations[row] == single.iterations
        close(batch.x[row], single.x, 1e-8)


@both
@inners
def test_infeasibility_names_the_constraints(method, inner):
    problem = Problem(
        lambda x: 1.0,
        None,
        lambda x: {"low": x[0] + x[1] + 3, "high": 2 - x[1] - x[2], "fine": x[0] - 9},
        -2,
        2,
    )
    result = solve(problem, [-1.9, -0.6, -0.8], method=method, inner=inner)
    assert result.status is Status.INFEASIBLE
    close(result.x, [-2, -0.5, 2])
    assert "'low'" in result.message and "'high'" in result.message and "'fine'" not in result.message


@both
def test_a_stationary_point_of_the_violation_is_not_called_infeasible(method):
    example = get("kanzow_steck")
    close(solve(example.problem, example.x0, method=method).x, [1])
    saddle = Problem(lambda x: x @ x, lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16)
    close(solve(saddle, [0, 0], method=method).objective, 16)


@inners
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("equality", [None, lambda x: x[1] - x[0] ** 2, lambda x: x[1] - 2 * x[0] - 1])
def test_unboundedness(inner, dtype, equality):
    result = solve(Problem(lambda x: x[0], equality), torch.zeros(2, dtype=dtype), method="standard_alm", inner=inner)
    assert result.status is Status.UNBOUNDED and result.objective < -1e6


def test_an_unbounded_subproblem_only_raises_the_penalty():
    example = get("martensson_quadratic")
    close(solve(example.problem, example.x0, method="standard_alm", rho0=0.01).x, example.solution)


def test_a_far_solution_is_not_called_unbounded():
    result = solve(Problem(lambda x: -x[0], None, lambda x: x - 1e9), [0.0], method="safeguarded_alm")
    assert result.success
    close(result.x, [1e9])


def test_a_large_problem_needs_no_matrix():
    target = randoms(0)(100_000)  # Its dense Jacobian would take 80 GB.
    problem = Problem(lambda x: (x - target).square().sum() / 2, inequality=lambda x: x - 1, lower=-1)
    result = solve(problem, torch.zeros_like(target), method="safeguarded_alm")
    assert result.success
    close(result.x, target.clamp(-1, 1))


@inners
def test_new_tensors_take_the_device_of_the_input(inner):
    example, starts = get("hs71"), vector([1, 5, 5, 1], [1, 4, 4, 2])
    with torch.device("meta"):
        result = solve(example.problem, starts, method="safeguarded_alm", inner=inner, batched=True)
    assert result.success.all()
