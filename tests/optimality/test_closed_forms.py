"""Gradients of layers whose solutions have closed forms, over many scales and in both dtypes. None may warn."""

import pytest
import torch
from hypothesis import given, settings, strategies

from tests.truth import close, randoms, seeds, vector
from torchcon import GradientWarning, Problem, solve

pytestmark = pytest.mark.filterwarnings("error::torchcon.GradientWarning")
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def distance(x, s):
    return (x - s).square().sum() / 2


def entropy(x, s):
    return (x * x.log()).sum() - s @ x


def on_simplex(x, s):
    return x.sum() - 1


def sparsemax(s):
    ordered = s.sort(1, descending=True).values
    thresholds = (ordered.cumsum(1) - 1) / torch.arange(1, s.shape[1] + 1)
    return (s - thresholds.gather(1, (ordered > thresholds).sum(1, keepdim=True) - 1)).clamp_min(0)


LAYERS = {
    "softmax": (entropy, {"equality": on_simplex, "lower": 0}, lambda s: s.softmax(1)),
    "sparsemax": (distance, {"equality": on_simplex, "lower": 0}, sparsemax),
    "sparsemax by inequalities": (distance, {"equality": on_simplex, "inequality": lambda x, s: -x}, sparsemax),
    "box": (distance, {"lower": 0, "upper": 1}, lambda s: s.clamp(0, 1)),
    "ball": (distance, {"inequality": lambda x, s: x @ x - 1}, lambda s: s / s.norm(dim=1, keepdim=True).clamp_min(1)),
    "half space": (distance, {"inequality": lambda x, s: x.sum()}, lambda s: s - s.mean(1, keepdim=True).clamp_min(0)),
}


@dtypes
@pytest.mark.parametrize("layer", LAYERS)
@settings(max_examples=10)
@given(seeds, strategies.floats(-3, 1), strategies.integers(-8, 3))
def test_gradients_over_the_scales_of_the_input_and_of_the_objective(layer, dtype, seed, spread, unit):
    objective, constraints, closed_form = LAYERS[layer]
    random = randoms(seed)
    s, weights = (10**spread * random(16, 5)).to(dtype).requires_grad_(), random(16, 5)
    problem = Problem(lambda x, s: 10.0**unit * objective(x, s), **constraints)
    result = solve(problem, torch.full_like(s, 0.2), params=s, batched=True)
    assert result.success.all()
    ours, exact = (torch.autograd.grad((x * weights).sum(), s)[0] for x in (result.x, closed_form(s.double())))
    close(ours, exact, 1e-5 if dtype == torch.float64 else 1e-2)


@dtypes
@pytest.mark.parametrize("gap", [0.8, 2.0, 5.0])
@pytest.mark.parametrize("sign", [{"lower": 0}, {"inequality": lambda x, s: -x}])
def test_a_small_entry_of_a_softmax_is_not_on_its_bound(gap, sign, dtype):
    s = torch.tensor([0, gap], dtype=dtype, requires_grad=True)
    problem = Problem(lambda x, s: 0.1 * (x * x.log()).sum() - s @ x, on_simplex, **sign)
    result = solve(problem, torch.tensor([0.5, 0.5], dtype=dtype), params=s)
    ours, exact = (torch.autograd.grad(-x[0].log(), s)[0] for x in (result.x, (10 * s).softmax(0)))
    close(ours, exact, 1e-3)


@dtypes
@pytest.mark.parametrize("side", [1, -1])
def test_a_solution_close_to_a_bound_on_either_side(side, dtype):
    s = torch.tensor([side * 1000 * torch.finfo(dtype).eps, 0.5], dtype=dtype, requires_grad=True)
    result = solve(Problem(distance, lower=0), torch.ones(2, dtype=dtype), params=s, method="interior_point")
    close(torch.autograd.grad(result.x.sum(), s)[0], [side > 0, 1])


