"""The typical size of each variable, from the start, the bounds and the derivatives.

A start of ordinary or large size speaks for itself. One that is zero or tiny may be a guess, so there the size is the
variable's *reach*: the move that would change the functions by as much as their other terms amount to. No function's
factor, and no constant in the objective, has any effect on that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import on_rows
from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.checks import UNDEFINED
from torchcon.model.base import Point
from torchcon.model.units import REACH
from torchcon.model.user import UserModel

ORDINARY = 100.0
"""A size within this factor of 1 counts as 1, so that a well-scaled problem is solved as it is written."""
_MOST_PROBES = 12
_SETTLED = 10.0
"""The search ends when no size changes by more than this factor."""
_RETREAT = 1e-3
"""Where a probe is not finite, the sizes in doubt shrink by this factor."""
_LONG_TENSOR = 100
"""Without matrices, the entries of a longer tensor share one size, since scatter among them slows a gradient method."""
_RANGE_POWER = 0.4
"""Sizes stay between this power of the least normal number and its inverse, so that they can be squared."""


def variable_sizes(model: UserModel, x: Tensor, doubts_all: Tensor | None = None) -> Tensor:
    """Powers of two in the ``model``'s variables, from around x. The sizes that the user gave are kept.

    In the rows where ``doubts_all`` holds, any variable that hardly matters at its present size gets its reach.
    """
    given, magnitude = model.given_sizes(), x.abs()
    if model.is_network and given is None:  # Weights have no units.
        return x.new_ones(len(x), 1)
    box = torch.maximum(model.lower.abs(), model.upper.abs()) if model.is_bounded else x.new_full((), torch.inf)
    may_be_large = magnitude == 0 if doubts_all is None else (magnitude == 0) | doubts_all.unsqueeze(1)
    in_doubt = ((magnitude < 1 / ORDINARY) | may_be_large) & (model.lower < model.upper)
    sizes = torch.where(magnitude > 0, magnitude, box.clamp_max(1))
    if given is not None:
        in_doubt, sizes = in_doubt & given.isnan(), sizes.where(given.isnan(), given)
    ceiling = box.where(may_be_large, box.clamp_max(1))
    sizes = on_rows(in_doubt.any(1), _searched, sizes, model, x, sizes, in_doubt, ceiling)
    if model.structure == "matrix_free":
        parts = sizes.split(model.variables.sizes, 1)
        sizes = torch.cat([_pooled(part) if part.shape[1] > _LONG_TENSOR else part for part in parts], 1)
    is_unusual = (sizes > ORDINARY) | ((sizes < 1 / ORDINARY) & (sizes > 0))
    if given is not None:
        is_unusual, sizes = is_unusual | ~given.isnan(), sizes.where(given.isnan(), given)
    if not is_unusual.any():
        return x.new_ones(len(x), 1)
    least = torch.finfo(x.dtype).tiny ** _RANGE_POWER
    return sizes.where(is_unusual, 1.0).clamp(least, 1 / least).log2().round().exp2()


def _pooled(sizes: Tensor) -> Tensor:
    return sizes.median(1, keepdim=True).values.expand_as(sizes)


class _Slopes(NamedTuple):
    """The absolute derivatives of ``(f, c)`` as a list of entries. The objective's come first."""

    functions: Tensor
    variables: Tensor
    at_x: Tensor
    growth: Tensor
    """By how much each would change if all the variables moved by their sizes."""


def _searched(model: UserModel, x: Tensor, sizes: Tensor, in_doubt: Tensor, ceiling: Tensor) -> Tensor:
    """A probe is only as good as the sizes that it uses, so each is followed by another until those settle."""
    is_open, is_known, point, first = in_doubt.any(1, keepdim=True), x != 0, None, sizes
    direction, centre = seeded_random_vector(x), x
    if model.has_kinks:  # A kink at the start would pass for a sharp bend, so the slopes are taken just beside it.
        centre = model.nudged(x, torch.finfo(x.dtype).tiny ** _RANGE_POWER * direction)
    for _ in range(_MOST_PROBES):
        probing = model.with_sizes(sizes).replace(_last=None)
        if point is None or model.has_differences:
            point = (probing if model.has_differences else model).linearize(centre).replace(x=x)
        try:
            nearby = probing.linearize(model.nudged(x, REACH * sizes * direction))
        except UNDEFINED:
            nearby = point.replace(objective=point.objective * torch.nan)
        is_defined = (nearby.is_finite() | ~point.objective.isfinite()).unsqueeze(1)
        reach = _reach(point, _slopes(point, nearby), sizes, is_known, in_doubt)
        is_found = in_doubt & ~reach.isnan() & is_defined
        found = reach.where(is_found, sizes.clamp_min(1)).minimum(ceiling).maximum(x.abs())
        found = torch.where(is_defined, found, (_RETREAT * sizes).maximum(x.abs())).where(in_doubt & is_open, sizes)
        is_unusual = (torch.maximum(found, sizes) > ORDINARY) | (torch.minimum(found, sizes) < 1 / ORDINARY)
        is_moving = (sizes > _SETTLED * found) | (is_unusual & (found > _SETTLED * sizes))
        # A size that has just been found may tell that of another variable in the same function.
        is_spreading = (is_found & ~is_known & is_unusual).any(1, keepdim=True) & in_doubt & ~is_found
        sizes, is_known, is_open = found, is_known | is_found, is_open & (is_moving | is_spreading).any(1, keepdim=True)
        if not is_open.any():
            return sizes
    # Functions that look alike at every scale, as a root does, tell no size.
    return first.where(is_open & (sizes < first) & is_moving, sizes)


