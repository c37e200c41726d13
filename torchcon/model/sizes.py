"""The typical size of each variable, from the start, the bounds and the derivatives.

A start of ordinary or large size speaks for itself. One that is zero or tiny may be a guess, so there the size is the
variable's *reach*: the move that would change the functions by as much as their other terms amount to. No function's
factor, and no constant in the objective, has any effect on that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import ROUNDING, epsilon, non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.checks import UNDEFINED
from torchcon.model.base import Point
from torchcon.model.units import REACH
from torchcon.model.user import UserModel

ORDINARY = 100.0
"""A size within this factor of 1 counts as 1, so that a well-scaled problem is solved as it is written."""
_BADLY_SCALED_SHARE = 0.25
"""If more of the variables than this are of unusual size, 1 means nothing, and each gets its best estimate."""
_MOST_PROBES = 12
_SETTLED = 10.0
"""The search ends when no size changes by more than this factor."""
_RETREAT = 1e-3
"""Where a probe is not finite, the sizes in doubt shrink by this factor."""
_NOISE = 1e-13
"""A constraint's value below this share of its terms, or of the median function's, counts as zero."""
_LONG_TENSOR = 100
"""Without matrices, the entries of a longer tensor share one size, since scatter among them slows a gradient method."""
_RANGE_POWER = 0.4
"""Sizes stay between this power of the least normal number and its inverse, so that they can be squared."""


def variable_sizes(model: UserModel, x: Tensor, doubts_all: Tensor | None = None) -> Tensor:
    """The sizes in the ``model``'s variables, from around x. The sizes that the user gave are kept.

    In the rows where ``doubts_all`` holds, any variable that hardly matters at its present size gets its reach.
    """
    given, magnitude = model.given_sizes(), x.abs()
    if model.is_network and given is None:  # Weights have no units.
        return x.new_ones(len(x), 1)
    box = torch.maximum(model.lower.abs(), model.upper.abs()) if model.is_bounded else x.new_full((), torch.inf)
    may_be_large = magnitude == 0 if doubts_all is None else (magnitude == 0) | doubts_all.unsqueeze(1)
    in_doubt = (magnitude < 1 / ORDINARY) | may_be_large
    box = box.where(box > 0, torch.inf)
    sizes = torch.where(magnitude > 0, magnitude, box.clamp_max(1))
    if given is not None:
        in_doubt, sizes = in_doubt & given.isnan(), sizes.where(given.isnan(), given)
    ceiling = box.where(may_be_large, box.clamp_max(1))
    found = _Estimates(sizes, sizes)
    found = on_rows(in_doubt.any(1), _searched, found, model, x, sizes, in_doubt, ceiling)
    # A start that is not zero stands, unless the derivatives clearly contradict it.
    found = _Estimates(
        *(each.where((magnitude == 0) | (each > ORDINARY * sizes), sizes) for each in (found.cautious, found.best))
    )
    if model.structure == "matrix_free":
        found = _Estimates(_pooled(model, found.cautious), _pooled(model, found.best))
    is_unusual = _is_unusual(found.cautious)
    if given is None and not is_unusual.any():
        return x.new_ones(len(x), 1)
    is_badly_scaled = is_unusual.sum(1, keepdim=True) > _BADLY_SCALED_SHARE * model.n
    sizes = found.best.where(is_badly_scaled, found.cautious.where(is_unusual, 1.0))
    sizes, least = (
        sizes if given is None else sizes.where(given.isnan(), given),
        torch.finfo(x.dtype).tiny ** _RANGE_POWER,
    )
    sizes = sizes.clamp(least, 1 / least)
    # Only division by a power of two is sure to leave a number between bounds that all but meet.
    is_narrow = model.upper - model.lower <= ROUNDING * epsilon(x) * magnitude
    return sizes.log2().round().exp2().where(is_narrow, sizes)


@dataclass
class _Estimates(Rows):
    cautious: Tensor
    """The size nearest to 1 that any function speaks for, so that only all together overrule the user's unit."""
    best: Tensor


