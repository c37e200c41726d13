"""Dense solves that tolerate singular and indefinite matrices."""

import torch
from torch import Tensor

from torchcon.batch.decompositions import decomposed, eigh
from torchcon.batch.rows import on_rows
from torchcon.batch.tensors import (
    ROUNDING,
    epsilon,
    euclidean_norm,
    finite,
    infinity_norm,
    outer,
    times,
)

_LEAST_EIGENVALUE = 30
"""In roundings of the largest one. The matrix that is rebuilt from them then passes a Cholesky factorisation."""


def solve_square(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix^-1 right`` for vectors or matrices; a singular row comes out non-finite."""
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1) if right.ndim == 2 else right)[0].view_as(right)


def pseudoinverse(matrices: Tensor) -> Tensor:
    """With non-finite entries taken as zero."""
    return decomposed(lambda each: (torch.linalg.pinv(each),), matrices)[0]


def least_squares(matrix: Tensor, right: Tensor) -> Tensor:
    """The shortest v that minimises ``|matrix v - right|``, whatever the rank."""
    if 0 in matrix.shape:
        return right.new_zeros(len(matrix), matrix.shape[2])
    return times(pseudoinverse(matrix), right)


def fit_columns(matrix: Tensor, right: Tensor) -> Tensor:
    """A least-squares solution in which the columns' sizes do not affect which count as dependent."""
    sizes = euclidean_norm(matrix.mT)
    sizes = sizes.where(sizes > 0, 1.0)
    return least_squares(matrix / sizes.unsqueeze(1), right) / sizes


def make_definite(matrix: Tensor, floor: Tensor) -> Tensor:
    """A positive definite matrix near a symmetric one: itself if it is, else with ``|eigenvalues|``.

    Eigenvalues are taken after scaling to a unit diagonal, so that a variable's unit does not matter.
    ``floor``, one number for each variable, is the curvature given to those that have none.
    """
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    factor, has_failed = cholesky(matrix)
    pivots = factor.diagonal(dim1=1, dim2=2).square()
    unsafe = has_failed | ~(pivots > ROUNDING * epsilon(matrix) * diagonal).all(1)
    return on_rows(unsafe, _absolute, matrix, matrix, floor)


def _absolute(matrix: Tensor, floor: Tensor) -> Tensor:
    diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
    scale = torch.maximum(torch.maximum(diagonal, floor), epsilon(matrix) ** 0.5 * infinity_norm(matrix)).sqrt()
    scales = outer(scale, scale)
    values, vectors = eigh(matrix / scales)
    least = _LEAST_EIGENVALUE * epsilon(matrix) * infinity_norm(values).unsqueeze(1)
    values = torch.maximum(values.abs(), least)
    return (vectors * values.unsqueeze(1)) @ vectors.mT * scales + torch.diag_embed(floor)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, and the rows that have none. CUDA's batched routine does not notice a NaN itself."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor, (failure != 0) | ~finite(factor.diagonal(dim1=1, dim2=2))


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """The solution of ``factor @ factor.T @ x = right`` for each row of the batch, by two substitutions."""
    half = torch.linalg.solve_triangular(factor, right.unsqueeze(2), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(2)
