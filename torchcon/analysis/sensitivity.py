"""Gradients through a solution, by implicit differentiation of the KKT conditions.

At the solution, the Lagrangian, its gradient, the constraints and the active bounds are evaluated once
more, with their graph to whatever they depend on. The backward pass turns the solution's cotangents
into theirs by one linear solve, and autograd does the rest. The iterations are never differentiated.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.active_set import strongly_active, weakly_active
from torchcon.analysis.adjoint import Linearised
from torchcon.analysis.judge import Verdict
from torchcon.layout import leaves, map_leaves
from torchcon.model.autograd import backward, graph_nodes
from torchcon.model.torch_model import TorchModel
from torchcon.rows import indices
from torchcon.tensors import cleaned, dot, epsilon, largest, scattered


class GradientWarning(UserWarning):
    """A gradient through a solution does not exist, or is only one-sided."""


def needs_gradient(model: TorchModel, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]) -> bool:
    """Whether the parameters, the bounds, or anything that the functions capture requires a gradient."""
    if any(leaf is not None and leaf.requires_grad for _, leaf in leaves([params, bounds])):
        return True
    first = None if params is None else map_leaves(lambda leaf: leaf[:1], params)
    with torch.enable_grad():
        return model.autograd.values(x[:1], first).requires_grad


@dataclass
class _Solutions:
    """What the backward pass knows about the rows that converged."""

    rows: Tensor
    system: Linearised | None
    held: Tensor
    at_a_kink: Tensor
    x: Tensor
    """The leaf at which the residuals were evaluated."""


def attach(
    model: TorchModel, best: Verdict, solved: Tensor, params: Any, bounds: tuple[Tensor, Tensor], tol: float
) -> Verdict:
    """``best``, with x, the objective and the multipliers joined to the graph of ``params`` and ``bounds``."""
    rows = indices(solved)
    solutions: _Solutions | None = None
    residuals = [best.x.new_zeros(0).requires_grad_()] * 4
    if len(rows):
        # Failed rows are left out altogether, so that their NaNs cannot reach a tensor that all rows share.
        model, own = model.take(rows), best.take(rows)
        point, y, z = model.linearize(own.x), own.multipliers, own.bound_multipliers
        active = strongly_active(model, point, y, tol, margin=1)
        weak = weakly_active(model, point, y, tol)
        widened = active.replace(constraints=active.constraints | weak.constraints, free=active.free & weak.free)
        system = Linearised(model, point, y, widened) if model.has_hessian else None
        solutions = _Solutions(
            rows, system, ~widened.free, weak.constraints.any(1) | ~weak.free.all(1), own.x.detach().requires_grad_()
        )
        with torch.enable_grad():
            x = solutions.x
            values = model.autograd.values(x, None if params is None else map_leaves(lambda leaf: leaf[rows], params))
            lagrangian = values[:, 0] + dot(y, values[:, 1:])
            gradient = backward(lagrangian.sum(), x, graph=True) if model.has_hessian else torch.zeros_like(own.x)
            at_lower = torch.where(model.lower == model.upper, z <= 0, own.x - model.lower <= model.upper - own.x)
            limits = torch.where(at_lower, bounds[0][rows], bounds[1][rows]).where(~widened.free, own.x)
            residuals = [lagrangian + dot(z, own.x - limits), gradient, values[:, 1:], limits]
    with torch.enable_grad():
        objective, x, y, z = _Implicit.apply(best, solved, solutions, *residuals)
    return best.replace(objective=objective, x=x, multipliers=y, bound_multipliers=z)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, best: Verdict, solved: Tensor, solutions: _Solutions | None, *residuals: Tensor
    ) -> tuple[Tensor, ...]:
        context.solved, context.solutions, context.residuals = solved, solutions, residuals
        return tuple(each.clone() for each in (best.objective, best.x, best.multipliers, best.bound_multipliers))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        solutions, asked = context.solutions, torch.cat([each.reshape(len(each), -1) for each in cotangents], 1) != 0
        _warn(indices(asked.any(1) & ~context.solved), "did not converge, so their gradient is set to zero")
        if solutions is None:
            return (None,) * 7
        objective, x, y, z = (each[solutions.rows] for each in cotangents)
        # By the envelope theorem, the objective's derivative is the Lagrangian's.
        if not asked[solutions.rows, 1:].any():
            return None, None, None, objective, None, None, None
        if solutions.system is None:
            raise RuntimeError(
                "The gradient of x or of a multiplier needs second derivatives, which this problem lacks."
            )
        return None, None, None, objective, *_pull_back(solutions, x, y, z, context.residuals)


def _pull_back(
    solutions: _Solutions, x: Tensor, y: Tensor, z: Tensor, residuals: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """The cotangents of the Lagrangian's gradient, the constraints and the active bounds."""
    system, rows, asked = solutions.system, solutions.rows, (torch.cat([x, y, z], 1) != 0).any(1)
    assert system is not None
    solve, singular = system.solver()
    # A bound's multiplier is minus the Lagrangian's gradient, so it depends on x and y in turn.
    z = z * solutions.held
    through_x, through_y = system.apply(z, torch.zeros_like(y))
    a, b = x - through_x, (y - through_y) * system.used
    u, v = solve(a, b)
    top, bottom = system.apply(u, v)
    miss = torch.maximum(largest((a - top) * system.free), largest((b - bottom) * system.used / system.lengths))
    size = largest(a) + largest(b / system.lengths)
    sound = (
        ~singular
        & (miss <= epsilon(a) ** 0.3 * size + epsilon(a) ** 0.7 * largest(u))
        & (largest(u) <= size / epsilon(a))
    )
    _warn(rows[asked & ~sound], "have no unique solution or multipliers, so their gradient is set to zero")

    dependent, pulled_apart = _dependence(system, solve, residuals[2], residuals[3], solutions.x)
    kinked = asked & sound & torch.where(dependent, pulled_apart, solutions.at_a_kink)
    _warn(rows[kinked], "lie where the active set changes, so their gradient holds on one side at most")
    return tuple(cleaned(each) * sound.unsqueeze(1) for each in (-u - z, -v, (a - top) * solutions.held))


