import warnings

import pytest
import torch

from tests.truth import close, planted, randoms, vector
from torchcon import METHODS, GradientWarning, Problem, solve
from torchcon.problems import families

pytestmark = pytest.mark.filterwarnings("error::torchcon.GradientWarning")
BALL = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, p: x @ x - 1)


def test_gradcheck_of_every_output_in_parameters_bounds_and_captured_tensors():
    truth = planted(0)
    base = truth.problem

    def outputs(tilt, lower, captured):
        problem = Problem(
            lambda x, p: base.objective(x) + p @ x + captured[0] * x[1] * x[2],
            lambda x, p: base.equality(x) + captured[1] * x[0],
            lambda x, p: base.inequality(x) + p[:2] * x[3],
            lower,
            base.upper,
        )
        result = solve(problem, truth.x, params=tilt, method="sqp", tol=1e-12)
        return result.x, result.objective, result.eq_multipliers, result.ineq_multipliers, result.lower_multipliers

    inputs = [each.clone().requires_grad_() for each in (0.01 * randoms(0)(5), base.lower, vector(0.02, 0.01))]
    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_closed_form(method):
    targets = vector([3, 1], [0.1, 0.2]).requires_grad_()
    problem = Problem(BALL.objective, lambda x, p: x.sum() - p[0] * p[1])
    result = solve(problem, torch.zeros(2, 2).double(), params=targets, batched=True, method=method)
    closed_form = targets - (targets.sum(1, keepdim=True) - targets.prod(1, keepdim=True)) / 2
    weights = vector([1, 2], [3, 5])
    close(*(torch.autograd.grad((x * weights).sum(), targets)[0] for x in (result.x, closed_form)))


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("method", ["auto", "sqp", "safeguarded_alm"])
def test_active_inactive_and_duplicate_inequalities(method, copies, dtype, tol):
    targets, radius = (
        vector([3, 4], [0.1, 0.2]).to(dtype).requires_grad_(),
        torch.tensor(1.0, dtype=dtype, requires_grad=True),
    )
    problem = Problem(BALL.objective, None, lambda x, p: [(1 + i) * (x @ x - radius**2) for i in range(copies)])
    result = solve(problem, torch.zeros_like(targets), params=targets, batched=True, method=method)
    closed_form = targets * (radius / targets.norm(dim=1, keepdim=True)).clamp_max(1)
    for ours, theirs in zip(
        *(torch.autograd.grad(x[:, 0].sum(), (targets, radius)) for x in (result.x, closed_form)), strict=True
    ):
        close(ours, theirs, tol)


@pytest.mark.parametrize("structure", ["sparse", "matrix_free"])
def test_the_sparse_and_matrix_free_paths_agree_with_the_dense_one(structure):
    problem, x0, arguments = families.pendulum(steps=8, size=2)
    states, gradients = arguments["params"].requires_grad_(), []
    for each in (structure, "dense"):
        result = solve(problem, x0, structure=each, **arguments)
        gradients.append(torch.autograd.grad(result.x.sin().sum() + result.eq_multipliers[:, 0].sum(), states)[0])
    close(*gradients, 1e-5)


def test_a_captured_module_gets_gradients_and_a_nan_row_does_not_spoil_them():
    layer, inputs = torch.nn.Linear(2, 2).double(), vector([0.1, 0.2], [torch.nan, 0], [0.3, 0.1])
    problem = Problem(lambda x, p: (x - layer(p)).square().sum())
    result = solve(problem, torch.zeros_like(inputs), params=inputs, batched=True)
    expected = inputs[[0, 2]].sum(0).expand(2, 2)
    close(torch.autograd.grad(result.x[result.success].sum(), layer.weight, retain_graph=True)[0], expected)
    with pytest.warns(GradientWarning, match=r"\[1\] did not converge"):
        close(torch.autograd.grad(result.x.sum(), layer.weight)[0], expected)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Problem(lambda x, p: (x - p).square().sum(), lower=1), "active set changes"),
        (Problem(lambda x, p: -x.sum() + x[1] ** 2, None, lambda x, p: x[0] - p), "active set changes"),
        (Problem(lambda x, p: (x.sum() - p[0]) ** 2), "no unique solution"),
        (Problem(lambda x, p: p @ x), "did not converge"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "interior_point", "sqp"])
def test_a_missing_derivative_is_never_silent(problem, message, method):
    p = vector(1, 1).requires_grad_()
    with pytest.warns(GradientWarning, match=message):
        solve(problem, [2.0, 3.0], params=p, method=method).x[0].backward()
    assert p.grad is None or p.grad.isfinite().all()


def test_nothing_is_attached_unless_it_is_needed():
    p = vector(3, 4)
    assert not solve(BALL, vector(0, 0).requires_grad_(), params=p).x.requires_grad
    with torch.no_grad():
        assert not solve(BALL, [0, 0], params=p.requires_grad_()).x.requires_grad


def test_backward_sees_the_problem_as_it_was_solved():
    scale, p = [2.0], vector(1).requires_grad_()
    result = solve(Problem(lambda x, p: (scale[0] * x - p).square().sum()), [0.0], params=p)
    scale[0] = 7.0
    with warnings.catch_warnings(action="error"):
        close(torch.autograd.grad(result.x.sum(), p)[0], [0.5])


def test_a_tensor_that_only_the_solutions_branch_uses():
    w = vector(3).requires_grad_()
    result = solve(Problem(lambda x: (x - (w if x[0] > 1 else 3)).square().sum()), [0.0])
    close(torch.autograd.grad(result.x.sum(), w)[0], [1])


def test_dependent_constraints_do_not_run_the_users_graph_again():
    leaf, calls = vector(3, 4).requires_grad_(), []
    p = leaf * 1
    p.register_hook(calls.append)
    solve(Problem(BALL.objective, lambda x, p: (x[0] - p[1]).repeat(2)), [0, 0], params=p).x[0].backward()
    assert len(calls) == 1
    close(leaf.grad, [0, 1])


def test_what_cannot_be_differentiated_is_refused():
    p = vector(3, 4).requires_grad_()
    with pytest.raises(ValueError, match="in params does not match"):
        solve(Problem(lambda x, p: (x - p.detach()).square().sum() + p @ x), [0, 0], params=p)


@pytest.mark.parametrize("structure", ["dense", "sparse", "matrix_free"])
def test_new_tensors_take_the_device_of_the_input(structure):
    problem, x0, arguments = families.pendulum(steps=4, size=2)
    states = arguments["params"].requires_grad_()
    with torch.device("meta"):
        result = solve(problem, x0, structure=structure, **arguments)
        (gradient,) = torch.autograd.grad(result.x.sum(), states)
    assert result.success.all() and gradient.device == states.device and gradient.isfinite().all()
