"""The loop that all inner minimisers share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.model.base import Point
from torchcon.rows import Rows, choose, until_done
from torchcon.steps.line_search import Line, Trial, wolfe
from torchcon.steps.subproblem import Subproblem
from torchcon.tensors import dot, finite, huge, largest, per_row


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
    least_residual: Tensor
    idle: Tensor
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
    patience: ClassVar[int] = 10
    """How many steps without progress end the search."""

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tensor, memory: Any = None) -> Descent:
        at = Iterate.of(subproblem, point)
        residual = projected_residual(subproblem, at)
        zero, no = per_row(residual, 0, torch.long), per_row(residual, False, torch.bool)
        memory = self.blank(point) if memory is None else memory
        start = Descent(at, memory, tolerance, residual, residual, zero, zero, no, ~(residual > tolerance))
        return until_done(self._iterate, subproblem, start, self.max_iterations)

    def blank(self, point: Point) -> Any:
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
        at, memory = self.advance(subproblem, old, descent.memory)
        at = choose(at.value.isfinite() & finite(at.gradient), at, old)
        residual = projected_residual(subproblem, at)
        fell = (old.value - at.value > subproblem.noise(old.point)) | (residual < 0.9 * descent.least_residual)
        unmoved = (at.point.x == old.point.x).all(1)
        idle = torch.where(fell, 0, descent.idle + 1 + unmoved * (self.patience // 2))
        diverged = (largest(at.point.x) > huge(residual)) | ((at.value < -huge(residual)) & fell)
        done = (residual <= descent.tolerance) | diverged | (idle >= self.patience)
        return Descent(
            at,
            memory,
            descent.tolerance,
            residual,
            torch.minimum(residual, descent.least_residual),
            idle,
            descent.iterations + 1,
            diverged,
            done | self.is_close(subproblem, memory) | subproblem.model.meter.expired(),
        )


def projected_residual(subproblem: Subproblem, at: Iterate) -> Tensor:
    gradient = at.gradient
    if subproblem.model.is_bounded:
        gradient = gradient.masked_fill(subproblem.model.blocked(at.point.x, -gradient), 0)
    size = largest(gradient)
    return torch.where(size == 0, 0.0, size / subproblem.unit(at.point))


@dataclass
class _ProjectedPath(Line):
    subproblem: Subproblem
    x: Tensor
    direction: Tensor

    def at(self, t: Tensor) -> Trial:
        model = self.subproblem.model
        point = model.linearize(model.project(self.x + t.unsqueeze(1) * self.direction))
        return self.trial(t, Iterate.of(self.subproblem, point))

    def trial(self, t: Tensor, at: Iterate) -> Trial:
        model, direction = self.subproblem.model, self.direction
        if model.is_bounded:
            direction = direction.masked_fill(model.blocked(at.point.x, direction), 0)
        return Trial(t, at.value, dot(at.gradient, direction), at)


def search_along(subproblem: Subproblem, at: Iterate, direction: Tensor, first: Tensor, flatness: float) -> Iterate:
    """A Wolfe search on the path that ``direction`` traces when it is bent along the bounds."""
    path = _ProjectedPath(subproblem, at.point.x, direction)
    start = path.trial(torch.zeros_like(first), at)
    longest = 1e3 * largest(at.point.x).clamp_min(1) / largest(direction)
    return wolfe(path, start, first, subproblem.noise(at.point), flatness, longest).payload


def held_by_bounds(subproblem: Subproblem, at: Iterate) -> tuple[Tensor, Tensor]:
    """The variables that the gradient presses against a nearby bound, and their steps onto it.

    Holding those that are near, not only those that touch, prevents zigzagging (Bertsekas 1982).
    """
    model, x = subproblem.model, at.point.x
    margin = largest(model.project(x - at.gradient) - x).clamp_max(1e-3).unsqueeze(1)
    gap = torch.where(at.gradient > 0, model.lower, model.upper) - x
    held = gap.abs() <= torch.minimum(margin * (model.upper - model.lower).clamp_max(1), at.gradient.abs())
    return held, torch.where(held, gap, 0.0)
