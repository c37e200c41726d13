"""Sparse derivatives from a few passes of autograd, which run as one batch.

Rows that share no column get one colour, and one backward pass gives them all. A few dense columns would
force every row into a colour of its own, so they are computed apart: in the Jacobian by forward
products, and in the Hessian by symmetry.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.derivatives.autograd import Autograd
from torchcon.derivatives.products import AutogradProducts
from torchcon.trace.tape import Untraceable

MOST_COLOURS = 200


class _Colouring:
    """Where each entry of a pattern is found among the passes."""

    def __init__(self, sets: Any, like: Tensor, most: int) -> None:
        sets = sets.tocsr()
        sets.sort_indices()
        entries, self.shape = sets.tocoo(), sets.shape
        counts = np.bincount(entries.col, minlength=sets.shape[1])
        # A dense column counts as two passes; otherwise there are as many colours as the fullest column has entries.
        order = np.argsort(-counts, kind="stable")[:most]
        self.dense = np.sort(order[: np.argmin(2 * np.arange(len(order)) + counts[order])])
        self.rows, self.columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        self.apart = np.isin(self.columns, self.dense)
        self.colours = colour_rows(self.rows[~self.apart], self.columns[~self.apart], sets.shape, most)
        rows, columns = (torch.from_numpy(each).to(like.device) for each in (self.rows, self.columns))
        self.pattern = Pattern(rows, columns, sets.shape)

    def seeds(self, like: Tensor) -> Tensor:
        """For each colour, the indicator of its rows."""
        return torch.from_numpy(self.colours == np.arange(self.colours.max(initial=-1) + 1)[:, None]).to(like)

    def dense_seeds(self, like: Tensor) -> Tensor:
        """For each dense column, its unit vector."""
        return torch.from_numpy(np.arange(self.shape[1]) == self.dense[:, None]).to(like)

    def in_passes(self) -> np.ndarray:
        return self.colours[self.rows] * self.shape[1] + self.columns


def colour_rows(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], most: int = MOST_COLOURS) -> np.ndarray:
    """Greedy: each row takes the first colour that none of its columns has seen. Empty rows get -1."""
    colours = np.where(np.bincount(rows, minlength=shape[0]) > 0, 0, -1)
    # A column with one entry causes no clash, so the loop is spared it.
    shared = np.bincount(columns, minlength=shape[1])[columns] > 1
    counts = np.bincount(rows[shared], minlength=shape[0])
    listed, seen, chosen, start = columns[shared].tolist(), [0] * shape[1], [], 0
    for end in np.cumsum(counts[counts > 0]).tolist():
        own, taken = listed[start:end], 0
        for column in own:
            taken |= seen[column]
        free = ~taken & (taken + 1)
        if free >> most:
            raise Untraceable("its derivatives need too many colours")
        for column in own:
            seen[column] |= free
        chosen.append(free.bit_length() - 1)
        start = end
    colours[counts > 0] = chosen
    return colours


class ColumnColouring:
    """For a tall Jacobian: columns that share no row get one colour, and one product gives them all."""

    def __init__(self, sets: Any, like: Tensor) -> None:
        sets.sort_indices()
        entries, by_columns, (m, n) = sets.tocoo(), sets.tocsc().tocoo(), sets.shape
        colours = colour_rows(by_columns.col, by_columns.row, (n, m))
        self.seeds = torch.from_numpy(colours == np.arange(colours.max() + 1)[:, None]).to(like)
        arrays = entries.row, entries.col, colours[entries.col] * m + entries.row
        rows, columns, self._places = (torch.from_numpy(each).to(like.device, torch.long) for each in arrays)
        self.pattern = Pattern(rows, columns, (m, n))

    def gathered(self, passes: Tensor) -> SparseMatrix:
        return SparseMatrix(passes.flatten(1).index_select(1, self._places), self.pattern)


class ColouredDerivatives:
    """The constraints' Jacobian and the Lagrangian's Hessian. The objective's gradient uses no pattern."""

    def __init__(self, jacobian: Any, hessian: Any, like: Tensor, most: int) -> None:
        """It raises ``Untraceable`` if either needs more than the ``most`` colours."""
        first, second = _Colouring(jacobian, like, most), _Colouring(hessian, like, most)
        m, n = first.shape
        self.patterns = first.pattern, second.pattern
        self._row_seeds, self._column_seeds = first.seeds(like), first.dense_seeds(like)
        colours = second.seeds(like)
        self._hessian_seeds = torch.cat([colours, second.dense_seeds(like)])
        self.pass_counts = len(self._row_seeds) + len(self._column_seeds), len(self._hessian_seeds)
        forward = len(self._row_seeds) * n + np.searchsorted(first.dense, first.columns) * m + first.rows
        mirrored = (len(colours) + np.searchsorted(second.dense, second.columns)) * n + second.rows
        self._places = [
            torch.from_numpy(np.where(each.apart, other, each.in_passes())).to(like.device)
            for each, other in ((first, forward), (second, mirrored))
        ]

    def jacobian(self, at: AutogradProducts, autograd: Autograd) -> SparseMatrix:
        passes = autograd.passes(at.constraints, at.leaf, self._row_seeds).flatten(1)
        if len(self._column_seeds):
            passes = torch.cat(
                [passes, autograd.column_passes(at.constraints, at.leaf, self._column_seeds).flatten(1)], 1
            )
        return self._gathered(0, passes)

    def hessian(self, gradient: Tensor, x: Tensor, autograd: Autograd) -> SparseMatrix:
        """From the Lagrangian's gradient, with its graph to x."""
        return self._gathered(1, autograd.passes(gradient, x, self._hessian_seeds).flatten(1))

    def _gathered(self, order: int, passes: Tensor) -> SparseMatrix:
        return SparseMatrix(passes.gather(1, self._places[order].expand(len(passes), -1)), self.patterns[order])
