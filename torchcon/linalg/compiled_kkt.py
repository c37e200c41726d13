"""The sparse KKT matrices of the compiled path. They are treated as in ``sparse_kkt``, but by the kernels, row by row.

Those use the ordering that the compiled loop has found, and their supernodes are three to four times as fast as qdldl.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import SparseMatrix
from torchcon.core.clock import interruptibly
from torchcon.kernels.compilation import Addresses, FloatRows, Floats, compiled, large_kernel
from torchcon.kernels.vector_operations import copy
from torchcon.linalg import compiled_ldl, precise_ldl
from torchcon.linalg.compiled_ldl import Analysis, Krylov, Numeric, Symbolic, factorise, refine, substitute
from torchcon.linalg.factors import Assembled, Factors
from torchcon.linalg.fill import LONG_FACTORISATION, Fill
from torchcon.linalg.ordering import kkt_values
from torchcon.linalg.refinement import ACCURACY, CLEAR_GAIN, is_poor

_FACTORISE, _FACTORISE_AND_SOLVE, _SOLVE_AND_REFINE, _SOLVE = range(4)
_TINY = 1e-100


@large_kernel(width=1)
def factorise_or_solve(
    symbolic: Symbolic,
    numeric: Numeric,
    krylov: Krylov,
    places: Addresses,
    signs: Floats,
    task: int,
    stored: FloatRows,
    vectors: FloatRows,
    figures: Floats,
) -> None:
    """Each vector is a diagonal to add, which gives way to the weights; or a right side, which gives way to a solution.

    Each figure is the number of negative pivots, or the relative residual. A single row is worked on where it lies,
    and may have many right sides.
    """
    right, solution = krylov.right, krylov.solution
    for row in range(len(vectors)):
        if len(stored) > 1:
            copy(stored[row], numeric.whole)
        for index in range(len(places)):
            right[places[index]] = vectors[row, index]
        if task == _FACTORISE:
            compiled_ldl.measure_rows(symbolic, numeric, solution)
            for index in range(len(places)):
                place, sign = places[index], signs[index]
                compiled_ldl.set_pivot(numeric, place, numeric.diagonal[place] + right[place], solution[place], sign)
            figures[row] = factorise(symbolic, numeric)
            copy(numeric.weights, solution)
            if len(stored) > 1:
                copy(numeric.whole, stored[row])
        else:
            if task == _FACTORISE_AND_SOLVE:  # The matrix is as it was last factorised.
                factorise(symbolic, numeric)
            copy(right, solution)
            substitute(symbolic, numeric, solution)
            figures[row] = 0.0 if task == _SOLVE else refine(symbolic, numeric, krylov, ACCURACY)
        for index in range(len(places)):
            vectors[row, index] = solution[places[index]]


@dataclass
class _Kernel:
    """What the matrices of one assembly share."""

    analysis: Analysis
    signs: np.ndarray
    """Those of the pivots, times their shares of the static regularisation."""
    _precise: tuple[np.ndarray, precise_ldl.Factors] | None = None
    """The last matrix that has needed precise factors, and those."""

    def precisely(self, stored: np.ndarray, right: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The refined solution of one row, and its relative residual."""
        symbolic, task = self.analysis.symbolic, _SOLVE_AND_REFINE
        matrix = stored[0, : sum(compiled_ldl.lengths(symbolic)[:3])]
        if self._precise is None or not np.array_equal(self._precise[0], matrix):
            self._precise, task = (matrix, compiled_ldl.new_precise_factors(symbolic)), _FACTORISE_AND_SOLVE
            precise_ldl.set_in_use(self._precise[1], True)
        return self(task, stored, right, self._precise[1])

    def __call__(
        self, task: int, stored: np.ndarray, given: Tensor, precise: precise_ldl.Factors = compiled_ldl.NEVER_PRECISE
    ) -> tuple[np.ndarray, np.ndarray]:
        symbolic, places, _, fill = self.analysis
        vectors, figures = given.numpy().astype(np.float64, order="C"), np.empty(len(given))
        whole = stored[0] if len(stored) == 1 else np.empty(stored.shape[1])
        arguments = (
            symbolic,
            *compiled_ldl.workspace(symbolic, whole, 1, precise),
            places,
            self.signs,
            task,
            stored,
            vectors,
            figures,
        )
        is_long = task <= _FACTORISE_AND_SOLVE and len(stored) * fill.multiplications > LONG_FACTORISATION
        interruptibly(partial(compiled(factorise_or_solve), *arguments), is_long)
        return vectors, figures


@dataclass
class _SparseFactors(Factors):
    kernel: _Kernel
    stored: Tensor
    """Each row's ``Numeric.whole``."""
    scale: Tensor
    negative: Tensor
    least_pivot: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        stored = self.stored.numpy()
        solutions, residuals = self.kernel(_SOLVE_AND_REFINE if refine else _SOLVE, stored, right)
        for row in np.flatnonzero(is_poor(residuals, right.shape[1])):
            solution, residual = self.kernel.precisely(stored[row : row + 1], right[row : row + 1])
            solutions[row] = solution[0] if residual[0] <= CLEAR_GAIN * residuals[row] else solutions[row]
        return torch.from_numpy(solutions).to(right)

    def solve_many(self, rights: Tensor) -> Tensor:
        pairs = zip(self.stored.numpy(), rights, strict=True)
        found = [torch.from_numpy(self.kernel(_SOLVE, stored[None], own)[0]) for stored, own in pairs]
        return (found[0][None] if len(found) == 1 else torch.stack(found)).to(rights)


@dataclass
class _Sparse(Assembled):
    kernel: _Kernel
    entries: Tensor
    """The beginning of each row's ``Numeric.whole``."""

    def factorise(self, diagonal: Tensor) -> Factors:
        stored = np.zeros((len(diagonal), sum(compiled_ldl.lengths(self.kernel.analysis.symbolic))))
        stored[:, : self.entries.shape[1]] = self.entries.numpy()
        weights, negative = map(torch.from_numpy, self.kernel(_FACTORISE, stored, diagonal.nan_to_num(0.0, 0.0, 0.0)))
        # The regularisation keeps every pivot away from zero, whether or not the constraints are dependent.
        found = weights.sqrt_().to(diagonal), negative.long(), diagonal.new_ones(len(diagonal))
        return _SparseFactors(self.kernel, torch.from_numpy(stored), *found)


def assemble_compiled(
    hessian: SparseMatrix | None,
    jacobian: SparseMatrix,
    keep: Tensor | None = None,
    is_definite: np.ndarray | None = None,
) -> Assembled:
    analysis = compiled_ldl.analyse_kkt(None if hessian is None else hessian.pattern, jacobian.pattern)
    (symbolic, places, entry_places, fill), (batch, m, n) = analysis, jacobian.shape
    Fill(batch * fill.entries, fill.multiplications).require_affordable()
    entries = np.zeros((batch, len(symbolic.rows) + n + m))
    entries[:, entry_places] = kkt_values(hessian, jacobian).numpy()
    if keep is not None:
        is_kept = np.empty((batch, n + m), bool)
        is_kept[:, places] = keep.numpy()
        entries *= np.concatenate([is_kept[:, symbolic.rows] & is_kept[:, symbolic.columns], is_kept], 1)
    signs = np.concatenate([np.ones(n), -np.ones(m) if is_definite is None else np.where(is_definite, -_TINY, -1.0)])
    kernel = _Kernel(analysis, signs)
    return _Sparse(kernel, torch.from_numpy(entries))
