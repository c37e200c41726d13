"""The filter line search, with second-order corrections: steps A-5.1 to A-5.10 of Wächter and Biegler (2006)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, infinity_norm, step_to_boundary
from torchcon.globalisation.filter import FilterTest
from torchcon.globalisation.line_search import with_cancellation
from torchcon.inner.curvature import Curvature
from torchcon.inner.gauss_newton import GaussNewtonCurvature
from torchcon.methods.interior import constants
from torchcon.methods.interior.iterate import Direction, NewtonSystem
from torchcon.methods.interior.state import InteriorState
from torchcon.model.base import Model
from torchcon.model.points import Point, Values


@dataclass
class Candidate(Rows):
    direction: Direction
    t: Tensor
    values: Values
    gaps: Tensor
    relaxation: Tensor | None
    residual: Tensor
    theta: Tensor
    is_whole: Tensor
    """Whether the search has not shortened it."""
    accepted: Tensor
    done: Tensor


@dataclass
class Search(Rows):
    model: Model
    system: NewtonSystem
    point: Point
    curvature: Curvature
    mu: Tensor
    target: Tensor
    """What each product of gap and dual should become."""
    fraction_to_boundary: Tensor
    test: FilterTest

    @staticmethod
    def along(
        model: Model, state: InteriorState, system: NewtonSystem, direction: Direction, mu: Tensor, target: Tensor
    ) -> "Search":
        point, relaxation = state.point, None if state.augmentation is None else state.augmentation.relaxation
        theta, phi = system.residual.abs().sum(1), system.barrier(point, state.gaps, relaxation, mu)
        slope, rounding = system.slope(point, direction, mu), point.rounding()
        noise = with_cancellation(point.noise(state.multipliers, rounding), phi, slope, model.objective_unit)
        # A new mu makes a new barrier problem. The filter is also cleared when it has kept the steps short for long.
        is_held_back = state.short_steps % constants.FILTER_RESET == constants.FILTER_RESET - 1
        cleared = state.filter.cleared((mu != state.barrier.mu) | is_held_back)
        fraction = (1 - mu).clamp(constants.LEAST_FRACTION_TO_BOUNDARY, 1 - ROUNDING_MARGIN * epsilon(mu))
        test = FilterTest(cleared, theta, phi, slope, rounding.sum(1), noise)
        return Search(model, system, point, state.curvature, mu, target, fraction, test)

    def run(self, direction: Direction) -> Candidate:
        longest = constants.LONGEST_STEP * infinity_norm(self.point.x).clamp_min(1) / infinity_norm(direction.x)
        t = torch.minimum(self._to_boundary(direction), longest.nan_to_num(1.0))
        first = self._attempt(direction, t, t)
        return on_rows(~first.accepted, Search._search_on, first, self, first)

    def _to_boundary(self, direction: Direction) -> Tensor:
        return step_to_boundary(self.system.gaps, direction.gaps, self.fraction_to_boundary)

    def _search_on(self, first: Candidate) -> Candidate:
        curved = (first.theta >= self.test.theta) & (first.theta > self.test.theta_noise) & first.theta.isfinite()
        if isinstance(self.curvature, GaussNewtonCurvature):
            curved = curved | (~self.curvature.is_exact & first.values.objective.isfinite())
        corrected = on_rows(curved, Search._correct, first, self, first)
        return until_done(Search._shorten, self, corrected, constants.MOST_TRIALS)

    def _attempt(self, direction: Direction, t: Tensor, judged_as: Tensor) -> Candidate:
        layout, step = self.system.layout, t.unsqueeze(1)
        values = self.model.evaluate(self.model.project(self.point.x + step * direction.x))
        gaps, own, relaxation = self.system.gaps + step * direction.gaps, self.system.augmentation, None
        if own is not None and direction.relaxation is not None:
            relaxation = own.relaxation + step * direction.relaxation
        if self.model.m > self.model.m_eq:
            # A slack below its constraint's room can be raised, which lowers both theta and phi.
            room = -values.constraints if relaxation is None else relaxation - values.constraints
            gaps = torch.maximum(gaps, torch.nn.functional.pad(room[:, self.model.m_eq :], (layout.bounds, 0)))
        residual = layout.residual(values, gaps, relaxation)
        theta = residual.abs().sum(1)
        accepted = self.test.accepts(judged_as, theta, self.system.barrier(values, gaps, relaxation, self.mu))
        return Candidate(direction, t, values, gaps, relaxation, residual, theta, accepted, accepted, accepted)

    def _shorten(self, last: Candidate) -> Candidate:
        t = last.t / torch.where(last.t > constants.QUICK_SHORTENING_BELOW, 2, 4)
        candidate = self._attempt(last.direction, t, t)
        return candidate.replace(
            is_whole=torch.zeros_like(last.done), done=candidate.accepted | (t < self.test.shortest())
        )

    def _correct(self, first: Candidate) -> Candidate:
        """Corrections for the curvature of the constraints and of any residuals, while they help."""

        def again(context: _Correction, state: _Corrected) -> _Corrected:
            search, last = context.search, state.candidate
            residual = last.t.unsqueeze(1) * state.residual + last.residual
            system, curvature, is_bent = search.system, search.curvature, torch.zeros_like(last.done)
            if isinstance(curvature, GaussNewtonCurvature):
                bend = curvature.bend(search.model, search.point, last.values.x)
                system, is_bent = system.replace(gradient=system.gradient + bend), ~curvature.is_exact
            direction = system.direction(search.target, residual)
            candidate = search._attempt(direction, search._to_boundary(direction), context.t)
            gains = candidate.theta < constants.CORRECTION_GAIN * last.theta
            gains |= is_bent & (candidate.values.objective < last.values.objective)
            return _Corrected(candidate, residual, candidate.accepted | ~gains)

        start = _Corrected(first, self.system.residual, first.accepted)
        found = until_done(again, _Correction(self, first.t), start, constants.MOST_CORRECTIONS).candidate
        return choose(found.accepted, found, first)


@dataclass
class _Correction(Rows):
    search: Search
    t: Tensor


@dataclass
class _Corrected(Rows):
    candidate: Candidate
    residual: Tensor
    done: Tensor
