"""The interior-point method on smoothed kinks, with a dual variable for each.

T. F. Chan, G. H. Golub and P. Mulet, "A nonlinear primal-dual method for total variation-based image restoration",
SIAM Journal on Scientific Computing 20, 1999.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import ROUNDING_MARGIN, infinity_norm, non_finite_to_zero
from torchcon.driver.state import RUNNING
from torchcon.inner.curvature import Curvature
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.interior.state import InteriorState
from torchcon.methods.newton_type import TINY_STEP
from torchcon.model.base import Model, Reformulation
from torchcon.model.points import Point
from torchcon.nonsmooth.model import RewrittenModel, SmoothedNorms
from torchcon.nonsmooth.rewriting import Smoothing
from torchcon.optimality.kkt_check import first_look

_LEAST_RADIUS = 1e-6
"""Relative to an atom's scale. Below it, rounding in the argument would show in the slope."""
_TIGHTENING, _AFTER_FAILURE = 0.3, 0.01
"""The factors on the radius: the usual one, and that after the smoothed problem has proved unsolvable."""
_GREATEST_LAG = 0.5
"""The radius falls when no dual variable is further than this from the slope that it stands for."""
_LONGEST_SHIFT = 100
"""In radii. A longer one would hide its kink from an argument that comes back."""
_EXACT_SHARE = 1e-2
"""The smoothing no longer matters when it changes each value, and each product with a gap, by this share of tol."""


@dataclass
class _Duals(Curvature):
    """The smoothing, with the arguments at the iterate as its anchor, and what the Hessian rests on."""

    smoothing: Smoothing
    branches: Tensor
    """The first shifts. One that is not zero holds a norm on one of its pieces, and stays."""
    slopes: Tensor
    is_concave: Tensor

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Matrix:
        norms, smoothing = _norms(model), self.smoothing
        shifted, root = _shifted(norms, smoothing)
        is_concave, is_scalar = norms.spread(self.is_concave), norms.spread(norms.is_scalar[None])
        flattening = -norms.spread(smoothing.radius).square() / root**3 * is_scalar
        left, right = (
            flattening.where(is_concave, (shifted / root - self.slopes) / root),
            (shifted / root).where(~is_concave, 1.0),
        )
        return _smoothed(model, smoothing.replace(left=left, right=right)).hessian(point.x, multipliers)


class SmoothedInteriorPoint(InteriorPoint):
    """Each ``|a|`` is ``r = sqrt(|a + s|^2 + radius^2)``, and has a dual variable w for its slope ``(a + s) / r``.

    1  Take an interior-point step, with ``(I - w (a + s)' / r) / r`` as the Hessian of each convex kink, and with
       none for a concave one. Where w lags behind, that is far more cautious than the true Hessian.
    2  Move w by Newton's step on ``r w = a + s``, and project it onto the unit ball.
    3  If no w lags far behind, tighten the radius.
    4  At the least radius, add a to the shift s, as the method of multipliers would. An active kink's argument then
       goes to zero although the radius does not. An offset makes each value exact at the iterate.
    """

    def init(self, model: Model, x: Tensor) -> InteriorState:
        smoothing = Smoothing(**{name: _base(model).params[name] for name in Smoothing.__annotations__})
        is_concave = torch.zeros_like(smoothing.radius, dtype=torch.bool)
        state = super().init(model, x)
        smoothing = smoothing.replace(anchor=_observed(model, state)[0])
        return state.replace(
            curvature=_Duals(smoothing, smoothing.shift, torch.zeros_like(smoothing.shift), is_concave)
        )

    def step(self, model: Model, state: InteriorState) -> InteriorState:
        duals, norms, tol = state.curvature, _norms(model), self.tolerance(state.point.x)
        assert isinstance(duals, _Duals)

        # 1
        own = _smoothed(model, duals.smoothing)
        new = super().step(own, state)

        # 2
        arguments, weights = _observed(own, new)
        (shifted, root), smoothing = _shifted(norms, duals.smoothing), duals.smoothing.replace(anchor=arguments)
        change = (arguments - duals.smoothing.anchor) / new.step_size.clamp_min(TINY_STEP).unsqueeze(1)
        slopes = non_finite_to_zero(
            (shifted + change - duals.slopes * norms.spread(norms.total(shifted * change)) / root) / root
        )
        slopes = slopes / norms.spread(norms.size(slopes).clamp_min(1))

        # 3
        shifted, root = _shifted(norms, smoothing)
        lag, least = infinity_norm(norms.size(shifted / root - slopes) * (weights > 0)), _LEAST_RADIUS * norms.scales
        verdict = first_look(model.origin, *model.restore(new.point, new.multipliers), tol)
        has_failed = (new.failure != RUNNING) & (smoothing.radius > least).any(1)
        factor = torch.where(has_failed, _AFTER_FAILURE, torch.where(lag < _GREATEST_LAG, _TIGHTENING, 1.0))
        factor = factor.where(verdict.error > ROUNDING_MARGIN * tol, 0.0)
        was_tight = (smoothing.radius <= least).all(1) | (factor == 0)
        smoothing = smoothing.replace(radius=(smoothing.radius * factor.unsqueeze(1)).maximum(least))

        # 4
        is_due = (
            was_tight
            & (verdict.error <= ROUNDING_MARGIN * tol)
            & ~_is_exact(norms, smoothing, weights, verdict.unit, tol)
        )
        smoothing = choose(is_due, _with_new_shifts(norms, smoothing, duals.branches, weights < 0), smoothing)

        has_changed = is_due | (smoothing.radius != duals.smoothing.radius).any(1)
        for name, table in _base(model).latest.items():
            table.index_copy_(0, _base(model).places, getattr(smoothing, name))
        return new.replace(
            point=_smoothed(model, smoothing).linearize(new.point.x) if has_changed.any() else new.point,
            filter=new.filter.cleared(has_changed),
            curvature=_Duals(smoothing, duals.branches, slopes, weights < 0),
            failure=new.failure.masked_fill(has_failed, RUNNING),
        )

    def _restored(self, model: Model, state: InteriorState, is_strained: Tensor) -> InteriorState:
        return (
            super()
            ._restored(model, state.replace(curvature=Curvature()), is_strained)
            .replace(curvature=state.curvature)
        )

    def report(self, model: Model, state: InteriorState) -> dict[str, Tensor]:
        assert isinstance(state.curvature, _Duals)
        return super().report(model, state) | {"smoothing": state.curvature.smoothing.radius.amax(1)}


