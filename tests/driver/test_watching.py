"""Neither a callback nor a subclass that changes nothing has any effect on the iterates."""

import pytest
import torch

from tests.truth import close, randoms
from torchcon import Auto, InteriorPoint, Problem, Status, problems, solve
from torchcon.auto import plan
from torchcon.problems import families


def quadratic_program(n, **options):
    target = randoms(0)(n)
    problem = Problem(lambda x: (x - target).square().sum(), lambda x: x.sum() - 1, lambda x: x.diff() - 0.1, lower=-1)
    return problem, torch.zeros_like(target), options


def example(name, dtype=torch.float64):
    found = problems.get(name)
    return found.problem, torch.as_tensor(found.x0).to(dtype), {}


CASES = {
    "a small problem": (lambda: example("hs71"), "interior_point"),
    "in float32": (lambda: example("hs100", torch.float32), "interior_point"),
    "a batch in lanes": (lambda: families.varied_hs71(130), "interior_point"),
    "a long chain": (lambda: families.pendulum(2500, 1), "interior_point"),
    "a sparse program": (lambda: quadratic_program(5000), "predictor_corrector"),
    "a dense program": (lambda: quadratic_program(40, codegen=False), "predictor_corrector"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_callback_sees_the_iterates_of_an_unwatched_solve_and_stops_at_any(name, monkeypatch):
    monkeypatch.setattr(plan, "_PRESOLVED_STEP", 0)  # Or a sparse program of this size would begin compiled.
    (problem, x0, options), method, seen = CASES[name][0](), CASES[name][1], []
    plain, watched = solve(problem, x0, **options), solve(problem, x0, callback=seen.append, **options)
    assert torch.equal(plain.x, watched.x) and plain.notes == watched.notes and f"began with {method}" in plain.notes
    assert set(plain.history) == set(watched.history) and {each.method for each in seen} == {method}
    for column in plain.history:
        torch.testing.assert_close(watched.history[column], plain.history[column], rtol=0, atol=0, equal_nan=True)
    assert [each.iteration for each in seen] == list(range(1, 1 + plain.history["objective"].shape[-1]))

    stopped = solve(problem, x0, callback=lambda progress: progress.iteration == 2, **options)
    assert torch.as_tensor((stopped.status == Status.INTERRUPTED) & (stopped.iterations == 2)).all()
    assert stopped.history["objective"].shape[-1] == 2
    close(stopped.x, seen[1].x, 1e-6)
    close(stopped.objective, plain.history["objective"][..., 1], 1e-4)


def test_the_number_of_rows_does_not_change_the_method():
    problem, x0, _ = quadratic_program(300)
    one, *others = (solve(problem, x0.expand(rows, -1), batched=True) for rows in (1, 7, 8, 30))
    for other in others:
        assert set(other.method) == set(one.method) and other.x[-1].equal(one.x[0])


@pytest.mark.parametrize("base", [Auto, InteriorPoint])
def test_a_subclass_that_overrides_no_method_runs_the_same_code(base):
    class Mine(base):
        max_iterations: int = 500

    problem, x0, _ = example("hs71")
    ours, theirs = Mine()(problem, x0), base()(problem, x0)
    assert torch.equal(ours.x, theirs.x) and ours.notes == theirs.notes and "compiled code" in ours.notes
