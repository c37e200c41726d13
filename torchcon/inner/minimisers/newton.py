"""Newton's method within bounds."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import (
    dot,
    epsilon,
    euclidean_norm,
    finite,
    infinity_norm,
    per_row,
    restrict,
    times,
    transpose_times,
)
from torchcon.derivatives.products import force
from torchcon.globalisation.line_search import Line, Trial, backtrack, on_arc, sufficient, with_cancellation
from torchcon.inner.minimisers.base import LONGEST_STEP, Iterate, Minimiser
from torchcon.inner.subproblem import Separable, Subproblem
from torchcon.linalg.box import BoxQuadratic
from torchcon.linalg.dense import make_definite
from torchcon.model.points import Point, Values

_RADIUS_GROWTH, _RADIUS_CUT, _LEAST_RADIUS = 4, 10, 1e-4
"""The radius is at least the first times the last step, and a shortened step may divide it by the second."""
_LEAST_FLOOR_POWER = 0.75
"""This power of the smallest normal number is a curvature that can still be scaled and inverted."""


@dataclass
class NewtonMemory(Rows):
    radius: Tensor
    """Relative to each variable's size, it limits the first trial and the step in flat directions."""
    multipliers: Tensor
    """Those that the last step's model predicted; NaN before the first step."""
    squared_decrement: Tensor
    """The last step's squared Newton decrement."""


@dataclass
class _Arc(Line):
    """``x + t (end - x) + t^2 bend``, within the bounds."""

    subproblem: Subproblem
    x: Tensor
    end: Tensor
    bend: Tensor

    def at(self, t: Tensor) -> Trial:
        x = self.subproblem.model.project(on_arc(self.x, self.end, self.bend, t))
        values = self.subproblem.evaluate(x)
        return Trial(t, self.subproblem.value(values), t, values.values())


@dataclass
class Newton(Minimiser):
    """Minimises a convexified model within the bounds, then backtracks.

    Three things keep a large penalty from making it crawl. The model includes the penalty of
    inequalities that the step would violate. A rejected step is bent to follow the constraints'
    curvature. And the Hessian is weighted by the multipliers that the last model predicted, in which
    that curvature is not magnified by the penalty.
    """

    patience: ClassVar[int] = 3

    def initial_memory(self, point: Point) -> NewtonMemory:
        return NewtonMemory(
            per_row(point.x, 1.0), torch.full_like(point.constraints, torch.nan), per_row(point.x, torch.inf)
        )

    def advance(self, subproblem: Subproblem, at: Iterate, memory: NewtonMemory) -> tuple[Iterate, NewtonMemory]:
        model, point, x = subproblem.model, at.point, at.point.x
        sizes = x.abs().clamp_min(1)
        quadratic = _local_model(subproblem, at, memory, sizes)
        step = quadratic.minimise()
        end = model.stepped(x, step)

        relative = infinity_norm(step / sizes)
        first = (memory.radius / relative).clamp_max(1)
        start = Trial(torch.zeros_like(first), at.value, dot(at.gradient, step), point.values())
        noise = with_cancellation(subproblem.noise(point), at.value, start.slope, subproblem.unit(point))
        arc = _Arc(subproblem, x, end, torch.zeros_like(x))
        trial = arc.at(first)
        rejected = ~sufficient(start, trial, noise)
        trial = on_rows(rejected, _search_on, trial, arc, quadratic, point, start, trial, noise)
        new = Iterate.of(subproblem, model.linearize(trial.payload.x))

        taken = trial.t * relative
        radius = torch.maximum(
            _RADIUS_GROWTH * taken, torch.where(trial.t < first, memory.radius / _RADIUS_CUT, memory.radius)
        )
        radius = choose(finite(new.gradient), radius, taken / _RADIUS_GROWTH).clamp(_LEAST_RADIUS, LONGEST_STEP)
        multipliers = memory.multipliers
        if isinstance(subproblem, Separable):
            predicted = subproblem.multipliers(point.constraints + times(point.dense_jacobian, step))
            multipliers = choose(trial.t == 1, predicted, torch.full_like(predicted, torch.nan))
        return new, NewtonMemory(radius, multipliers, -start.slope)

    def is_close(self, subproblem: Subproblem, memory: NewtonMemory) -> Tensor | bool:
        enough = subproblem.sufficient_decrement()
        return enough is not None and memory.squared_decrement < enough


def _local_model(subproblem: Subproblem, at: Iterate, memory: NewtonMemory, sizes: Tensor) -> BoxQuadratic:
    model, point, gradient = subproblem.model, at.point, at.gradient
    if isinstance(subproblem, Separable):
        current = subproblem.multipliers(point.constraints)
        hessian = subproblem.weighted_hessian(point, choose(finite(memory.multipliers), memory.multipliers, current))
        gaps, stiffness = subproblem.hinges(point.constraints)
    else:
        hessian = subproblem.hessian(point)
        gaps = stiffness = torch.zeros_like(point.constraints)
    lower, upper = model.lower - point.x, model.upper - point.x
    if model.is_bounded:
        # Held variables stay out, so that their curvature cannot disturb the step of the free ones.
        free = ~model.blocked(point.x, -gradient)
        hessian, gradient = restrict(hessian, free), gradient * free
        lower, upper = lower.where(free, 0.0), upper.where(free, 0.0)
    # At this curvature, the step in a flat direction is about as long as the radius.
    floor = (infinity_norm(gradient * sizes) / memory.radius).unsqueeze(1) / sizes.square()
    definite = make_definite(hessian, floor.clamp_min(torch.finfo(floor.dtype).tiny ** _LEAST_FLOOR_POWER))
    return BoxQuadratic(definite, gradient, lower, upper, point.dense_jacobian, gaps, stiffness)


def _search_on(arc: _Arc, quadratic: BoxQuadratic, point: Point, start: Trial, failed: Trial, noise: Tensor) -> Trial:
    """After a rejected first trial: bend the path if that is possible, and backtrack along it."""
    bend = _bend(arc, quadratic, point, failed.payload, failed.t)
    step = euclidean_norm(arc.end - arc.x)
    usable = (euclidean_norm(bend) * failed.t <= step) & (euclidean_norm(bend) > epsilon(step) ** 0.5 * step)
    arc = arc.replace(bend=bend.where(usable.unsqueeze(1), 0.0))
    return backtrack(arc, start, torch.where(usable, failed.t, failed.t / 2), noise)


def _bend(arc: _Arc, quadratic: BoxQuadratic, point: Point, trial: Values, t: Tensor) -> Tensor:
    """The second-order correction: how the model's minimiser moves if it is told the constraints' curvature."""
    subproblem, step = arc.subproblem, arc.end - arc.x
    if not isinstance(subproblem, Separable) or subproblem.model.m == 0:
        return torch.zeros_like(step)
    error = trial.constraints - point.constraints - times(point.dense_jacobian, trial.x - point.x)
    pull = transpose_times(point.dense_jacobian, force(subproblem.second_derivative(point.constraints), error))
    corrected = quadratic.replace(gradient=quadratic.gradient + pull, gaps=quadratic.gaps - error).minimise()
    return (corrected - step) / t.square().unsqueeze(1)
