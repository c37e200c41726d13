import torch

from tests.truth import close, vector
from torchcon import Problem
from torchcon.model.build import build_model
from torchcon.optimality.kkt_check import check_kkt


def verdict(problem, x, multipliers, tol=1e-8):
    model, x = build_model(problem, x)
    return check_kkt(model, model.linearize(x), vector(multipliers), tol)


def test_residuals_worked_by_hand():
    problem = Problem(lambda x: x @ x, lambda x: x[0] - 3, lambda x: x[1] - 5)
    found = verdict(problem, vector(1, 2), [1, 0.5])
    close([found.feasibility, found.stationarity, found.complementarity], [2, 4.5, 1.5])
    assert not found.converged


def test_a_multiplier_of_the_wrong_sign_does_not_pass():
    assert not verdict(Problem(lambda x: x.sum(), None, lambda x: x), vector(0), [-1]).converged
    assert not verdict(Problem(lambda x: x.sum(), upper=0), vector(0), []).converged
    assert verdict(Problem(lambda x: x.sum(), lower=0), vector(0), []).converged


def test_rounding_is_forgiven_at_any_size():
    def passes(size, residual):
        return bool(verdict(Problem(None, lambda x: x - size + residual), vector(size), [0]).converged)

    assert passes(1e9, 5e-7)
    assert not passes(1.0, 5e-7)
    assert passes(1e15, 0.5)
    assert not passes(1e15, 1e8)


def test_a_non_finite_value_never_passes():
    assert not verdict(Problem(lambda x: 0 * x.sum() + torch.inf), vector(1), []).converged
