import logging
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.truth import close, randoms, vector
from torchcon import Problem, solve
from torchcon.model.build import build_model
from torchcon.problems import LIBRARY, families


def is_compiled(result):
    return "compiled path" in result.notes


def assert_equals_autograd(problem, x, params=None):
    compiled, plain = (build_model(problem, x, params, batched=True, codegen=wish)[0] for wish in (True, False))
    ours, theirs, weights = compiled.linearize(x), plain.linearize(x), randoms(0)(len(x), plain.m)
    for name in ("objective", "constraints", "gradient", "jacobian"):
        close(getattr(ours, name), getattr(theirs, name), 1e-10)
    close(compiled.hessian(x, weights), plain.hessian(x, weights), 1e-10)


@pytest.mark.parametrize("name", LIBRARY)
def test_library_problems(name):
    example = LIBRARY[name]
    assert_equals_autograd(example.problem, example.x0 + 0.1 * randoms(1)(2, len(example.x0)))


def test_a_loop_and_its_vectorised_form_give_one_graph():
    def looped(x):
        return [x[k + 1] - x[k].sin() * x[k + 2] for k in range(len(x) - 2)]

    forms = looped, lambda x: x[1:-1] - x[:-2].sin() * x[2:]
    first, second = (build_model(Problem(None, form), torch.ones(200), codegen=True)[0].path.code for form in forms)
    assert len(first.first_derivatives) == len(second.first_derivatives)
    assert len(first.jacobian.rows) == 3 * 198 and len(first.hessian.rows) == 3 * 198


def test_shared_terms_constants_and_parameters_cost_nothing_at_each_point():
    def wasteful(x, p):
        factor = torch.eye(2, dtype=x.dtype)
        factor[0, 0] = p.exp().sum().sqrt()
        return (x[0] * x[1]).sin() * factor.det() + (x[1] * x[0]).sin() + factor[1].exp().sum() * factor[0, 1] * x[0]

    model, x = build_model(Problem(wasteful), vector(1, 2), randoms(0)(50), codegen=True)
    assert len(model.path.code.values) == 4  # The product, its sine, the factor and the sum.
    close(model.evaluate(x).objective[0], wasteful(x[0], randoms(0)(50)), 1e-12)


@pytest.mark.parametrize(
    "halved", [lambda r: r.norm() ** 2 / 2, lambda r: 0.5 * r.norm() * r.norm(), lambda r: 2 * (r.norm() / 2).square()]
)
def test_a_squared_norm_is_a_sum_of_squares(halved):
    model, x = build_model(Problem(halved), torch.zeros(30).double(), codegen=True)
    assert len(model.path.code.hessian.rows) == 30
    close(model.hessian(x, x[:, :0])[0], torch.eye(30), 1e-12)
    close(model.evaluate(x + 2).objective, [60], 1e-12)


def test_many_outputs_of_one_long_chain():
    """Reverse mode would be quadratic here, so the Jacobian comes from a forward sweep."""

    def decay(x):
        levels = [x[0]]
        for _ in range(400):
            levels.append(levels[-1] * x[1])
        return torch.stack(levels)

    model, x = build_model(Problem(None, decay), vector(2, 0.99), codegen=True)
    steps = torch.arange(401).double()
    close(model.linearize(x).jacobian[0], torch.stack([0.99**steps, 2 * steps * 0.99 ** (steps - 1)], 1), 1e-12)
    assert len(model.path.code.first_derivatives) < 10 * 400


def test_a_variable_that_enters_everywhere_keeps_the_graph_linear():
    """A free final time, placed last, gives the Hessian a dense row."""
    problem = Problem(None, lambda x: x[:-1].sin() * x[-1])
    model, x = build_model(problem, randoms(0)(20_001), codegen=True)
    hessian = model.stored_as("sparse").hessian(x, torch.ones(1, 20_000).double())
    close(hessian.times(F.one_hot(torch.tensor([20_000])).double())[0, :-1], x[0, :-1].cos(), 1e-12)
    assert len(model.path.code.second_derivatives) < 10 * 20_000


@pytest.mark.parametrize("method", ["auto", "sqp", "safeguarded_alm"])
def test_a_traced_function_is_called_only_a_few_times(method):
    calls = iter(range(1000))

    def objective(x, count=calls.__next__):
        count()
        return x.cosh().sum()

    result = solve(Problem(objective, lambda x: x[0] - x[1] ** 2), [9.0, 5.0], method=method)
    assert result.success and is_compiled(result) and next(calls) == 3 < result.evaluations["gradients"]


def test_matrix_free_methods_take_their_products_from_the_graph():
    example = LIBRARY["rosen_suzuki"]
    result = solve(example.problem, example.x0, structure="matrix_free")
    assert is_compiled(result) and "matrix-free" in result.notes
    close(result.x, example.solution)


def test_a_loop_that_fills_in_a_tensor_from_its_own_entries():
    """Autograd refuses this code, since it overwrites what the backward pass needs."""

    def shortfall(rates):
        balance = torch.ones(5, dtype=rates.dtype)
        for year in range(4):
            balance[year + 1] = balance[year] * (1 + rates[year])
        return 16 - balance[-1]

    result = solve(Problem(lambda rates: rates.square().sum(), shortfall), torch.zeros(4).double())
    close(result.x, [1, 1, 1, 1])


