"""Tells multipliers that are exploding from those that are merely large.

Where a constraint qualification fails, points near x can satisfy the KKT conditions to any tolerance, with multipliers
that grow as the residual shrinks, although x has none. Let delta be the move that would close the largest product
``y_i c_i``, at the rate r at which the objective changes. The test is how much that move changes ``J'y``, relative to
r. This is Kantorovich's constant for Newton's method. It tends to zero near a regular solution, and stays near 1/2
where no multipliers exist, whatever the units of x and of the functions.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import ROUNDING, epsilon, infinity_norm, seeded_random_vector
from torchcon.model.base import Model
from torchcon.model.points import Point

CLEARLY_DEGENERATE = 0.03
"""A constant above this is no regular solution's, however loose the tolerance."""
LEAST_RATE_POWER = 0.25
"""r is the size of the objective's gradient, but at least this power of the tolerance, in the objective's unit."""
_CURVATURE_MARGIN = 10
"""The constant is computed only where a guess, from the gradients' sizes, is within this factor of its limit."""


@dataclass
class Estimate(Rows):
    """What can be said without another evaluation."""

    delta: Tensor
    weight: Tensor
    """The largest multiplier, times the size of its constraint's gradient at the start, relative to r."""

    @staticmethod
    def of(model: Model, x: Tensor, c: Tensor, y: Tensor, complementarity: Tensor, rate: Tensor) -> "Estimate":
        weight = infinity_norm(y * model.constraint_size) / rate
        delta = torch.maximum(infinity_norm(model.complementarity(y, c)), complementarity) / rate + epsilon(
            x
        ) * weight * infinity_norm(x)
        return Estimate(delta, weight)

    @property
    def constant(self) -> Tensor:
        """It takes each constraint's curvature to be the size of its gradient at the start."""
        return self.delta * self.weight

    def may_exceed(self, limit: float) -> Tensor:
        return _CURVATURE_MARGIN * self.constant > limit


def rate_of_change(model: Model, slope: Tensor, tol: float) -> Tensor:
    """r, from the size of the objective's gradient."""
    return torch.maximum(slope, tol**LEAST_RATE_POWER * model.objective_unit)


def limit_for(tol: float) -> float:
    """Near a regular solution the constant is about ``tol``, so this lies half way to 1/2 on a logarithmic scale."""
    return min(tol**0.5, CLEARLY_DEGENERATE)


def rests_on_exploding_multipliers(
    rows: Tensor, model: Model, point: Point, y: Tensor, complementarity: Tensor, rate: Tensor, tol: float
) -> Tensor:
    """The test, in the masked ``rows``, whose points have passed the rest of the KKT check."""
    estimate = Estimate.of(model, point.x, point.constraints, y, complementarity, rate)
    suspect = rows & estimate.may_exceed(limit_for(tol))
    return on_rows(suspect, exceeds, suspect, model, point, y, complementarity, rate, limit_for(tol))


def exceeds(
    model: Model, point: Point, y: Tensor, complementarity: Tensor, rate: Tensor, limit: Tensor | float
) -> Tensor:
    """Whether the constant exceeds the ``limit``. This costs one evaluation of the derivatives."""
    x, limit = point.x, limit + torch.zeros_like(rate)
    rounding = infinity_norm(y * point.rounding()) / ROUNDING
    product = torch.maximum(infinity_norm(model.complementarity(y, point.constraints)), complementarity)
    # The part that comes from rounding cannot be iterated away, so it counts only if it is clearly too large.
    discount = limit / CLEARLY_DEGENERATE
    product = torch.maximum(product - ROUNDING * rounding, discount * rounding)
    # A longer step than delta is still short, and keeps the change clear of rounding.
    delta = product / rate
    length = torch.maximum(delta, ROUNDING * epsilon(x) * infinity_norm(x))
    step = length.unsqueeze(1) * seeded_random_vector(x)
    before = model.pullback(point, y)
    moved = model.linearize(model.nudged(x, step))
    return infinity_norm(model.pullback(moved, y) - before) * delta > limit * rate * length
