"""Sparse KKT matrices, factorised by qdldl with the batch as one block-diagonal matrix.

qdldl does not pivot. So each matrix is equilibrated and made quasi-definite by a tiny regularisation, and
refinement against the true matrix removes its error. Where that fails, the row is factorised again with pivoting.
The work is done on the CPU, in float64.
"""

import threading
from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.core.clock import check_time, interruptibly
from torchcon.linalg.factors import Assembled, Factors
from torchcon.linalg.fill import LONG_FACTORISATION, Fill
from torchcon.linalg.ordering import eliminated_kkt
from torchcon.linalg.pivoting import CLEAR_GAIN, Pivoting
from torchcon.linalg.refinement import POOR_RESIDUAL, STATIC_REGULARISATION, refined

_RETRIES_PER_ROW, _RETRY_GROWTH = 4, 30
_SMALL_FACTOR = 10**6
"""The multiplications up to which the fill is not worth finding."""
_PIVOTING_ORDER = 200
"""Refinement fails on a smaller system only if it is as good as singular, and ``auto`` then turns to dense matrices."""


class _Layout:
    """The upper triangle of ``[[H, J'], [J, 0]]`` with a full diagonal, in compressed columns."""

    def __init__(self, hessian: Pattern | None, jacobian: Pattern) -> None:
        m, self.n = jacobian.shape
        size = self.size = self.n + m
        h_rows, h_columns = (
            (np.zeros(0, int),) * 2 if hessian is None else (hessian.rows.cpu().numpy(), hessian.columns.cpu().numpy())
        )
        upper = np.flatnonzero(h_rows <= h_columns)
        rows = np.concatenate([h_rows[upper], jacobian.columns.cpu().numpy(), np.arange(size)])
        columns = np.concatenate([h_columns[upper], self.n + jacobian.rows.cpu().numpy(), np.arange(size)])
        # Asking for the indices selects a merge sort, which is quick on these few sorted runs.
        keys, _, places = np.unique(columns * size + rows, return_index=True, return_inverse=True)
        self.diagonal_places = torch.from_numpy(places[-size:])
        self.sources = np.full(len(keys), len(h_rows) + len(jacobian.rows))
        """Where each entry stands among those of H, those of J, and a final zero."""
        self.sources[places[:-size]] = np.concatenate([upper, len(h_rows) + np.arange(len(jacobian.rows))])
        self.columns, self.rows = (torch.from_numpy(each) for each in np.divmod(keys, size))
        self.signs = np.where(np.arange(size) < self.n, 1.0, -1.0)
        self._engines = _Engines()
        self.fill = Fill.when_dense(size)
        """That of one row, or for a small matrix a bound on it."""
        if not self.fill.is_within(_SMALL_FACTOR):
            self.fill = eliminated_kkt(hessian, jacobian, may_compile=False).fill

    def engine(self, batch: int) -> "_Engine":
        """One with room for the batch. As rows finish, few sizes are needed, so few orderings are computed."""
        engines = self._engines.by_capacity
        fitting = [capacity for capacity in engines if batch <= capacity < 3 * batch]
        if not fitting:
            self.fill._replace(entries=batch * self.fill.entries).require_affordable()
            engines[batch] = _Engine(self, batch)
        return engines[min(fitting, default=batch)]

    def forget_engines(self) -> None:
        """One of them may still be at work."""
        self._engines.by_capacity.clear()


class _Engines(threading.local):
    """Threads may share a prepared problem and its layouts, but each loads its values into engines of its own."""

    def __init__(self) -> None:
        self.by_capacity: dict[int, _Engine] = {}


