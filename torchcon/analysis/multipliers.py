"""Least-squares multiplier estimates."""

import torch
from torch import Tensor

from torchcon.linalg.dense import fit_columns
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point
from torchcon.rows import choose
from torchcon.tensors import largest


def multiplier_correction(model: Model, point: Point, multipliers: Tensor, active: Tensor) -> Tensor:
    """The change to the ``active`` multipliers that best cancels the Lagrangian's gradient.

    Variables that a bound holds are left out, since the bound's own multiplier cancels their part.
    """
    residual = model.lagrangian_gradient(point, multipliers)
    free = ~model.blocked(point.x, -residual)
    columns = point.jacobian.mT * free.unsqueeze(2) * active.unsqueeze(1)
    return fit_columns(columns, -residual * free) * active


def fitted_multipliers(model: Model, point: Point) -> Tensor:
    """The least-squares multipliers of a model whose constraints are all equalities."""
    zero = torch.zeros_like(point.constraints)
    return multiplier_correction(model, point, zero, zero == 0)


def first_estimate(model: Model, point: Point, force: Tensor, known: Tensor) -> Tensor:
    """Least-squares multipliers of the equalities at a start, given ``known`` ones and the bounds' ``force``.

    An estimate so large that it can only come from nearly dependent gradients is replaced by zero. So is that
    of a sparse model, where it would need a symbolic factorisation of its own.
    """
    zero = torch.zeros_like(known)
    if model.m_eq == 0 or model.structure == "sparse":
        return zero
    x, used = point.x, model.is_equality.expand_as(known)
    system = factorise_kkt(None, point.jacobian, torch.ones_like(x), zero, free=model.lower < model.upper, used=used)
    estimate = system.solve(-model.lagrangian_gradient(point, known) - force, zero)[1]
    return choose(largest(estimate) <= 1e3, estimate, zero)
