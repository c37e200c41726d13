"""Sums of squares: how they are recognised, and the curvature that they get."""

import pytest
import torch
from hypothesis import given
from torch.nn.functional import huber_loss, mse_loss

from tests.truth import close, randoms, seeds, vector
from torchcon import Problem, Status, solve
from torchcon.batch.sparse import dense
from torchcon.derivatives import code
from torchcon.model.build import build_model

T = torch.linspace(0, 2, 9, dtype=torch.float64)
W, START = 1 + T, vector(1.5, 0.4, 0.2)
PATHS = pytest.mark.parametrize("codegen", [True, False])


def residual(x):
    return x[0] * (-x[1] * T).exp() + x[2].sin() - (3 * T).cos()


SPELLINGS = {
    "square": (lambda r: r.square().sum(), 1),
    "power": (lambda r: (r**2).mean(), 1 / 9),
    "product": (lambda r: (r * r).sum() / 2, 1 / 2),
    "dot": (lambda r: r @ r, 1),
    "column": (lambda r: (r[:, None].T @ r[:, None])[0, 0], 1),
    "einsum": (lambda r: torch.einsum("i,i", r, r), 1),
    "norm": (lambda r: r.norm() ** 2, 1),
    "vector_norm": (lambda r: torch.linalg.vector_norm(r.view(3, 3), dim=1).square().sum(), 1),
    "mse": (lambda r: mse_loss(r + T, T), 1 / 9),
    "weights": (lambda r: W @ r.square(), W),
    "weighted product": (lambda r: (W * r * r).sum(), W),
    "weighted dot": (lambda r: r @ (r / W), 1 / W),
    "magnitude": (lambda r: (r.abs() ** 2).sum(), 1),
    "in place": (lambda r: r.square_().sum() + 3, 1),
    "loop": (lambda r: sum(each**2 for each in r), 1),
    "terms": (lambda r: r[:4].square().sum() + 2 * r[4:] @ r[4:], 1 + (torch.arange(9) >= 4)),
    "complex": (lambda r: (torch.complex(r, 2 * r).abs() ** 2).sum(), 5),
    "conjugate": (lambda r: ((z := torch.complex(r, 2 * r)) * z.conj()).real.sum(), 5),
    "vdot": (lambda r: torch.vdot(z := torch.complex(r, 2 * r), z).real, 5),
    "root": (lambda r: r.norm(), 1 / (2 * residual(START).norm())),
    "cauchy": (lambda r: r.square().log1p().sum(), 1 / (1 + residual(START) ** 2)),
    "huber": (lambda r: huber_loss(r, 0 * T, reduction="sum"), 0.5 / residual(START).abs().clamp_min(1)),
}


@PATHS
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gets_the_gauss_newton_matrix(name, codegen):
    outer, weights = SPELLINGS[name]
    model, x = build_model(Problem(lambda x: outer(residual(x))), START.repeat(2, 1), batched=True, codegen=codegen)
    jacobian = torch.func.jacfwd(residual)(START)
    assert model.residual_count > 0
    close(dense(model.path.gauss_newton(x, sparse=False))[1], 2 * (jacobian.T * weights) @ jacobian, 1e-10)


@PATHS
@pytest.mark.parametrize(
    "objective",
    [
        lambda x: -residual(x).square().sum(),
        lambda x: residual(x).square().sum() + x[0],
        lambda x: residual(x) @ residual(x).flip(0),
        lambda x: residual(x).abs().sum(),
        lambda x: (x - 1).square().sum(),
    ],
)
def test_other_objectives_keep_their_hessian(objective, codegen):
    assert build_model(Problem(objective), START, codegen=codegen)[0].residual_count == 0


@given(seeds)
def test_the_compiled_loop_takes_the_same_steps(seed):
    shift = randoms(seed)(9)
    problem = Problem(lambda x: (residual(x) + 0.3 * shift).square().sum(), None, lambda x: x @ x - 9, lower=-2)
    options = {"method": "interior_point", "hessian": "gauss_newton", "max_iterations": 6}
    first, second = (solve(problem, START, codegen=each, **options).history["x"] for each in (True, False))
    close(first[:5], second[:5], 1e-6)


@PATHS
@pytest.mark.parametrize("method", ["auto", "interior_point", "sqp"])
def test_a_large_residual_is_finished_by_newtons_steps(method, codegen):
    """Brown and Dennis's problem, on which Gauss-Newton alone takes hundreds of steps (Moré, Garbow and Hillstrom)."""
    t = torch.arange(1, 21, dtype=torch.float64) / 5
    problem = Problem(
        lambda x: ((x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2).square().sum()
    )
    options = {} if method == "auto" else {"hessian": "gauss_newton"}
    result = solve(problem, [25, 5, -5, -1], method=method, codegen=codegen, **options)
    assert result.success and result.iterations < 40 and "Gauss and Newton" in result.notes
    close(result.objective, 85822.2, 1e-6)


def low_rank(rows):
    """A matrix of rank two, of which a band is seen."""
    left, right = randoms(0)(rows, 2), randoms(1)(rows, 2)
    i = torch.arange(rows).repeat_interleave(6)
    j = (i + torch.arange(6).repeat(rows)) % rows
    seen = (left[i] * right[j]).sum(1)
    return Problem(lambda x: ((x[0][i] * x[1][j]).sum(1) - seen).square().sum()), torch.stack([left, right])


@PATHS
def test_a_large_fit_needs_no_hessian_and_yet_leaves_a_saddle(codegen, monkeypatch):
    monkeypatch.setattr(code, "_MANY_NODES", 1000)
    problem, truth = low_rank(110)
    result = solve(problem, truth + 0.05 * randoms(2)(*truth.shape), codegen=codegen)
    assert result.success and result.objective < 1e-14 and result.evaluations["hessians"] == 0
    # From equal columns, every step keeps them equal, up to the best fit of rank one.
    symmetric = solve(problem, truth[..., :1].repeat(1, 1, 2), codegen=codegen, max_iterations=150)
    assert not symmetric.success or (symmetric.x[..., 0] - symmetric.x[..., 1]).abs().max() > 0.1


@PATHS
def test_a_large_fit_has_exact_gradients(codegen, monkeypatch):
    """Each entry minimises (exp x - p)^2 + x^2, so that dx/dp = exp x / (2 exp 2x - p exp x + 1)."""
    monkeypatch.setattr(code, "_MANY_NODES", 1000)
    p = torch.linspace(0.5, 3, 500, dtype=torch.float64).requires_grad_()
    problem = Problem(lambda x, p: (x.exp() - p).square().sum() + x.square().sum())
    x = solve(problem, torch.zeros_like(p), params=p, codegen=codegen).x
    e = x.detach().exp()
    close(torch.autograd.grad(x.sum(), p)[0], e / (2 * e**2 - p.detach() * e + 1), 1e-7)


@PATHS
def test_an_overdetermined_system_is_solved_or_called_infeasible(codegen):
    root = vector(3, 1.5, 0.5)
    result = solve(Problem(equality=lambda x: residual(x) - residual(root), lower=0), START, codegen=codegen)
    assert result.success and result.method == "gauss_newton" and result.iterations < 25
    close(result.x, root)
    assert solve(Problem(equality=residual), START, codegen=codegen).status == Status.INFEASIBLE