def _slopes(point: Point, nearby: Point) -> _Slopes:
    variables, here, there = torch.arange(point.x.shape[1], device=point.x.device), point.gradient, nearby.gradient
    functions, own, other = torch.zeros_like(variables), point.jacobian, nearby.jacobian
    if own is not None and other is not None:
        if isinstance(own, SparseMatrix) and isinstance(other, SparseMatrix):
            # A pattern that has grown in between has its new entries at the end.
            rows, columns, there_too = own.pattern.rows, own.pattern.columns, other.values[:, : own.values.shape[1]]
            here_too = own.values
        else:
            own, other = point.dense_jacobian, nearby.dense_jacobian
            rows, columns = ((own != 0) | (other != 0)).any(0).nonzero().unbind(1)
            here_too, there_too = own[:, rows, columns], other[:, rows, columns]
        functions, variables = torch.cat([functions, 1 + rows]), torch.cat([variables, columns])
        here, there = torch.cat([here, here_too], 1), torch.cat([there, there_too], 1)
    return _Slopes(functions, variables, non_finite_to_zero(here).abs(), non_finite_to_zero(there - here).abs() / REACH)


def _reach(point: Point, slopes: _Slopes, sizes: Tensor, is_known: Tensor, in_doubt: Tensor) -> Tensor:
    """The geometric mean over the functions that hold each variable, or NaN if none of them tells anything."""
    # Products of derivatives would leave the range of float32.
    (functions, variables), n, dtype = slopes[:2], sizes.shape[1], sizes.dtype
    at_x, growth, sizes = slopes.at_x.double(), slopes.growth.double(), sizes.double()
    levels = _levels(point, _Slopes(functions, variables, at_x, growth), sizes, is_known, in_doubt)[:, functions]
    reaches = torch.minimum(levels / at_x, (levels * sizes[:, variables] / growth).sqrt())
    # A heavy term elsewhere in the objective does not make a variable large. Only its own Newton step does.
    newton = (at_x[:, :n] * sizes / growth[:, :n]).nan_to_num(0.0, torch.inf)
    reaches[:, :n] = reaches[:, :n].minimum(newton.clamp_min(1))
    tells = (reaches > 0) & (torch.maximum(at_x, growth) > 0)
    total = torch.zeros_like(sizes).index_add_(1, variables, reaches.log().where(tells, 0.0))
    return (total / torch.zeros_like(sizes).index_add_(1, variables, tells.double())).exp().to(dtype)


def _levels(point: Point, slopes: _Slopes, sizes: Tensor, is_known: Tensor, in_doubt: Tensor) -> Tensor:
    """The size of each function's terms: the greatest effect of a variable at x, or what is left to gain.

    Where that is zero, the variables whose sizes have been found count too.
    """
    functions, variables, at_x, growth = slopes
    n, zero = sizes.shape[1], sizes.new_zeros(len(sizes), 1 + point.constraints.shape[1])
    steepest, own = torch.maximum(at_x, growth), sizes[:, variables]
    counts = zero.index_add(1, functions, (steepest > 0).to(zero))
    # A slope alone confirms no size, unless it is weighed against that of another variable in a constraint.
    is_weighed = ~in_doubt[:, variables] | ((counts[:, functions] > 1) & (functions > 0))
    effects = steepest.where(is_weighed, growth) * own
    levels, second_hand = (
        zero.scatter_reduce(1, functions.expand_as(effects), effects * counted[:, variables], "amax")
        for counted in (point.x != 0, is_known)
    )
    linear, quadratic = ((each[:, :n] * sizes).square().mean(1, keepdim=True) for each in (at_x, growth))
    left = torch.cat([linear / quadratic.sqrt(), point.constraints.abs() / counts[:, 1:]], 1)
    levels = torch.maximum(levels, non_finite_to_zero(left))
    return levels.where(levels > 0, second_hand)
