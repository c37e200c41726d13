"""A sparse Hessian from a few differences of the given gradients (Curtis, Powell and Reid 1974)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from torchcon.derivatives.colouring import MOST_COLOURS, colour_rows
from torchcon.trace.tape import Untraceable

Array = np.ndarray

_WIDTH = float(np.finfo(float).eps) ** 0.5
_REACH = 0.05
"""The pattern is read at a random point within this relative distance, where no entry is zero by chance."""


class DifferencedHessian:
    """That of ``weights . f``, from the Jacobian of f. It raises ``Untraceable`` if the Hessian is not sparse."""

    def __init__(self, jacobian: Callable[[Array], Any], x: Array, lower: Array, upper: Array, sizes: Array) -> None:
        self._jacobian, self._lower, self._upper, self._sizes = jacobian, lower, upper, sizes
        x = x + self._steps(x, _REACH * np.random.default_rng(0).uniform(0.5, 1, len(x)))
        links = scipy.sparse.csr_matrix(jacobian(x)) != 0
        # Only variables that share a function can share a second derivative. A long row says too little about that.
        is_short = np.diff(links.indptr).max(initial=0) ** 2 <= MOST_COLOURS
        pattern = links.T @ links if is_short else self._probed(x, links.shape[0])
        entries = scipy.sparse.csr_matrix(pattern + pattern.T).sorted_indices().tocoo()
        self._rows, self._columns = entries.row, entries.col
        self._colours = colour_rows(entries.row, entries.col, entries.shape)

    def __call__(self, x: Array, weights: Array) -> Any:
        steps, here = self._steps(x, _WIDTH), self._gradient(x, weights)
        colours = range(self._colours.max(initial=-1) + 1)
        changes = np.array([self._gradient(x + steps * (self._colours == each), weights) - here for each in colours])
        slopes = changes.reshape(-1, len(x))[self._colours[self._rows], self._columns]
        slopes = np.divide(slopes, steps[self._rows], out=np.zeros(len(slopes)), where=steps[self._rows] != 0)
        half = scipy.sparse.csr_matrix((slopes / 2, (self._rows, self._columns)), (len(x), len(x)))
        return half + half.T

    def _gradient(self, x: Array, weights: Array) -> Array:
        return self._jacobian(x).T @ weights

    def _steps(self, x: Array, share: Array | float) -> Array:
        """Towards the roomier side, and at most half way to its bound."""
        size, above, below = share * np.maximum(np.abs(x), self._sizes), self._upper - x, x - self._lower
        return (x + np.where(above >= below, np.minimum(size, above / 2), -np.minimum(size, below / 2))) - x

    def _probed(self, x: Array, outputs: int) -> Any:
        """Which entries of the gradient change at all when each variable moves."""
        weights, steps, rows = np.random.default_rng(1).uniform(1, 2, outputs), self._steps(x, _REACH), []
        here = self._gradient(x, weights)
        for variable in range(len(x)):
            moved = x.copy()
            moved[variable] += steps[variable]
            rows.append(np.flatnonzero(self._gradient(moved, weights) != here))
            if len(rows[-1]) > MOST_COLOURS:
                raise Untraceable("its Hessian has a dense row")
        starts = np.cumsum([0, *map(len, rows)])
        return scipy.sparse.csr_matrix((np.ones(starts[-1], bool), np.concatenate(rows), starts), (len(x), len(x)))
