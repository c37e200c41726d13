"""The compiled interior-point loop and the torch loop are one algorithm."""

import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given

from tests.test_hard_cases import CASES
from tests.truth import close, kkt_error, planted, randoms, seeds, vector
from torchcon import InteriorPoint, Problem, Status, solve
from torchcon.problems import LIBRARY, families


class TorchLoop(InteriorPoint):
    """A subclass that overrides a method takes the torch step."""

    def step(self, model, state):
        return super().step(model, state)


def assert_same_run(problem, x0, options, history_tol=1e-4, **arguments):
    ours, theirs = (method(codegen=True, **options)(problem, x0, **arguments) for method in (InteriorPoint, TorchLoop))
    assert "compiled code" in ours.notes and "compiled code" not in theirs.notes
    assert ours.status == theirs.status and ours.iterations == theirs.iterations
    assert set(ours.history) == set(theirs.history)
    assert ours.evaluations["values"] == theirs.evaluations["values"] or ours.inner_iterations > 0
    for name, column in ours.history.items():
        close(column, theirs.history[name], history_tol)
    close(ours.x, theirs.x)
    return ours


@pytest.mark.parametrize("barrier", ["adaptive", "monotone", "augmented"])
@pytest.mark.parametrize("name", sorted(LIBRARY.keys() - {"hs27"}))
def test_the_iterates_on_the_library(name, barrier):
    """HS27 is left out, since its path magnifies rounding. The next test solves it."""
    assert assert_same_run(LIBRARY[name].problem, LIBRARY[name].x0, {"barrier": barrier, "structure": "sparse"}).success


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("name", LIBRARY)
def test_auto_solves_the_library(name, dtype, tol):
    example = LIBRARY[name]
    result = solve(example.problem, example.x0.to(dtype), codegen=True)
    assert result.success and result.x.dtype == dtype
    assert (
        min(abs(result.objective - f) / max(1, abs(f)) for f in [example.objective, *example.local_objectives])
        <= 100 * tol
    )


@pytest.mark.parametrize("name", CASES)
def test_auto_solves_the_hard_cases(name):
    problem, x0, is_right = CASES[name]
    result = solve(problem, x0.expand(64, -1), batched=True).row(0)
    assert is_right(result), result


@given(seeds)
def test_planted_kkt_points_cold_and_warm(seed):
    truth = planted(seed)
    cold = assert_same_run(truth.problem, truth.x0, {})
    close(cold.x, truth.x)
    assert kkt_error(truth.problem, assert_same_run(truth.problem, cold.x + 0.01, {}, warm_start=cold)) <= 1e-7


@pytest.mark.parametrize("limit", [1, 3, 7, 12])
def test_a_run_that_is_cut_short_keeps_the_same_best_point(limit):
    assert_same_run(LIBRARY["hs27"].problem, LIBRARY["hs27"].x0, {"max_iterations": limit})


def test_a_small_singular_row_stays_with_the_restarts(request):
    """An arm's Jacobian loses rank at its dead ends. No row may go to the torch step there."""
    request.addfinalizer(partial(torch.set_default_dtype, torch.get_default_dtype()))
    torch.set_default_dtype(torch.float64)
    problem, x0, arguments = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "workloads.py"))[
        "arm_poses"
    ]()
    result = solve(problem, x0, **arguments)
    assert result.success.all() and set(result.method) == {"interior_point"}


def test_fixed_variables_and_bounds_that_only_some_rows_have():
    lower, upper = vector([1, -torch.inf], [0, 2], [-torch.inf, -torch.inf]), vector([1, 9], [9, 9], [9, 9])
    problem = Problem(lambda x: x.square().sum(), lambda x: x.sum() - 3, lower=lower, upper=upper)
    result = solve(problem, torch.zeros_like(lower), batched=True, codegen=True, method="interior_point")
    close(result.x, [[1, 2], [1, 2], [1.5, 1.5]])


def test_restoration_and_the_statuses_of_failure():
    def status(problem):
        return solve(problem, [1.0, 2.0], codegen=True, method="interior_point").status

    assert status(Problem(lambda x: x.sum(), lambda x: x @ x + 1)) is Status.INFEASIBLE
    assert status(Problem(lambda x: x.sum(), lambda x: x[0] - x[1])) is Status.UNBOUNDED
    assert status(Problem(lambda x: (-x).log().sum())) is Status.NON_FINITE


