from dataclasses import replace

import pytest
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, solve
from torchcon.model.build import build_model
from torchcon.model.scaled import scale_by_gradients
from torchcon.problems import LIBRARY


def tidy(x):
    return x.pow(3)


def branching(x):
    out = x.new_zeros(len(x))
    for i in range(len(x)):
        out[i] = x[i] ** 3 if x[i] > 0 else x[i] * x[i] * x[i]
    return out


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, grad):
        return 3 * context.saved_tensors[0] ** 2 * grad


class CubeOnce(Cube):
    backward = staticmethod(torch.autograd.function.once_differentiable(Cube.backward))


@pytest.mark.parametrize("cube", [tidy, branching, Cube.apply])
@pytest.mark.parametrize(("batch", "n"), [(1, 3), (4, 3), (3, 40)])
def test_every_backend_gives_the_closed_form(cube, batch, n):
    random = randoms(0)
    x, p, y = random(batch, n), random(batch, n), random(batch, n)
    model, _ = build_model(Problem(lambda x, p: (p @ x) ** 2, lambda x, p: cube(x)), x, p, batched=True)
    point = model.linearize(x)
    close(point.constraints, x**3, 1e-12)
    close(point.gradient, 2 * (p * x).sum(1, keepdim=True) * p, 1e-12)
    close(point.jacobian, torch.diag_embed(3 * x**2), 1e-12)
    close(model.hessian(x, y), 2 * p[:, :, None] * p[:, None] + torch.diag_embed(6 * x * y), 1e-12)
    free = model.take(torch.arange(batch)).stored_as("matrix_free")
    assert free.linearize(x).jacobian is None
    close(free.pullback(free.linearize(x), y), 3 * x**2 * y, 1e-12)


def test_a_function_without_second_derivatives_is_solved():
    problem = Problem(lambda x: x.sum(), inequality=lambda x: 8 - CubeOnce.apply(x))
    assert not build_model(problem, vector(3))[0].has_hessian
    close(solve(problem, vector(3)).x, [2])


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: (x - 1).square().sum().reshape(1)),
        Problem(lambda x: 3.0, lambda x: x - 1),
        Problem(lambda x: (x - 1).square().sum(), lambda x: x[:0], lambda x: torch.tensor(-1.0)),
        Problem(lambda x: x.sub_(1).square().sum(), lambda x: []),
    ],
)
def test_unusual_outputs(problem):
    close(solve(problem, vector(3, 4)).x, [1, 1])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "objective",
    [
        lambda x: x.abs().sum(),
        lambda x: x.max() + x.relu().sum(),
        lambda x: x.sqrt().sum(),
        lambda x: 1e9 + x.sum(),
    ],
)
def test_the_derivative_check_passes_kinks_and_bounds(objective, dtype):
    model, _ = build_model(Problem(objective, lower=0), torch.zeros(3, dtype=dtype))
    assert model.n == 3


def test_scaling_maps_back_exactly():
    model, x = build_model(Problem(lambda x: 1e7 * x.sin().sum(), lambda x: 3e5 * x.square()), vector(1, 2))
    scaled = scale_by_gradients(model, x)
    assert scaled.linearize(x).jacobian.abs().max() < 150
    point, _ = scaled.restore(scaled.linearize(x), torch.ones_like(x))
    assert torch.equal(point.jacobian, model.linearize(x).jacobian)


class CubeInNumPy(Cube):
    @staticmethod
    def backward(context, grad):
        return torch.from_numpy(3 * context.saved_tensors[0].detach().numpy() ** 2) * grad


def test_a_backward_that_is_silently_cut_gets_a_quasi_newton_model():
    result = solve(Problem(lambda x: (CubeInNumPy.apply(x) - 3 * x).sum(), lower=0), vector(3))
    close(result.x, [1])
    assert "quasi-Newton" in result.message
    assert "quasi-Newton" not in solve(Problem(lambda x: (Cube.apply(x) - 3 * x).sum(), lower=0), vector(3)).message


def test_tensors_made_in_inference_mode_can_be_captured():
    with torch.inference_mode():
        matrix = vector([2, 0], [0, 4])
        close(solve(Problem(lambda x: (matrix @ x - 1).square().sum()), vector(0, 0)).x, [0.5, 0.25])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_derivative_check_passes_the_library_from_many_starts(dtype):
    for example in LIBRARY.values():
        for x0 in (example.x0, 0 * example.x0, 30 * example.x0, *randoms(0)(2, len(example.x0))):
            assert build_model(replace(example.problem), x0.to(dtype))[0].n == len(x0)
