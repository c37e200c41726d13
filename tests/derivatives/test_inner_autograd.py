"""Functions that call autograd themselves, written as they would be for a training loop."""

import pytest
import torch

from tests.truth import close, vector
from torchcon import Problem, prepare, solve

PLACES = vector(0.5, 1, 2)
both_paths = pytest.mark.parametrize("codegen", [False, True])


def slopes(x, places=None):
    """Those of ``x t^2`` at the places t, which are ``2 x t``."""
    places = PLACES.clone().requires_grad_() if places is None else places
    return torch.autograd.grad((x * places.square()).sum(), places, create_graph=True)[0]


@both_paths
def test_a_derivative_by_the_inputs(codegen):
    result = solve(Problem(lambda x: (slopes(x) - 1).square().sum()), vector(0, 0, 0), codegen=codegen)
    assert result.success and not result.x.requires_grad
    close(result.x, 0.5 / PLACES)


@both_paths
def test_a_derivative_by_the_variables(codegen):
    """The equilibrium of a spring of stiffness k under a load of 6 is at 6 / k, and k should be as near to it."""

    def force(x):
        energy = x["stiffness"] * x["place"] ** 2 / 2 - 6 * x["place"]
        return torch.autograd.grad(energy, x["place"], create_graph=True)[0]

    problem = Problem(lambda x: (x["place"] - x["stiffness"]) ** 2, force)
    result = solve(problem, {"place": 1.0, "stiffness": 2.0}, codegen=codegen)
    assert result.success and not result.objective.requires_grad
    close(list(result.x.values()), [6**0.5, 6**0.5])


def test_a_limit_on_the_gradient_by_a_modules_parameters():
    def steepness(layer):
        (gradient,) = torch.autograd.grad(layer.weight.square().sum(), layer.parameters(), create_graph=True)
        return gradient.square().sum() - 4

    problem = Problem(lambda layer: (layer.weight - vector(3, 4)).square().sum(), inequality=steepness)
    close(solve(problem, torch.nn.Linear(2, 1, bias=False).double()).x["weight"], [[0.6, 0.8]])


@both_paths
def test_gradients_reach_a_batchs_parameters_and_captured_places(codegen):
    places, targets = PLACES.clone().requires_grad_(), vector(1, 2).requires_grad_()
    problem = Problem(lambda x, target: (slopes(x, places) - target).square().sum())
    x = solve(problem, torch.zeros(2, 3).double(), params=targets, batched=True, codegen=codegen).x
    by_places, by_targets = torch.autograd.grad(x.sum(), (places, targets))
    close(x.detach(), targets.detach().outer(0.5 / PLACES))
    close(by_places, -1.5 / PLACES**2)
    close(by_targets, [1.75, 1.75])


def test_a_prepared_solver_and_a_solve_without_gradients():
    problem = Problem(lambda x, target: (slopes(x) - target).square().sum())
    solver = prepare(problem, vector(0, 0, 0), params=vector(1))
    close(solver(vector(0, 0, 0), params=vector(4)).x, 2 / PLACES)
    with torch.inference_mode():
        close(solve(problem, vector(0, 0, 0), params=vector(2), codegen=False).x, 1 / PLACES)


def test_a_tensor_that_was_never_tracked_raises_torchs_own_error():
    with pytest.raises(RuntimeError, match="does not require grad"):
        solve(Problem(lambda x: slopes(x, PLACES).square().sum()), vector(0, 0, 0))
