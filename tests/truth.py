"""Sources of truth that share no code with the solvers."""

from dataclasses import dataclass

import torch
from hypothesis import strategies

import torchcon

seeds = strategies.integers(0, 2**31)


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def close(actual, expected, tol=1e-6):
    actual = torch.as_tensor(actual, dtype=torch.float64)
    torch.testing.assert_close(actual, torch.as_tensor(expected, dtype=torch.float64), atol=tol, rtol=tol)


def randoms(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def kkt_error(problem, result, row=...):
    """The largest relative KKT residual of a result over a vector x, by plain autograd in float64."""
    x = result.x[row].detach().double().requires_grad_()
    eq, ineq, low, up = (
        getattr(result, f"{kind}_multipliers")[row].double() for kind in ("eq", "ineq", "lower", "upper")
    )
    nothing = x[:0]
    f = problem.objective(x).sum() if problem.objective else 0 * x.sum()
    h = problem.equality(x) if problem.equality else nothing
    g = problem.inequality(x) if problem.inequality else nothing
    below, above = (
        sign * (torch.as_tensor(-sign * torch.inf if bound is None else bound, dtype=torch.float64) - x.detach())
        for sign, bound in ((1, problem.lower), (-1, problem.upper))
    )
    scale = max(1.0, torch.autograd.grad(f, x, retain_graph=True)[0].abs().max().item())
    (gradient,) = torch.autograd.grad(f + (eq * h).sum() + (ineq * g).sum() + ((up - low) * x).sum(), x)
    assert all((each >= 0).all() for each in (ineq, low, up))
    violations = [h, g.clamp_min(0), below.clamp_min(0), above.clamp_min(0)]
    relative = [gradient, ineq * g, (low * below)[low > 0], (up * above)[up > 0]]
    return torch.cat([each.flatten() for each in violations + [each / scale for each in relative]]).abs().max().item()


@dataclass
class Planted:
    problem: torchcon.Problem
    x0: torch.Tensor
    x: torch.Tensor
    eq: torch.Tensor
    ineq: torch.Tensor


def planted(seed, n=5, equalities=1, inequalities=2, bounds=True, curved=True):
    """A problem built around a strict local minimum with known multipliers.

    Every second inequality is active there, and with ``bounds`` so is the first variable's lower bound.
    """
    random, m = randoms(seed), equalities + inequalities
    solution = random(n)
    basis = torch.linalg.qr(torch.cat([torch.eye(n, 1, dtype=torch.float64), random(n, n)], 1))[0]
    normals = basis.T[1 : m + 1] + 0.1 * random(m, n)
    bends = 0.05 * random(m, n).abs() * curved
    active = torch.tensor([True] * equalities + [i % 2 == 0 for i in range(inequalities)], dtype=torch.bool)
    multipliers = (0.5 + random(m).abs().clamp_max(1)) * active
    multipliers[:equalities] *= random(equalities).sign()
    root = 0.3 * random(n, n)
    hessian = root @ root.T + torch.eye(n, dtype=torch.float64)
    slope = -normals.T @ multipliers
    lower = upper = None
    if bounds:
        lower, upper = solution - 2, solution + 2
        lower[0] = solution[0]
        slope[0] += 1

    def objective(x):
        d = x - solution.to(x)
        return slope.to(x) @ d + d @ hessian.to(x) @ d / 2 + 0.1 * d.pow(4).sum()

    def constraints(x):
        d = x - solution.to(x)
        linear = normals.to(x) @ d - (~active).to(x)
        return linear + bends.to(x) @ d.square() if curved else linear

    problem = torchcon.Problem(
        objective,
        (lambda x: constraints(x)[:equalities]) if equalities else None,
        (lambda x: constraints(x)[equalities:]) if inequalities else None,
        lower,
        upper,
    )
    return Planted(problem, solution + 0.3 * random(n), solution, multipliers[:equalities], multipliers[equalities:])