def test_the_results_do_not_depend_on_the_threads_or_on_a_callback():
    problem, x0, arguments = families.varied_hs71(700)
    alone, seen = solve(problem, x0, **arguments), []
    watched = solve(problem, x0, **arguments, callback=lambda progress: seen.append(progress.iteration))
    torch.set_num_threads(3)
    try:
        spread = solve(problem, x0, **arguments)
    finally:
        torch.set_num_threads(1)
    assert alone.success.all() and seen[:5] == [1, 2, 3, 4, 5]
    assert spread.x.equal(alone.x) and spread.history["mu"].nan_to_num().equal(alone.history["mu"].nan_to_num())
    assert watched.iterations.equal(alone.iterations)
    close(watched.history["objective"].nan_to_num(), alone.history["objective"].nan_to_num(), 1e-9)


def test_a_nan_row_and_gradients():
    p = randoms(0)(100, 2).index_fill(0, torch.tensor([3]), torch.nan).requires_grad_()
    result = solve(Problem(lambda x, p: (x - p).square().sum(), lower=0), torch.ones_like(p), params=p, batched=True)
    assert result.success.sum() == 99 and result.status[3] == Status.NON_FINITE
    close(torch.autograd.grad(result.x[result.success].sum(), p)[0], p > 0)


def test_restoration_runs_in_the_kernel(monkeypatch):
    monkeypatch.delattr(InteriorPoint, "_restored")
    example = LIBRARY["kanzow_steck"]
    for callback in (None, lambda _: None):
        result = solve(example.problem, example.x0, method="interior_point", barrier="monotone", callback=callback)
        assert result.success and result.inner_iterations > 0
        close(result.x, example.solution)


@pytest.mark.parametrize("scale", [1e-7, 1e6])
@given(seeds)
def test_units_and_scaling_in_the_kernel(scale, seed):
    truth = planted(seed)
    problem = replace(
        truth.problem,
        objective=lambda x: scale * truth.problem.objective(x),
        inequality=lambda x: truth.problem.inequality(x) / scale,
    )
    ours, theirs = (method()(problem, truth.x0) for method in (InteriorPoint, TorchLoop))
    close(ours.history["x"][:3], theirs.history["x"][:3], 1e-5)
    close(ours.x, truth.x, 1e-5)


@pytest.mark.parametrize("method", [InteriorPoint, TorchLoop])
def test_equalities_whose_gradients_become_dependent(method):
    """Both vanish on the unit sphere, so the answer is the projection onto it. Plain Newton steps crawl in one row."""
    problem = Problem(lambda x, p: (x - p).square().sum(), lambda x, p: (x @ x - 1) * (x[:2] + 3))
    starts = randoms(0)(12, 3)
    starts = 1.2 * starts / starts.norm(dim=1, keepdim=True)
    targets = starts + 0.5 * randoms(1)(12, 3)
    result = method(max_iterations=60)(problem, starts, params=targets, batched=True)
    assert result.iterations.max() < 60 and result.success.sum() >= 9
    close(result.x, targets / targets.norm(dim=1, keepdim=True), 1e-4)


TRAP = Problem(lambda x: x.square().sum(), lambda x: x**3 - 3 * x + 3, lower=-4, upper=4)
"""The violation has a local minimum at 1, and the only root is near -2.1."""


def test_auto_restarts_after_a_dead_end_and_says_so():
    seen = []
    plain, watched = (solve(TRAP, [1.5], callback=callback) for callback in (None, seen.append))
    for result in (plain, watched):
        assert result.success and "displaced start" in result.message
        close(result.x, [-2.1038034])
    assert len(seen) == plain.iterations == len(plain.history["objective"])
    assert "displaced" not in solve(TRAP, [1.5], restarts=0).message
    with pytest.warns(UserWarning, match="restarts=3 has no effect"):
        solve(TRAP, [-2.0], restarts=3, codegen=False)


def test_restarted_rows_do_not_depend_on_the_others():
    starts = vector([1.5], [-3], [0.5], [3])
    result = solve(TRAP, starts, batched=True)
    for row, start in enumerate(starts):
        alone = solve(TRAP, start)
        assert result.message[row] == alone.message and result.x[row].equal(alone.x)
        assert result.row(row).history["x"].equal(alone.history["x"])
