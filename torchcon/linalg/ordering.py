"""The order in which a sparse LDL' factorisation eliminates its unknowns, and the pattern of L that follows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.core.clock import check_time
from torchcon.kernels.compilation import Integers, compiled, kernel
from torchcon.linalg.fill import Fill, minimum_degree

Ordering = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each unknown's place, and the starts and rows of the columns of L."""

TINY = 12
"""Up to this order, no ordering saves as much time as it takes to find."""
_LONG_CHAIN, _CHAIN_DEGREE = 10_000, 16
"""A matrix may be a chain, as in optimal control, if it has such an order and no row with more entries than this."""
_CHAIN_FILL = 1.5
"""A chain's ordering is taken if L has at most so many entries for each one of the matrix."""
_NONE = -1


class Elimination(NamedTuple):
    order: np.ndarray
    fill: Fill
    ordering: Ordering | None = None
    """It is there if the pattern of L was needed to find the fill."""


def eliminated(low: np.ndarray, high: np.ndarray, size: int, may_compile: bool = True) -> Elimination:
    """From the two indices of each entry off the diagonal. It takes little memory, however great the fill."""
    ordering = _in_natural_order(low, high, size) if size <= TINY else None
    if size >= _LONG_CHAIN and may_compile:
        ordering = _along_chain(low, high, size)
    if ordering is None:
        return Elimination(*minimum_degree(low, high, size))
    return Elimination(low[:0], Fill.of_columns(np.diff(ordering[1])), ordering)


def kkt_entries(hessian: Pattern | None, jacobian: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the Hessian's lower triangle, and then those of the Jacobian."""
    rows, columns = jacobian.shape[1] + jacobian.rows.cpu().numpy(), jacobian.columns.cpu().numpy()
    if hessian is None:
        return rows, columns
    own_rows, own_columns = hessian.rows.cpu().numpy(), hessian.columns.cpu().numpy()
    lower = own_rows >= own_columns
    return np.concatenate([own_rows[lower], rows]), np.concatenate([own_columns[lower], columns])


def kkt_values(hessian: SparseMatrix | None, jacobian: SparseMatrix) -> Tensor:
    """Those of the ``kkt_entries``, with zero for any that is not finite."""
    parts = [] if hessian is None else [hessian.values[:, hessian.pattern.rows >= hessian.pattern.columns]]
    return torch.cat([*parts, jacobian.values], 1).nan_to_num(0.0, 0.0, 0.0)


def eliminated_kkt(hessian: Pattern | None, jacobian: Pattern) -> Elimination:
    """The result is kept with the patterns."""
    if (key := (Elimination, hessian)) not in jacobian.derived:
        rows, columns = kkt_entries(hessian, jacobian)
        is_off = rows != columns
        jacobian.derived[key] = eliminated(columns[is_off], rows[is_off], sum(jacobian.shape), jacobian.is_compiled)
    return jacobian.derived[key]


def ordered(low: np.ndarray, high: np.ndarray, size: int, elimination: Elimination | None = None) -> Ordering:
    """It raises a ``TooLargeError`` if L would be too large."""
    order, fill, ordering = elimination or eliminated(low, high, size)
    fill.require_affordable()
    ordering = ordering or _in_order(_graph(low, high, size), order, int(fill.entries))
    assert ordering is not None
    return ordering


def in_given_order(low: np.ndarray, high: np.ndarray, order: np.ndarray, fill: Fill) -> Ordering:
    """The same for an ``order`` whose ``fill`` is only a guess."""
    graph, ordering = _graph(low, high, len(order)), None
    while ordering is None:
        (fill := fill._replace(entries=2 * fill.entries + len(low))).require_affordable()
        ordering = _in_order(graph, order, int(fill.entries))
    return ordering


def _graph(low: np.ndarray, high: np.ndarray, size: int) -> Any:
    from scipy.sparse import csr_matrix  # Importing SciPy takes a while.

    ends = high.astype(np.int32), low.astype(np.int32)  # In this order, SciPy seldom has to sort.
    return csr_matrix((np.ones(2 * len(low), bool), (np.concatenate(ends), np.concatenate(ends[::-1]))), (size, size))


def _in_order(graph: Any, order: np.ndarray, most_entries: int) -> Ordering | None:
    size = len(order)
    places, starts, filled = np.empty(size, np.int32), np.zeros(size + 1, np.int32), np.empty(most_entries, np.int32)
    places[order] = np.arange(size)
    parents, visits = np.full((2, size), _NONE, np.int32)
    count = compiled(_fill_rows)(graph.indptr, places[graph.indices], order, parents, visits, starts, filled)
    if count == _NONE:
        return None
    check_time()
    factor = type(graph)((np.ones(count, bool), filled[:count], starts), (size, size)).tocsc()
    return places.astype(np.int64), factor.indptr.astype(np.int64), factor.indices


def _along_chain(low: np.ndarray, high: np.ndarray, size: int) -> Ordering | None:
    """Eliminate from both ends of a chain towards its middle, if that leaves little fill.

    This is quicker to find than minimum degree, and a processor can work on the two ends at once.
    """
    from scipy.sparse.csgraph import breadth_first_order

    if len(low) == 0 or np.bincount(np.concatenate([low, high])).max() > _CHAIN_DEGREE:
        return None
    graph = _graph(low, high, size)

    def outwards_from(start: int) -> np.ndarray:
        return breadth_first_order(graph, start, return_predecessors=False)

    from_end = outwards_from(outwards_from(low[0])[-1])
    chain, is_apart = outwards_from(from_end[len(from_end) // 2]), np.ones(size, bool)
    is_apart[chain] = False
    order = np.concatenate([np.flatnonzero(is_apart), chain[::-1]], dtype=np.int32)
    return _in_order(graph, order, int(_CHAIN_FILL * len(low)))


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


def by_levels(places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same elimination tree, taken level by level, so that a processor can work on neighbouring pivots at once."""
    levels, is_parent = [0] * len(places), np.diff(columns, prepend=-1) > 0
    for child, parent in zip(columns[is_parent].tolist(), rows[is_parent].tolist(), strict=True):
        levels[parent] = max(levels[parent], levels[child] + 1)
    moved = np.argsort(np.argsort(levels, kind="stable"))
    entries = np.lexsort((moved[rows], moved[columns]))
    return moved[places], moved[rows[entries]], moved[columns[entries]]


def _in_natural_order(low: np.ndarray, high: np.ndarray, size: int) -> Ordering:
    filled = np.zeros((size, size), bool)
    filled[low, high] = True
    for pivot in range(size):
        later = filled[pivot, pivot + 1 :]
        filled[pivot + 1 :, pivot + 1 :] |= np.outer(later, later)
    columns, rows = np.triu(filled, 1).nonzero()
    return np.arange(size), np.searchsorted(columns, np.arange(size + 1)), rows
