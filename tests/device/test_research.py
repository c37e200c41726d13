"""Unrolled solves and higher derivatives, against closed forms."""

import pytest
import torch

from tests.device.chosen import DEVICE
from tests.truth import close
from torchcon import Problem, SafeguardedALM, StandardALM, solve


@pytest.mark.parametrize("method", [StandardALM, SafeguardedALM])
def test_an_unrolled_solve_is_differentiated_by_its_penalty(method):
    """Each iteration divides the violation by 1 + rho."""
    solver = method(rho0=torch.nn.Parameter(torch.tensor(3.0)), tau=0.9, max_iterations=3, unroll=True).to(DEVICE)
    line = Problem(lambda x: x.square().sum(), equality=lambda x: x.sum() - 1)
    violation = 1 - solver(line, torch.zeros(2, dtype=torch.float64).to(DEVICE)).last_x.sum()
    (slope,) = torch.autograd.grad(violation, solver.rho0)
    close(slope.cpu(), -3 / 4**4, 1e-5)


@pytest.mark.parametrize("codegen", ["auto", False])
def test_a_second_derivative_of_a_solution(codegen):
    """The solution is log p."""
    p = torch.tensor(2.0, dtype=torch.float64).to(DEVICE).requires_grad_()
    problem = Problem(lambda x, p: (x.exp() - p * x).sum())
    x = solve(problem, torch.zeros(1, dtype=torch.float64).to(DEVICE), params=p, codegen=codegen).x
    (first,) = torch.autograd.grad(x.sum(), p, create_graph=True)
    close(torch.autograd.grad(first, p)[0].cpu(), -1 / 4, 1e-6)
