"""The verdict on a point from which a method gets no further, although its error is above the tolerance.

In large units, in float32, or with noisy functions, such a point may be as good as any. It must pass the part of the
KKT check that is free of units. That allows a large error along a flat direction, so besides, either rounding must
explain each residual, or a short Newton step must remove it.
"""

import torch
from torch import Tensor

from torchcon.batch.rows import on_rows
from torchcon.batch.tensors import ROUNDING, dot, epsilon, infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.derivatives.differences import balanced_width
from torchcon.globalisation.projection import return_to_feasible
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.reach import ORDINARY
from torchcon.model.scaled import with_unit_constraints
from torchcon.model.units import SMALL
from torchcon.optimality.cancellation import hides_long_step
from torchcon.optimality.kkt_check import Verdict, has_exploding_multipliers
from torchcon.optimality.own_terms import Terms, gains, is_met, probed_terms, unbalanced
from torchcon.optimality.second_order import LOCATED_POWER, is_newton_step_short

_SAMPLES = 8
"""So many points on a short line show the noise. Medians over them are blind to one kink."""
_NOISE_MARGIN = 4
"""A residual is noise up to this many times the median second difference."""


def checked_at_rest(model: Model, verdict: Verdict, tol: float, is_final: bool = False) -> Verdict:
    """``verdict``, converged where its point is a solution all the same.

    Unless the method has given up, so that the point ``is_final``, only rounding can excuse it from going on.
    """
    point, y = model.linearize(verdict.x), verdict.multipliers
    # Noise may hide some of the digits that the tolerance asks for, but not most of them.
    terms, is_near = probed_terms(model, point, y, max(tol, epsilon(y)) ** 0.5 * SMALL)
    is_near &= point.is_finite() & ((point.x - model.project(point.x)).abs() <= tol * terms.sizes).all(1)
    passed = on_rows(is_near, _is_solution, is_near, model, point, verdict, terms, tol, is_final)
    passed = passed & ~has_exploding_multipliers(passed, model, point, verdict, tol)
    passed = passed & ~hides_long_step(passed, model, point, y, tol)
    # A variable that has shrunk far below its size may have come to rest only by that measure.
    magnitude = point.x.abs()
    allowed = tol * dot(point.gradient.abs(), magnitude).maximum(model.objective_unit).unsqueeze(1)
    has_shrunk = (magnitude < terms.sizes / ORDINARY**2) & (gains(model, point, y, magnitude) > allowed)
    return verdict.replace(converged=passed, is_coarse=verdict.is_coarse | (passed & has_shrunk.any(1)))


def _is_solution(model: Model, point: Point, verdict: Verdict, terms: Terms, tol: float, is_final: bool) -> Tensor:
    y, sizes = verdict.multipliers, terms.sizes
    if model.needs_confirmation:
        point = point.replace(gradient=point.gradient + model.exact_pullback(point, y) - model.pullback(point, y))
    try:
        of_gradient, of_constraints = _noise(model, point, y, sizes)
    except UNDEFINED:
        return torch.zeros_like(verdict.converged)
    first_order = Terms.at(model, point, y).gradient
    of_gradient = of_gradient + ROUNDING * epsilon(y) * first_order
    of_constraints = model.cones.pooled(of_constraints + point.rounding())
    terms = terms.with_probe(model, point, y, 0).with_probe(model, point, y, 1)
    terms = terms.replace(
        gradient=terms.gradient.maximum(of_gradient / tol), constraints=terms.constraints.maximum(of_constraints / tol)
    )
    is_balanced = ~unbalanced(model, point, y, terms, tol, margin=1).any(1)
    passed = is_balanced & is_met(model, point, terms.constraints, tol, margin=1)

    # Each entry must reach what the method aims for, or else what rounding leaves.
    aim, c = tol * verdict.unit.unsqueeze(1), point.constraints
    on_bound = ROUNDING * epsilon(y) * (model.lagrangian_gradient(point, y) * point.x).abs()
    gain, excused = gains(model, point, y, sizes), (of_gradient + on_bound).maximum(aim)
    is_stationary = (gain <= excused).all(1)
    is_stationary &= (
        (model.complementarity(y, c).abs() <= (y.abs() * of_constraints).maximum(aim)) | model.is_equality
    ).all(1)
    is_feasible = (model.excess(c) <= of_constraints.maximum(tol * model.constraint_unit)).all(1)
    if not is_final:
        return passed & is_stationary & is_feasible
    # Huge multipliers bend the Lagrangian so much that any gradient looks small, and any Newton step short.
    passed &= (gain <= excused.maximum(tol**0.5 * first_order.maximum(terms.objective))).all(1)
    passed = on_rows(passed & ~is_feasible, _is_beside_feasible_point, passed, model, point.x, tol)
    if point.jacobian is None or model.cones:
        return passed & is_stationary
    return on_rows(passed & ~is_stationary, is_newton_step_short, passed, model, point, y, tol)


def _is_beside_feasible_point(model: Model, x: Tensor, tol: float) -> Tensor:
    """Constraints that contradict each other can do so by little beside terms with a large offset."""
    landing = return_to_feasible(with_unit_constraints(model), x, tol)
    return landing.feasible & (infinity_norm((landing.point.x - x) / model.size_of(x)) <= tol**LOCATED_POWER)


def _noise(model: Model, point: Point, y: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """What rounding leaves of the Lagrangian's gradient, times the ``sizes``, and of each constraint.

    It comes from within the functions, which second differences show (Moré and Wild 2011), and from x itself.
    """
    # A black box may round its inputs to float32, and would not notice shorter moves.
    spacing, gradients, constraints = balanced_width(y) if model.has_differences else epsilon(y) ** 0.5, [], []
    far = model.nudged(point.x, _SAMPLES * spacing * sizes * seeded_random_vector(point.x))
    for share in range(1, 1 + _SAMPLES):
        there = model.replace().linearize(point.x.lerp(far, share / _SAMPLES))
        gradients.append(model.lagrangian_gradient(there, y) * sizes)
        constraints.append(there.constraints)

    def noise(samples: list[Tensor]) -> Tensor:
        slope, scatter = (torch.stack(samples).diff(order, 0).abs().median(0).values for order in (1, 2))
        return non_finite_to_zero(_NOISE_MARGIN * scatter + epsilon(y) / spacing * slope)

    return noise(gradients), noise(constraints)
