"""Evidence that a problem is unbounded: a chain of feasible points that runs off to infinity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.linalg.dense import least_squares
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point
from torchcon.rows import Rows, choose, until_done
from torchcon.tensors import dot, epsilon, huge, largest, per_row


@dataclass
class Escape(Rows):
    """The end of the chain. Where ``unbounded`` holds, ``point`` is feasible and astronomically far."""

    point: Point
    stride: Tensor
    fall: Tensor
    unbounded: Tensor
    done: Tensor


def follow_ray(model: Model, x: Tensor, direction: Tensor, tol: float) -> Escape:
    """Walk from x along ``direction`` in growing strides, returning to the feasible set after each.

    The problem counts as unbounded if x or the objective passes ``huge``, and no stride on the way
    lowered the objective by much less than the stride before. A bounded objective cannot do that.
    """

    def stride(model: Model, last: Escape) -> Escape:
        landing = _return_to_feasible(model, model.project(last.point.x + last.stride), tol)
        point = landing.point
        fall = last.point.objective - point.objective
        # Far out, a point can gain this much by leaving the feasible set within rounding.
        noise = 1000 * epsilon(x) * dot(point.gradient.abs(), point.x.abs())
        falling = landing.feasible & (fall > noise) & (fall >= 0.9 * last.fall)
        far = (largest(point.x) > huge(x)) | (point.objective < -huge(x))
        unbounded = falling & far & (last.fall > 0)
        onward = 4 * (point.x - last.point.x)
        return Escape(choose(falling, point, last.point), onward, fall, unbounded, unbounded | ~falling)

    start = _return_to_feasible(model, x, tol)
    first = direction * (largest(start.point.x).clamp_min(1) / largest(direction)).unsqueeze(1)
    escape = Escape(start.point, first, per_row(x, 0.0), per_row(x, False, torch.bool), ~start.feasible)
    return until_done(stride, model, escape.replace(done=escape.done | ~first.isfinite().all(1)), 200)


@dataclass
class _Landing(Rows):
    point: Point
    feasible: Tensor
    done: Tensor


def _return_to_feasible(model: Model, x: Tensor, tol: float) -> _Landing:
    """Gauss-Newton steps on the violated constraints, shortest in relative terms."""

    def arrive(model: Model, x: Tensor) -> _Landing:
        point = model.linearize(x)
        met = (model.signed(point.constraints).abs() <= point.rounding().clamp_min(tol)).all(1)
        usable = point.is_finite()
        return _Landing(point, met & usable, met | ~usable | point.matrix_free)

    def correct(model: Model, landing: _Landing) -> _Landing:
        point = landing.point
        violation = model.signed(point.constraints)
        scale = point.x.abs().clamp_min(1) * ~model.blocked(point.x, -model.pullback(point, violation))
        if model.structure == "sparse":
            used = model.is_equality | (violation > 0)
            system = factorise_kkt(
                None, point.jacobian, point.x.abs().clamp_min(1) ** -2, 0 * violation, free=scale > 0, used=used
            )
            return arrive(model, model.project(point.x + system.solve(0 * scale, -violation)[0]))
        matrix = point.jacobian * scale.unsqueeze(1) * (model.is_equality | (violation > 0)).unsqueeze(2)
        sizes = largest(matrix)
        sizes = sizes.where(sizes > 0, 1.0)
        step = least_squares(matrix / sizes.unsqueeze(2), -violation / sizes)
        return arrive(model, model.project(point.x + scale * step))

    return until_done(correct, model, arrive(model, x), 20)
