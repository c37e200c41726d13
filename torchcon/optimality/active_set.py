"""Which constraints and bounds hold a solution in place."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import infinity_norm
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import estimated_lengths

_ALIKE = 30
"""A multiplier's force and a distance within this factor of each other leave a constraint's activity open."""


@dataclass
class ActiveSet(Rows):
    constraints: Tensor
    free: Tensor
    x: Tensor
    """The point, with the variables that are not free placed exactly on their bounds."""


def strongly_active(model: Model, point: Point, multipliers: Tensor, tol: float, margin: float = 100.0) -> ActiveSet:
    """The equalities, the fixed variables, and whatever else has a force of ``margin`` times its distance."""
    force, distance, nearer = _forces_and_distances(model, point, multipliers)
    constraints, held = (force > (margin * distance).clamp_min(tol)).split([model.m, model.n], 1)
    held = held | (model.lower == model.upper)
    return ActiveSet(model.is_equality | constraints, ~held, torch.where(held, nearer, point.x))


def weakly_active(model: Model, point: Point, multipliers: Tensor, tol: float) -> ActiveSet:
    """The inequalities and bounds whose force and distance are both too small to tell whether they are active."""
    force, distance, _ = _forces_and_distances(model, point, multipliers)
    constraints, held = (torch.maximum(force, distance) <= 2 * tol).split([model.m, model.n], 1)
    # An interior method ends with both near the square root of its tolerance.
    alike = (
        (torch.maximum(force, distance) <= 2 * tol**0.5) & (force <= _ALIKE * distance) & (distance <= _ALIKE * force)
    )
    constraints, held = constraints | alike[:, : model.m], held | alike[:, model.m :]
    return ActiveSet(
        model.cones.filled(constraints & ~model.is_equality, False), ~held | (model.lower == model.upper), point.x
    )


def _forces_and_distances(model: Model, point: Point, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the constraints and then of each variable's nearer bound; and that bound.

    Both are relative, and measured along the constraint's gradient, so its scaling does not matter.
    """
    x, unit = point.x, model.gradient_unit(point).unsqueeze(1)
    sizes = estimated_lengths(model, x) if point.jacobian is None else infinity_norm(point.jacobian)
    gaps = (-point.constraints / (sizes * infinity_norm(x).clamp_min(1).unsqueeze(1))).nan_to_num(0.0, torch.inf)
    nearer, inwards = nearer_bounds(model, x)
    force = torch.cat([multipliers * sizes, inwards * model.lagrangian_gradient(point, multipliers)], 1) / unit
    return force, torch.cat([gaps, (x - nearer).abs() / x.abs().clamp_min(1)], 1), nearer


def nearer_bounds(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's nearer bound, and the sign of a step away from it."""
    at_lower = x - model.lower <= model.upper - x
    return torch.where(at_lower, model.lower, model.upper), torch.where(at_lower, 1.0, -1.0).to(x)
