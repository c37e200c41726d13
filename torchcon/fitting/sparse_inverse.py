"""The same inverse for a sparse R: the upper left block of the KKT matrix's inverse, which is never formed.

Its diagonal comes from the factors by Takahashi's recurrence, at about the cost of the factorisation. The matrix is
shifted a little, twice over. Only along a direction that changes no residual does the inverse depend on the shift.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.sparse import SparseMatrix
from torchcon.core.memory import require_memory
from torchcon.kernels.compilation import Floats, Integers, compiled, kernel
from torchcon.linalg.fill import minimum_degree
from torchcon.linalg.ordering import in_given_order

_SHIFTS = (1e-13, 1e-12)
"""They are just above the rounding of a matrix with a unit diagonal."""
_SENSITIVE = 1.5
"""A quantity is undetermined if its variance differs by this factor between the two shifts."""
_LONG_ROW = 100
"""A constraint on more variables is not added to the matrix, where it would fill in."""


@dataclass
class SparseInverse(Rows):
    """The ``factors`` of the whole batch are kept, and ``rows`` says which of them this object stands for."""

    shared = ("factors",)

    factors: list[dict[str, Tensor]]
    rows: Tensor
    variances: Tensor
    rank: Tensor

    @staticmethod
    def of(jacobian: SparseMatrix, normals: SparseMatrix, free: Tensor) -> "SparseInverse":
        found = [
            _inverted(_of_row(jacobian, row), _of_row(normals, row), free[row].cpu().numpy())
            for row in range(len(free))
        ]
        factors, variances, ranks = zip(*found, strict=True)
        rows = torch.arange(len(free), device=free.device)
        return SparseInverse(list(factors), rows, torch.stack(variances).to(free.device), rows.new_tensor(ranks))

    def diagonal(self) -> Tensor:
        return self.variances

    def matrix(self) -> Tensor:
        n = self.variances.shape[1]
        require_memory(4 * 8 * len(self.rows) * n**2, "This covariance matrix", "Use standard_errors_of.")
        halves = (_substituted(self.factors[row], np.eye(n), 0) for row in self.rows.tolist())
        return torch.stack([torch.from_numpy(half.T @ scaled) for half, scaled in halves]).to(self.variances)

    def along(self, gradients: Tensor) -> Tensor:
        def of_row(row: int, own: Tensor) -> Tensor:
            halves = (_substituted(self.factors[row], own.cpu().numpy().T, shift) for shift in (0, 1))
            return _without_shift(*((half * scaled).sum(0) for half, scaled in halves))

        return torch.stack([of_row(*each) for each in zip(self.rows.tolist(), gradients, strict=True)]).to(gradients)


def _of_row(matrix: SparseMatrix, row: int) -> Any:
    import scipy.sparse  # Importing it takes a while.

    places = tuple(each.cpu().numpy() for each in (matrix.pattern.rows, matrix.pattern.columns))
    return scipy.sparse.csr_matrix((matrix.values[row].cpu().numpy(), places), matrix.pattern.shape)


def _inverted(jacobian: Any, normals: Any, free: np.ndarray) -> tuple[dict[str, Tensor], Tensor, int]:
    """Each constraint is eliminated after its variables, so that no pivoting is needed."""
    import scipy.sparse

    jacobian, normals = jacobian[:, free], normals[:, free]
    normals.eliminate_zeros()
    normals = normals[np.diff(normals.indptr) > 0]
    (m, n), both = normals.shape, scipy.sparse.vstack([jacobian, normals[np.diff(normals.indptr) <= _LONG_ROW]])
    own = scipy.sparse.tril(both.T @ both).tocoo()
    is_off, links = own.row != own.col, normals.tocoo()
    order, fill = minimum_degree(own.col[is_off], own.row[is_off], n)
    turns = np.argsort(order)
    last = np.maximum.reduceat(turns[normals.indices], normals.indptr[:-1]) if m else turns[:0]
    order = np.argsort(np.concatenate([turns, last]), kind="stable").astype(np.int32)
    low, high = np.concatenate([own.col[is_off], links.col]), np.concatenate([own.row[is_off], n + links.row])
    places, starts, rows = in_given_order(low, high, order, fill)

    keys = np.arange(n + m).repeat(np.diff(starts)) * (n + m) + rows
    targets = np.searchsorted(
        keys, np.minimum(places[low], places[high]) * (n + m) + np.maximum(places[low], places[high])
    )
    entries, pivots = np.zeros((2, len(rows))), np.zeros((2, n + m))
    entries[:, targets], pivots[:, places[own.row[~is_off]]] = (
        np.concatenate([own.data[is_off], links.data]),
        own.data[~is_off],
    )
    pivots[:, places] += np.outer(_SHIFTS, np.repeat([1, -1], [n, m]))
    starts, diagonals = starts.astype(np.int32), np.zeros((2, n + m))
    for shift in (0, 1):
        compiled(_factorise)(starts, rows, entries[shift], pivots[shift])
        compiled(_invert)(starts, rows, entries[shift], pivots[shift], np.zeros(len(rows)), diagonals[shift])

    variances = torch.zeros(len(free), dtype=torch.float64)
    variances[free] = _without_shift(*diagonals[:, places[:n]])
    nullity = _SHIFTS[1] * diagonals[1, places[:n]].sum()
    dependent = -_SHIFTS[1] * diagonals[1, places[n:]].sum()
    arrays = {"starts": starts, "rows": rows, "entries": entries, "pivots": pivots, "places": places[:n], "free": free}
    return (
        {name: torch.from_numpy(each) for name, each in arrays.items()},
        variances,
        round(n - m + dependent - nullity),
    )


def _without_shift(first: np.ndarray, second: np.ndarray) -> Tensor:
    variances = first + (first - second) * _SHIFTS[0] / (_SHIFTS[1] - _SHIFTS[0])
    return torch.from_numpy(
        np.where(first > _SENSITIVE * np.abs(second) + _SHIFTS[1] ** 0.5, np.inf, variances.clip(0))
    )


def _substituted(factors: dict[str, Tensor], right: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """``L^-1 right``, and the same over the pivots."""
    import scipy.sparse.linalg

    own = {name: each.cpu().numpy() for name, each in factors.items()}
    size = own["pivots"].shape[1]
    lower = scipy.sparse.csc_matrix((own["entries"][shift], own["rows"], own["starts"]), (size, size))
    placed = np.zeros((size, right.shape[1]))
    placed[own["places"]] = right[own["free"]]
    half = scipy.sparse.linalg.spsolve_triangular((lower + scipy.sparse.identity(size)).tocsr(), placed)
    return half, half / own["pivots"][shift, :, None]


@kernel
def _factorise(starts: Integers, rows: Integers, entries: Floats, pivots: Floats) -> None:
    """LDL' in place, on a pattern that holds its own fill."""
    for column in range(len(pivots)):
        for first in range(starts[column], starts[column + 1]):
            factor, place = entries[first] / pivots[column], starts[rows[first]]
            pivots[rows[first]] -= factor * entries[first]
            for second in range(first + 1, starts[column + 1]):
                while rows[place] < rows[second]:
                    place += 1
                entries[place] -= factor * entries[second]
            entries[first] = factor


@kernel
def _invert(
    starts: Integers, rows: Integers, factor: Floats, pivots: Floats, inverse: Floats, diagonal: Floats
) -> None:
    """The entries of the inverse in the pattern of the factor, from the last column to the first."""
    for column in range(len(pivots) - 1, -1, -1):
        diagonal[column] = 1 / pivots[column]
        for first in range(starts[column], starts[column + 1]):
            total, place = inverse[first] - diagonal[rows[first]] * factor[first], starts[rows[first]]
            for second in range(first + 1, starts[column + 1]):
                while rows[place] < rows[second]:
                    place += 1
                total -= inverse[place] * factor[second]
                inverse[second] -= inverse[place] * factor[first]
            inverse[first] = total
            diagonal[column] -= total * factor[first]