class _Engine:
    """A symbolic factorisation, and the numeric one of the values that were loaded last."""

    def __init__(self, layout: _Layout, capacity: int) -> None:
        self.layout, count = layout, len(layout.rows)
        blocks = np.arange(capacity)[:, None]
        starts = np.searchsorted(layout.columns.numpy(), np.arange(layout.size))
        self.idle = np.zeros(count)
        self.idle[layout.diagonal_places] = layout.signs
        structure = (
            (layout.rows.numpy() + layout.size * blocks).ravel(),
            np.append(starts + count * blocks, capacity * count),
        )
        self.upper = scipy.sparse.csc_matrix((np.tile(self.idle, capacity), *structure))
        self.data = self.upper.data.reshape(capacity, count)
        self.diagonal_places = (layout.diagonal_places.numpy() + count * blocks).ravel()
        self.regularisation = np.tile(STATIC_REGULARISATION * layout.signs, (capacity, 1))
        self.lower = self.upper.T
        """It shares the values of ``upper``."""
        self._is_long = capacity * layout.fill.multiplications > LONG_FACTORISATION
        self.solver = interruptibly(lambda: qdldl.Solver(self.upper, upper=True), self._is_long)
        self.loaded: Tensor | None = None
        self.pivoting, self.pivoted_row, self.has_pivoted = Pivoting(), -1, False

    def load(self, values: Tensor) -> None:
        """qdldl stops at a zero pivot without saying so. The row that has it is regularised more, and no other."""
        if values is self.loaded:
            return
        self.data[: len(values)], self.data[len(values) :] = values.numpy(), self.idle
        diagonal, regularisation = self.upper.data.take(self.diagonal_places), self.regularisation
        for _ in range(_RETRIES_PER_ROW * len(values)):
            self.upper.data[self.diagonal_places] = diagonal + regularisation.ravel()
            try:
                interruptibly(lambda: self.solver.update(self.upper, upper=True), self._is_long)
            except BaseException:
                self.layout.forget_engines()
                raise
            _, pivots, order = self.solver.factors()
            if pivots.all():
                break
            regularisation = regularisation.copy()
            regularisation[order[np.argmin(pivots != 0)] // self.layout.size] *= _RETRY_GROWTH
        self.negative = np.bincount(order[pivots < 0] // self.layout.size, minlength=len(self.data))
        self.counted_twice = diagonal + 2 * regularisation.ravel()
        self.diagonal, self.loaded, self.pivoted_row = diagonal.reshape(len(self.data), -1), values, -1

    def solve(self, right: np.ndarray, refine: bool) -> np.ndarray:
        padded = np.zeros((len(self.data), self.layout.size))
        padded[: len(right)] = right
        solution = self._substitute(padded)
        if refine:
            solution = refined(self._times, self._substitute, padded, solution)
        if refine and self.layout.size > _PIVOTING_ORDER:
            residuals = np.linalg.norm(self._times(solution) - padded, axis=1) / np.linalg.norm(padded, axis=1)
            for row in np.flatnonzero(residuals > POOR_RESIDUAL).tolist():
                if self._has_pivoted(row):
                    other, residual = self.pivoting.solve(padded[row], np.ones(self.layout.size))
                    solution[row] = other if residual <= CLEAR_GAIN * residuals[row] else solution[row]
        return solution[: len(right)]

    def _has_pivoted(self, row: int) -> bool:
        if row != self.pivoted_row:
            check_time()
            layout, values = self.layout, self.data[row].copy()
            values[layout.diagonal_places.numpy()] = self.diagonal[row]
            lower = scipy.sparse.coo_matrix((values, (layout.columns.numpy(), layout.rows.numpy())))
            self.pivoted_row, self.has_pivoted = row, self.pivoting.factorise(lower, self.regularisation[row])
        return self.has_pivoted

    def _substitute(self, right: np.ndarray) -> np.ndarray:
        return self.solver.solve(right.ravel()).reshape(right.shape)

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with the matrix as it was before any regularisation."""
        flat = vectors.ravel()
        image = self.upper @ flat
        image += self.lower @ flat
        image -= self.counted_twice * flat
        return image.reshape(vectors.shape)


@dataclass
class _SparseFactors(Factors):
    """Holds only values, so that rows can be picked; the engine refactorises them if it holds others."""

    layout: _Layout
    values: Tensor
    scale: Tensor
    negative: Tensor
    least_pivot: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        engine = self.layout.engine(len(right))
        if engine.loaded is not self.values:
            engine.load(self.values.cpu())
            engine.loaded = self.values
        with np.errstate(all="ignore"):
            solution = engine.solve((right * self.scale).cpu().double().numpy(), refine)
        return torch.from_numpy(solution).to(right) * self.scale


@dataclass
class _Sparse(Assembled):
    layout: _Layout
    values: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        layout, batch = self.layout, len(diagonal)
        values = self.values.cpu().scatter_add(1, layout.diagonal_places.expand(batch, -1), diagonal.cpu().double())
        values.nan_to_num_(0.0, 0.0, 0.0)
        rows, columns, magnitudes = layout.rows.expand(batch, -1), layout.columns.expand(batch, -1), values.abs()
        sizes = (
            values.new_zeros(diagonal.shape)
            .scatter_reduce_(1, rows, magnitudes, "amax")
            .scatter_reduce_(1, columns, magnitudes, "amax")
        )
        scale = sizes.where(sizes > 0, 1.0).rsqrt().to(diagonal.dtype)
        for places in (layout.rows, layout.columns):
            values.mul_(torch.from_numpy(scale.numpy().take(places.numpy(), 1)))
        engine = layout.engine(batch)
        engine.load(values)
        negative = torch.from_numpy(engine.negative[:batch]).to(diagonal.device)
        # The regularisation keeps every pivot away from zero, whether or not the constraints are dependent.
        return _SparseFactors(
            layout, values.to(diagonal.device), scale.to(diagonal), negative, torch.ones_like(diagonal[:, 0])
        )


def assemble_sparse(hessian: SparseMatrix | None, jacobian: SparseMatrix, keep: Tensor | None) -> Assembled:
    layouts, key = jacobian.pattern.derived, None if hessian is None else hessian.pattern
    if key not in layouts:
        layouts[key] = _Layout(key, jacobian.pattern)
    layout, like = layouts[key], jacobian.values
    parts = [matrix.values.cpu().numpy() for matrix in (hessian, jacobian) if matrix is not None]
    values = np.concatenate([*parts, np.zeros((len(like), 1))], 1, dtype=np.float64).take(layout.sources, 1)
    if keep is not None:
        kept = keep.cpu().numpy()
        values[~(kept.take(layout.rows.numpy(), 1) & kept.take(layout.columns.numpy(), 1))] = 0
    return _Sparse(layout, torch.from_numpy(values).to(like.device))
