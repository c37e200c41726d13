"""A short way back to the feasible set, from a point that is close to it."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import dot, finite, infinity_norm, non_finite_to_zero, per_row
from torchcon.core.clock import OutOfTime
from torchcon.linalg.dense import least_squares
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model
from torchcon.model.points import Point, Values

_MOST_CORRECTIONS, _STEPS_ALONG = 20, 10
_SLACK_SHARE = 0.5
"""A correction may overshoot into the feasible set. Each step along the constraints takes back this share of that."""
_MOST_GROWTH = 4
"""A step along the constraints is at most so many times as long as the last, and after a failure that much shorter."""


@dataclass
class Landing(Rows):
    point: Point
    feasible: Tensor
    done: Tensor


def return_to_feasible(model: Model, x: Tensor, tol: float) -> Landing:
    """Gauss-Newton steps on the violated constraints, shortest in relative terms; or without a Jacobian, Craig's."""

    def arrive(model: Model, x: Tensor) -> Landing:
        point = model.linearize(x)
        met = (model.signed(point.constraints).abs() <= model.cones.pooled(point.rounding()).clamp_min(tol)).all(1)
        usable = point.is_finite()
        return Landing(point, met & usable, met | ~usable)

    def correct(model: Model, landing: Landing) -> Landing:
        point = landing.point
        violation = model.signed(point.constraints)
        scale = point.x.abs().clamp_min(1) * ~model.blocked(point.x, -model.pullback(point, violation))
        if model.structure == "sparse":
            used = model.is_equality | (violation > 0)
            system = factorise_kkt(
                None, point.formed_jacobian, point.x.abs().clamp_min(1) ** -2, 0 * violation, free=scale > 0, used=used
            )
            return arrive(model, model.project(point.x + system.solve(0 * scale, -violation)[0]))
        matrix = point.dense_jacobian * scale.unsqueeze(1) * (model.is_equality | (violation > 0)).unsqueeze(2)
        sizes = infinity_norm(matrix)
        sizes = sizes.where(sizes > 0, 1.0)
        step = least_squares(matrix / sizes.unsqueeze(2), -violation / sizes)
        return arrive(model, model.project(point.x + scale * step))

    if model.structure == "matrix_free" or model.cones:
        return arrive(model, _corrected(model, x, tol) if model.m else x)
    return until_done(correct, model, arrive(model, x), _MOST_CORRECTIONS)


def towards_feasible(model: Model, x: Tensor, tol: float) -> Tensor:
    """The least infeasible point of a few steps from x, or of as many as the time allows."""
    with suppress(OutOfTime):
        for best in _matrix_free_corrections(model, x, tol):
            x = best
    return x


def _corrected(model: Model, x: Tensor, tol: float) -> Tensor:
    """As ``towards_feasible``, but the time limit passes on to the caller, whose own loop must stop too."""
    return deque(_matrix_free_corrections(model, x, tol), maxlen=1).pop()


def _matrix_free_corrections(model: Model, x: Tensor, tol: float) -> Iterator[Tensor]:
    """After each step, the least infeasible point so far. A step takes one backward pass, and no Jacobian.

    The steps are those of Craig's method, with the residual evaluated anew. It finds the shortest correction for m
    linear equalities in m steps. Inequalities are aimed ``tol`` inside their limits, so that they come to hold exactly.
    """
    sizes = model.constraint_size.maximum(model.constraint_unit)
    margin = model.cones.with_identities(tol * model.constraint_unit * ~model.is_equality)

    def residual(constraints: Tensor) -> Tensor:
        return model.signed(constraints + margin) / sizes

    best, least, done = x, per_row(x, torch.inf), per_row(x, False, torch.bool)
    direction, last_square = torch.zeros_like(x), least
    for _ in range(_MOST_CORRECTIONS):
        point = model.linearize_lagrangian(x, lambda c: residual(c) / sizes, per_row(x, 0.0))
        square, is_met = residual(point.constraints).square().sum(1), _is_met(model, point, tol)
        is_nearer = ((square < least) | is_met) & point.is_finite() & ~done
        best, least = choose(is_nearer, x, best), square.where(is_nearer, least)
        yield best
        done = done | is_met | ~point.is_finite()
        if done.all():
            break
        direction = (square / last_square).unsqueeze(1) * direction - point.gradient
        direction = direction.masked_fill(model.blocked(x, direction), 0)
        ahead = model.project(x + (square / dot(direction, direction)).unsqueeze(1) * direction)
        done = done | ~finite(ahead)
        x, last_square = choose(done, best, ahead), square


def along_constraints(model: Model, x: Tensor, weights: Tensor, decrease: Tensor, tol: float) -> Tensor:
    """A few steps of Rosen's gradient projection from a feasible x, with the lengths of Barzilai and Borwein.

    The first step hopes for the given ``decrease``. Without a Jacobian, each is only tangent to ``weights . c``, and
    is then corrected back to the constraints.
    """
    weights = weights / model.constraint_size.maximum(model.constraint_unit) ** 2

    def split_gradient(point: Point) -> tuple[Tensor, Tensor]:
        """The gradient's tangent part; and the step that takes up the slack, where that is downhill."""
        normal = model.pullback(point, weights)
        inverse = non_finite_to_zero(1 / dot(normal, normal))
        share, slack = dot(point.gradient, normal) * inverse, -dot(weights, point.constraints)
        outward = slack * inverse * (share * slack < 0)
        return point.gradient - share.unsqueeze(1) * normal, outward.unsqueeze(1) * normal

    with suppress(OutOfTime):
        point = model.linearize(x)
        gradient, outward = split_gradient(point)
        length = non_finite_to_zero(decrease / dot(gradient, gradient))
        for _ in range(_STEPS_ALONG):
            ahead = model.project(x + _SLACK_SHARE * outward - length.unsqueeze(1) * gradient)
            trial = model.linearize(_corrected(model, ahead, tol))
            is_lower = _is_met(model, trial, tol) & trial.is_finite() & (trial.objective < point.objective)
            step, (new_gradient, new_outward) = trial.x - x, split_gradient(trial)
            spectral = dot(step, step) / dot(step, new_gradient - gradient)
            spectral = spectral.where(spectral > 0, torch.inf).minimum(_MOST_GROWTH * length)
            length = spectral.where(is_lower, length / _MOST_GROWTH)
            point, gradient = choose(is_lower, trial, point), choose(is_lower, new_gradient, gradient)
            x, outward = point.x, choose(is_lower, new_outward, outward / _MOST_GROWTH)
    return x


def _is_met(model: Model, values: Values, tol: float) -> Tensor:
    """Whether the equalities hold within the tolerance, and the inequalities exactly."""
    return (model.signed(values.constraints).abs() <= tol * model.constraint_unit * model.is_equality).all(1)