def test_indices_in_the_parameters_may_differ_from_row_to_row():
    problem = Problem(lambda x, pick: (x - 1).square().sum(), lambda x, pick: x[pick])
    for picks in ([[0], [2]], [[1], [1]], [[2], [2]]):
        result = solve(problem, torch.zeros(2, 3).double(), params=torch.tensor(picks), batched=True)
        assert is_compiled(result)
        close(result.x, 1 - F.one_hot(torch.tensor(picks)[:, 0], 3))


def test_the_backward_pass_agrees_with_autograds():
    gradients = []
    for codegen in (True, False):
        problem, x0, arguments = families.pendulum(steps=8, size=3)
        states = arguments["params"].requires_grad_()
        result = solve(problem, x0, codegen=codegen, **arguments)
        losses = result.x.sin().sum() + result.eq_multipliers.sum(), result.objective.sum()
        gradients.append(torch.stack([torch.autograd.grad(loss, states, retain_graph=True)[0] for loss in losses]))
    close(*gradients)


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
    assert "side effects: a call changes a list" in result.notes
    with pytest.raises(ValueError, match="side effects"):
        solve(Problem(objective), [9.0], codegen=True)


def test_a_logger_is_a_side_effect_and_an_attribute_named_like_its_methods_is_none():
    held = SimpleNamespace(info=2.0, debug=False, write=1.0, logger=logging.getLogger("objective"))
    assert "compiled path" in solve(Problem(lambda x: (x - held.info * held.write).cosh().sum()), [0.0]).notes
    logs = Problem(lambda x: held.logger.debug("called") or x.cosh().sum())
    assert "side effects: it uses Logger" in solve(logs, [1.0]).notes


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


@pytest.mark.parametrize("codegen", ["auto", False])
def test_changed_matrices_and_branches_are_never_served_stale(codegen):
    """The changes alter the patterns, the constant derivatives and the operations themselves."""
    n, settings = 210, {"squared": False}
    matrix, target = torch.eye(n).double(), torch.full((n,), 4.0).double()
    problem = Problem(lambda x: x.square().sum(), lambda x: matrix @ (x * x if settings["squared"] else x) - target)

    def solution():
        result = solve(problem, torch.ones(n).double(), codegen=codegen)
        assert result.success and "sparse" in result.notes
        return result.x[:2]

    close(solution(), [4, 4])
    matrix[0, 1] = 0.75
    close(solution(), [1, 4])
    target.numpy()[0] = 7  # torch does not see this write.
    close(solution(), [4, 4])
    settings["squared"] = True
    close(solution(), [2, 2])


@pytest.mark.parametrize(
    ("is_far", "named"),
    [
        (lambda x: x[0] > 2, "read into Python"),
        (lambda x: x.tolist()[0] > 2, "tolist"),
        (lambda x: x.detach().numpy()[0] > 2, "numpy"),
    ],
)
def test_a_branch_on_x_is_followed_and_named(is_far, named):
    result = solve(Problem(lambda x: ((x - 3) ** 2 + 2 * (x - 2) ** 2 * bool(is_far(x))).sum()), [0.0])
    close(result.x, [7 / 3])
    assert named in result.notes and "test_compiled_path.py:" in result.notes


def test_a_function_that_changes_during_the_solve_gives_no_false_success():
    target = vector(1.0)
    result = solve(Problem(lambda x: (x - target).cosh().sum()), [4.0], callback=lambda _: target.fill_(2) is None)
    assert result.success and "repeated" in result.notes
    close(result.x, [2])


def test_an_operation_without_a_scalar_form_is_named_with_its_line():
    def objective(x):
        return torch.linalg.eigvalsh(x.diag()).sub(vector(1, 2)).square().sum()

    result = solve(Problem(objective), [0.0, 3.0])
    close(result.x, [1, 2])
    assert f"linalg_eigh, used at test_compiled_path.py:{objective.__code__.co_firstlineno + 1}" in result.notes
    with pytest.raises(ValueError, match="linalg_eigh"):
        solve(Problem(objective), [0.0, 3.0], codegen=True)


def test_codegen_false_calls_the_functions_at_every_point():
    calls = np.zeros(1)
    result = solve(Problem(lambda x: np.add(calls, 1, out=calls).size * x.cosh().sum()), [9.0], codegen=False)
    assert "codegen is False" in result.notes and calls[0] >= result.evaluations["values"] > 5


def test_transforms_inside_the_function_are_traced():
    places = vector(0.5, 1, 2)

    def slopes(x):
        own = places.clone().requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad((x * own.square()).sum(), own, create_graph=True)[0]

    for residual in (slopes, lambda x: torch.vmap(lambda a, b: 2 * a * b)(x, places)):
        result = solve(Problem(lambda x, residual=residual: (residual(x) - 1).square().sum()), vector(0, 0, 0))
        assert is_compiled(result)
        close(result.x.detach(), 0.5 / places)
