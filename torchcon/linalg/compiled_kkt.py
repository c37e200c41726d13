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
from torchcon.linalg import compiled_ldl
from torchcon.linalg.compiled_ldl import Analysis, Krylov, Numeric, Symbolic, factorise, refine, substitute
from torchcon.linalg.factors import Assembled, Factors
from torchcon.linalg.fill import LONG_FACTORISATION, Fill
from torchcon.linalg.ordering import kkt_values
from torchcon.linalg.pivoting import Pivoting, is_poor
from torchcon.linalg.refinement import ACCURACY

_FACTORISE, _SOLVE, _SOLVE_AND_REFINE = range(3)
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
            copy(right, solution)
            substitute(symbolic, numeric, solution)
            figures[row] = refine(symbolic, numeric, krylov, ACCURACY) if task == _SOLVE_AND_REFINE else 0.0
        for index in range(len(places)):
            vectors[row, index] = solution[places[index]]


@dataclass
class _Kernel:
    """What the matrices of one assembly share."""

    analysis: Analysis
    signs: np.ndarray
    """Those of the pivots, times their shares of the static regularisation."""
    pivoting: Pivoting

    def __call__(self, task: int, stored: np.ndarray, given: Tensor) -> tuple[np.ndarray, np.ndarray]:
        symbolic, places, _, fill = self.analysis
        vectors, figures = given.numpy().astype(np.float64, order="C"), np.empty(len(given))
        workspace = compiled_ldl.workspace(symbolic, stored[0] if len(stored) == 1 else np.empty(stored.shape[1]))
        arguments = symbolic, *workspace, places, self.signs, task, stored, vectors, figures
        is_long = task == _FACTORISE and len(stored) * fill.multiplications > LONG_FACTORISATION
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
        stored, (symbolic, places, *_) = self.stored.numpy(), self.kernel.analysis
        solutions, residuals = self.kernel(_SOLVE_AND_REFINE if refine else _SOLVE, stored, right)
        for row in np.flatnonzero(is_poor(residuals, len(places))):
            matrix, order = compiled_ldl.workspace(symbolic, stored[row])[0], np.argsort(places)
            scale, every = np.sqrt(matrix.weights), np.arange(len(places))
            rows, columns = np.concatenate([every, symbolic.columns]), np.concatenate([every, symbolic.rows])
            entries = np.concatenate([matrix.diagonal, matrix.upper]) * scale[rows] * scale[columns]
            vectors = (
                matrix.regularisation * matrix.weights,
                right[row].numpy()[order] * scale,
                solutions[row, order] / scale,
            )
            solutions[row, order] = scale * self.kernel.pivoting.improved(
                (rows, columns), entries, *vectors, residuals[row]
            )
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
    kernel = _Kernel(analysis, signs, Pivoting())
    return _Sparse(kernel, torch.from_numpy(entries))
