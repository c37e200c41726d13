"""L-BFGS within bounds, for problems too large for a matrix."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import dot, epsilon, infinity_norm, per_row
from torchcon.inner.minimisers.base import (
    CURVATURE_CONDITION,
    LONGEST_FIRST_TRIAL,
    Iterate,
    Minimiser,
    held_by_bounds,
    search_along,
)
from torchcon.inner.quasi_newton import CURVATURE_POWER
from torchcon.inner.subproblem import Subproblem
from torchcon.model.base import Point


@dataclass
class Pair(Rows):
    """A step and its change of gradient. A row in which the pair is unusable has a weight of zero."""

    s: Tensor
    y: Tensor
    weight: Tensor
    """``1 / s'y``."""
    scale: Tensor
    """``s'y / y'y``."""

    @staticmethod
    def of(s: Tensor, y: Tensor) -> "Pair":
        curvature, change = dot(s, y), dot(y, y)
        usable = curvature > epsilon(s) ** CURVATURE_POWER * (dot(s, s) * change).sqrt()
        return Pair(s, y, torch.where(usable, 1 / curvature, 0.0), torch.where(usable, curvature / change, 0.0))


@dataclass
class Pairs(Rows):
    pairs: dict[int, Pair]
    """Oldest first. They are shared from step to step, never copied."""


@dataclass
class LimitedMemoryBFGS(Minimiser):
    """The two-loop recursion on the variables that no bound holds. A failed search clears the memory."""

    pairs: int = 10
    patience: ClassVar[int] = 30

    def initial_memory(self, point: Point) -> Pairs:
        zero = per_row(point.x, 0.0)
        nothing = zero.unsqueeze(1).expand_as(point.x)
        return Pairs(dict.fromkeys(range(self.pairs), Pair(nothing, nothing, zero, zero)))

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Pairs) -> tuple[Iterate, Pairs]:
        x, pairs = at.point.x, list(memory.pairs.values())
        used = [pair for pair in pairs if pair.weight.any()]
        if subproblem.model.is_bounded:
            held, onto_bound = held_by_bounds(subproblem, at)
            free = (~held).to(x)
            direction = (
                _descent([Pair.of(pair.s * free, pair.y * free) for pair in used], at.gradient * free) + onto_bound
            )
        else:
            direction = _descent(used, at.gradient)
        cautious = infinity_norm(x).clamp_min(1) / infinity_norm(direction)
        first = torch.where(pairs[-1].weight == 0, cautious, LONGEST_FIRST_TRIAL * cautious).clamp_max(1)
        new = search_along(subproblem, at, direction, first, CURVATURE_CONDITION)

        latest = Pair.of(new.point.x - x, new.gradient - at.gradient)
        moved = infinity_norm(latest.s) > 0
        kept = [pair.replace(weight=pair.weight * moved, scale=pair.scale * moved) for pair in pairs[1:]]
        return new, Pairs(dict(enumerate([*kept, latest])))


def _descent(pairs: list[Pair], gradient: Tensor) -> Tensor:
    """Minus the approximate inverse Hessian times the gradient."""
    direction, alphas, scale = -gradient, [], per_row(gradient, 1.0)
    for pair in reversed(pairs):
        alphas.append(pair.weight * dot(pair.s, direction))
        direction.addcmul_(alphas[-1].unsqueeze(1), pair.y, value=-1)
    for pair in pairs:
        scale = pair.scale.where(pair.scale > 0, scale)
    direction *= scale.unsqueeze(1)
    for pair, alpha in zip(pairs, reversed(alphas), strict=True):
        direction.addcmul_((alpha - pair.weight * dot(pair.y, direction)).unsqueeze(1), pair.s)
    return direction
