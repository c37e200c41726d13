"""A batch of sparse matrices that share one pattern."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.rows import Rows

_MANY_ENTRIES = 20_000


@dataclass(eq=False)
class Pattern:
    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]
    is_compiled: bool = False
    """Whether compiled kernels may work on it, as they do on a scalar graph's."""
    derived: dict[Any, Any] = field(default_factory=dict)
    """What has been worked out from this pattern, such as a symbolic factorisation."""


@dataclass
class SparseMatrix(Rows):
    """It has just the operations that the methods and the analysis apply to Jacobians and Hessians."""

    values: Tensor
    pattern: Pattern

    @staticmethod
    def of(matrix: Tensor) -> "SparseMatrix":
        """A batch of dense matrices, with every entry in the pattern."""
        m, n = matrix.shape[1:]
        places = torch.arange(m * n, device=matrix.device)
        return SparseMatrix(matrix.flatten(1), Pattern(places // n, places % n, (m, n)))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.values), *self.pattern.shape

    def abs(self) -> "SparseMatrix":
        return SparseMatrix(self.values.abs(), self.pattern)

    def square(self) -> "SparseMatrix":
        return SparseMatrix(self.values.square(), self.pattern)

    def nan_to_num(self, *replacements: float) -> "SparseMatrix":
        return SparseMatrix(self.values.nan_to_num(*replacements), self.pattern)

    def __mul__(self, row_factors: Tensor) -> "SparseMatrix":
        """Scales the rows by ``[batch, rows, 1]``."""
        factors = row_factors.squeeze(2).gather(1, self.pattern.rows.expand_as(self.values))
        return SparseMatrix(factors.mul_(self.values), self.pattern)

    def times(self, vector: Tensor, transposed: bool = False) -> Tensor:
        is_plain = vector.is_cpu and not (vector.requires_grad or self.values.requires_grad)
        if is_plain and len(vector) == len(self.values) == 1 and self.values.numel() >= _MANY_ENTRIES:
            return self._times_by_scipy(vector, transposed)
        read, write = (
            (self.pattern.rows, self.pattern.columns) if transposed else (self.pattern.columns, self.pattern.rows)
        )
        products = self.values * vector.gather(1, read.expand_as(self.values))
        return products.new_zeros(len(products), self.pattern.shape[transposed]).scatter_add_(
            1, write.expand_as(products), products
        )

    def _times_by_scipy(self, vector: Tensor, transposed: bool) -> Tensor:
        """One loop, where torch needs three and two temporaries."""
        from scipy.sparse import coo_array  # Importing SciPy takes a while.

        pattern, entries = self.pattern, self.values[0].contiguous().numpy()
        if (key := (coo_array, transposed)) not in pattern.derived:
            own = coo_array((entries, (pattern.rows.int().numpy(), pattern.columns.int().numpy())), pattern.shape)
            pattern.derived[key] = own.T if transposed else own
            pattern.derived[key].data = entries[:0].copy()
        matrix = copy(pattern.derived[key])
        matrix.data = entries
        return torch.from_numpy(np.reshape(matrix @ vector[0].numpy(force=True), (1, -1)))

    def infinity_norm(self) -> Tensor:
        """Each row's maximum norm."""
        zero = self.values.new_zeros(self.shape[:2])
        return zero.scatter_reduce_(1, self.pattern.rows.expand_as(self.values), self.values.abs(), "amax")

    def to_dense(self) -> Tensor:
        dense = self.values.new_zeros(self.shape)
        dense[:, self.pattern.rows, self.pattern.columns] = self.values
        return dense


Matrix = Tensor | SparseMatrix
"""A batch of matrices in either storage."""


def dense(matrix: Matrix) -> Tensor:
    return matrix if isinstance(matrix, Tensor) else matrix.to_dense()


def with_scaled_columns(matrix: Matrix, factors: Tensor) -> Matrix:
    """``matrix @ diag(factors)``."""
    if isinstance(matrix, Tensor):
        return matrix * factors.unsqueeze(1)
    return SparseMatrix(
        factors.gather(1, matrix.pattern.columns.expand(len(factors), -1)) * matrix.values, matrix.pattern
    )


def with_scaled_sides(matrix: Matrix, factors: Tensor) -> Matrix:
    """``diag(factors) @ matrix @ diag(factors)``."""
    return with_scaled_columns(matrix, factors) * factors.unsqueeze(2)
