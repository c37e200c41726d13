"""Minimisers that use only the subproblem's values."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.batch.tensors import epsilon, euclidean_norm, identity, infinity_norm
from torchcon.derivatives.differences import balanced_width, differentiate
from torchcon.globalisation.line_search import Line, Trial, wolfe
from torchcon.inner.minimisers.base import LONGEST_STEP, Descent, Iterate, Minimiser, Tolerance
from torchcon.inner.minimisers.variable_metric import VariableMetric
from torchcon.inner.subproblem import Subproblem
from torchcon.model.points import Point, Values

_FIRST_STEP = 0.1
"""The first trial along a direction, relative to the size of x."""
_CURVATURE_CONDITION = 1e-2
"""A line minimum is no more exact than this, since its slopes come from differences."""
_ON_BOUND = 4
"""A variable within so many roundings of a bound is put on it."""


@dataclass
class _Differenced(Subproblem):
    """A subproblem whose gradient comes from central differences, one-sided at a bound."""

    exact: Subproblem

    def value(self, values: Values) -> Tensor:
        return self.exact.value(values)

    def unit(self, point: Point) -> Tensor:
        return self.exact.unit(point)

    def noise(self, point: Point) -> Tensor:
        return self.exact.noise(point)

    def values_at(self, points: Tensor) -> Tensor:
        """The values at several points for each row, ``[batch, count, n]``."""
        rows = torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1])
        copies = self.exact.take(rows)
        return copies.value(copies.evaluate(copies.model.project(points.flatten(0, 1)))).view(points.shape[:2])

    def gradient(self, point: Point) -> Tensor:
        def at(rows: Tensor, points: Tensor) -> Tensor:
            copies = self.exact.take(rows)
            return copies.value(copies.evaluate(points)).unsqueeze(1)

        value = self.value(point).unsqueeze(1)
        return differentiate(at, point.x, value, (self.model.lower, self.model.upper)).squeeze(2)


class DifferenceMetric(VariableMetric):
    """A variable-metric method on difference gradients, after Stewart (1967), but with fixed widths."""

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tolerance, memory: Any = None) -> Descent:
        return super().__call__(_Differenced(subproblem.model, subproblem), point, tolerance, memory)


@dataclass
class _Chord(Line):
    """A line within the box; its slope is that of the parabola through three close values."""

    subproblem: _Differenced
    x: Tensor
    direction: Tensor
    low: Tensor
    high: Tensor

    def at(self, t: Tensor) -> Trial:
        offsets = t.new_tensor([0, 1, -1]) * balanced_width(t)
        steps = (t.unsqueeze(1) + offsets).clamp(self.low.unsqueeze(1), self.high.unsqueeze(1))
        values = self.subproblem.values_at(self.x.unsqueeze(1) + steps.unsqueeze(2) * self.direction.unsqueeze(1))
        return Trial(t, values[:, 0], (values[:, 1] - values[:, 2]) / (steps[:, 1] - steps[:, 2]), None)


@dataclass
class _Directions(Rows):
    vectors: Tensor


class DirectionSet(Minimiser):
    """Powell's conjugate directions (1964): line minima along n directions, then along their sum.

    The sum replaces the direction of largest decrease if Powell's test says that the set stays independent.
    The set returns to the axes when a variable reaches or leaves a bound.
    """

    patience: ClassVar[int] = 4

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tolerance, memory: Any = None) -> Descent:
        return super().__call__(_Differenced(subproblem.model, subproblem), point, tolerance, memory)

    def initial_memory(self, point: Point) -> _Directions:
        return _Directions(identity(point.x))

    def advance(self, subproblem: Subproblem, at: Iterate, memory: _Directions) -> tuple[Iterate, _Directions]:
        assert isinstance(subproblem, _Differenced)
        model, noise = subproblem.model, subproblem.noise(at.point)
        x, values = at.point.x, [at.value]
        for direction in memory.vectors.unbind(1):
            x, value = _line_minimum(subproblem, x, direction, noise)
            values.append(value)
        decrease, leader = (-torch.stack(values, 1).diff()).max(1)
        first, last, total = values[0], values[-1], x - at.point.x
        beyond = subproblem.values_at((x + total).unsqueeze(1))[:, 0]
        gain = (
            2 * (first - 2 * last + beyond) * (first - last - decrease).square() < decrease * (first - beyond).square()
        )
        x, _ = _line_minimum(subproblem, x, total, noise)

        order = (torch.arange(model.n, device=x.device) == leader.unsqueeze(1)).long().argsort(dim=1, stable=True)
        vectors = memory.vectors.take_along_dim(order.unsqueeze(2), 1)
        vectors[:, -1] = total / euclidean_norm(total).unsqueeze(1)
        vectors = choose(gain & (beyond < first), vectors, memory.vectors)
        before, after = ((each <= model.lower) | (each >= model.upper) for each in (at.point.x, x))
        restart = (before != after).any(1) | (first - last <= noise)
        return Iterate.of(subproblem, model.linearize(x)), _Directions(choose(restart, identity(x), vectors))


def _line_minimum(subproblem: _Differenced, x: Tensor, direction: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    model = subproblem.model
    direction = (direction / infinity_norm(direction / x.abs().clamp_min(1)).unsqueeze(1)).nan_to_num(0.0)
    ends = torch.stack([model.lower - x, model.upper - x]) / direction
    low = ends.amin(0).where(direction != 0, -torch.inf).amax(1).clamp_min(-LONGEST_STEP)
    high = ends.amax(0).where(direction != 0, torch.inf).amin(1).clamp_max(LONGEST_STEP)
    chord = _Chord(subproblem, x, direction, low, high)
    start = chord.at(torch.zeros_like(low))
    chord = choose(start.slope > 0, _Chord(subproblem, x, -direction, -high, -low), chord)
    found = wolfe(
        chord,
        start.replace(slope=-start.slope.abs()),
        torch.full_like(low, _FIRST_STEP),
        noise,
        _CURVATURE_CONDITION,
        chord.high,
    )
    x = model.project(x + found.t.unsqueeze(1) * chord.direction)
    for bound in (model.lower, model.upper):
        x = bound.where((x - bound).abs() <= _ON_BOUND * epsilon(x) * x.abs().clamp_min(1), x)
    return x, found.value
