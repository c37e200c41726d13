import numpy as np
import pytest
import torch

from tests.truth import close
from torchcon import solve
from torchcon.problems.cutest import load

s2mpj = pytest.importorskip("optiprofiler.problem_libs.s2mpj")


@pytest.mark.parametrize("name", ["HS71", "HS104", "HS118", "ALLINITC", "STNQP1", "ROSEPETAL"])
def test_our_evaluator_agrees_with_optiprofilers(name):
    (problem, x0), peer = load(name, traced=False), s2mpj.s2mpj_load(name)
    functions, x = problem.functions, x0.numpy() + 0.1
    values, jacobian = functions.jacobian(x)
    close(values[0], peer.fun(x), 1e-12)
    close(jacobian[0], peer.grad(x), 1e-12)
    constraints = np.concatenate([peer.aeq @ x - peer.beq, peer.ceq(x), peer.aub @ x - peer.bub, peer.cub(x)])
    close(np.sort(values[1:]), np.sort(constraints), 1e-10)
    close(jacobian[1:].sum(0), np.vstack([peer.aeq, peer.jceq(x), peer.aub, peer.jcub(x)]).sum(0), 1e-10)
    close(functions.hessian(x, np.ones(1 + functions.m)), sum([*peer.hceq(x), *peer.hcub(x)], peer.hess(x)), 1e-10)


@pytest.mark.parametrize(("name", "best"), [("HS71", 17.01401729), ("HS106", 7049.248019), ("STNQP1", -91)])
def test_auto_finds_the_best_known_value(name, best):
    close(solve(*load(name)).objective, best, 1e-7)


def test_huge_multipliers_do_not_excuse_a_gradient():
    """The minimum of HS13, at (1, 0), has no multipliers."""
    result = solve(*load("HS13"))
    assert not result.success and "no Lagrange multipliers" in result.message
    close(result.x, [1, 0], 1e-3)  # The constraint is cubic there.


@pytest.mark.parametrize("name", ["HS71", "HS104", "HS105", "HS118", "ALSOTAME", "STNQP1", "ROSENBR", "HUBFIT"])
def test_a_traced_problem_agrees_with_optiprofilers(name):
    (problem, x0), peer = load(name), s2mpj.s2mpj_load(name)
    if name == "HUBFIT":  # It branches on its variables.
        close(problem.functions.values(x0.numpy())[0], peer.fun(x0.numpy()), 1e-12)
        return
    x = (x0 + 0.1).numpy()
    close(problem.objective(x0 + 0.1), peer.fun(x), 1e-12)
    close(torch.func.grad(problem.objective)(x0 + 0.1), peer.grad(x), 1e-10)
    ours = [each(x0 + 0.1) for each in (problem.equality, problem.inequality) if each]
    theirs = [peer.aeq @ x - peer.beq, peer.ceq(x), peer.aub @ x - peer.bub, peer.cub(x)]
    close(np.sort(np.concatenate([[0], *ours])), np.sort(np.concatenate([[0], *theirs])), 1e-10)
    assert problem.objective(x0.float()).dtype == torch.float32
