"""Evidence that a problem is unbounded: a chain of feasible points that runs off to infinity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import divergence_threshold, dot, epsilon, infinity_norm, per_row
from torchcon.globalisation.projection import return_to_feasible
from torchcon.model.base import Model
from torchcon.model.points import Point

_STRIDE_GROWTH, _MOST_STRIDES = 4, 200
_UNDIMINISHED = 0.9
"""Each stride must lower the objective by this share of what the last one did."""
_NOISE = 1000
"""In roundings of the objective's terms."""


@dataclass
class Escape(Rows):
    """The end of the chain. Where ``unbounded`` holds, ``point`` is feasible, and astronomically far or low."""

    point: Point
    stride: Tensor
    decrease: Tensor
    unbounded: Tensor
    done: Tensor


def follow_ray(model: Model, x: Tensor, direction: Tensor, tol: float) -> Escape:
    """Walk from x along ``direction`` in growing strides, returning to the feasible set after each.

    The problem counts as unbounded if x passes the divergence threshold or the objective overflows, and no stride on
    the way lowered the objective by much less than the stride before. A bounded objective cannot do that.
    """

    def stride(model: Model, last: Escape) -> Escape:
        landing = return_to_feasible(model, model.project(last.point.x + last.stride), tol)
        point = landing.point
        decrease = last.point.objective - point.objective
        # Far out, a point can gain this much by leaving the feasible set within rounding.
        noise = _NOISE * epsilon(x) * dot(point.gradient.abs(), point.x.abs())
        falling = landing.feasible & (decrease > noise) & (decrease >= _UNDIMINISHED * last.decrease)
        has_overflowed = point.objective.isneginf() & (model.signed(point.constraints).abs() <= tol).all(1)
        is_far = falling & (infinity_norm(point.x) > divergence_threshold(x))
        unbounded = (is_far | has_overflowed) & (last.decrease > 0)
        onward = _STRIDE_GROWTH * (point.x - last.point.x)
        return Escape(choose(falling, point, last.point), onward, decrease, unbounded, unbounded | ~falling)

    start = return_to_feasible(model, x, tol)
    first = direction * (infinity_norm(start.point.x).clamp_min(1) / infinity_norm(direction)).unsqueeze(1)
    escape = Escape(start.point, first, per_row(x, 0.0), per_row(x, False, torch.bool), ~start.feasible)
    return until_done(stride, model, escape.replace(done=escape.done | ~first.isfinite().all(1)), _MOST_STRIDES)