def _dependence(
    system: Linearised, solve: Any, constraints: Tensor, limits: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows whose active constraints are dependent, and whether the inputs can move those apart.

    Mere duplicates move together, and leave the derivative of x intact.
    """
    never = torch.zeros_like(x[:, 0], dtype=torch.bool)
    if not system.is_factorised or not system.used.any():
        return never, never
    # The solution for an arbitrary right side is dominated by any combination w with J'w = 0.
    w = solve(torch.zeros_like(x), scattered(system.lengths) * system.lengths)[1]
    w = cleaned(w / largest(w * system.lengths).unsqueeze(1))
    force = system.apply(torch.zeros_like(x), w)[0]
    dependent = (largest(force * system.free) <= epsilon(x) ** 0.4) & system.used.any(1)
    if not dependent.any():
        return never, never
    with torch.enable_grad():
        terms = torch.cat([w * constraints, force * ~system.free * limits], 1)[dependent]
        whole, apart = (_leaf_gradient((terms * weights).sum(), x) for weights in (1, 1 + scattered(terms) / 2))
    return dependent, dependent & (whole > epsilon(x) ** 0.25 * apart)


def _leaf_gradient(scalar: Tensor, x: Tensor) -> float:
    """The size of a scalar's gradient in all the leaves of its graph but x."""
    found = [node.variable for node in graph_nodes(scalar) if getattr(node, "variable", x) is not x]
    gradients = torch.autograd.grad(scalar, found, retain_graph=True, materialize_grads=True) if found else []
    return sum(float(gradient.abs().sum()) for gradient in gradients)


def _warn(rows: Tensor, what: str) -> None:
    if len(rows):
        shown = ", ".join(map(str, rows[:10].tolist())) + ", ..." * (len(rows) > 10)
        warnings.warn(f"torchcon: the rows [{shown}] {what}.", GradientWarning, stacklevel=2)
