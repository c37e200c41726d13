"""The *reach* of a variable: the move that would change the functions by as much as their other terms amount to.

It stands in for a size where the start tells none. No function's factor, and no constant in the objective, affects it.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import dot, euclidean_norm, finite, non_finite_to_zero, seeded_random_vector
from torchcon.core.clock import check_time
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.points import Point
from torchcon.model.units import REACH
from torchcon.model.user import UserModel

ORDINARY = 100.0
"""A size within this factor of 1 counts as 1, so that a well-scaled problem is solved as it is written."""
RANGE_POWER = 0.4
"""Sizes stay between this power of the least normal number and its inverse, so that they can be squared."""
_MOST_PROBES = 12
_SETTLED = 10.0
"""The search ends when no size changes by more than this factor."""
_RETREAT = 1e-3
"""Where a probe is not finite, the sizes in doubt shrink by this factor."""
_NOISE = 1e-13
"""A constraint's value below this share of its terms, or of the median function's, counts as zero."""


@dataclass
class Estimates(Rows):
    cautious: Tensor
    """The size nearest to 1 that any function speaks for, so that only all together overrule the user's unit."""
    best: Tensor
    """The geometric mean of what the functions speak for."""


def is_unusual(sizes: Tensor) -> Tensor:
    return (sizes > ORDINARY) | (sizes < 1 / ORDINARY)


class _Slopes(NamedTuple):
    """The absolute derivatives of ``(f, c)`` as a list of entries. The objective's come first."""

    functions: Tensor
    variables: Tensor
    at_x: Tensor
    growth: Tensor
    """By how much each would change if all the variables moved by their sizes."""
    is_entry: Tensor
    """Whether either of those is nonzero in a row."""
    counts: Tensor
    """How many variables each function holds."""
    is_defined: Tensor
    """Whether the probe was finite."""
    follow_through: Tensor
    """The objective's change over that which its slope predicts, up to 1. It is small beside a narrow peak."""

    def by_function(self, entries: Tensor) -> Tensor:
        """The sum of each function's ``entries``."""
        return torch.zeros_like(self.counts).index_add_(1, self.functions, entries)


def reaches(model: UserModel, x: Tensor, first: Tensor, in_doubt: Tensor, ceiling: Tensor) -> Estimates:
    """The ``first`` sizes, with a reach between |x| and the ``ceiling`` for those that are ``in_doubt``.

    A probe is only as good as the sizes that it uses, so each is followed by another until those settle.
    """
    is_open, is_known, sizes, direction = in_doubt.any(1, keepdim=True), x != 0, first, seeded_random_vector(x)
    # A kink at the start would pass for a sharp bend, so there the slopes are taken just beside it.
    centre = model.nudged(x, torch.finfo(x.dtype).tiny ** RANGE_POWER * direction) if model.has_kinks else x
    point, cautious = model.with_sizes(sizes).linearize(centre), first
    floor, ceiling = x.abs().where(in_doubt, first), ceiling.where(in_doubt, first)

    def probed(sizes: Tensor, moves: Tensor) -> _Slopes:
        nearby = None
        with suppress(*UNDEFINED):
            nearby = model.with_sizes(sizes).linearize(model.nudged(centre, REACH * moves * direction))
        return _slopes(point, nearby or point.replace(objective=point.objective * torch.nan))

    # The variables that start at zero stay there at first, lest a wrong guess at their sizes inflate the other terms.
    slopes = probed(sizes, sizes * is_known) if is_known.any() else None
    effects = 0.0 if slopes is None else _greatest_effects(slopes, sizes * is_known, in_doubt)
    for count in range(_MOST_PROBES):
        check_time()
        if count and model.has_differences:
            point = model.with_sizes(sizes).linearize(centre)
        slopes = probed(sizes, sizes) if slopes is None or count or not is_known.all() else slopes
        levels = _left_to_gain(point, slopes, sizes, first).clamp_min(effects)
        levels[:, 1:] = model.cones.pooled(levels[:, 1:])  # An entry of a matrix is weighed against the whole.
        if not levels.all():  # Where nothing else tells, the sizes found so far count too, or else the guesses.
            is_counted = is_known | ~levels.any(1, keepdim=True)
            levels = levels.where(levels > 0, _typical_effects(slopes, sizes * is_counted))
        reach = _reach(slopes, sizes, levels)
        is_found = ~reach.best.isnan() & slopes.is_defined
        unfound = sizes.clamp_min(1).where(slopes.is_defined, _RETREAT * sizes)
        found = reach.best.where(is_found, unfound).clamp(floor, ceiling).where(is_open, sizes)
        cautious = reach.cautious.where(is_found, unfound).clamp(floor, ceiling).where(is_open, cautious)
        is_odd = is_unusual(found) | is_unusual(sizes)
        is_moving = (sizes > _SETTLED * found) | (is_odd & (found > _SETTLED * sizes))
        if not (is_odd | is_moving).any():
            return Estimates(cautious, found)
        # A size that is far out may tell that of another variable in the same function.
        is_spreading = (is_found & ~is_known & is_unusual(found.sqrt())).any(1, keepdim=True) & in_doubt & ~is_found
        sizes, is_known, is_open = found, is_known | is_found, is_open & (is_moving | is_spreading).any(1, keepdim=True)
        if not is_open.any():
            return Estimates(cautious, sizes)
    # Functions that look alike at every scale, as a root does, tell no size.
    return Estimates(first.where(is_open & is_moving, cautious), first.where(is_open & is_moving, sizes))


