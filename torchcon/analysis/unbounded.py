"""Evidence that a problem is unbounded: a chain of feasible points that runs off to infinity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import divergence_threshold, dot, epsilon, infinity_norm, per_row
from torchcon.linalg.dense import least_squares
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point

_STRIDE_GROWTH, _MOST_STRIDES = 4, 200
_UNDIMINISHED = 0.9
"""Each stride must lower the objective by this share of what the last one did."""
_NOISE = 1000
"""In roundings of the objective's terms."""
_MOST_CORRECTIONS = 20


@dataclass
class Escape(Rows):
    """The end of the chain. Where ``unbounded`` holds, ``point`` is feasible and astronomically far."""

    point: Point
    stride: Tensor
    decrease: Tensor
    unbounded: Tensor
    done: Tensor


def follow_ray(model: Model, x: Tensor, direction: Tensor, tol: float) -> Escape:
    """Walk from x along ``direction`` in growing strides, returning to the feasible set after each.

    The problem counts as unbounded if x or the objective passes the divergence threshold, and no stride on the way
    lowered the objective by much less than the stride before. A bounded objective cannot do that.
    """

    def stride(model: Model, last: Escape) -> Escape:
        landing = _return_to_feasible(model, model.project(last.point.x + last.stride), tol)
        point = landing.point
        decrease = last.point.objective - point.objective
        # Far out, a point can gain this much by leaving the feasible set within rounding.
        noise = _NOISE * epsilon(x) * dot(point.gradient.abs(), point.x.abs())
        falling = landing.feasible & (decrease > noise) & (decrease >= _UNDIMINISHED * last.decrease)
        far = (infinity_norm(point.x) > divergence_threshold(x)) | (point.objective < -divergence_threshold(x))
        unbounded = falling & far & (last.decrease > 0)
        onward = _STRIDE_GROWTH * (point.x - last.point.x)
        return Escape(choose(falling, point, last.point), onward, decrease, unbounded, unbounded | ~falling)

    start = _return_to_feasible(model, x, tol)
    first = direction * (infinity_norm(start.point.x).clamp_min(1) / infinity_norm(direction)).unsqueeze(1)
    escape = Escape(start.point, first, per_row(x, 0.0), per_row(x, False, torch.bool), ~start.feasible)
    return until_done(stride, model, escape.replace(done=escape.done | ~first.isfinite().all(1)), _MOST_STRIDES)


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
                None, point.formed_jacobian, point.x.abs().clamp_min(1) ** -2, 0 * violation, free=scale > 0, used=used
            )
            return arrive(model, model.project(point.x + system.solve(0 * scale, -violation)[0]))
        matrix = point.dense_jacobian * scale.unsqueeze(1) * (model.is_equality | (violation > 0)).unsqueeze(2)
        sizes = infinity_norm(matrix)
        sizes = sizes.where(sizes > 0, 1.0)
        step = least_squares(matrix / sizes.unsqueeze(2), -violation / sizes)
        return arrive(model, model.project(point.x + scale * step))

    return until_done(correct, model, arrive(model, x), _MOST_CORRECTIONS)
