"""Bases of a matrix's null space, as ``[batch, n, n]`` with zero columns for the rank."""

import torch
from torch import Tensor

from torchcon.tensors import cleaned, epsilon, identity, largest, outer


def orthonormal_basis(matrix: Tensor) -> Tensor:
    m, n = matrix.shape[1:]
    _, values, right = torch.linalg.svd(
        torch.nn.functional.pad(_unit_rows(matrix), (0, 0, 0, max(0, n - m))), full_matrices=False
    )
    return right.mT * (values <= epsilon(matrix) ** 0.7 * n).unsqueeze(1)


def elimination_basis(matrix: Tensor) -> Tensor:
    """``(-B^-1 N, I)`` in the variables' own order, with B chosen by complete pivoting."""
    remaining, basis = _unit_rows(matrix), identity(matrix.new_empty(len(matrix), matrix.shape[2]))
    n, batch = matrix.shape[2], torch.arange(len(matrix), device=matrix.device)
    for _ in range(min(matrix.shape[1:])):
        size, place = remaining.abs().flatten(1).max(1)
        row, column = remaining[batch, place // n], place % n
        # Express the pivot's variable by the others, wherever it still appears.
        row = cleaned(row / row[batch, column].unsqueeze(1)) * (size > epsilon(matrix) ** 0.7 * n).unsqueeze(1)
        remaining, basis = (each - outer(each[batch, :, column], row) for each in (remaining, basis))
    return basis


def _unit_rows(matrix: Tensor) -> Tensor:
    return cleaned(matrix / largest(matrix).unsqueeze(2))
