"""Which constraints and bounds hold a solution in place."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.model.base import Model, Point
from torchcon.rows import Rows
from torchcon.tensors import largest


@dataclass
class ActiveSet(Rows):
    constraints: Tensor
    free: Tensor
    x: Tensor
    """The point, with the variables that are not free placed exactly on their bounds."""


def strongly_active(model: Model, point: Point, multipliers: Tensor, tol: float, margin: float = 100.0) -> ActiveSet:
    """The equalities, and whatever pushes with a force that exceeds its distance from x by ``margin``.

    Force and distance are both measured along the constraint's gradient, so its scaling does not matter.
    """
    x, unit = point.x, model.gradient_unit(point).unsqueeze(1)
    sizes = torch.ones_like(multipliers) if point.matrix_free else largest(point.jacobian)
    force, distance = multipliers * sizes / unit, -point.constraints / (sizes * largest(x).clamp_min(1).unsqueeze(1))
    constraints = model.is_equality | (force > (margin * distance).clamp_min(tol))
    pressure = model.lagrangian_gradient(point, multipliers) / unit
    bound = torch.where(pressure > 0, model.lower, model.upper)
    held = (pressure.abs() > (margin * (x - bound).abs() / x.abs().clamp_min(1)).clamp_min(tol)) | (
        model.lower == model.upper
    )
    return ActiveSet(constraints, ~held, torch.where(held, bound, x))