@pytest.mark.parametrize("options", [{}, {"codegen": False}, {"codegen": False, "structure": "matrix_free"}])
def test_a_squared_norm_at_zero(options):
    p = vector(1, 2).requires_grad_()
    result = solve(Problem(lambda u, p: (u - p).norm() ** 2), [1.0, 2.0], params=p, **options)
    close(torch.autograd.grad(result.x.sum(), p)[0], [1, 1])


def test_an_inactive_constraint_whose_second_derivative_is_not_finite():
    target = torch.eye(3, dtype=torch.float64, requires_grad=True)
    result = solve(
        Problem(distance, None, lambda X, _: -torch.linalg.eigvalsh(X + X.T)), target.detach(), params=target
    )
    close(torch.autograd.grad(result.x.sum(), target)[0], torch.ones(3, 3))


def test_without_a_solution_every_input_gets_zero():
    p, bound, leaf = (vector(1).requires_grad_() for _ in range(3))
    captured = 2 * leaf
    problem = Problem(lambda x, p: captured * x.square() + p, lambda x, p: [x - 1, x - 2], upper=10 * bound)
    with pytest.warns(GradientWarning, match="did not converge"):
        gradients = torch.autograd.grad(solve(problem, [0.0], params=p).x.sum(), (p, bound, captured, leaf))
    close(torch.cat(gradients), torch.zeros(4))


def test_an_infinite_derivative_by_a_parameter_is_named():
    p = vector([0.0], [4.0]).requires_grad_()
    result = solve(Problem(lambda x, p: (x - p.sqrt()).square().sum()), torch.ones_like(p), params=p, batched=True)
    with pytest.warns(GradientWarning, match=r"\[0\] have an infinite"):
        close(torch.autograd.grad(result.x.sum(), p)[0], [[0], [0.25]])


@pytest.mark.parametrize("is_custom", [False, True])
def test_captured_tensors_that_depend_on_each_other(is_custom):
    leaf = vector(3).requires_grad_()
    square = leaf.square()

    class Shift(torch.autograd.Function):
        forward = staticmethod(lambda _, x, by: x - by)
        backward = staticmethod(lambda _, seed: (seed, -seed))

    shifted = Shift.apply if is_custom else torch.sub
    result = solve(Problem(lambda x: (shifted(x, leaf) - square).square().sum()), [0.0])
    close(torch.cat(torch.autograd.grad(result.x.sum(), (leaf, square))), [7, 1])


@dtypes
@pytest.mark.parametrize("objective", [entropy, distance])
def test_a_transport_plan_with_its_redundant_row(objective, dtype):
    random = randoms(0)
    costs, logits = (0.05 * random(9)).to(dtype), (0.3 * random(2, 3)).to(dtype).requires_grad_()
    problem = Problem(
        lambda X, _: objective(X.flatten(), costs), lambda X, sums: torch.stack([X.sum(1), X.sum(0)]) - sums, lower=0
    )
    result = solve(problem, torch.full((3, 3), 0.1, dtype=dtype), params=logits.softmax(1))
    ours, exact = (torch.autograd.grad(total, logits)[0] for total in (result.x[0].sum(), logits.softmax(1)[0, 0]))
    close(ours, exact, 1e-3)


@dtypes
@pytest.mark.parametrize("size", [0.05, 1, 30])
def test_a_matrix_free_projection_onto_a_ball_whose_curvature_dwarfs_its_gradient(size, dtype):
    random, radius = randoms(0), torch.tensor(size, dtype=dtype, requires_grad=True)
    target, weights = random(20_000).to(dtype).requires_grad_(), random(20_000).to(dtype)
    problem = Problem(lambda x: distance(x, target), inequality=lambda x: x.square().sum() - radius**2)
    result = solve(problem, torch.zeros_like(weights), structure="matrix_free", codegen=False)
    found, expected = (
        torch.autograd.grad(x @ weights, [radius, target]) for x in (result.x, radius * target / target.norm())
    )
    for own, exact in zip(found, expected, strict=True):
        assert (own - exact).norm() <= (1e-2 if dtype == torch.float32 else 1e-5) * exact.norm()
