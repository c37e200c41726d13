"""A line search on the l1 merit function, with second-order corrections."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.tensors import dot, euclidean_norm, infinity_norm, per_row, times
from torchcon.globalisation.line_search import (
    LONGEST_EXACT_STEP,
    Line,
    Trial,
    backtrack,
    golden_section,
    on_arc,
    sufficient,
    with_cancellation,
)
from torchcon.model.base import Model
from torchcon.model.points import Point, Values

WEIGHT_MARGIN = 1.5
"""A weight exceeds its multiplier by this factor; the merit function is exact for any factor above 1."""
_LEAST_WEIGHT, _LEAST_GRADIENT = 0.01, 1e-4
"""No weight is below this share of the multiplier that would cancel the objective's gradient, of at least this size."""
_CEILING = 100
"""No trial may multiply the violation by more than this, since the merit function may be unbounded far away."""
_MOST_CORRECTIONS, _MOST_TRIALS = 4, 20


def l1_merit(model: Model, values: Values, weights: Tensor) -> Tensor:
    """``f + sum_i weights_i |violation_i|``."""
    return values.objective + dot(weights, model.signed(values.constraints).abs())


def merit_weights(point: Point, weights: Tensor, multipliers: Tensor) -> Tensor:
    """Powell's rule: each weight stays above its multiplier, and follows it down slowly."""
    needed = WEIGHT_MARGIN * multipliers.abs()
    # A constraint without a multiplier still has a price, or the step could violate it at will.
    least = _LEAST_WEIGHT * infinity_norm(point.gradient).clamp_min(_LEAST_GRADIENT).unsqueeze(1)
    least = least / infinity_norm(point.formed_jacobian).clamp_min(1)
    return torch.maximum(torch.maximum(needed, least), (weights + needed) / 2)


class Resolver(Rows):
    """The subproblem that gave a step."""

    def step_for(self, constants: Tensor) -> Tensor:
        """The step that it gives with other values for the constraints."""
        raise NotImplementedError


@dataclass
class _Arc(Line):
    """The merit function on ``x + t (end - x) + t^2 bend``, within the bounds."""

    model: Model
    weights: Tensor
    ceiling: Tensor
    """A point whose total violation exceeds this has no merit at all."""
    x: Tensor
    end: Tensor
    bend: Tensor

    def at(self, t: Tensor) -> Trial:
        values = self.model.evaluate(self.model.project(on_arc(self.x, self.end, self.bend, t)))
        too_far = self.model.signed(values.constraints).abs().sum(1) > self.ceiling
        return Trial(t, l1_merit(self.model, values, self.weights).masked_fill(too_far, torch.inf), t, values)


@dataclass
class _Corrected(Rows):
    bend: Tensor
    trial: Trial
    excess: Tensor
    """The weighted violation that the constraints' curvature added."""
    done: Tensor


class MeritSearch(Rows):
    """Searches along ``step``. A rejected full step is first bent to follow the constraints' curvature,
    which removes the Maratos effect. The trial that is returned holds the values found.
    """

    def __init__(self, model: Model, point: Point, weights: Tensor, step: Tensor, resolver: Resolver) -> None:
        self.jacobian, self.step, self.resolver = point.formed_jacobian, step, resolver
        violation = model.signed(point.constraints).abs()
        self.predicted = model.signed(point.constraints + times(self.jacobian, step)).abs()
        slope = dot(point.gradient, step) + dot(weights, self.predicted - violation)
        self.start = Trial(per_row(step, 0.0), l1_merit(model, point, weights), slope.clamp_max(0), point.values())
        self.noise = with_cancellation(point.noise(weights), self.start.value, slope, model.objective_unit)
        ceiling = _CEILING * violation.sum(1).clamp_min(1)
        self.arc = _Arc(model, weights, ceiling, point.x, model.stepped(point.x, step), torch.zeros_like(step))

    def run(self) -> Trial:
        full = self.full_step()
        return on_rows(~sufficient(self.start, full, self.noise), MeritSearch._correct, full, self, full)

    def unit_step(self) -> Trial:
        """No search: the step is shortened only where the functions are undefined."""
        endless = per_row(self.step, torch.inf)
        return backtrack(self.arc.replace(ceiling=endless), self.start, torch.ones_like(endless), endless)

    def full_step(self) -> Trial:
        return self.arc.at(per_row(self.step, 1.0))

    def exact(self) -> Trial:
        """The merit function's minimiser on the straight line. Where it has none, or no lower one, the full step."""
        line = self.arc.replace(ceiling=per_row(self.step, torch.inf))
        full = line.at(per_row(self.step, 1.0))
        lowest = golden_section(line, self.start, full)
        return choose((full.value <= lowest.value + self.noise) | (lowest.t > LONGEST_EXACT_STEP), full, lowest)

    def _correct(self, full: Trial) -> Trial:
        found = until_done(
            MeritSearch._bend, self, self._judged(self.arc.bend, full, full.t * torch.inf), _MOST_CORRECTIONS
        )
        rejected = ~sufficient(self.start, found.trial, self.noise)
        return on_rows(rejected, MeritSearch._shorten, found.trial, self, found)

    def _judged(self, bend: Tensor, trial: Trial, limit: Tensor) -> _Corrected:
        excess = dot(self.arc.weights, self.arc.model.signed(trial.payload.constraints).abs() - self.predicted)
        promising = (excess > self.noise) & (excess < limit)
        return _Corrected(bend, trial, excess, sufficient(self.start, trial, self.noise) | ~promising)

    def _bend(self, last: _Corrected) -> _Corrected:
        """Solve again, with the curvature seen at the last trial moved into the constraints' values."""
        constants = last.trial.payload.constraints - times(self.jacobian, self.step + last.bend)
        bend = self.resolver.step_for(constants) - self.step

        def attempt(search: MeritSearch, last: _Corrected, bend: Tensor) -> _Corrected:
            return search._judged(bend, search.arc.replace(bend=bend).at(last.trial.t), last.excess / 2)

        return on_rows(
            euclidean_norm(bend) <= euclidean_norm(self.step), attempt, last.replace(done=~last.done), self, last, bend
        )

    def _shorten(self, found: _Corrected) -> Trial:
        return backtrack(self.arc.replace(bend=found.bend), self.start, found.trial.t / 2, self.noise, _MOST_TRIALS)
