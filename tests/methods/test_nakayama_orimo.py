import pytest
import torch

from tests.truth import close, randoms, vector
from torchcon import Problem, Status, solve
from torchcon.methods.nakayama_orimo.lagrangian import SmoothLagrangian
from torchcon.model.build import build_model
from torchcon.problems import get

FAMILY = ["multiplier", "qn_multiplier", "primal_dual_qn"]
SIMPLE = Problem(lambda x: x @ x, lambda x: x - 1)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-7, "inner_tol": 1e-6}])
@pytest.mark.parametrize(("name", "c"), [("rosen_suzuki", 1.0), ("powell", 0.5)])
def test_primal_dual_needs_the_fewest_inner_iterations(name, c, options):
    example = get(name)
    classical, dual, primal_dual = results = [
        solve(example.problem, example.x0, method=m, c=c, **options) for m in FAMILY
    ]
    for result in results:
        assert result.success
        close(result.x, example.solution)
        close(torch.cat([result.eq_multipliers, result.ineq_multipliers]), example.multipliers, 1e-5)
    assert primal_dual.inner_iterations < min(classical.inner_iterations, dual.inner_iterations)


def test_lagrangian_21_and_its_derivatives_match_the_printed_formula():
    random, c = randoms(0), 0.7
    g, v = random(1, 8).requires_grad_(), random(1, 8).abs().requires_grad_()
    printed = torch.where(g >= 0, v * g + c * g**2, v**2 * g / (v - c * g))
    by_g, by_v = torch.autograd.grad(printed.sum(), (g, v), create_graph=True)
    model, _ = build_model(Problem(inequality=lambda x: x), g[0])
    ours = SmoothLagrangian(model, v, vector(c))
    close(ours.terms(g), printed, 1e-12)
    close(ours.multipliers(g), by_g, 1e-12)
    close(ours.dual_gradient(g), by_v, 1e-12)
    close(ours.curvatures(g), torch.autograd.grad(by_g.sum(), g, retain_graph=True)[0], 1e-12)
    close(torch.cat(ours.dual_derivatives(g)), torch.cat(torch.autograd.grad(by_v.sum(), (g, v))), 1e-12)


def test_steps_worked_on_paper():
    # For min x^2 with x = 1, the minimiser of (21) is (2c - u) / (2 + 2c), and the solution has u = -2.
    classical, dual, primal_dual = (solve(SIMPLE, [0.0], method=m, c=1.0).history for m in FAMILY)
    close(classical["penalty"][:3], [1, 2, 4])
    close(classical["x"][:2, 0], [1 / 2, 5 / 6])
    close(dual["x"][:, 0], [1 / 2, 5 / 8, 1])  # u = 0, then u + h = -1/2, then the secant step
    close(dual["dual_value"], [1 / 2, 23 / 32, 1])
    close(primal_dual["step_size"], [0, 4])  # With the exact H1 = 1/4, (18) finds the solution at once.
    assert primal_dual["h1_updates"].tolist() == [1, 1]


@pytest.mark.parametrize("name", ["rosen_suzuki", "powell"])
def test_the_simultaneous_scheme_takes_one_step_an_iteration(name):
    example = get(name)
    result = solve(example.problem, example.x0, method="primal_dual_qn", simultaneous=True, tol=1e-6)
    assert result.success and result.inner_iterations <= result.iterations
    close(result.x, example.solution, 1e-4)


@pytest.mark.parametrize("method", ["qn_multiplier", "primal_dual_qn", "hestenes", "multiplier_newton"])
def test_an_unbounded_subproblem_raises_c_unless_it_is_fixed(method):
    problem = Problem(lambda x: x[0] ** 2 - 30 * x[1] ** 2, lambda x: x[1] - 1)
    free = solve(problem, [1.0, 0.5], method=method)
    assert free.success and free.history["penalty"][-1] > 30
    fixed = solve(problem, [1.0, 0.5], method=method, c=1.0)
    assert fixed.status is Status.STALLED and "raise c" in fixed.message