def _is_unusual(sizes: Tensor) -> Tensor:
    return (sizes > ORDINARY) | (sizes < 1 / ORDINARY)


def _pooled(model: UserModel, sizes: Tensor) -> Tensor:
    parts = sizes.split(model.variables.sizes, 1)
    return torch.cat(
        [each.median(1, True).values.expand_as(each) if each.shape[1] > _LONG_TENSOR else each for each in parts], 1
    )


class _Slopes(NamedTuple):
    """The absolute derivatives of ``(f, c)`` as a list of entries. The objective's come first."""

    functions: Tensor
    variables: Tensor
    at_x: Tensor
    growth: Tensor
    """By how much each would change if all the variables moved by their sizes."""


def _searched(model: UserModel, x: Tensor, first: Tensor, in_doubt: Tensor, ceiling: Tensor) -> _Estimates:
    """A probe is only as good as the sizes that it uses, so each is followed by another until those settle."""
    is_open, is_known, sizes, direction = in_doubt.any(1, keepdim=True), x != 0, first, seeded_random_vector(x)
    # A kink at the start would pass for a sharp bend, so there the slopes are taken just beside it.
    centre = model.nudged(x, torch.finfo(x.dtype).tiny ** _RANGE_POWER * direction) if model.has_kinks else x
    point, result = model.with_sizes(sizes).linearize(centre).replace(x=x), first

    def probed(sizes: Tensor, moves: Tensor) -> Point:
        try:
            return model.with_sizes(sizes).linearize(model.nudged(centre, REACH * moves * direction))
        except UNDEFINED:
            return point.replace(objective=point.objective * torch.nan)

    def allowed(reach: Tensor) -> Tensor:
        return reach.minimum(ceiling).maximum(x.abs()).where(in_doubt, first)

    # The variables that start at zero stay there at first, lest a wrong guess at their sizes inflate the other terms.
    nearby = probed(sizes, sizes * is_known) if is_known.any() else point
    levels = _greatest_effects(point, _slopes(point, nearby), sizes, is_known, in_doubt)
    for count in range(_MOST_PROBES):
        if count and model.has_differences:
            point = model.with_sizes(sizes).linearize(centre).replace(x=x)
        nearby = probed(sizes, sizes) if count or (in_doubt & ~is_known).any() else nearby
        is_defined, slopes = (nearby.is_finite() | ~point.objective.isfinite()).unsqueeze(1), _slopes(point, nearby)
        own = torch.maximum(levels, _left_to_gain(point, slopes, sizes, first))
        if (own == 0).any():  # Where nothing else tells, the sizes that have been found so far count too.
            own = own.where(own > 0, _typical_effects(slopes, sizes * is_known, own))
        reach, cautious = _reach(slopes, sizes, own)
        is_found = in_doubt & ~reach.isnan() & is_defined
        found = allowed(torch.where(is_defined, reach.where(is_found, sizes.clamp_min(1)), _RETREAT * sizes))
        is_unusual = _is_unusual(found) | _is_unusual(sizes)
        is_shrinking, is_growing = sizes > _SETTLED * found, is_unusual & (found > _SETTLED * sizes)
        # A size that has just been found may tell that of another variable in the same function.
        is_spreading = (is_found & ~is_known & is_unusual).any(1, keepdim=True) & in_doubt & ~is_found
        result = allowed(cautious.where(is_found, found)).where(is_open, result)
        sizes, is_known = found.where(is_open, sizes), is_known | is_found
        is_open = is_open & (is_shrinking | is_growing | is_spreading).any(1, keepdim=True)
        if not is_open.any():
            return _Estimates(result, sizes)
    # Functions that look alike at every scale, as a root does, tell no size.
    is_unsettled = is_open & (is_shrinking | is_growing)
    return _Estimates(first.where(is_unsettled, result), first.where(is_unsettled, sizes))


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
    # Products of derivatives would leave the range of float32.
    at_x, change = (non_finite_to_zero(each).abs().double() for each in (here, there - here))
    return _Slopes(functions, variables, at_x, change / REACH)


