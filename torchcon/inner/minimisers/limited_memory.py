"""L-BFGS within bounds, for problems too large for a matrix."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, maybe_any, on_rows
from torchcon.batch.tensors import dot, per_row
from torchcon.core.clock import tidy_up
from torchcon.inner.minimisers.base import (
    CURVATURE_CONDITION,
    LONGEST_FIRST_TRIAL,
    Descent,
    Iterate,
    Minimiser,
    Tolerance,
    held_by_bounds,
    search_along,
)
from torchcon.inner.quasi_newton import curvature_threshold, storage_dtype
from torchcon.inner.stiffness import Stiffness
from torchcon.inner.subproblem import AugmentedLagrangian, MergedLagrangian, Subproblem
from torchcon.model.points import Point

_STIFFENING = 2
"""Pairs are dropped when the penalty grows by more than this factor."""
_STEPS_BETWEEN_CHECKS = 20
"""A stale preconditioner shortens the steps, so a long subproblem checks it this often, for one backward pass."""


@dataclass
class Pair(Rows):
    """A step and its change of gradient. A row in which the pair is unusable has a weight of zero."""

    s: Tensor
    y: Tensor
    weight: Tensor
    """``1 / s'y``."""
    ss: Tensor
    sy: Tensor
    yy: Tensor

    @staticmethod
    def blank(like: Tensor, x: Tensor) -> "Pair":
        zero = torch.zeros_like(like)
        nothing = zero.unsqueeze(1).expand_as(x)
        return Pair(nothing, nothing, zero, zero, zero, zero)

    @staticmethod
    def of(s: Tensor, y: Tensor) -> "Pair":
        ss, sy, yy = dot(s, s), dot(s, y), dot(y, y)
        usable = sy > curvature_threshold(ss.sqrt(), yy.sqrt(), s)
        return Pair(s, y, torch.where(usable, 1 / sy, 0.0), ss, sy, yy)


@dataclass
class Pairs(Rows):
    pairs: dict[int, Pair]
    """Oldest first. They are shared from step to step, never copied."""
    scale: Tensor
    """One over the curvature, without the part that ``stiffness`` knows."""
    stiffness: Stiffness
    penalty: Tensor
    """That of the last augmented Lagrangian."""
    steps: Tensor
    """How many have been taken on it."""

    def forgotten(self, rows: Tensor) -> "Pairs":
        blank = Pair.blank(self.scale, self.pairs[0].s)
        return self.replace(pairs={age: choose(rows, blank, pair) for age, pair in self.pairs.items()})


@dataclass
class LimitedMemoryBFGS(Minimiser):
    """The two-loop recursion on the variables that no bound holds. A failed search clears the memory.

    On a matrix-free augmented Lagrangian each trial takes one backward pass. With few constraints, the recursion
    starts from a matrix that holds the penalty's curvature, so that a large penalty costs no further steps.
    """

    pairs: int = 10
    patience: ClassVar[int] = 30

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tolerance, memory: Any = None) -> Descent:
        if not (point.matrix_free and type(subproblem) is AugmentedLagrangian):
            return super().__call__(subproblem, point, tolerance, memory)
        start = point.replace(gradient=subproblem.gradient(point))
        memory = self.initial_memory(point) if memory is None else memory
        stiffness = memory.stiffness.refreshed(subproblem, point, memory.scale)
        penalty = subproblem.penalties.amax(1)
        memory = memory.forgotten(penalty > _STIFFENING * memory.penalty)
        memory = memory.replace(stiffness=stiffness, penalty=penalty, steps=0 * memory.steps)
        descent = super().__call__(MergedLagrangian.of(subproblem, point), start, tolerance, memory)
        end = descent.point
        pullback = tidy_up(lambda: subproblem.model.pullback(end, subproblem.multipliers(end.constraints)))
        return descent.replace(at=descent.at.replace(point=end.replace(gradient=end.gradient - pullback)))

    def initial_memory(self, point: Point) -> Pairs:
        scale = per_row(point.x, 1.0, storage_dtype(point.x))
        pairs = dict.fromkeys(range(self.pairs), Pair.blank(scale, point.x))
        return Pairs(
            pairs, scale, Stiffness.zero(point, scale.dtype), per_row(point.x, 0.0), per_row(point.x, 0, torch.long)
        )

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Pairs) -> tuple[Iterate, Pairs]:
        pairs = list(memory.pairs.values())
        reach = torch.where(pairs[-1].weight == 0, 1, LONGEST_FIRST_TRIAL)
        gradient = at.gradient.to(memory.scale)
        new = search_along(subproblem, at, _direction(subproblem, at, gradient, memory), CURVATURE_CONDITION, reach)

        latest = Pair.of((new.point.x - at.point.x).to(gradient), new.gradient.to(gradient, copy=True).sub_(gradient))
        scale = latest.sy / latest.yy
        if isinstance(subproblem, MergedLagrangian):
            stiffness, steps = memory.stiffness.begun(subproblem, new.point), memory.steps + 1
            is_due = steps % _STEPS_BETWEEN_CHECKS == 0
            stiffness = on_rows(is_due, Stiffness.refreshed, stiffness, stiffness, subproblem, new.point, memory.scale)
            memory = memory.replace(stiffness=stiffness, steps=steps)
            scale = _scale_without_penalty(latest, memory, subproblem.curvatures(new.point.constraints))
        has_failed = latest.ss == 0
        scale = scale.where((latest.weight > 0) & (scale > 0) & scale.isfinite(), memory.scale)
        memory = memory.replace(pairs=dict(enumerate([*pairs[1:], latest])), scale=scale.masked_fill(has_failed, 1))
        return new, memory.forgotten(has_failed) if maybe_any(has_failed) else memory


def _scale_without_penalty(pair: Pair, memory: Pairs, curvatures: Tensor) -> Tensor:
    """``s'y / y'y``, after the preconditioner has taken the penalty's curvature out of y."""
    if not memory.stiffness.is_used:
        return pair.sy / pair.yy
    y = pair.y.clone()
    memory.stiffness.relax_(y, memory.scale.unsqueeze(1) * curvatures)
    return dot(pair.s, y) / dot(y, y)


def _direction(subproblem: Subproblem, at: Iterate, gradient: Tensor, memory: Pairs) -> Tensor:
    """Minus the approximate inverse Hessian times the gradient."""
    pairs, stiffness = [pair for pair in memory.pairs.values() if pair.weight.any()], memory.stiffness
    step, alphas, scale, onto_bound = gradient.clone(), [], memory.scale.unsqueeze(1), None
    if subproblem.model.is_bounded:
        held, onto_bound = held_by_bounds(subproblem, at)
        free = (~held).to(step)
        pairs, stiffness = [Pair.of(pair.s * free, pair.y * free) for pair in pairs], stiffness.on(free)
        step *= free
    for pair in reversed(pairs):
        alphas.append(pair.weight * dot(pair.s, step))
        step.addcmul_(alphas[-1].unsqueeze(1), pair.y, value=-1)
    if isinstance(subproblem, MergedLagrangian):
        stiffness.relax_(step, scale * subproblem.curvatures(at.point.constraints))
    step *= -scale
    for pair, alpha in zip(pairs, reversed(alphas), strict=True):
        step.addcmul_((alpha + pair.weight * dot(pair.y, step)).unsqueeze(1), pair.s, value=-1)
    return step.to(at.gradient) if onto_bound is None else step.to(at.gradient) + onto_bound
