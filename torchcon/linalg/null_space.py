"""Bases of a matrix's null space, as ``[batch, n, n]`` with zero columns for the rank."""

from functools import partial

import torch
from torch import Tensor

from torchcon.batch.decompositions import decomposed, eigh
from torchcon.batch.tensors import epsilon, identity, infinity_norm, non_finite_to_zero, outer
from torchcon.linalg.factors import SMALL_PIVOT_POWER

_NULL_POWER = 0.6
"""An eigenvalue of N'N below this power of the machine precision belongs to the null space."""


def orthonormal_basis(matrix: Tensor) -> Tensor:
    m, n = matrix.shape[1:]
    _, values, right = decomposed(
        partial(torch.linalg.svd, full_matrices=False),
        torch.nn.functional.pad(_unit_rows(matrix), (0, 0, 0, max(0, n - m))),
    )
    return right.mT * (values <= epsilon(matrix) ** SMALL_PIVOT_POWER * n).unsqueeze(1)


def tangent_basis(normals: Tensor) -> Tensor:
    """An orthonormal basis too, for rows of unit length. It is cheaper, but tells small singular values apart less."""
    spread, axes = eigh(normals.mT @ normals)
    return axes * (spread <= epsilon(axes) ** _NULL_POWER).unsqueeze(1)


def elimination_basis(matrix: Tensor) -> Tensor:
    """``(-B^-1 N, I)`` in the variables' own order, with B chosen by complete pivoting."""
    remaining, basis = _unit_rows(matrix), identity(matrix.new_empty(len(matrix), matrix.shape[2]))
    n, batch = matrix.shape[2], torch.arange(len(matrix), device=matrix.device)
    for _ in range(min(matrix.shape[1:])):
        size, place = remaining.abs().flatten(1).max(1)
        row, column = remaining[batch, place // n], place % n
        # Express the pivot's variable by the others, wherever it still appears.
        row = non_finite_to_zero(row / row[batch, column].unsqueeze(1)) * (
            size > epsilon(matrix) ** SMALL_PIVOT_POWER * n
        ).unsqueeze(1)
        remaining, basis = (each - outer(each[batch, :, column], row) for each in (remaining, basis))
    return basis


def _unit_rows(matrix: Tensor) -> Tensor:
    return non_finite_to_zero(matrix / infinity_norm(matrix).unsqueeze(2))
