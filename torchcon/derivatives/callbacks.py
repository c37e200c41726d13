"""Values and derivatives from NumPy callbacks, which are called row by row, on the CPU."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.core.clock import check_time


class ArrayFunctions(Protocol):
    """The stacked functions ``(f, h, g)`` of one flat float64 vector."""

    m_eq: int
    m: int
    has_hessian: bool
    is_differenced: bool
    sizes: np.ndarray
    """The typical size of each variable. The model writes them, and the steps of differences follow them."""
    is_sparse: bool
    """Whether the matrices come as SciPy's sparse ones, and not as arrays. That needs a Hessian."""

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """The values, and their derivatives as ``[1 + m, n]``."""

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> Any:
        """The Hessian of ``weights . values``."""

    def label(self, index: int) -> str:
        """The user's name for a constraint."""


def values_at(functions: ArrayFunctions, x: Tensor) -> Tensor:
    return _stacked([functions.values(row) for row in _arrays(x)], x)


def jacobian_at(functions: ArrayFunctions, x: Tensor) -> tuple[Tensor, Tensor]:
    values, matrices = zip(*(functions.jacobian(row) for row in _arrays(x)), strict=True)
    return _stacked(list(values), x), _stacked(list(matrices), x)


def hessian_at(functions: ArrayFunctions, x: Tensor, weights: Tensor) -> Tensor:
    return _stacked([functions.hessian(*row) for row in zip(_arrays(x), _arrays(weights), strict=True)], x)


class GrowingPattern:
    """Holds SciPy's matrices on one pattern. Those may drop their zeros, so it grows by any entry that is new."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._keys = self._order = self._sorted = np.empty(0, np.int64)
        self.pattern = Pattern(torch.from_numpy(self._keys), torch.from_numpy(self._keys), shape)

    def holding(self, matrices: list[Any], like: Tensor) -> SparseMatrix:
        shape, entries = self.pattern.shape, [matrix.tocoo() for matrix in matrices]
        keys = [each.row.astype(np.int64) * shape[1] + each.col for each in entries]
        given = np.concatenate(keys)
        if len(new := given[np.append(self._sorted, -1)[np.searchsorted(self._sorted, given)] != given]):
            self._keys = np.concatenate([self._keys, np.unique(new)])
            self._order = np.argsort(self._keys)
            self._sorted = self._keys[self._order]
            rows, columns = (torch.from_numpy(each).to(like.device) for each in np.divmod(self._keys, shape[1]))
            self.pattern = Pattern(rows, columns, shape)
        places = (self._order[np.searchsorted(self._sorted, own)] for own in keys)
        values = [np.bincount(own, each.data, len(self._keys)) for own, each in zip(places, entries, strict=True)]
        return SparseMatrix(_stacked(values, like), self.pattern)


def sparse_jacobian_at(
    functions: ArrayFunctions, x: Tensor, pattern: GrowingPattern
) -> tuple[Tensor, Tensor, SparseMatrix]:
    """The values, the objective's gradient, and the constraints' Jacobian."""
    values, matrices = zip(*(functions.jacobian(row) for row in _arrays(x)), strict=True)
    gradient = _stacked([matrix[:1].toarray()[0] for matrix in matrices], x)
    return _stacked(list(values), x), gradient, pattern.holding([matrix[1:] for matrix in matrices], x)


def sparse_hessian_at(functions: ArrayFunctions, x: Tensor, weights: Tensor, pattern: GrowingPattern) -> SparseMatrix:
    return pattern.holding([functions.hessian(*row) for row in zip(_arrays(x), _arrays(weights), strict=True)], x)


def _arrays(tensor: Tensor) -> Iterator[np.ndarray]:
    for row in tensor.cpu().numpy().astype(np.float64):
        check_time()
        yield row


def _stacked(arrays: list[Any], like: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([each.toarray() if hasattr(each, "toarray") else each for each in arrays])).to(
        like
    )
