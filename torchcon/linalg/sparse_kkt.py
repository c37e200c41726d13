"""Sparse KKT matrices without Numba. qdldl factorises the batch as one block-diagonal matrix, on the CPU in float64.

It does not pivot. So each matrix is equilibrated and made quasi-definite by a tiny regularisation, and refinement
against the true matrix removes its error. Where that fails, the row is factorised again with pivoting.
"""

import threading
from dataclasses import dataclass
from functools import partial

import numpy as np
import qdldl
import scipy.sparse
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import euclidean_norm
from torchcon.core.clock import interruptibly
from torchcon.linalg.compiled_ldl import STATIC_REGULARISATION
from torchcon.linalg.factors import Assembled, Factors, equilibrate
from torchcon.linalg.fill import LONG_FACTORISATION
from torchcon.linalg.ordering import eliminated_kkt, kkt_entries, kkt_values
from torchcon.linalg.pivoting import Pivoting
from torchcon.linalg.refinement import ACCURACY, is_poor, refined

_RETRIES_PER_ROW, _RETRY_GROWTH = 4, 30


class _Layout(threading.local):
    """The whole matrix: its diagonal, the entries below that, and their mirror images. Each thread has its own."""

    def __init__(self, hessian: Pattern | None, jacobian: Pattern) -> None:
        (rows, columns), (m, n) = kkt_entries(hessian, jacobian), jacobian.shape
        self.size, every, is_off = n + m, np.arange(n + m), rows != columns
        self.places = torch.from_numpy(np.where(is_off, self.size + is_off.cumsum() - 1, rows))
        self.triangle = np.concatenate([every, rows[is_off]]), np.concatenate([every, columns[is_off]])
        high, low = map(torch.from_numpy, self.triangle)
        self.pattern = Pattern(torch.cat([high, low[n + m :]]), torch.cat([low, high[n + m :]]), (n + m, n + m))
        self.order = np.lexsort(self.triangle[::-1])
        self.regularisation = STATIC_REGULARISATION * np.repeat([1.0, -1.0], [n, m])
        self.fill, self.pivoting = eliminated_kkt(hessian, jacobian).fill, Pivoting()
        self.engines: dict[int, _Engine] = {}

    def loaded(self, values: Tensor) -> "_Engine":
        """An engine that has factorised the batch. As rows finish, few sizes are needed, and so few orderings."""
        capacity = min((each for each in self.engines if len(values) <= each < 3 * len(values)), default=len(values))
        engine = self.engines.pop(capacity, None) or _Engine(self, capacity)  # An interrupted one may still be at work.
        if engine.values is not values:
            engine.load(self, values)
        self.engines[capacity] = engine
        return engine


class _Engine:
    def __init__(self, layout: _Layout, capacity: int) -> None:
        layout.fill._replace(entries=capacity * layout.fill.entries).require_affordable()
        self._idle, offsets = np.pad(layout.regularisation, (0, len(layout.order) - layout.size)), np.arange(capacity)
        columns, rows = ((each[layout.order] + layout.size * offsets[:, None]).ravel() for each in layout.triangle)
        self._upper = scipy.sparse.csc_matrix((np.tile(self._idle[layout.order], capacity), (rows, columns)))
        self._is_long = capacity * layout.fill.multiplications > LONG_FACTORISATION
        self._solver = interruptibly(partial(qdldl.Solver, self._upper, upper=True), self._is_long)
        self.values: Tensor | None = None

    def load(self, layout: _Layout, values: Tensor) -> None:
        """qdldl stops at a zero pivot without saying so. The row that has it is regularised more, and no other."""
        entries = np.tile(self._idle, (len(self._upper.data) // len(self._idle), 1))
        entries[: len(values)] += values[:, : len(self._idle)].cpu().numpy()
        for _ in range(_RETRIES_PER_ROW * len(values)):
            self._upper.data[:] = entries[:, layout.order].ravel()
            interruptibly(partial(self._solver.update, self._upper, upper=True), self._is_long)
            _, pivots, order = self._solver.factors()
            if pivots.all():
                break
            entries[order[np.argmin(pivots != 0)] // layout.size] += _RETRY_GROWTH * self._idle
        self.values, self.negative = values, np.bincount(order[pivots < 0] // layout.size, minlength=len(entries))

    def substitute(self, right: Tensor) -> Tensor:
        padded = np.pad(right.numpy().ravel(), (0, self._upper.shape[0] - right.numel()))
        return torch.from_numpy(self._solver.solve(padded)[: right.numel()]).view_as(right)


@dataclass
class _SparseFactors(Factors):
    """It holds only values, so that rows can be picked. An engine factorises them again if it holds others."""

    layout: _Layout
    values: Tensor
    scale: Tensor
    negative: Tensor
    least_pivot: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        layout, substitute, scaled = self.layout, self.layout.loaded(self.values).substitute, right * self.scale
        matrix, scaled = SparseMatrix(self.values.cpu(), layout.pattern), scaled.cpu().double()
        if not refine:
            return substitute(scaled).to(right) * self.scale
        solution = refined(matrix.times, substitute, scaled, ACCURACY).numpy()
        residuals = (euclidean_norm(matrix.times(torch.from_numpy(solution)) - scaled) / euclidean_norm(scaled)).numpy()
        for row in np.flatnonzero(is_poor(residuals, layout.size)):
            given = matrix.values[row, : len(layout.order)].numpy(), layout.regularisation, scaled[row].numpy()
            solution[row] = layout.pivoting.improved(layout.triangle, *given, solution[row], residuals[row])
        return torch.from_numpy(solution).to(right) * self.scale


@dataclass
class _Sparse(Assembled):
    layout: _Layout
    values: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        matrix = SparseMatrix(self.values.to("cpu", copy=True), self.layout.pattern)
        matrix.values[:, : self.layout.size] += diagonal.cpu().nan_to_num(0.0, 0.0, 0.0)
        scale, values = equilibrate(matrix, 1).to(diagonal), matrix.values.to(diagonal.device)
        negative = torch.from_numpy(self.layout.loaded(values).negative[: len(values)]).to(diagonal.device)
        # The regularisation keeps every pivot away from zero, whether or not the constraints are dependent.
        return _SparseFactors(self.layout, values, scale, negative, torch.ones_like(diagonal[:, 0]))


def assemble_for_qdldl(hessian: SparseMatrix | None, jacobian: SparseMatrix, keep: Tensor | None) -> Assembled:
    layouts, key = jacobian.pattern.derived, None if hessian is None else hessian.pattern
    layout = layouts[key] = layouts.get(key) or _Layout(key, jacobian.pattern)
    given = kkt_values(hessian, jacobian).cpu().double()
    values = given.new_zeros(len(given), len(layout.order)).index_copy_(1, layout.places, given)
    values = torch.cat([values, values[:, layout.size :]], 1)
    if keep is not None:
        values *= keep.cpu()[:, layout.pattern.rows] & keep.cpu()[:, layout.pattern.columns]
    return _Sparse(layout, values.to(jacobian.values.device))
