"""The units in which the KKT check measures each function, so that a tiny one does not pass everywhere."""

from typing import TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import on_rows
from torchcon.batch.tensors import infinity_norm, non_finite_to_zero, random_step, seeded_random_vector, times
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.base import Model
from torchcon.model.points import Point

SMALL = 0.1
"""A function whose gradient stays below this, at the start and near it, has that size as its unit. Others have 1."""
REACH = 0.05
"""The relative distance at which a small gradient is looked at again, since the start may be a stationary point."""
LEAST_UNIT_POWER = 0.5
"""A size below this power of the smallest normal number counts as zero, so that a unit can be inverted and squared."""
_SPARE_DIRECTIONS = 10
"""With so many directions beyond log2(m), only one problem in a thousand has a difference that all of them miss."""

M = TypeVar("M", bound=Model)


def with_units(model: M, point: Point) -> M:
    """The model with the units that its functions have around ``point``."""
    sizes = _sizes(model, point)
    least = torch.finfo(sizes.dtype).tiny ** LEAST_UNIT_POWER
    # A copy looks nearby, so that the model itself still remembers this point.
    sizes = on_rows((sizes < SMALL).any(1) & point.is_finite(), _sizes_nearby, sizes, model.replace(), point, sizes)
    units = sizes.where((sizes < SMALL) & (sizes > least), 1.0)
    unit = units[:, 0] if model.greatest_unit is None else units[:, 0].minimum(model.greatest_unit.clamp_min(least))
    found = {"objective_unit": unit, "constraint_unit": units[:, 1:], "constraint_size": sizes[:, 1:]}
    return model.replace(**found, is_measured=True)


def _sizes(model: Model, point: Point) -> Tensor:
    """The objective's gradient in the norm of stationarity, and each constraint's in the 1-norm.

    A violation over that norm is the least distance to move, so a mean over many variables is no small function.
    """
    rows = _slopes(model, point) if point.jacobian is None else times(point.jacobian.abs(), torch.ones_like(point.x))
    return non_finite_to_zero(torch.cat([infinity_norm(point.gradient).unsqueeze(1), model.cones.pooled(rows)], 1))


def _sizes_nearby(model: Model, point: Point, sizes: Tensor) -> Tensor:
    """What the gradients would grow to within a unit of distance."""
    nearby = linearized_nearby(model, point.x)
    return sizes if nearby is None else torch.maximum(sizes, (_sizes(model, nearby) - sizes).abs() / REACH)


def linearized_nearby(model: Model, x: Tensor) -> Point | None:
    """None if the functions are not defined there."""
    try:
        return model.linearize(model.nudged(x, random_step(x, REACH)))
    except UNDEFINED:
        return None


def constraints_where_defined(model: Model, x: Tensor) -> Tensor:
    """NaN if the functions raise an error at x. It is for probes, which may lie where no iterate would."""
    try:
        return model.constraints(x)
    except UNDEFINED:
        return x.new_full((len(x), model.m), torch.nan)


def _slopes(model: Model, point: Point) -> Tensor:
    """Without a Jacobian: lower bounds on those 1-norms, from the changes along a few directions.

    A difference of two variables is level along half of all vectors of signs. It then changes more along a direction
    in general position than it did along those, and gets further tries.
    """
    x, slopes = point.x, torch.zeros_like(point.constraints)
    if model.m == 0:
        return slopes

    def along(direction: Tensor) -> Tensor:
        change = constraints_where_defined(model, model.project(x.add(direction, alpha=REACH))) - point.constraints
        return non_finite_to_zero(change).abs() / REACH

    for direction in (torch.ones_like(x), x.sign(), seeded_random_vector(x).sign()):
        slopes = slopes.maximum(along(direction))
    if not (slopes < SMALL).any():
        return slopes
    has_cancelled = along(seeded_random_vector(x)) > slopes
    for seed in range(1, model.m.bit_length() + _SPARE_DIRECTIONS):
        if not (is_open := has_cancelled & (slopes < SMALL)).any():
            break
        slopes = slopes.maximum(is_open * along(seeded_random_vector(x, seed).sign()))
    return slopes
