"""What is left of a solve that is cut short. A clock that ticks with each call stands in for real time."""

import itertools
import threading
from types import SimpleNamespace

import pytest
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, Status, problems, solve
from torchcon.auto import costs
from torchcon.core import clock, memory
from torchcon.driver.loop import unstarted
from torchcon.linalg import fill
from torchcon.model.build import build_model


@pytest.fixture
def now(monkeypatch):
    time = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: time.seconds))
    return time


@pytest.mark.parametrize("limit", [0.05, 0.5, 2, 6])
@pytest.mark.parametrize(
    "options", [{}, {"method": "safeguarded_alm", "inner": "lbfgs"}, {"method": "sqp"}, {"structure": "matrix_free"}]
)
def test_the_time_limit_is_kept_whichever_part_of_the_solve_it_falls_in(limit, options, now):
    def slow(x):
        now.seconds += 0.02
        return (100 * (x[1:] - x[:-1].square()).square() + (1 - x[:-1]).square()).sum() if x[0] < 100 else x.sum()

    starts = randoms(0)(40, 8)
    result = solve(Problem(slow, lambda x: x.sum() - 1), starts, batched=True, time_limit=limit, **options)
    assert now.seconds <= limit + 1
    assert (result.status == Status.TIME_LIMIT).all() and result.x.isfinite().all()


def test_a_limit_that_falls_in_the_recording(now):
    def loop(x):
        for _ in range(2000):
            x, now.seconds = x.sin(), now.seconds + 1e-4
        return x.sum()

    result = solve(Problem(loop), [1.0], time_limit=0.01)
    assert now.seconds <= 1.01 and result.status is Status.TIME_LIMIT and "x is the start" in result.message


def test_a_large_problem_whose_time_is_up_before_its_matrices_are_chosen(now):
    def slow(x):
        now.seconds += 2
        return x.square().sum()

    start = randoms(0)(1_000_000)
    result = solve(Problem(slow, lambda x: x.sum() - 1), start, time_limit=1)
    assert result.status is Status.TIME_LIMIT and result.x.equal(start)


def test_the_start_is_evaluated_when_the_time_runs_out_between_two_phases(now):
    model, x = build_model(Problem(lambda x: x.square().sum()), vector(3, 4), None, False, 1, False)
    now.seconds = 2
    outcome = unstarted(model, x, 0, 1e-8)
    assert outcome.status == Status.TIME_LIMIT and outcome.best.objective == 25


def test_last_x_is_the_last_iterate_when_x_is_a_better_one():
    example = problems.get("kanzow_steck")
    result = solve(
        example.problem, example.x0, method="standard_alm", selection="alternating", rho0=1, max_iterations=3
    )
    assert result.last_x.equal(result.history["x"][-1]) and result.last_x < 0 and result.x >= 1


def test_a_far_lower_and_nearly_feasible_point_beats_a_feasible_start():
    problem = Problem(lambda x: (x - 10).square().sum(), inequality=lambda x: x @ x - 2)
    result = solve(problem, [0.0, 0.0], method="quadratic_penalty", weight=1000.0, max_iterations=1)
    assert result.status is Status.MAX_ITERATIONS and 0 < result.feasibility < 0.01 and "start" not in result.message
    close(result.x, [1, 1], 0.01)


def test_the_message_says_when_x_is_the_start():
    problem = Problem(lambda x: -x.sum(), inequality=lambda x: x @ x - 2)
    result = solve(problem, [0.0, 0.0], method="quadratic_penalty", weight=1e-3, max_iterations=1)
    assert result.x.equal(vector(0, 0)) and "x is the start" in result.message and result.last_x.norm() > 5


def test_a_row_goes_on_to_the_next_stage_while_another_is_still_in_the_first():
    """With p = 1 the first stage stops early at a degenerate point. With p = 0 each Newton step takes 1 off x[2]."""

    def objective(x, p):
        return p * x[0] + (1 - p) * (x[2].cosh() + x[3].square()) + p * x[2:].square().sum()

    problem = Problem(
        objective, lambda x, p: x[0] ** 2 + x[1] - 1, lower=[-1, -1, None, None], upper=[1, 1, None, None]
    )
    starts, seen = vector(0.9, -0.9, 50, 1).expand(2, 4), []
    result = solve(
        problem,
        starts,
        params=vector(1, 0),
        batched=True,
        codegen=False,
        callback=lambda progress: seen.append(progress.method),
    )
    assert result.success.all()
    assert [name for name, _ in itertools.groupby(seen)][:3] == ["interior_point", "sqp", "interior_point"]
    for row in range(2):
        close(solve(problem, starts[row], params=vector(1, 0)[row]).x, result.x[row])


def smoothing_on_a_random_graph(n=1500):
    target, (i, j) = randoms(0)(n), torch.randint(n, (2, 3 * n), generator=torch.Generator().manual_seed(0))
    return Problem(lambda x: (x - target).square().sum() + (x[i] - x[j]).square().sum() + x.pow(4).sum()), 0 * target


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_factor_that_would_not_fit_is_avoided_or_refused(codegen, monkeypatch):
    problem, x0 = smoothing_on_a_random_graph()
    monkeypatch.setattr(fill, "_BYTES_FOR_AN_ENTRY", 2**40)
    monkeypatch.setattr(costs, "affords_dense", lambda _: False)
    result = solve(problem, x0, codegen=codegen)
    assert result.success and "would fill in" in result.notes
    close(torch.func.grad(problem.objective)(result.x), 0 * x0, 1e-6)
    with pytest.raises(ValueError, match=r"fills in to .* GB are available. Use method='auto'"):
        solve(problem, x0, method="interior_point", codegen=codegen)


def test_a_problem_that_would_not_fit_is_refused_before_it_is_copied():
    with pytest.raises(ValueError, match="1,000,000,000,000 variables would need"):
        solve(Problem(torch.sum), vector(0).expand(10**12))
    with pytest.raises(ValueError, match="1,000,000,000,001 variables and constraints would need"):
        solve(Problem(None, lambda x: x.expand(10**12)), vector(0))


def test_a_container_s_limit_counts(tmp_path, monkeypatch):
    for name, text in (("memory.max", "max"), ("job.max", "1000000\n")):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_limit_files", lambda: [tmp_path / "missing", *tmp_path.iterdir()])
    assert memory._machine_memory.__wrapped__() == 10**6


def test_a_long_call_into_compiled_code_does_not_hold_up_the_time_limit(now):
    released = threading.Event()

    def long_call():
        now.seconds = 10
        released.wait(60)

    with pytest.raises(clock.OutOfTime), clock.Clock(1).interrupting():
        clock.interruptibly(long_call)
    released.set()
