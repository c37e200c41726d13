"""A sparse LDL' factorisation that pivots, from feral, for the systems that a fixed order of elimination fails on."""

from typing import Any

import numpy as np
import scipy.sparse

from torchcon.linalg.refinement import refined

CLEAR_GAIN = 0.01
"""In a system that may be singular, pivoting must leave at most this share of the residual, or it magnifies noise."""
_REGULARISATION_SHARE = 1e-5
"""Pivoting needs only this share of the static regularisation, which is often what has spoilt the solution."""
_DENSE_ROW = 1000
"""Pivots are not delayed in a matrix with a longer row, since all its neighbours might join it in one dense block."""


class Pivoting:
    """It keeps the analysis of one pattern."""

    def __init__(self) -> None:
        self._solver: Any = None

    def factorise(self, triangle: scipy.sparse.spmatrix, regularisation: np.ndarray) -> bool:
        """From the lower triangle, with a full diagonal, and the static regularisation. It says whether it worked."""
        import feral

        self._lower = scipy.sparse.csc_matrix(triangle)
        self._lower.sort_indices()
        if self._solver is None:
            has_dense_row = (np.bincount(self._lower.indices) + np.diff(self._lower.indptr)).max() > _DENSE_ROW
            self._solver = feral.Solver(parallel=False, ordering="amd", static_pivoting=bool(has_dense_row))
        self._diagonal, regularised = self._lower.diagonal(), self._lower.copy()
        regularised.data[regularised.indptr[:-1]] += _REGULARISATION_SHARE * regularisation
        try:
            return self._solver.factor(feral.from_scipy(regularised))[0] == feral.FactorStatus.SUCCESS
        except (feral.FeralError, ValueError):
            return False

    def solve(self, right: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution without the regularisation, and its relative residual. ``weights`` multiply its squares."""
        roots = np.sqrt(weights)

        def times(vectors: np.ndarray) -> np.ndarray:
            return (roots * (self._lower @ vectors[0] + self._lower.T @ vectors[0] - self._diagonal * vectors[0]))[None]

        def substitute(vectors: np.ndarray) -> np.ndarray:
            return self._solver.solve(vectors[0] / roots)[None]

        weighted = (roots * right)[None]
        solution = refined(times, substitute, weighted, substitute(weighted))
        return solution[0], float(np.linalg.norm(times(solution) - weighted) / np.linalg.norm(weighted))
