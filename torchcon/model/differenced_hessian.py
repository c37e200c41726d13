"""A dense Hessian from differences of the gradient."""

import torch
from torch import Tensor

from torchcon.derivatives.differences import differentiate
from torchcon.model.base import Model
from torchcon.model.points import Point

_JACOBIAN_ENTRIES = 10**7
"""The Jacobians of several points are held at once, but no more entries than this."""


def differenced_hessian(model: Model, point: Point, multipliers: Tensor, weight: Tensor, second_order: bool) -> Tensor:
    """That of ``weight f + multipliers . c``."""

    def gradient(model: Model, point: Point, rows: Tensor | slice) -> Tensor:
        return weight[rows].unsqueeze(1) * point.gradient + model.pullback(point, multipliers[rows])

    def gradients(rows: Tensor, points: Tensor) -> Tensor:
        size, parts = max(1, _JACOBIAN_ENTRIES // (model.n * max(model.m, 1))), []
        for own, at in zip(rows.split(size), points.split(size), strict=True):
            parts.append(gradient(copies := model.take(own), copies.linearize(at), own))
        return torch.cat(parts)

    here, bounds = gradient(model, point, slice(None)), (model.lower, model.upper)
    matrix = differentiate(gradients, point.x, here, bounds, second_order=second_order)
    return (matrix + matrix.mT) / 2
