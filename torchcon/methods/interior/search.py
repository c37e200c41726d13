"""The filter line search, with second-order corrections."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.methods.interior.iterate import Direction, NewtonSystem
from torchcon.model.base import Model, Point, Values
from torchcon.rows import Rows, choose, on_rows, until_done
from torchcon.steps.filter import FilterTest
from torchcon.tensors import step_to_boundary


@dataclass
class Candidate(Rows):
    direction: Direction
    t: Tensor
    values: Values
    gaps: Tensor
    theta: Tensor
    accepted: Tensor
    done: Tensor


@dataclass
class Search(Rows):
    model: Model
    system: NewtonSystem
    point: Point
    mu: Tensor
    target: Tensor
    share: Tensor
    """The share of its gap that a step may take."""
    test: FilterTest

    def run(self, direction: Direction, longest: Tensor) -> Candidate:
        t = torch.minimum(step_to_boundary(self.system.gaps, direction.gaps, self.share), longest)
        first = self.attempt(direction, t, t)
        return on_rows(~first.accepted, Search._search_on, first, self, first)

    def _search_on(self, first: Candidate) -> Candidate:
        curved = (first.theta >= self.test.theta) & (first.theta > self.test.theta_noise) & first.theta.isfinite()
        return until_done(Search.shorten, self, on_rows(curved, Search.correct, first, self, first), 60)

    def attempt(self, direction: Direction, t: Tensor, judged_as: Tensor) -> Candidate:
        layout, step = self.system.layout, t.unsqueeze(1)
        values = self.model.evaluate(self.model.project(self.point.x + step * direction.x))
        gaps = self.system.gaps + step * direction.gaps
        if self.model.m > self.model.m_eq:
            # A slack below its constraint's room can be raised, which lowers both theta and phi.
            room = torch.nn.functional.pad(-values.constraints[:, self.model.m_eq :], (layout.bounds, 0))
            gaps = torch.maximum(gaps, room)
        theta = layout.residual(values, gaps).abs().sum(1)
        accepted = self.test.accepts(judged_as, theta, layout.barrier(values, gaps, self.mu))
        return Candidate(direction, t, values, gaps, theta, accepted, accepted)

    def shorten(self, last: Candidate) -> Candidate:
        # Halving at first, and faster once the step is short anyway.
        t = last.t * torch.where(last.t > 0.1, 0.5, 0.25)
        candidate = self.attempt(last.direction, t, t)
        return candidate.replace(done=candidate.accepted | (t < self.test.shortest()))

    def correct(self, first: Candidate) -> Candidate:
        """Up to two corrections for the constraints' curvature, while they lower the violation."""

        def again(context: _Correction, state: _Corrected) -> _Corrected:
            search, last = context.search, state.candidate
            residual = last.t.unsqueeze(1) * state.residual + search.system.layout.residual(last.values, last.gaps)
            direction = search.system.direction(search.target, residual)
            t = step_to_boundary(search.system.gaps, direction.gaps, search.share)
            candidate = search.attempt(direction, t, context.t)
            return _Corrected(candidate, residual, candidate.accepted | ~(candidate.theta < 0.99 * last.theta))

        start = _Corrected(first, self.system.residual, first.accepted)
        found = until_done(again, _Correction(self, first.t), start, 2).candidate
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
