import itertools

import pytest
import torch

from tests.truth import close, vector
from torchcon import Problem, Status, continuation, solve
from torchcon.problems.truss import TRUSS

CLAMP = Problem(lambda x, p: (x - p["target"]).square().sum(), inequality=lambda x, p: x.square() - 1)


def test_the_path_crosses_changes_of_the_active_set():
    targets = torch.linspace(-2, 2, 9, dtype=torch.float64)
    result = continuation(CLAMP, [0.0], {"target": targets})
    assert result.success.all() and result.history["objective"].shape[0] == 9
    close(result.x[:, 0], targets.clamp(-1, 1))
    close(result.ineq_multipliers[:, 0], (targets.abs() - 1).clamp_min(0))


def test_a_failed_row_is_skipped():
    result = continuation(CLAMP, [0.0], {"target": vector(0.5, torch.nan, 3)})
    assert result.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]


def test_a_step_that_is_too_long_is_halved():
    problem = Problem(lambda x, p: (x - p).cosh().sum())
    options = {"method": "newton_kkt", "max_iterations": 6}
    assert not continuation(problem, [0.0], vector(0, 8), max_halvings=0, **options).success.all()
    close(continuation(problem, [0.0], vector(0, 8), **options).x[:, 0], [0, 8])


def test_the_truss_needs_half_the_iterations_of_cold_starts():
    loads = vector([100, 100], [105, 100], [110, 100], [115, 100])
    path = continuation(TRUSS.problem, TRUSS.x0, loads)
    cold = solve(TRUSS.problem, TRUSS.x0.expand(4, -1), params=loads, batched=True)
    assert path.success.all() and path.iterations[1:].sum() <= cold.iterations[1:].sum() / 2
    assert min(abs(path.objective[0] - published) for published in (5060.85, 5076.67)) < 0.01


def test_rows_must_agree():
    with pytest.raises(ValueError, match="one row for each problem"):
        continuation(CLAMP, [0.0], {"target": vector(1, 2), "other": vector(1)})


def test_a_stop_during_a_halved_step_ends_the_series():
    problem, calls = Problem(lambda x, p: (x - p).cosh().sum()), itertools.count(1)
    options = {"method": "newton_kkt", "max_iterations": 6}
    result = continuation(problem, [0.0], vector(0, 8, 9), callback=lambda _: next(calls) == 8, **options)
    assert result.status.tolist() == [Status.CONVERGED, Status.INTERRUPTED, Status.INTERRUPTED]
