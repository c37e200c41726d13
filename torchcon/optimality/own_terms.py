"""The part of the KKT check that is free of units: each residual beside the terms of which it is made.

Everything about variable j is multiplied by its size, and so becomes a change of the objective. The terms of entry j of
the Lagrangian's gradient are the objective's slope, each constraint's pull, and what they change by as x moves by its
size. Those of a constraint are what each variable contributes to it.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import (
    ROUNDING,
    epsilon,
    infinity_norm,
    non_finite_to_zero,
    seeded_random_vector,
    times,
    transpose_times,
)
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.units import REACH, SMALL

_MARGIN = 1 / SMALL
"""A function whose terms are not this much below 1 has the unit 1, so a method that reaches its aim is within this."""
_FADED = 1e-3
"""A gradient has faded below this share of what it was at the start."""
_SPREAD = 100
"""However heavy the other entries of the gradient are, none may exceed so many tolerances of its own terms."""
_PROBES = ((1e-4,), (REACH, -REACH), (REACH, -REACH))
"""The relative lengths of the moves that show curvature. A flat minimum needs long ones, and one direction may cancel
by chance. Of a pair the smaller change counts, since on the edge of a plateau the slope grows on one side only."""


@dataclass
class Terms(Rows):
    sizes: Tensor
    """Those of the variables."""
    objective: Tensor
    """For each variable, the objective's share of the ``gradient``."""
    gradient: Tensor
    constraints: Tensor

    @staticmethod
    def at(model: Model, point: Point, multipliers: Tensor) -> "Terms":
        """Without the changes, which take another evaluation."""
        sizes, slopes = model.size_of(point.x), point.gradient.abs()
        if point.jacobian is None:
            pulls = model.pullback(point, multipliers).abs()
        else:
            pulls = transpose_times(point.jacobian.abs(), multipliers.abs())
        return Terms(sizes, slopes * sizes, (slopes + pulls) * sizes, constraint_terms(model, point))

    def with_probe(self, model: Model, point: Point, multipliers: Tensor, seed: int) -> "Terms":
        direction, pullback = self.sizes * seeded_random_vector(point.x, seed), model.pullback(point, multipliers)

        def changes(reach: float) -> list[Tensor]:
            there = (own := model.replace()).linearize(model.nudged(point.x, reach * direction))
            change, of_constraints = there.gradient - point.gradient, there.constraints - point.constraints
            of_lagrangian = change + own.pullback(there, multipliers) - pullback
            return [each.abs() / abs(reach) for each in (change, of_lagrangian, of_constraints)]

        try:
            sides = zip(*map(changes, _PROBES[seed]), strict=True)
        except UNDEFINED:
            return self
        of_objective, of_lagrangian, of_constraints = (non_finite_to_zero(reduce(torch.fmin, each)) for each in sides)
        objective = torch.maximum(self.objective, of_objective * self.sizes)
        gradient = torch.maximum(self.gradient, objective.maximum(of_lagrangian * self.sizes))
        return Terms(self.sizes, objective, gradient, self.constraints.maximum(model.cones.pooled(of_constraints)))

    def with_floor(self) -> Tensor:
        """The ``gradient``. A variable that is not in the objective has at least the typical effect of those that are.

        Its terms may all be multipliers that are zero but for rounding.
        """
        matters = self.objective > 0
        typical = (self.objective.where(matters, 1.0).log().sum(1) / matters.sum(1).clamp_min(1)).exp()
        return self.gradient.where(matters, self.gradient.maximum(typical.unsqueeze(1)))


def constraint_terms(model: Model, point: Point) -> Tensor:
    if point.jacobian is None:
        return model.constraint_size
    return model.cones.pooled(times(point.jacobian.abs(), model.size_of(point.x)))


def is_met(model: Model, point: Point, terms: Tensor, tol: float, margin: float = _MARGIN) -> Tensor:
    """Whether each constraint's violation is small beside its ``terms``."""
    return (model.excess(point.constraints) <= max(margin * tol, ROUNDING * epsilon(terms)) * terms).all(1)


def is_on_constraints(model: Model, point: Point, terms: Tensor, tol: float) -> Tensor:
    """Whether x is close to each constraint's root, also where its gradient has faded because x has shrunk."""
    if point.jacobian is None:
        return is_met(model, point, terms, tol)
    has_faded = terms < _FADED * model.constraint_size
    # The variables' own magnitudes, which the ``terms`` take to be no less than their sizes.
    actual = model.cones.pooled(times(point.jacobian.abs(), point.x.abs())) / tol**0.5
    return is_met(model, point, torch.where(has_faded, terms.minimum(actual), terms), tol)


def gains(model: Model, point: Point, multipliers: Tensor, sizes: Tensor) -> Tensor:
    """To first order, what the Lagrangian gains if a variable moves downhill by its size, or as far as its bound."""
    gradient = model.lagrangian_gradient(point, multipliers)
    if not model.is_bounded:
        return gradient.abs() * sizes
    room = torch.where(gradient > 0, point.x - model.lower, model.upper - point.x)
    return gradient.abs() * room.abs().minimum(sizes)


def unbalanced(
    model: Model, point: Point, multipliers: Tensor, terms: Terms, tol: float, margin: float = _MARGIN
) -> Tensor:
    """The variables in which the Lagrangian's gradient is not small beside its terms.

    The pull of an inequality counts as a residual, in proportion to its relative slack.
    """
    tol, own = max(tol, ROUNDING * epsilon(point.x)), gains(model, point, multipliers, terms.sizes)
    idle = multipliers * ~model.is_equality * non_finite_to_zero(-point.constraints / terms.constraints).clamp(0, 1)
    idle = model.cones.filled(idle, 0)
    largest = infinity_norm(terms.gradient).unsqueeze(1)
    is_large = torch.maximum(own, infinity_norm(idle * terms.constraints).unsqueeze(1)) > margin * tol * largest
    if point.jacobian is not None and model.m > model.m_eq:
        own = own + transpose_times(point.jacobian.abs(), idle) * terms.sizes
    # No method can pursue a gain that rounding hides in the objective.
    free = point.x.abs().minimum(torch.minimum(point.x - model.lower, model.upper - point.x))
    hidden = ROUNDING * epsilon(own) * (point.gradient * free).abs().sum(1, keepdim=True)
    return (is_large | (own > (min(_SPREAD * tol, tol**0.5) * terms.with_floor()).maximum(hidden))) & (
        terms.objective > 0
    ).any(1, True)


def probed_terms(model: Model, point: Point, multipliers: Tensor, tol: float) -> tuple[Terms, Tensor]:
    """The terms, after as few probes as it takes; and the rows in which all the residuals are small beside them."""

    def passes(model: Model, point: Point, multipliers: Tensor, terms: Terms) -> Tensor:
        return is_met(model, point, terms.constraints, tol) & ~unbalanced(model, point, multipliers, terms, tol).any(1)

    terms = Terms.at(model, point, multipliers)
    passed = passes(model, point, multipliers, terms)
    for seed in range(len(_PROBES)):
        terms = on_rows(~passed, Terms.with_probe, terms, terms, model, point, multipliers, seed)
        passed = on_rows(~passed, passes, passed, model, point, multipliers, terms)
    return terms, passed
