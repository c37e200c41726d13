import pytest
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, solve
from torchcon.inner.quasi_newton import structured_kkt_update
from torchcon.problems import get


@pytest.mark.parametrize(("name", "iterations"), [("powell", 6), ("hs6", 8), ("hs7", 10), ("hs39", 9)])
def test_the_printed_iteration_takes_as_long_as_an_independent_trial(name, iterations):
    example = get(name)
    result = solve(example.problem, example.x0, method="homotopy", safeguard=False)
    assert result.success and abs(result.iterations - iterations) <= 1


def test_the_schedules():
    example = get("powell")
    linear, exponential = (
        solve(example.problem, example.x0, method="homotopy", embedding=embedding)
        for embedding in ("linear", "exponential")
    )
    close(linear.history["t"][:4], [0, 1 / 2, 7 / 8, 127 / 128])
    close(exponential.history["t"][:4], [0, 1, 2, 3])
    close(exponential.x, example.solution)


def test_theorem_2_gives_a_quadratic_rate():
    example = get("hs42")
    history = solve(example.problem, example.x0, method="homotopy", safeguard=False, tol=1e-14).history
    multipliers = vector(-2, 5 / 2**0.5 - 1)
    parts = history["x"] - vector(*example.solution), history["multipliers"] - multipliers, history["t"][:, None] - 1
    errors = torch.cat(parts, 1).norm(dim=1)
    errors = errors[(errors > 1e-13) & (errors < 0.5)]
    assert errors[-1] < 1e-6 and (errors[1:] <= 2 * errors[:-1].square()).all()


@given(seeds)
def test_the_structured_update_is_symmetric_of_rank_two_and_meets_the_secant_equation(seed):
    random = randoms(seed)
    K, M, step, change = random(1, 5, 5), random(1, 2, 5), random(1, 7), random(1, 7)

    def whole(K, M):
        return torch.cat([torch.cat([K[0], M[0].T], 1), torch.cat([M[0], torch.zeros(2, 2)], 1)])

    new = whole(*structured_kkt_update(K + K.mT, M, *step.split([5, 2], 1), *change.split([5, 2], 1)))
    close(new @ step[0], change[0], 1e-10)
    close(new, new.T, 1e-12)
    assert torch.linalg.matrix_rank(new - whole(K + K.mT, M), rtol=1e-10) == 2


@pytest.mark.parametrize("name", ["powell", "hs6", "hs7", "hs39"])
def test_the_quasi_newton_form_needs_no_second_derivative(name):
    example = get(name)
    result = solve(example.problem, example.x0, method="homotopy_qn")
    assert result.success and result.evaluations["hessians"] == 0
    close(result.x, example.solution)


def test_path_following_stays_on_the_path():
    # With f = (x - 3)^2 / 2 and the start 1, the path is x = 1 + 2 t.
    history = solve(Problem(lambda x: (x - 3).square().sum() / 2), [1.0], method="homotopy", follow_path=True).history
    close(history["x"][:, 0], 1 + 2 * history["t"])
    assert (history["step_size"][1:3] > history["step_size"][:2]).all()


def test_path_following_survives_a_fold():
    # The path solves t f'(x) + (1 - t)(x + 2) = 0. As f' dips between its humps, t rises, falls and rises with x.
    problem = Problem(lambda x: (x.pow(4) / 4 - 1.5 * x.square() - 2.5 * x).sum())
    result = solve(problem, [-2.0], method="homotopy", follow_path=True)
    close(result.x.pow(3) - 3 * result.x, [2.5])
    assert result.history["x"].diff(dim=0).max() > 1
    # The constraint's gradient vanishes on the way from -1 to 1.
    close(solve(Problem(None, lambda x: x**3 - 1), [-1.0], method="homotopy", follow_path=True).x, [1])
