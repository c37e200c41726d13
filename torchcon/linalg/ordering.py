"""The order in which a sparse LDL' factorisation eliminates its unknowns, and the pattern of L that follows."""

import numpy as np

from torchcon.kernels.compilation import Bytes, Integers, compiled, kernel

Ordering = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each unknown's place, and the starts and rows of the columns of L."""

TINY = 12
"""Up to this order, no ordering saves as much time as it takes to find."""
_LONG_CHAIN, _CHAIN_DEGREE = 10_000, 16
"""A matrix may be a chain, as in optimal control, if it has such an order and no row with more entries than this."""
_CHAIN_FILL = 1.5
"""A chain's ordering is taken if L has at most so many entries for each one of the matrix."""
_NONE = -1


def ordered(low: np.ndarray, high: np.ndarray, size: int) -> Ordering:
    """From the two indices of each entry off the diagonal."""
    if size <= TINY:
        return _in_given_order(low, high, size)
    return (size >= _LONG_CHAIN and _along_chain(low, high, size)) or _by_minimum_degree(low, high, size)


def _along_chain(low: np.ndarray, high: np.ndarray, size: int) -> Ordering | None:
    """Eliminate from both ends of a chain towards its middle, if that leaves little fill.

    This is quicker to find than minimum degree, and a processor can work on the two ends at once.
    """
    from scipy.sparse import csr_matrix  # Importing SciPy takes a while.

    ends = low.astype(np.int32), high.astype(np.int32)
    rows, columns = np.concatenate(ends), np.concatenate(ends[::-1])
    if len(rows) == 0 or np.bincount(rows).max() > _CHAIN_DEGREE:
        return None
    graph = csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))

    def outwards_from(start: int) -> np.ndarray:
        queue = np.full(size, start, np.int32)
        return queue[: compiled(_breadth_first)(graph.indptr, graph.indices, np.zeros(size, np.uint8), queue)]

    from_end = outwards_from(outwards_from(rows[0])[-1])
    chain, is_apart = outwards_from(from_end[len(from_end) // 2]), np.ones(size, bool)
    is_apart[chain] = False
    order, places = np.concatenate([np.flatnonzero(is_apart), chain[::-1]], dtype=np.int32), np.empty(size, np.int32)
    places[order] = np.arange(size)
    starts, filled = np.zeros(size + 1, np.int32), np.empty(int(_CHAIN_FILL * len(low)), np.int32)
    parents, visits = np.full((2, size), _NONE, np.int32)
    count = compiled(_fill_rows)(graph.indptr, places[graph.indices], order, parents, visits, starts, filled)
    if count == _NONE:
        return None
    factor = csr_matrix((np.ones(count, bool), filled[:count], starts), (size, size)).tocsc()
    return places.astype(np.int64), factor.indptr.astype(np.int64), factor.indices


@kernel
def _breadth_first(firsts: Integers, neighbours: Integers, is_seen: Bytes, queue: Integers) -> int:
    """Fill the ``queue`` from its first entry, and return its length. Importing SciPy's search takes 0.1 s or more."""
    is_seen[queue[0]], done, count = 1, 0, 1
    while done < count:
        for entry in range(firsts[queue[done]], firsts[queue[done] + 1]):
            if not is_seen[neighbours[entry]]:
                is_seen[neighbours[entry]], queue[count] = 1, neighbours[entry]
                count += 1
        done += 1
    return count


@kernel
def _fill_rows(
    firsts: Integers,
    neighbours: Integers,
    order: Integers,
    parents: Integers,
    visits: Integers,
    starts: Integers,
    filled: Integers,
) -> int:
    """Write the pattern of L by rows, and return its size, or ``_NONE`` if ``filled`` is too short.

    A row holds the paths up the elimination tree from the places of the unknown's earlier ``neighbours``.
    """
    count = 0
    for row in range(len(order)):
        for entry in range(firsts[order[row]], firsts[order[row] + 1]):
            column = neighbours[entry]
            while column < row and visits[column] != row:
                if count == len(filled):
                    return _NONE
                filled[count], visits[column] = column, row
                count += 1
                if parents[column] == _NONE:
                    parents[column] = row
                column = parents[column]
        starts[row + 1] = count
    return count


def _by_minimum_degree(low: np.ndarray, high: np.ndarray, size: int) -> Ordering:
    import qdldl
    import scipy.sparse  # Importing SciPy takes a while.

    # Entries of zero give the same pattern. Others would decay along the factor into slow, subnormal numbers.
    every, identity = np.arange(size), np.concatenate([np.zeros(len(low)), np.ones(size)])
    matrix = scipy.sparse.csc_matrix((identity, (np.concatenate([low, every]), np.concatenate([high, every]))))
    factor, _, order = qdldl.Solver(matrix, upper=True).factors()
    places = np.empty(size, np.int64)
    places[order] = every
    return places, factor.indptr.astype(np.int64), factor.indices


def by_levels(places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same elimination tree, taken level by level, so that a processor can work on neighbouring pivots at once."""
    levels, is_parent = [0] * len(places), np.diff(columns, prepend=-1) > 0
    for child, parent in zip(columns[is_parent].tolist(), rows[is_parent].tolist(), strict=True):
        levels[parent] = max(levels[parent], levels[child] + 1)
    moved = np.argsort(np.argsort(levels, kind="stable"))
    entries = np.lexsort((moved[rows], moved[columns]))
    return moved[places], moved[rows[entries]], moved[columns[entries]]


def _in_given_order(low: np.ndarray, high: np.ndarray, size: int) -> Ordering:
    filled = np.zeros((size, size), bool)
    filled[low, high] = True
    for pivot in range(size):
        later = filled[pivot, pivot + 1 :]
        filled[pivot + 1 :, pivot + 1 :] |= np.outer(later, later)
    columns, rows = np.triu(filled, 1).nonzero()
    return np.arange(size), np.searchsorted(columns, np.arange(size + 1)), rows
