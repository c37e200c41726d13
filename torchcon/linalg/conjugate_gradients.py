"""Conjugate gradients on matrices that are known only by their products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.tensors import dot
from torchcon.core.clock import check_time


def truncated_cg(product: Callable[[Tensor], Tensor], right: Tensor, reduction: Tensor, limit: int) -> Tensor:
    """Approximately solve ``A v = right``, until the residual has shrunk by ``reduction``.

    A row that meets non-positive curvature stops there, with ``right`` itself if it has taken no step.
    So v is always a descent direction of the quadratic.
    """
    solution, residual, direction = torch.zeros_like(right), right.clone(), right.clone()
    size = dot(residual, residual)
    enough = reduction.square() * size
    running = size > 0
    for count in range(limit):
        check_time()
        image = product(direction)
        curvature = dot(direction, image)
        flat = running & ~(curvature > 0)
        running = running & ~flat
        step = torch.where(running, size / curvature, 0.0).unsqueeze(1)
        solution.addcmul_(step + flat.unsqueeze(1) * (count == 0), direction)
        residual.addcmul_(step, image.nan_to_num_(0.0, 0.0, 0.0), value=-1)
        size, last = dot(residual, residual), size
        running = running & (size > enough)
        if not running.any():
            break
        direction.mul_(torch.where(running, size / last, 0.0).unsqueeze(1)).add_(residual)
    return solution
