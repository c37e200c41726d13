"""Whether the tape proves a relaxation convex, so that its local solutions bound the global one."""

import torch
from torch import Tensor

from torchcon.batch.tensors import ROUNDING, epsilon, identity, per_row
from torchcon.linalg.dense import cholesky
from torchcon.model.torch_model import TorchModel

_MOST_ENTRIES = 2 * 10**7
"""The Hessians of one problem may have so many entries in all."""


def is_proved_convex(model: TorchModel, x: Tensor) -> Tensor:
    """For each row: the objective and the scalar inequalities are convex quadratics, and the rest is linear."""
    constancy, is_convex = model.analysis.constancy(), per_row(x, True, torch.bool)
    if (rows := constancy.varying_rows) is None or not constancy.is_quadratic:
        return ~is_convex
    are_inequalities = bool(((rows >= model.m_eq) & (rows < model.m - model.matrices.size)).all())
    if not are_inequalities or (1 + len(rows)) * model.n**2 > _MOST_ENTRIES:
        return ~is_convex
    for place in (0, *(1 + rows).tolist()):
        weights = x.new_zeros(len(x), 1 + model.m)
        weights[:, place] = 1
        is_convex &= _is_semidefinite(model.dense_hessian(x, weights[:, 1:], weights[:, 0]))
    return is_convex


def _is_semidefinite(matrix: Tensor) -> Tensor:
    """Up to the rounding of each entry, whatever the units of the variables."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    shift = (ROUNDING * epsilon(matrix) * matrix.shape[1] * diagonal).double() + (matrix == 0).all(2)
    return ~cholesky(matrix.double() + identity(shift) * shift.unsqueeze(1))[1]
