"""Least-squares multiplier estimates."""

from torch import Tensor

from torchcon.linalg.dense import fit_columns
from torchcon.model.base import Model, Point


def multiplier_correction(model: Model, point: Point, multipliers: Tensor, active: Tensor) -> Tensor:
    """The change to the ``active`` multipliers that best cancels the Lagrangian's gradient.

    Variables that a bound holds are left out, since the bound's own multiplier cancels their part.
    """
    residual = model.lagrangian_gradient(point, multipliers)
    free = ~model.blocked(point.x, -residual)
    columns = point.jacobian.mT * free.unsqueeze(2) * active.unsqueeze(1)
    return fit_columns(columns, -residual * free) * active
