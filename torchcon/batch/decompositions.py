"""Iterative decompositions of a batch of matrices, in which one bad matrix does not end the others."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcon.batch.tensors import non_finite_to_zero

EIGENPROBLEMS_AT_ONCE = 2048
"""CUDA's batched routine takes half a megabyte of workspace for each matrix, however small, and fails on 70,000."""


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, with non-finite entries taken as zero."""
    if len(matrices) <= EIGENPROBLEMS_AT_ONCE:
        return decomposed(torch.linalg.eigh, matrices)  # type: ignore[return-value]
    parts = [decomposed(torch.linalg.eigh, chunk) for chunk in matrices.split(EIGENPROBLEMS_AT_ONCE)]
    return torch.cat([values for values, _ in parts]), torch.cat([vectors for _, vectors in parts])


def decomposed(routine: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> Sequence[Tensor]:
    """An iterative ``routine`` on a batch. Non-finite entries count as zero, and so does a matrix on which it fails.

    That row's step is then poor, which its method notices; an exception would end all the rows.
    """
    try:
        return routine(non_finite_to_zero(matrices))
    except torch.linalg.LinAlgError:
        if len(matrices) == 1:
            return routine(torch.zeros_like(matrices))
        halves = (decomposed(routine, half) for half in matrices.chunk(2))
        return [torch.cat(parts) for parts in zip(*halves, strict=True)]
