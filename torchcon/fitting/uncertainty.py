"""The covariance of a fit, from the residuals' Jacobian and the active constraints at its solution."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, concatenate, in_float64
from torchcon.batch.sparse import Matrix, SparseMatrix, with_scaled_columns
from torchcon.batch.tensors import epsilon, infinity_norm, non_finite_to_zero, times, transpose_times
from torchcon.core.memory import require_memory
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.compiled_path import CompiledPath
from torchcon.derivatives.path import Residuals
from torchcon.derivatives.sum_of_squares import SumOfSquares
from torchcon.derivatives.tensor_path import TensorPath
from torchcon.fitting.dense_inverse import DenseInverse
from torchcon.fitting.sparse_inverse import SparseInverse
from torchcon.trace.tape import Untraceable

_DENSE_VARIABLES, _SPARSE_SHARE = 400, 0.1
_LEAST_SINGULAR_VALUE, _ROUNDINGS = 1e-10, 30
"""With columns of unit length, a singular value counts as zero below the first, or below so many roundings."""
_CHUNK_ENTRIES, _COPIES = 2**22, 6


@dataclass
class Solution(Rows):
    """A flat batch, in the user's units."""

    x: Tensor
    lower: Tensor
    upper: Tensor
    multipliers: Tensor
    bound_multipliers: Tensor


@dataclass
class Spread(Rows):
    """The covariance is ``variance * inverse / (lengths lengths')``."""

    inverse: DenseInverse | SparseInverse
    lengths: Tensor
    variance: Tensor

    def standard_errors(self) -> Tensor:
        return self._scaled(self.inverse.diagonal()).sqrt() / self.lengths

    def covariance(self) -> Tensor:
        is_open, lengths = self.standard_errors().isinf(), self.lengths.unsqueeze(1) * self.lengths.unsqueeze(2)
        matrix = self.inverse.matrix() * self.variance.nan_to_num(torch.nan, 0.0).view(-1, 1, 1) / lengths
        return matrix.masked_fill(is_open.unsqueeze(1) | is_open.unsqueeze(2), torch.inf)

    def standard_errors_along(self, gradients: Tensor) -> Tensor:
        return self._scaled(self.inverse.along(gradients.double() / self.lengths.unsqueeze(1))).sqrt()

    def _scaled(self, entries: Tensor) -> Tensor:
        """Zero and infinity stay as they are, unless the variance is unknown."""
        variance = self.variance.unsqueeze(1)
        return entries.where(((entries == 0) | entries.isinf()) & ~variance.isnan(), entries * variance)


def spread_at(analysis: Analysis, params: Any, solution: Solution) -> Spread:
    """For residuals of unit variance. A scalar graph that the solve has left is used again."""
    (batch, n), code, x = solution.x.shape, analysis.known_code, solution.x
    rows, is_compiled = torch.arange(batch, device=x.device), code is not None and len(code.residuals.outputs) > 0
    if code is not None and is_compiled:
        path: CompiledPath | TensorPath = CompiledPath(analysis, code, params, rows)
        count, x = path.residual_count, x.double()
        is_sparse = n > _DENSE_VARIABLES and len(code.residual_jacobian.rows) < _SPARSE_SHARE * count * n
    else:
        path, squares = TensorPath(analysis, params, rows, "it has no graph"), SumOfSquares(analysis)
        path.squares, count = squares, squares.derivatives.count
        is_sparse = (
            n > _DENSE_VARIABLES and path.has_costly_hessian and not isinstance(path.patterns(False), Untraceable)
        )
    entries, parts = n * (count + solution.multipliers.shape[1] + n), []
    if not is_sparse:
        require_memory(8 * _COPIES * entries, "Its dense Jacobian", "", x.device)
    for chunk in rows.split(batch if is_sparse else max(1, _CHUNK_ENTRIES // entries)):
        own, at = path.take(chunk), solution.take(chunk)
        if at.multipliers.shape[1]:
            _, constraints, _, normals = own.linearize(x[chunk], is_sparse)
        else:
            constraints, normals = at.multipliers, at.x.new_zeros(len(chunk), 0, n)
            normals = SparseMatrix.of(normals) if is_sparse else normals
        residuals, m_eq = own.linearize_residuals(x[chunk], is_sparse), analysis.functions.layouts["equality"].size
        parts.append(_spread(in_float64(residuals), constraints, normals, at, m_eq))
    return concatenate(parts) if len(parts) > 1 else parts[0]


def _spread(residuals: Residuals, constraints: Tensor, normals: Any, at: Solution, m_eq: int) -> Spread:
    jacobian = residuals.jacobian.nan_to_num(0.0, 0.0, 0.0) * (residuals.weights / 2).sqrt().unsqueeze(2)
    least = _ROUNDINGS * epsilon(at.x)
    lengths, at = transpose_times(jacobian.square(), torch.ones_like(residuals.values)).sqrt(), in_float64(at)
    sizes = at.x.abs().where(at.x != 0, 1.0)
    typical = infinity_norm(lengths * sizes).unsqueeze(1)
    lengths = lengths.where(lengths > 0, typical.where(typical > 0, 1.0) / sizes)
    normals = in_float64(normals) if isinstance(normals, SparseMatrix) else normals.double()
    jacobian, normals = (
        with_scaled_columns(each, 1 / lengths) for each in (jacobian, normals.nan_to_num(0.0, 0.0, 0.0))
    )

    # A constraint is active if its multiplier would move x by more than its slack.
    squares = times(normals.square(), torch.ones_like(lengths))
    is_active = (at.multipliers * squares > -constraints) | (
        torch.arange(squares.shape[1], device=squares.device) < m_eq
    )
    room = torch.minimum(at.x - at.lower, at.upper - at.x)
    free = (at.bound_multipliers <= room * lengths.square()) & (at.lower < at.upper)
    normals = normals * non_finite_to_zero(is_active / squares.sqrt()).unsqueeze(2)
    return Spread(_inverse(jacobian, normals, free, least), lengths, torch.ones_like(lengths[:, 0]))


def _inverse(jacobian: Matrix, normals: Any, free: Tensor, least: float) -> DenseInverse | SparseInverse:
    if isinstance(jacobian, SparseMatrix):
        return SparseInverse.of(jacobian, normals, free)
    return DenseInverse.of(jacobian, normals, free, max(least, _LEAST_SINGULAR_VALUE))
