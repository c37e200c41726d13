"""How much a sparse LDL' factorisation fills in, found before any memory is taken for the factor."""

from typing import NamedTuple

import numpy as np

from torchcon.core.clock import interruptibly
from torchcon.core.memory import TooLargeError, available_memory, require_memory

MOST_MULTIPLICATIONS = 10**12
"""A factorisation with more would take minutes, and a solve needs dozens."""
LONG_FACTORISATION = 10**9
"""One with so many takes long enough for the time limit and Ctrl-C to matter."""
_LARGE_ORDER = 10**4
"""From this order on, an ordering may take as long."""
_HUB = 5
"""An unknown with so many times the usual number of neighbours is eliminated last, and so joins no others."""
_BYTES_FOR_AN_ENTRY = 40
"""Its value and its index, with the copies that are made of them on the way."""
_ADVICE = "Use method='auto' with structure='auto' or 'matrix_free', which then forms no matrix."


class Fill(NamedTuple):
    entries: float
    multiplications: float

    @staticmethod
    def of_columns(lengths: np.ndarray) -> "Fill":
        lengths = lengths.astype(float)
        return Fill(float(lengths.sum()), float(lengths @ lengths) / 2)

    @staticmethod
    def when_dense(order: int) -> "Fill":
        return Fill(order**2 / 2, order**3 / 6)

    def is_within(self, multiplications: float) -> bool:
        return self.multiplications <= multiplications and _BYTES_FOR_AN_ENTRY * self.entries <= available_memory()

    def require_affordable(self) -> None:
        what = f"The sparse factor of the KKT matrix fills in to {self.entries:,.0f} entries"
        require_memory(_BYTES_FOR_AN_ENTRY * self.entries, f"{what}. It", _ADVICE)
        if self.multiplications > MOST_MULTIPLICATIONS:
            raise TooLargeError(
                f"{what}, and takes {self.multiplications:.0e} multiplications in each iteration, where "
                f"{MOST_MULTIPLICATIONS:.0e} are accepted. {_ADVICE}"
            )


def middle_level(rows: np.ndarray, columns: np.ndarray, size: int) -> int:
    """How many unknowns are as far from the end of a symmetric pattern's graph as the median one is.

    They cut it in two, so the factor of a mesh has a dense block of about that order (George and Liu 1981). Finding
    them costs far less than an ordering.
    """
    from scipy.sparse import csgraph, csr_matrix  # Importing SciPy takes a while.

    degrees = np.bincount(rows, minlength=size)
    is_kept = np.maximum(degrees[rows], degrees[columns]) <= _HUB * np.median(degrees)
    graph = csr_matrix((np.ones(is_kept.sum()), (rows[is_kept], columns[is_kept])), (size, size))
    end = csgraph.breadth_first_order(graph, int(np.diff(graph.indptr).argmax()), return_predecessors=False)[-1]
    distances = csgraph.dijkstra(graph, indices=end, unweighted=True)
    distances = np.sort(distances[np.isfinite(distances)])
    return int((distances == distances[len(distances) // 2]).sum())


def minimum_degree(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, Fill]:
    """The unknowns in their order of elimination, from the two indices of each entry off the diagonal."""
    import feral
    import scipy.sparse  # Importing SciPy takes a while.

    every = np.arange(size)
    places = np.concatenate([every, high]), np.concatenate([every, low])  # In this order, SciPy seldom has to sort.
    # With entries off the diagonal that are not zero, feral would pair some unknowns for pivoting.
    identity = np.concatenate([np.ones(size), np.zeros(len(low))])
    matrix = feral.from_scipy(scipy.sparse.csc_matrix((identity, places)))
    found = interruptibly(lambda: feral.analyze(matrix, ordering="amd"), is_long=size >= _LARGE_ORDER)
    return np.asarray(found.perm, np.int32), Fill.of_columns(np.asarray(found.col_counts) - 1)