def _slopes(point: Point, nearby: Point) -> _Slopes:
    variables, here, there = torch.arange(point.x.shape[1], device=point.x.device), point.gradient, nearby.gradient
    functions, own, other = torch.zeros_like(variables), point.jacobian, nearby.jacobian
    if own is not None and other is not None:
        if isinstance(own, SparseMatrix) and isinstance(other, SparseMatrix):
            # A pattern that has grown in between has its new entries at the end.
            rows, columns = own.pattern.rows, own.pattern.columns
            entries = own.values, other.values[:, : own.values.shape[1]]
        else:
            own, other = point.dense_jacobian, nearby.dense_jacobian
            rows, columns = ((own != 0) | (other != 0)).any(0).nonzero().unbind(1)
            entries = own[:, rows, columns], other[:, rows, columns]
        functions, variables = torch.cat([functions, 1 + rows]), torch.cat([variables, columns])
        here, there = torch.cat([here, entries[0]], 1), torch.cat([there, entries[1]], 1)
    is_defined = (finite(there) & nearby.objective.isfinite()) | ~point.objective.isfinite()
    # Products of derivatives would leave the range of float32.
    at_x, change = (non_finite_to_zero(each).abs_().double() for each in (here, there - here))
    is_entry, zero = at_x + change > 0, at_x.new_zeros(len(at_x), 1 + point.constraints.shape[1])
    counts = zero.index_add(1, functions, is_entry.double())
    share = ((nearby.objective - point.objective) / dot(point.gradient, nearby.x - point.x)).abs()
    share = share.nan_to_num(1.0).clamp_max(1)
    return _Slopes(functions, variables, at_x, change / REACH, is_entry, counts, is_defined.unsqueeze(1), share)


def _greatest_effects(slopes: _Slopes, sizes: Tensor, in_doubt: Tensor) -> Tensor:
    """For each function, the most that one variable contributes to it."""
    functions, variables, counts = slopes.functions, slopes.variables, slopes.counts
    # A slope alone confirms no size, unless it is weighed against that of another variable in a constraint.
    is_weighed = ~in_doubt[:, variables] | ((counts[:, functions] > 1) & (functions > 0))
    effects = torch.maximum(slopes.at_x * is_weighed, slopes.growth) * sizes[:, variables]
    greatest = torch.zeros_like(counts).scatter_reduce_(1, functions.expand_as(effects), effects, "amax")
    greatest[:, 0] *= slopes.follow_through
    return greatest


def _left_to_gain(point: Point, slopes: _Slopes, sizes: Tensor, first: Tensor) -> Tensor:
    """For each variable in a function, its share of the objective's Newton decrease, or of the constraint's value."""
    n, values = sizes.shape[1], point.constraints.abs()
    slope, growth = slopes.at_x[:, :n] * sizes, slopes.growth[:, :n] * sizes
    decrease = euclidean_norm(slope * growth.sign()).square() / (n**0.5 * euclidean_norm(growth))
    # Data that are meant to be zero are often a few roundings instead.
    terms = slopes.by_function(slopes.at_x * first[:, slopes.variables])
    is_real = values > _NOISE * terms[:, 1:].maximum(terms.median(1, keepdim=True).values)
    return non_finite_to_zero(torch.cat([decrease.unsqueeze(1), values * is_real / slopes.counts[:, 1:]], 1))


def _typical_effects(slopes: _Slopes, sizes: Tensor) -> Tensor:
    """For each function, the geometric mean of what its variables contribute. That cannot feed on itself."""
    effects = slopes.at_x.where(slopes.at_x > 0, slopes.growth * (slopes.functions == 0)) * sizes[:, slopes.variables]
    total = slopes.by_function(effects.log().where(effects > 0, 0.0))
    return (total / slopes.by_function(effects.sign())).exp().nan_to_num(0.0)


def _reach(slopes: _Slopes, sizes: Tensor, levels: Tensor) -> Estimates:
    """The moves that change the functions by their levels. The best estimate is NaN where no function has one."""
    variables, at_x, growth, n = slopes.variables, slopes.at_x, slopes.growth, sizes.shape[1]
    levels, zero = levels[:, slopes.functions], at_x.new_zeros(sizes.shape)
    moves = torch.minimum(levels / at_x, (levels * sizes[:, variables] / growth).sqrt())
    # A heavy term elsewhere in the objective does not make a variable large. Only its own Newton step does.
    moves[:, :n].clamp_max_((at_x[:, :n] * sizes / growth[:, :n]).nan_to_num(0.0, torch.inf).clamp_min(1))
    tells = (moves > 0) & slopes.is_entry
    # Linear costs differ widely in any units, so they count only for a variable that is in no constraint.
    tells[:, :n] &= (growth[:, :n] > 0) | (zero.index_add(1, variables[n:], slopes.is_entry[:, n:].double()) == 0)
    places, logarithms = variables.expand_as(moves), moves.log()
    least = (zero + torch.inf).scatter_reduce_(1, places, logarithms.where(tells, torch.inf), "amin")
    greatest = (zero - torch.inf).scatter_reduce_(1, places, logarithms.where(tells, -torch.inf), "amax")
    mean = zero.index_add(1, variables, logarithms.where(tells, 0.0)) / zero.index_add(1, variables, tells.double())
    return Estimates(least.clamp_min(0).minimum(greatest).exp().to(sizes), mean.exp().to(sizes))