def _base(model: Model) -> RewrittenModel:
    assert isinstance(model.origin, RewrittenModel)
    return model.origin


def _norms(model: Model) -> SmoothedNorms:
    norms = _base(model).norms
    assert norms is not None
    return norms


def _smoothed(model: Model, smoothing: Smoothing) -> Model:
    base = _base(model).smoothed_by(smoothing)
    return model.replace(base=base) if isinstance(model, Reformulation) else base


def _observed(model: Model, state: InteriorState) -> tuple[Tensor, Tensor]:
    """The smoothed norms' arguments, and their weights in the Lagrangian."""
    found, norms = _base(model).observe(state.point.x, model.restore(state.point, state.multipliers)[1]), _norms(model)
    return found.arguments[:, norms.entries], found.weights[:, norms.groups]


def _shifted(norms: SmoothedNorms, smoothing: Smoothing) -> tuple[Tensor, Tensor]:
    """``a + s`` and r at the anchor, each for every entry."""
    shifted = smoothing.anchor + smoothing.shift
    return shifted, norms.spread(norms.size(shifted).hypot(smoothing.radius))


def _bias(norms: SmoothedNorms, smoothing: Smoothing) -> Tensor:
    return (
        norms.size(smoothing.anchor + smoothing.shift).hypot(smoothing.radius)
        + smoothing.offset
        - norms.size(smoothing.anchor)
    )


def _is_exact(norms: SmoothedNorms, smoothing: Smoothing, weights: Tensor, unit: Tensor, tol: float) -> Tensor:
    (shifted, root), a = _shifted(norms, smoothing), smoothing.anchor
    gaps = norms.size(a) - norms.total(a * shifted / root)
    errors = torch.cat([_bias(norms, smoothing) / norms.scales.clamp_max(1), weights * gaps / unit.unsqueeze(1)], 1)
    return infinity_norm(errors) <= _EXACT_SHARE * tol


def _with_new_shifts(norms: SmoothedNorms, smoothing: Smoothing, branches: Tensor, is_concave: Tensor) -> Smoothing:
    """A concave kink needs no smoothing to stay where it is, so it is put on the piece of its argument."""
    onto_piece = non_finite_to_zero(
        smoothing.anchor * norms.spread(_LONGEST_SHIFT * smoothing.radius / norms.size(smoothing.anchor))
    )
    shift = onto_piece.where(norms.spread(is_concave), smoothing.shift + smoothing.anchor)
    shift = shift * norms.spread((_LONGEST_SHIFT * smoothing.radius / norms.size(shift)).clamp_max(1))
    smoothing = smoothing.replace(shift=shift.where(norms.spread(norms.size(branches) == 0), branches))
    return smoothing.replace(offset=smoothing.offset - _bias(norms, smoothing))
