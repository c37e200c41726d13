"""The loop that all inner minimisers share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import are_equal, divergence_threshold, dot, finite, infinity_norm, per_row
from torchcon.core.clock import OutOfTime
from torchcon.globalisation.line_search import Line, Trial, wolfe
from torchcon.globalisation.progress import ProgressMonitor
from torchcon.inner.subproblem import Subproblem
from torchcon.model.points import Point

Tolerance = Tensor | Callable[[Tensor], Tensor]
"""A limit on the residual, or a function that gives it from the first residual."""
CURVATURE_CONDITION = 0.9
"""The usual Wolfe constant of Newton and quasi-Newton methods (Nocedal and Wright, Section 3.1)."""
EXACT_SEARCH = 1e-3
"""A search counts as exact when it has cut the slope by this factor."""
LONGEST_STEP, LONGEST_FIRST_TRIAL = 1e3, 10
"""Limits relative to the size of x."""
NEAR_BOUND = 1e-3
"""The greatest distance at which a bound holds a variable: epsilon of Bertsekas (1982)."""


@dataclass
class Iterate(Rows):
    """A point with the subproblem's value and gradient there."""

    point: Point
    value: Tensor
    gradient: Tensor

    @staticmethod
    def of(subproblem: Subproblem, point: Point) -> "Iterate":
        return Iterate(point, subproblem.value(point), subproblem.gradient(point))


@dataclass
class Descent(Rows):
    """The state of an inner minimisation, and in the end its outcome."""

    at: Iterate
    memory: Any
    """What the minimiser has learnt about curvature; it may be passed on to the next subproblem."""
    tolerance: Tensor
    residual: Tensor
    """The projected gradient's size, relative to the subproblem's unit."""
    progress_monitor: ProgressMonitor
    iterations: Tensor
    diverged: Tensor
    """Whether the subproblem seems to be unbounded below."""
    done: Tensor

    @property
    def point(self) -> Point:
        return self.at.point

    @property
    def solved(self) -> Tensor:
        return (self.residual <= self.tolerance) & ~self.diverged


@dataclass
class Minimiser:
    """Steps until the projected gradient is small, or neither it nor the value still falls."""

    max_iterations: int = 200
    enough: float = field(default=0.0, kw_only=True)
    """A residual that ends the search once it has taken a step, even if the tolerance is lower."""
    patience: ClassVar[int] = 10
    """How many steps without progress end the search."""

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tolerance, memory: Any = None) -> Descent:
        at = Iterate.of(subproblem, point)
        residual = projected_residual(subproblem, at)
        tolerance = tolerance if isinstance(tolerance, Tensor) else tolerance(residual)
        zero, no = per_row(residual, 0, torch.long), per_row(residual, False, torch.bool)
        memory = self.initial_memory(point) if memory is None else memory
        monitor = ProgressMonitor.fresh(residual).replace(least_residual=residual)
        start = Descent(
            at, memory, tolerance.clamp_min(self.enough), residual, monitor, zero, no, ~(residual > tolerance)
        )
        return until_done(self._iterate, subproblem, start, self.max_iterations)

    def initial_memory(self, point: Point) -> Any:
        """The memory before the first step."""
        raise NotImplementedError

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Any) -> tuple[Iterate, Any]:
        """One step: the next iterate and memory. A row that finds no step keeps its iterate."""
        raise NotImplementedError

    def is_close(self, subproblem: Subproblem, memory: Any) -> Tensor | bool:
        """Whether a measure of the minimiser's own says that it may stop."""
        return False

    def _iterate(self, subproblem: Subproblem, descent: Descent) -> Descent:
        old = descent.at
        try:
            at, memory = self.advance(subproblem, old, descent.memory)
        except OutOfTime:
            return descent.replace(done=torch.ones_like(descent.done))
        residual = projected_residual(subproblem, at)
        # Without bounds the residual covers every entry of the gradient.
        is_finite = at.value.isfinite() & (finite(at.gradient) if subproblem.model.is_bounded else residual.isfinite())
        at, residual = choose(is_finite, at, old), residual.where(is_finite, descent.residual)
        # A step that leaves x where it was would only be repeated, so it uses up half the patience.
        weight = 1 + are_equal(at.point.x, old.point.x) * (self.patience // 2)
        decrease, noise = old.value - at.value, subproblem.noise(old.point)
        monitor = descent.progress_monitor.observed_descent(decrease, noise, residual, weight)
        endless = divergence_threshold(residual)
        diverged = (infinity_norm(at.point.x) > endless) | ((at.value < -endless) & (monitor.count == 0))
        done = (residual <= descent.tolerance) | diverged | monitor.has_reached(self.patience)
        done = done | self.is_close(subproblem, memory) | subproblem.model.meter.expired()
        done = done | subproblem.model.has_spent_passes()
        return Descent(at, memory, descent.tolerance, residual, monitor, descent.iterations + 1, diverged, done)


def projected_residual(subproblem: Subproblem, at: Iterate) -> Tensor:
    gradient = at.gradient
    if subproblem.model.is_bounded:
        gradient = gradient.masked_fill(subproblem.model.blocked(at.point.x, -gradient), 0)
    size = infinity_norm(gradient)
    return torch.where(size == 0, 0.0, size / subproblem.unit(at.point))


@dataclass
class _ProjectedPath(Line):
    subproblem: Subproblem
    x: Tensor
    direction: Tensor

    def at(self, t: Tensor) -> Trial:
        x = self.subproblem.model.project(self.x.addcmul(t.unsqueeze(1), self.direction))
        return self.trial(t, Iterate.of(self.subproblem, self.subproblem.linearize(x)))

    def trial(self, t: Tensor, at: Iterate) -> Trial:
        model, direction = self.subproblem.model, self.direction
        if model.is_bounded:
            direction = direction.masked_fill(model.blocked(at.point.x, direction), 0)
        return Trial(t, at.value, dot(at.gradient, direction), at)


def search_along(
    subproblem: Subproblem,
    at: Iterate,
    direction: Tensor,
    curvature_condition: float,
    reach: Tensor | float = LONGEST_FIRST_TRIAL,
) -> Iterate:
    """A Wolfe search on the path that ``direction`` traces when it is bent along the bounds.

    It first tries the full step, unless that is more than ``reach`` times the size of x.
    """
    path = _ProjectedPath(subproblem, at.point.x, direction)
    unit = infinity_norm(at.point.x).clamp_min(1) / infinity_norm(direction)
    start, first = path.trial(torch.zeros_like(unit), at), (reach * unit).clamp_max(1)
    return wolfe(path, start, first, subproblem.noise(at.point), curvature_condition, LONGEST_STEP * unit).payload


def held_by_bounds(subproblem: Subproblem, at: Iterate) -> tuple[Tensor, Tensor]:
    """The variables that the gradient presses against a nearby bound, and their steps onto it.

    Holding those that are near, not only those that touch, prevents zigzagging (Bertsekas 1982).
    """
    model, x = subproblem.model, at.point.x
    margin = infinity_norm(model.project(x - at.gradient) - x).clamp_max(NEAR_BOUND).unsqueeze(1)
    gap = torch.where(at.gradient > 0, model.lower, model.upper) - x
    held = gap.abs() <= torch.minimum(margin * (model.upper - model.lower).clamp_max(1), at.gradient.abs())
    return held, torch.where(held, gap, 0.0)
