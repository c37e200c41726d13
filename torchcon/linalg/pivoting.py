"""A sparse LDL' factorisation that pivots, from feral, for the systems that qdldl solves poorly."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.core.clock import check_time
from torchcon.linalg.refinement import ACCURACY, CLEAR_GAIN, REGULARISATION_SHARE, refined

_DENSE_ROW = 1000
"""Pivots are not delayed in a matrix with a longer row, since all its neighbours might join it in one dense block."""


class Pivoting:
    """It keeps the analysis of one pattern, and the factors of the last matrix."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._entries, self._has_factors = np.empty(0), False

    def improved(
        self,
        places: tuple[np.ndarray, np.ndarray],
        entries: np.ndarray,
        regularisation: np.ndarray,
        right: np.ndarray,
        solution: np.ndarray,
        residual: float,
    ) -> np.ndarray:
        """A ``solution`` with a relative ``residual``, or a clearly better one.

        The ``entries`` are those of an equilibrated matrix: its diagonal, and then those below.
        """
        import scipy.sparse  # Importing SciPy takes a while.

        lower, diagonal = scipy.sparse.coo_matrix((entries, places)), entries[: len(right)]
        if not np.array_equal(entries, self._entries):
            added = np.pad(REGULARISATION_SHARE * regularisation, (0, len(entries) - len(right)))
            self._has_factors = self._factorised(scipy.sparse.csc_matrix((entries + added, places)))
            self._entries = entries
        if not self._has_factors:
            return solution

        def times(vectors: Tensor) -> Tensor:
            vector = vectors[0].numpy()
            return torch.from_numpy(lower @ vector + lower.T @ vector - diagonal * vector)[None]

        given = torch.from_numpy(right)[None]
        other = refined(times, lambda b: torch.from_numpy(self._solver.solve(b[0].numpy()))[None], given, ACCURACY)
        return other[0].numpy() if (times(other) - given).norm() <= CLEAR_GAIN * residual * given.norm() else solution

    def _factorised(self, triangle: Any) -> bool:
        import feral

        check_time()
        if self._solver is None:
            has_dense_row = (np.bincount(triangle.indices) + np.diff(triangle.indptr)).max() > _DENSE_ROW
            self._solver = feral.Solver(parallel=False, ordering="amd", static_pivoting=bool(has_dense_row))
        try:
            return self._solver.factor(feral.from_scipy(triangle))[0] == feral.FactorStatus.SUCCESS
        except (feral.FeralError, ValueError):
            return False