def _counts(point: Point, slopes: _Slopes) -> Tensor:
    """How many variables each function holds."""
    zero = slopes.at_x.new_zeros(len(point.x), 1 + point.constraints.shape[1])
    return zero.index_add_(1, slopes.functions, (slopes.at_x + slopes.growth > 0).double())


def _greatest_effects(point: Point, slopes: _Slopes, sizes: Tensor, is_known: Tensor, in_doubt: Tensor) -> Tensor:
    """For each function, the most that one variable of known size contributes to it."""
    (functions, variables, at_x, growth), counts = slopes, _counts(point, slopes)
    # A slope alone confirms no size, unless it is weighed against that of another variable in a constraint.
    is_weighed = ~in_doubt[:, variables] | ((counts[:, functions] > 1) & (functions > 0))
    effects = torch.maximum(at_x * is_weighed, growth) * (sizes * is_known)[:, variables]
    return torch.zeros_like(counts).scatter_reduce_(1, functions.expand_as(effects), effects, "amax")


def _left_to_gain(point: Point, slopes: _Slopes, sizes: Tensor, first: Tensor) -> Tensor:
    """For each variable in a function, its share of the objective's Newton decrease, or of the constraint's value."""
    slope, growth = (each[:, : sizes.shape[1]] * sizes for each in slopes[2:])
    decrease = (slope * (growth > 0)).square().mean(1, keepdim=True) / growth.square().mean(1, keepdim=True).sqrt()
    counts = _counts(point, slopes)
    # Data that are meant to be zero are often a few roundings instead.
    terms = torch.zeros_like(counts).index_add_(1, slopes.functions, slopes.at_x * first[:, slopes.variables])
    noise = _NOISE * terms[:, 1:].maximum(terms.median(1, keepdim=True).values)
    shares = point.constraints.abs() * (point.constraints.abs() > noise) / counts[:, 1:]
    return non_finite_to_zero(torch.cat([decrease, shares], 1))


def _typical_effects(slopes: _Slopes, sizes: Tensor, like: Tensor) -> Tensor:
    """For each function, the geometric mean of what its variables contribute. That cannot feed on itself."""
    functions, variables, at_x, growth = slopes
    effects, zero = at_x.where(at_x > 0, growth * (functions == 0)) * sizes[:, variables], torch.zeros_like(like)
    total = zero.index_add(1, functions, effects.log().where(effects > 0, 0.0))
    return (total / zero.index_add(1, functions, (effects > 0).to(like))).exp().nan_to_num(0.0)


def _reach(slopes: _Slopes, sizes: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The move that changes a function by its level, as a geometric mean over the functions; NaN if none has one.

    The second result is the cautious one.
    """
    (functions, variables, at_x, growth), n = slopes, sizes.shape[1]
    reaches = torch.minimum(levels[:, functions] / at_x, (levels[:, functions] * sizes[:, variables] / growth).sqrt())
    # A heavy term elsewhere in the objective does not make a variable large. Only its own Newton step does.
    newton = (at_x[:, :n] * sizes / growth[:, :n]).nan_to_num(0.0, torch.inf)
    reaches[:, :n] = reaches[:, :n].minimum(newton.clamp_min(1))
    tells, places, zero = (
        (reaches > 0) & (at_x + growth > 0),
        variables.expand_as(reaches),
        reaches.new_zeros(sizes.shape),
    )
    # Linear costs differ widely in any units, so they count only for a variable that is in no constraint.
    tells[:, :n] &= (growth[:, :n] > 0) | (zero.index_add(1, variables[n:], (at_x + growth)[:, n:]) == 0)
    least = (zero + torch.inf).scatter_reduce(1, places, reaches.where(tells, torch.inf), "amin")
    greatest = zero.scatter_reduce(1, places, reaches.where(tells, 0.0), "amax")
    total = zero.index_add(1, variables, reaches.log().where(tells, 0.0))
    mean = (total / zero.index_add(1, variables, tells.double())).exp()
    return mean.to(sizes), least.clamp_min(1).minimum(greatest).to(sizes)
