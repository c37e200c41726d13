"""A short way back to the feasible set, from a point that is close to it."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import dot, finite, infinity_norm, per_row
from torchcon.clock import OutOfTime
from torchcon.linalg.dense import least_squares
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point

_MOST_CORRECTIONS = 20


@dataclass
class Landing(Rows):
    point: Point
    feasible: Tensor
    done: Tensor


def return_to_feasible(model: Model, x: Tensor, tol: float) -> Landing:
    """Gauss-Newton steps on the violated constraints, shortest in relative terms."""

    def arrive(model: Model, x: Tensor) -> Landing:
        point = model.linearize(x)
        met = (model.signed(point.constraints).abs() <= point.rounding().clamp_min(tol)).all(1)
        usable = point.is_finite()
        return Landing(point, met & usable, met | ~usable | point.matrix_free)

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

    return until_done(correct, model, arrive(model, x), _MOST_CORRECTIONS)


def towards_feasible(model: Model, x: Tensor, tol: float) -> Tensor:
    """The least infeasible point of a few steps from x. Each takes one backward pass, and no Jacobian.

    The steps are those of Craig's method, with the residual evaluated anew. It finds the shortest correction for m
    linear equalities in m steps. Inequalities are aimed ``tol`` inside their limits, so that they come to hold exactly.
    """
    sizes, allowed = model.constraint_size.maximum(model.constraint_unit), tol * model.constraint_unit
    margin, allowed = allowed * ~model.is_equality, allowed * model.is_equality

    def residual(constraints: Tensor) -> Tensor:
        return model.signed(constraints + margin) / sizes

    best, least, done = x, per_row(x, torch.inf), per_row(x, False, torch.bool)
    direction, last_square = torch.zeros_like(x), least
    with suppress(OutOfTime):
        for _ in range(_MOST_CORRECTIONS):
            point = model.linearize_lagrangian(x, lambda c: residual(c) / sizes, per_row(x, 0.0))
            square = residual(point.constraints).square().sum(1)
            is_met = (model.signed(point.constraints).abs() <= allowed).all(1)
            is_nearer = ((square < least) | is_met) & point.is_finite() & ~done
            best, least = choose(is_nearer, x, best), square.where(is_nearer, least)
            done = done | is_met | ~point.is_finite()
            if done.all():
                break
            direction = (square / last_square).unsqueeze(1) * direction - point.gradient
            direction = direction.masked_fill(model.blocked(x, direction), 0)
            ahead = model.project(x + (square / dot(direction, direction)).unsqueeze(1) * direction)
            done = done | ~finite(ahead)
            x, last_square = choose(done, best, ahead), square
    return best
