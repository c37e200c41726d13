"""``R' diag(weights) R`` for a matrix R in either storage."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Matrix, Pattern, SparseMatrix
from torchcon.batch.tensors import weighted_gram

_DENSE_ORDER = 1000


def gram(matrix: Matrix, weights: Tensor) -> Matrix:
    return weighted_gram(matrix, weights) if isinstance(matrix, Tensor) else Gram.of(matrix.pattern)(matrix, weights)


class Gram:
    """For a pattern that is sorted by rows and then columns: the pairs of entries in each row, and where they go."""

    def __init__(self, factor: Pattern, pattern: Pattern | None) -> None:
        """A given ``pattern`` of the product must hold all the pairs."""
        rows, columns = (each.cpu().numpy().astype(np.int32) for each in (factor.rows, factor.columns))
        n, device, entries = factor.shape[1], factor.rows.device, np.arange(len(rows), dtype=np.int32)
        lengths = np.bincount(rows)
        counts = entries + 1 - (lengths.cumsum() - lengths).astype(np.int32)[rows]
        self.left = entries.repeat(counts)
        self.right = np.arange(len(self.left), dtype=np.int32) + (entries + 1 - counts.cumsum(dtype=np.int32)).repeat(
            counts
        )
        if pattern is None:
            ones = _csr_array()((np.ones(len(rows), bool), (rows, columns)), shape=factor.shape)
            product = (ones.T.tocsr() @ ones).tocsc().T.tocoo()  # Transposing a symmetric matrix sorts it.
            own = (torch.from_numpy(each).to(device, torch.long) for each in (product.row, product.col))
            pattern = Pattern(*own, (n, n), factor.is_compiled)  # type: ignore[call-arg, arg-type]
        high, low = pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
        is_lower = high >= low
        self.size, places = int(is_lower.sum()), _finder(high[is_lower], low[is_lower], n)
        self.targets = places(columns.repeat(counts), columns[self.right])
        """Each pair's place among the entries of the lower triangle."""
        arrays = self.left, self.right, self.targets, places(np.maximum(high, low), np.minimum(high, low))
        self.pattern, self._indices = pattern, [torch.from_numpy(each).to(device) for each in arrays]

    @staticmethod
    def of(factor: Pattern) -> "Gram":
        """It is kept with the pattern. The product's is that under the key ``"product"``, if there is one."""
        if Gram not in factor.derived:
            factor.derived[Gram] = Gram(factor, factor.derived.get("product"))
        return factor.derived[Gram]

    def __call__(self, matrix: SparseMatrix, weights: Tensor) -> SparseMatrix:
        left, right, targets, mirrored = self._indices
        entries, weighted = matrix.values.T.squeeze(1), (matrix * weights.unsqueeze(2)).values.T.squeeze(1)
        pairs = weighted.index_select(0, left).mul_(entries.index_select(0, right))
        triangle = pairs.new_zeros(self.size, *pairs.shape[1:]).index_add_(0, targets, pairs)
        return SparseMatrix(triangle.index_select(0, mirrored).view(-1, len(weights)).T.contiguous(), self.pattern)


def _finder(rows: np.ndarray, columns: np.ndarray, n: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """It gives the places of some of these entries."""
    numbers = np.arange(len(rows), dtype=np.int32)
    if n <= _DENSE_ORDER:
        table = np.zeros((n, n), np.int32)
        table[rows, columns] = numbers
    else:
        table = _csr_array()((numbers, (rows, columns)), (n, n))
    return lambda rows, columns: table[rows, columns]


def _csr_array() -> Any:
    from scipy.sparse import csr_array  # Importing SciPy takes a while, so a small problem does without.

    return csr_array
