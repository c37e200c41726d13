"""Least-squares multiplier estimates."""

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import epsilon, infinity_norm
from torchcon.inner.subproblem import Separable
from torchcon.linalg.dense import fit_columns
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model
from torchcon.model.points import Point

GREATEST_ESTIMATE = 1e3
"""lambda_max of Wächter and Biegler (2006)."""
_WELL_KNOWN = 1e-6
"""A multiplier whose error has less than this share of the worst one's effect takes no part in a correction."""


def multiplier_correction(model: Model, point: Point, multipliers: Tensor, active: Tensor) -> Tensor:
    """The change to the ``active`` multipliers that best cancels the Lagrangian's gradient.

    Variables that a bound holds are left out, since the bound's own multiplier cancels their part.
    """
    residual = model.lagrangian_gradient(point, multipliers)
    free = ~model.blocked(point.x, -residual)
    columns = point.dense_jacobian.mT * free.unsqueeze(2) * active.unsqueeze(1)
    return fit_columns(columns, -residual * free) * active


def corrected_for_rounding(subproblem: Separable, point: Point, estimate: Tensor) -> Tensor:
    """A first-order estimate, such as ``(u + rho c)+``, moved by least squares within its rounding error.

    A large penalty multiplies the rounding error of c, and then no x makes the subproblem's gradient small.
    """
    model, lengths = subproblem.model, infinity_norm(point.formed_jacobian)
    error = subproblem.curvatures(point.constraints) * point.rounding() + epsilon(estimate) * estimate.abs()
    effect = error * lengths
    worst = infinity_norm(effect).unsqueeze(1)
    active = model.is_equality | ((estimate > 0) & (effect >= _WELL_KNOWN * worst))
    allowed = torch.maximum(error, (worst / lengths).nan_to_num(0.0, 0.0))
    return model.signed(estimate + multiplier_correction(model, point, estimate, active).clamp(-allowed, allowed))


def fitted_multipliers(model: Model, point: Point) -> Tensor:
    """The least-squares multipliers of a model whose constraints are all equalities."""
    zero = torch.zeros_like(point.constraints)
    return multiplier_correction(model, point, zero, zero == 0)


def first_estimate(model: Model, point: Point, force: Tensor, known: Tensor) -> Tensor:
    """Least-squares multipliers of the equalities at a start, given ``known`` ones and the bounds' ``force``.

    An estimate so large that it can only come from nearly dependent gradients is replaced by zero.
    """
    zero = torch.zeros_like(known)
    if model.m_eq == 0:
        return zero
    x, used = point.x, model.is_equality.expand_as(known)
    system = factorise_kkt(
        None, point.formed_jacobian, torch.ones_like(x), zero, free=model.lower < model.upper, used=used
    )
    estimate = system.solve(-model.lagrangian_gradient(point, known) - force, zero)[1]
    return choose(infinity_norm(estimate) <= GREATEST_ESTIMATE, estimate, zero)
