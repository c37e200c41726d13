"""Heavy terms that cancel in the Lagrangian's gradient make any residual look small beside them.

A large weight on a function that a constraint holds fixed is such a term. What is left must then be small beside the
curvature instead: the Newton step that removes it must be short.
"""

import torch
from torch import Tensor

from torchcon.batch.rows import on_rows
from torchcon.batch.tensors import ROUNDING, epsilon, infinity_norm, seeded_random_vector
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.optimality.own_terms import Terms, gains
from torchcon.optimality.second_order import LOCATED_POWER, step_against

_PROBE = 1e-4
"""The relative length of the move that shows the curvature."""


def hides_long_step(rows: Tensor, model: Model, point: Point, multipliers: Tensor, tol: float) -> Tensor:
    """Which of the masked ``rows`` pass the rest of the KKT check only by such terms."""
    none = torch.zeros_like(rows)
    if point.jacobian is None or model.m == 0 or model.has_differences or model.cones:
        return none
    terms = Terms.at(model, point, multipliers)
    gain = gains(model, point, multipliers, terms.sizes)
    # What changes the objective by so small a share is not worth a factorisation.
    least = (ROUNDING * epsilon(gain) * terms.gradient).maximum(tol**0.5 * point.objective.abs().unsqueeze(1))
    gain = gain * (gain > least)
    return on_rows(rows & gain.any(1), _is_long, none, model, point, multipliers, gain, tol)


def _is_long(model: Model, point: Point, y: Tensor, gain: Tensor, tol: float) -> Tensor:
    sizes, gradient, none = model.size_of(point.x), model.lagrangian_gradient(point, y), gain[:, 0] < 0
    try:
        there = (own := model.replace()).linearize(model.nudged(point.x, _PROBE * sizes * seeded_random_vector(sizes)))
    except UNDEFINED:
        return none
    bend = (own.lagrangian_gradient(there, y) - gradient).abs() * sizes / _PROBE
    # Without any curvature there is no Newton step to measure.
    residual = gradient * ((gain > tol**LOCATED_POWER * infinity_norm(bend).unsqueeze(1)) & (bend > 0))

    def is_long(model: Model, point: Point, y: Tensor, residual: Tensor) -> Tensor:
        return infinity_norm(step_against(residual, model, point, y, tol) / model.size_of(point.x)) > tol**LOCATED_POWER

    return on_rows(residual.any(1), is_long, none, model, point, y, residual)
