"""A solve that moves to the host gives the CPU's answers and gradients, on the device."""

import pickle
from dataclasses import replace
from functools import partial

import pytest
import torch

from tests.device.chosen import DEVICE
from tests.truth import close, randoms
from torchcon import Problem, prepare, solve
from torchcon.batch.layout import leaves
from torchcon.problems import families
from torchcon.solver.moving import moved

BALL = Problem(lambda x, p: (x - p).square().sum(), inequality=lambda x, p: x.square().sum() - 1, lower=-5)
TARGETS = torch.tensor([[3.0, 4.0], [0.1, 0.2]], dtype=torch.float64)


def has_moved(result):
    return "ran on the CPU" in result.notes


def is_all_there(record):
    tensors = [leaf for _, leaf in leaves(list(vars(record).values())) if isinstance(leaf, torch.Tensor)]
    return len(tensors) > 6 and all(each.device == DEVICE for each in tensors)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("family", [families.varied_hs71(200), families.robot_arm(9), families.pendulum(10, 3)])
def test_small_problems_take_the_compiled_loop(family, dtype):
    problem, x0, arguments = family
    x0, params, seen = x0.to(dtype), arguments["params"].to(dtype), []
    there = replace(problem, **moved({"lower": problem.lower, "upper": problem.upper}, DEVICE))
    ours = solve(there, x0.to(DEVICE), params=params.to(DEVICE), batched=True, callback=seen.append)
    theirs = solve(problem, x0, params=params, batched=True)
    assert has_moved(ours) and "compiled code" in ours.notes and is_all_there(ours) and is_all_there(seen[0])
    assert ours.history["mu"].device == ours.row(1).history["mu"].device == DEVICE
    assert ours.iterations.cpu().equal(theirs.iterations)
    close(ours.x.cpu(), theirs.x, 1e-5)
    assert set(pickle.loads(pickle.dumps(theirs)).history) == set(ours.history)


@pytest.mark.parametrize("options", [{"codegen": False}, {"structure": "matrix_free"}, {"method": "safeguarded_alm"}])
def test_options_that_keep_a_solve_on_the_device(options):
    result = solve(BALL, 0 * TARGETS.to(DEVICE), params=TARGETS.to(DEVICE), batched=True, **options)
    assert result.success.all() and not has_moved(result)


def test_large_dense_and_matrix_free_work_stays():
    matrices = randoms(0)(512, 40, 40).to(DEVICE)
    dense = Problem(lambda x, p: (p @ x - 1).square().sum() + x @ x, lower=0)
    assert not has_moved(solve(dense, 0 * matrices[:, 0], params=matrices, batched=True, max_iterations=1))
    problem, x0, _ = families.many_variables(200_000)
    assert not has_moved(solve(problem, x0.to(DEVICE), max_iterations=0))


def narrow(weights):
    """Its Hessian is sparse only once it is lifted."""
    loadings = randoms(0)(3, 450).to(weights.device)
    return Problem(lambda x: (loadings @ x).square().sum() + weights[0] * (x - weights[1]).square().sum(), lower=0), 450


def kinked(weights):
    return Problem(lambda x: (x - weights.sum()).square().sum() + (weights[0] * x).abs().sum() * 9), 2


def conic(weights):
    return Problem(lambda x: x @ weights, semidefinite=lambda x: x.diag() + x.new_tensor([[0, 1], [1, 0]])), 2


def branching(weights):
    return Problem(lambda x: (x - weights).square().sum() if x[0] > -9 else x.sum(), lambda x: x @ x - 1), 2


@pytest.mark.parametrize("make", [narrow, kinked, conic, branching])
def test_a_small_solve_on_tensors_moves_too_and_follows_what_its_functions_capture(make):
    def answers(device):
        weights, found = TARGETS[1].clone().to(device).requires_grad_(), []
        problem, n = make(weights)
        prepared = prepare(problem, x0 := weights.new_ones(n))
        for run in (partial(solve, problem), prepared, prepared):
            result = run(x0)
            assert result.success and has_moved(result) == (device != "cpu") and result.x.device == weights.device
            found += [result.x.detach(), *torch.autograd.grad(result.x.sum(), weights)]
            weights.detach().add_(0.125)
        return torch.cat(found).cpu()

    close(answers(DEVICE), answers("cpu"), 1e-5)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_gradients_reach_parameters_bounds_and_captured_tensors(codegen):
    def gradients(device):
        inputs = [each.to(device).requires_grad_() for each in (TARGETS.clone(), TARGETS[1] + 0.5, TARGETS[0] / 4)]
        targets, upper, weights = inputs
        problem = Problem(lambda x, p: (weights * (x - p).square()).sum(), None, BALL.inequality, upper=upper)
        result = solve(problem, torch.zeros_like(targets), params=targets, batched=True, codegen=codegen)
        assert has_moved(result) == (device != "cpu" and codegen == "auto")
        return torch.autograd.grad(result.x[:, 0].sum() + result.objective.sum(), inputs)

    for ours, theirs in zip(gradients(DEVICE), gradients("cpu"), strict=True):
        assert ours.device == DEVICE and theirs.any()
        close(ours.cpu(), theirs)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_prepared_solver_with_a_warm_start_and_a_changing_tensor(codegen):
    state, x0, result = {"centre": TARGETS[0].to(DEVICE)}, torch.zeros(2, dtype=torch.float64).to(DEVICE), None
    problem = Problem(lambda x: (x - state["centre"]).square().sum(), None, lambda x: x @ x - 1)
    prepared = prepare(problem, x0, codegen=codegen, x_scale=x0 + 1)
    for centre in ([3.0, 4.0], [4.0, 3.0], [0.0, -5.0], [5.0, 0.0]):
        state["centre"] = torch.tensor(centre, dtype=torch.float64).to(DEVICE)
        result = prepared(x0, warm_start=result)
        assert has_moved(result) == (codegen == "auto") and result.x.device == DEVICE
        close(result.x.cpu(), [each / 5 for each in centre])


def test_a_mistake_is_named_as_on_the_cpu():
    with pytest.raises(ValueError, match="Use one device"):
        solve(BALL, TARGETS[0].to(DEVICE), params=TARGETS[0])
    with pytest.raises(ValueError, match="Use one device"):
        solve(Problem(lambda x: x.sum(), lower=TARGETS[0]), TARGETS[0].to(DEVICE))
