"""Sparse derivatives from a few passes of autograd, which run as one batch.

Rows that share no column get one colour, and one backward pass gives them all. A few dense columns would
force every row into a colour of its own, so they are computed apart: in the Jacobian by forward
products, and in the Hessian by symmetry.
"""

from contextlib import suppress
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

    def places(self, first_dense: int, length: int, like: Tensor) -> Tensor:
        """Those of the entries among the flat passes. The dense columns' come last, and have this ``length``."""
        apart = first_dense + np.searchsorted(self.dense, self.columns) * length + self.rows
        coloured = self.colours[self.rows] * self.shape[1] + self.columns
        return torch.from_numpy(np.where(self.apart, apart, coloured)).to(like.device)


def colour_rows(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], most: int = MOST_COLOURS) -> np.ndarray:
    """Greedy: each row takes the first colour that none of its columns has seen. Empty rows get -1."""
    lengths = np.bincount(rows, minlength=shape[0])
    colours, is_full = np.where(lengths > 0, 0, -1), 2 * lengths > shape[1]
    if is_full.any():  # They clash with one another, and nearly always with the others.
        rest, count = ~is_full[rows], int(is_full.sum())
        if count > most:
            raise Untraceable("its derivatives need too many colours")
        colours = colour_rows(rows[rest], columns[rest], shape, most - count)
        colours[is_full] = colours.max() + 1 + np.arange(count)
        return colours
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


class _ColouredJacobian:
    def __init__(self, sets: Any, like: Tensor, most: int) -> None:
        own = _Colouring(sets, like, most)
        self.pattern, (m, n) = own.pattern, own.shape
        self._row_seeds, self._column_seeds = own.seeds(like), own.dense_seeds(like)
        self.pass_count = len(self._row_seeds) + len(self._column_seeds)
        self._places = own.places(len(self._row_seeds) * n, m, like)

    def entries(self, at: AutogradProducts, autograd: Autograd) -> Tensor:
        passes = autograd.passes(at.constraints, at.leaf, self._row_seeds).flatten(1)
        if len(self._column_seeds):
            columns = autograd.column_passes(at.constraints, at.leaf, self._column_seeds)
            passes = torch.cat([passes, columns.flatten(1)], 1)
        return passes.gather(1, self._places.expand(len(passes), -1))


class ColouredDerivatives:
    """The constraints' Jacobian and the Lagrangian's Hessian. The objective's gradient uses no pattern."""

    def __init__(self, jacobian: Any, hessian: Any, like: Tensor, most: int) -> None:
        """It raises ``Untraceable`` if either needs more than the ``most`` colours."""
        self._first, second = _ColouredJacobian(jacobian, like, most), _Colouring(hessian, like, most)
        self.patterns, n = (self._first.pattern, second.pattern), second.shape[0]
        colours = second.seeds(like)
        self._hessian_seeds = torch.cat([colours, second.dense_seeds(like)])
        self._hessian_places = second.places(len(colours) * n, n, like)
        self.pass_counts = self._first.pass_count, len(self._hessian_seeds)
        self._varying: tuple[Tensor, _ColouredJacobian] | None = None

    def note_constant_entries(self, varying_rows: Tensor, is_smooth: bool, like: Tensor) -> None:
        """Those outside the ``varying_rows`` are; and if all ``is_smooth``, so are those of a variable that enters no
        second derivative."""
        from scipy.sparse import csr_matrix  # Importing SciPy takes a while.

        pattern, second = self.patterns
        is_varying = torch.isin(pattern.rows, varying_rows)
        if is_smooth:
            is_varying &= second.rows.bincount(minlength=second.shape[0])[pattern.columns] > 0
        entries = is_varying.nonzero()[:, 0]
        places = pattern.rows[entries].cpu().numpy(), pattern.columns[entries].cpu().numpy()
        with suppress(Untraceable):
            part = _ColouredJacobian(
                csr_matrix((np.ones(len(entries), bool), places), pattern.shape), like, 1 + self._first.pass_count
            )
            self._varying = (entries, part) if part.pass_count < self._first.pass_count else None

    @property
    def reuses_entries(self) -> bool:
        return self._varying is not None

    def jacobian(self, at: AutogradProducts, autograd: Autograd, earlier: SparseMatrix | None = None) -> SparseMatrix:
        """The constant entries are taken from an ``earlier`` one."""
        if earlier is None or self._varying is None:
            return SparseMatrix(self._first.entries(at, autograd), self.patterns[0])
        entries, part = self._varying
        return (
            earlier.replace(values=earlier.values.index_copy(1, entries, part.entries(at, autograd)))
            if len(entries)
            else earlier
        )

    def hessian(self, gradient: Tensor, x: Tensor, autograd: Autograd) -> SparseMatrix:
        """From the Lagrangian's gradient, with its graph to x."""
        passes = autograd.passes(gradient, x, self._hessian_seeds).flatten(1)
        return SparseMatrix(passes.gather(1, self._hessian_places.expand(len(passes), -1)), self.patterns[1])
