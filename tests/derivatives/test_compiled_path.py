import pytest
import torch
from hypothesis import given

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, solve
from torchcon.model.build import build_model
from torchcon.problems import LIBRARY


def assert_equals_autograd(problem, x, params=None):
    compiled, plain = (build_model(problem, x, params, batched=True, codegen=wish)[0] for wish in (True, False))
    ours, theirs, weights = compiled.linearize(x), plain.linearize(x), randoms(0)(len(x), plain.m)
    for name in ("objective", "constraints", "gradient", "jacobian"):
        close(getattr(ours, name), getattr(theirs, name), 1e-10)
    close(compiled.hessian(x, weights), plain.hessian(x, weights), 1e-10)


@pytest.mark.parametrize("name", sorted(LIBRARY.keys() - {"truss"}))
def test_library_problems(name):
    example = LIBRARY[name]
    assert_equals_autograd(example.problem, example.x0 + 0.1 * randoms(1)(2, len(example.x0)))


@given(seeds)
def test_every_rule(seed):
    def constraints(x, p):
        u = x[0] * x[1] + p["shift"][0]
        matrix = torch.nn.functional.pad(x[:2], (1, 1), value=0.5).view(2, 2)
        return [
            *(getattr(torch, name)(u) for name in FUNCTIONS),
            [x[0] ** x[1], 2 ** x[2], 1 / x[0], x[1].rsqrt(), 3 - x[2] / x[0], torch.sub(x[0], x[1], alpha=2) ** -3],
            [x.norm(), x.mean(), matrix.prod(0), matrix @ matrix.T, torch.addmv(x[1:], matrix, p["shift"]), x[[2, 0]]],
        ]

    x = 0.2 + 0.5 * randoms(seed)(3, 3).sigmoid()
    assert_equals_autograd(Problem(None, constraints), x, {"shift": 0.4 * x[:, :2]})


def test_a_problem_that_is_solved_again_sees_every_change():
    target, settings = vector(1, 2), {"offset": 0.0, "power": 2}
    problem = Problem(lambda x: ((x - target - settings["offset"]) ** settings["power"]).sum() + x[0])
    close(solve(problem, [0, 0]).x, [0.5, 2])
    target[1] = 5
    close(solve(problem, [0, 0]).x, [0.5, 5])
    settings["offset"] = 1.0
    close(solve(problem, [0, 0]).x, [1.5, 6])
    settings["power"] = 4
    close(solve(problem, [0, 0]).x[0], 2 - 0.25 ** (1 / 3))


def test_a_function_with_side_effects_is_called_at_every_point():
    calls = []

    def objective(x):
        calls.append(None)
        return x.cosh().sum()

    result = solve(Problem(objective), [9.0])
    assert len(calls) >= sum(result.evaluations.values()) > 20
    with pytest.raises(ValueError, match="side effects"):
        solve(Problem(objective), [9.0], codegen=True)


def test_the_order_of_a_dict_may_change_between_solves():
    problem = Problem(lambda x: (x["a"] - 1) ** 2 + (x["b"] - 5) ** 2)
    for keys in ("ab", "ba"):
        result = solve(problem, dict.fromkeys(keys, 0.0))
        close([result.x["a"], result.x["b"]], [1, 5])


def test_powers_with_a_zero_base_or_exponent():
    problem = Problem(lambda x, k: (x**k).sum())
    model, x = build_model(problem, vector(0, 0, 0), vector(0, 1, 2), codegen=True)
    close(model.linearize(x).gradient, [[0, 1, 0]])
    close(model.hessian(x, x[:, :0])[0].diagonal(), [0, 0, 2])
    assert_equals_autograd(Problem(lambda x: (vector(0, 2) ** x).sum()), vector([1, 1]))
