"""One sparse KKT matrix whose diagonal changes, factorised by the compiled kernels."""

from functools import partial

import numpy as np
import scipy.sparse

from torchcon.core.clock import interruptibly
from torchcon.kernels.compilation import Floats, compiled, large_kernel
from torchcon.kernels.vector_operations import copy
from torchcon.linalg import compiled_ldl
from torchcon.linalg.compiled_ldl import Analysis, Krylov, Numeric, Symbolic, factorise, refine, substitute
from torchcon.linalg.fill import LONG_FACTORISATION
from torchcon.linalg.pivoting import Pivoting
from torchcon.linalg.refinement import ACCURACY, POOR_RESIDUAL

_RESIDUAL, _NEGATIVE_PIVOTS = range(2)
_PASSES = 100
_PIVOT_ROUNDING = 1e-15
"""Without this allowance, cancellation can turn the sign of a small pivot, and ruin all the later ones."""


@large_kernel(width=1)
def factorise_and_solve(
    symbolic: Symbolic,
    numeric: Numeric,
    krylov: Krylov,
    is_new: bool,
    is_refined: bool,
    right: Floats,
    solution: Floats,
    figures: Floats,
) -> None:
    if is_new:
        figures[_NEGATIVE_PIVOTS] = factorise(symbolic, numeric, _PIVOT_ROUNDING)
    copy(right, solution)
    substitute(symbolic, numeric, solution)
    figures[_RESIDUAL] = refine(symbolic, numeric, krylov, right, solution, ACCURACY) if is_refined else 0.0


class CompiledSystem:
    """An equilibrated matrix. Where refinement leaves a poor solution, a factorisation with pivoting takes over."""

    def __init__(self, analysis: Analysis, upper: np.ndarray) -> None:
        """``upper`` holds the strict triangle's entries in the order of the ``analysis``."""
        self._symbolic, self._places = analysis.symbolic, analysis.places.astype(np.intp)
        self._order = np.empty_like(self._places)
        self._order[self._places] = np.arange(len(self._places))
        self._numeric, self._krylov = compiled_ldl.workspace(self._symbolic, upper, 1)
        self._figures, self._is_new = np.zeros(2), True
        self.cost = compiled_ldl.operations(self._symbolic) + _PASSES * len(self._order)
        """About how many operations a factorisation and its solves take."""
        self._pivoting: Pivoting | None = None
        self._has_pivoted: bool | None = None
        """Whether pivoting has worked on this diagonal, once it has been tried."""

    def set_diagonal(self, diagonal: np.ndarray, regularisation: np.ndarray) -> None:
        """The ``regularisation`` has the sign that each pivot should have."""
        numeric, self._is_new, self._has_pivoted = self._numeric, True, None
        numeric.diagonal[:], numeric.regularisation[:] = diagonal[self._order], regularisation[self._order]
        np.divide(1, np.maximum(np.abs(numeric.diagonal), 1), out=numeric.weights)

    def negative_pivots(self) -> int:
        if self._is_new:
            self.solve(np.zeros(len(self._order)), is_refined=False)
        return int(self._figures[_NEGATIVE_PIVOTS])

    def solve(self, right: np.ndarray, is_refined: bool = True, gain: float = 1.0) -> np.ndarray:
        """A solution with pivoting is taken if it leaves at most the share ``gain`` of the residual."""
        right, solution = right[self._order], np.empty_like(right)
        factors = self._symbolic, self._numeric, self._krylov
        work = partial(
            compiled(factorise_and_solve), *factors, self._is_new, is_refined, right, solution, self._figures
        )
        interruptibly(work, self._is_new and self.cost > LONG_FACTORISATION)
        self._is_new, residual = False, self._figures[_RESIDUAL]
        if gain > 0 and not residual <= POOR_RESIDUAL and (pivoting := self._pivoted()) is not None:
            other, other_residual = pivoting.solve(right, self._numeric.weights)
            solution = solution if gain * residual <= other_residual else other
        return solution[self._places]

    def _pivoted(self) -> Pivoting | None:
        if self._has_pivoted is None:
            symbolic, numeric, every = self._symbolic, self._numeric, np.arange(len(self._order))
            places = np.concatenate([symbolic.columns, every]), np.concatenate([symbolic.rows, every])
            triangle = scipy.sparse.coo_matrix((np.concatenate([numeric.upper, numeric.diagonal]), places))
            self._pivoting = self._pivoting or Pivoting()
            self._has_pivoted = self._pivoting.factorise(triangle, numeric.regularisation)
        return self._pivoting if self._has_pivoted else None
