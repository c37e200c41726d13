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

from torchcon.analysis.active_set import ActiveSet, strongly_active, weakly_active
from torchcon.analysis.adjoint import Linearised
from torchcon.analysis.judge import Verdict
from torchcon.batch.layout import leaves, map_leaves
from torchcon.batch.rows import indices
from torchcon.batch.tensors import dot, epsilon, infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.model.torch_model import TorchModel


class GradientWarning(UserWarning):
    """A gradient through a solution does not exist, or is only one-sided."""


def needs_gradient(model: TorchModel, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]) -> bool:
    """Whether the parameters, the bounds, or anything that the functions capture at x requires a gradient."""
    if any(leaf is not None and leaf.requires_grad for _, leaf in leaves([params, bounds])):
        return True
    if model.analysis.captures_gradient or model.analysis.tape.obstacle is None:
        return model.analysis.captures_gradient
    # Code that branches in Python may use a captured tensor at some points only.
    with torch.enable_grad():
        return model.analysis.autograd.values(x, params).requires_grad


@dataclass
class _Solutions:
    """What the backward pass knows about the rows that converged."""

    rows: Tensor
    system: Linearised | None
    weak: ActiveSet
    """What touches the solution with hardly a push."""
    inputs: list[Tensor]
    """Private copies of the parameters and bounds that require a gradient."""


def attach(
    model: TorchModel, best: Verdict, solved: Tensor, params: Any, bounds: tuple[Tensor, Tensor], tol: float
) -> Verdict:
    """``best``, with x, the objective and the multipliers joined to the graph of ``params`` and ``bounds``."""
    model.analysis.check_parameters(params, model.is_compiled)
    rows = indices(solved)
    solutions: _Solutions | None = None
    residuals = [best.x.new_zeros(0).requires_grad_()] * 4
    if len(rows):
        # Failed rows are left out altogether, so that their NaNs cannot reach a tensor that all rows share.
        model, own = model.take(rows), best.take(rows)
        point, y, z = model.linearize(own.x), own.multipliers, own.bound_multipliers
        active = strongly_active(model, point, y, tol, margin=1)
        weak = weakly_active(model, point, y, tol)
        inputs = [leaf for _, leaf in leaves([params, bounds]) if leaf is not None and leaf.requires_grad]
        solutions = _Solutions(rows, Linearised(model, point, y, active) if model.has_hessian else None, weak, inputs)
        with torch.enable_grad():
            own_params = None if params is None else map_leaves(lambda leaf: leaf[rows], params)
            values, gradient = model.path.joined(own.x, own_params, torch.nn.functional.pad(y, (1, 0), value=1.0))
            lagrangian = values[:, 0] + dot(y, values[:, 1:])
            at_lower = torch.where(model.lower == model.upper, z <= 0, own.x - model.lower <= model.upper - own.x)
            limits = torch.where(at_lower, bounds[0][rows], bounds[1][rows]).where(~(active.free & weak.free), own.x)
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
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "torchcon has no second derivatives through a solve, so create_graph=True cannot be used."
            )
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
    z = z * ~system.free
    through_x, through_y = system.apply(z, torch.zeros_like(y))
    a, b = x - through_x, (y - through_y) * system.used
    u, v = solve(a, b)
    top, bottom = system.apply(u, v)
    miss = torch.maximum(
        infinity_norm((a - top) * system.free), infinity_norm((b - bottom) * system.used / system.lengths)
    )
    size = infinity_norm(a) + infinity_norm(b / system.lengths)
    sound = (
        ~singular
        & (miss <= epsilon(a) ** 0.3 * size + epsilon(a) ** 0.7 * infinity_norm(u))
        & (infinity_norm(u) <= size / epsilon(a))
    )
    _warn(rows[asked & ~sound], "have no unique solution or multipliers, so their gradient is set to zero")

    kinked = asked & sound & _at_a_kink(solutions, system, solve, residuals[2], residuals[3])
    _warn(rows[kinked], "lie where the active set changes, so their gradient holds on one side at most")
    return tuple(non_finite_to_zero(each) * sound.unsqueeze(1) for each in (-u - z, -v, (a - top) * ~system.free))


def _at_a_kink(solutions: _Solutions, system: Linearised, solve: Any, constraints: Tensor, limits: Tensor) -> Tensor:
    """The rows in which an arbitrarily small change of the inputs can change the active set.

    That is so if a constraint touches without pushing, or if the inputs can move dependent constraints
    apart. Mere duplicates do neither: they add no direction, and they move together.
    """
    weak, zero, eps = solutions.weak, torch.zeros_like(limits), epsilon(limits)
    kinked, w = torch.zeros_like(zero[:, 0], dtype=torch.bool), torch.zeros_like(constraints)
    if system.is_factorised and system.used.any():
        # The solution for an arbitrary right side is dominated by any combination w with J'w = 0.
        w = solve(zero, seeded_random_vector(system.lengths) * system.lengths)[1]
        w = non_finite_to_zero(w / infinity_norm(w * system.lengths).unsqueeze(1))
        w = w * (infinity_norm(system.apply(zero, w)[0] * system.free) <= eps**0.4).unsqueeze(1)
    if weak.constraints.any() or not weak.free.all():
        mix = seeded_random_vector(system.lengths) * weak.constraints / system.lengths
        push = system.apply(zero, mix)[0] + seeded_random_vector(zero) * ~weak.free
        resisted = solve(push, torch.zeros_like(w))[1]
        kinked = infinity_norm((push - system.apply(zero, resisted)[0]) * system.free) > eps**0.3
        kinked |= (weak.constraints & system.used).any(1) | (~weak.free & ~system.free).any(1)
        w = w + (mix - resisted) * ~kinked.unsqueeze(1)
    if not solutions.inputs or not w.any():
        return kinked
    force = system.apply(zero, w)[0] * ~(system.free & weak.free)
    with torch.enable_grad():
        terms = torch.cat([w * constraints, force * limits], 1)
        if not terms.requires_grad:
            return kinked
        # The inputs are private, so nothing of the user's graph is run again.
        whole, apart = (
            torch.autograd.grad((terms * weights).sum(), solutions.inputs, retain_graph=True, materialize_grads=True)
            for weights in (1, 1 + seeded_random_vector(terms) / 2)
        )
    net, gross = (sum(each[solutions.rows].reshape(len(w), -1).abs().sum(1) for each in own) for own in (whole, apart))
    return kinked | (net > eps**0.25 * gross + eps**0.5)


def _warn(rows: Tensor, what: str) -> None:
    if len(rows):
        shown = ", ".join(map(str, rows[:10].tolist())) + ", ..." * (len(rows) > 10)
        warnings.warn(f"torchcon: the rows [{shown}] {what}.", GradientWarning, stacklevel=2)
