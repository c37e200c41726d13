"""The left-looking supernodal form of the LDL' factorisation, for factors with much fill.

A supernode is a run of columns of L that have the same rows below it. Its columns stay where compressed storage puts
them, each one entry shorter than the last, and the products between supernodes are dense (Ng and Peyton 1993).
"""

import math
from typing import NamedTuple

import numpy as np

from torchcon.kernels.compilation import Addresses, Floats, by_reference, helper, inlined
from torchcon.kernels.lanes import WIDTH, lane_of, lanes_at, put_lanes
from torchcon.trace.ragged import ragged_range

_WIDEST = 48
"""Wider supernodes are split, so that a block of one stays in the processor's first cache."""
_COLUMNS = 4
"""A product is formed in blocks of ``WIDTH`` rows and so many columns."""
PADDING = WIDTH
"""A block may read this far beyond the end of the factor."""


@by_reference
class Supernodes(NamedTuple):
    firsts: Addresses
    """Each one's first column, and then the order of the matrix."""
    row_starts: Addresses
    rows: Addresses
    """Each one's own columns, and then the rows below them."""
    column_starts: Addresses
    entry_places: Addresses
    """Where each entry of the matrix stands in the factor."""
    update_starts: Addresses
    sources: Addresses
    begins: Addresses
    ends: Addresses
    """For each supernode: the earlier ones that update it, and which of their rows are among its columns."""


@by_reference
class Scratch(NamedTuple):
    positions: Addresses
    """Those of the rows in the supernode that is being formed."""
    magnitudes: Floats
    """The sum of the sizes of each pivot's terms."""
    multiples: Floats
    dense: Floats


def no_supernodes() -> Supernodes:
    return Supernodes(*np.empty((len(Supernodes._fields), 0), np.uint32))


def find_supernodes(starts: np.ndarray, factor_rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Supernodes:
    """From the pattern of L in compressed columns, and the columns and rows of the matrix's strict lower triangle."""
    counts = np.diff(starts)
    size, every = len(counts), np.arange(len(counts))
    parents = factor_rows[np.minimum(starts[:-1], len(factor_rows) - 1)]
    is_first = np.concatenate([[True], (parents[:-1] != every[1:]) | (counts[:-1] != counts[1:] + 1)])
    is_first |= (every - np.maximum.accumulate(every * is_first)) % _WIDEST == 0
    firsts, owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    lengths = counts[firsts] + 1
    row_starts = np.concatenate([[0], lengths.cumsum()])
    rows = factor_rows[ragged_range(starts[firsts] - 1, lengths)]
    rows[row_starts[:-1]] = firsts

    sources, targets = np.arange(len(firsts)).repeat(lengths), owners[rows]
    found = np.searchsorted(sources * size + rows, owners[low] * size + high)
    entry_places = starts[low] + (found - row_starts[owners[low]]) - (low - firsts[owners[low]]) - 1

    begins = np.flatnonzero((np.diff(targets, prepend=-1) != 0) | (sources == targets))
    ends, is_update = np.append(begins[1:], len(rows)), sources[begins] != targets[begins]
    order = np.flatnonzero(is_update)[np.argsort(targets[begins[is_update]], kind="stable")]
    begins, ends = begins[order], ends[order]
    update_starts = np.concatenate([[0], np.bincount(targets[begins], minlength=len(firsts)).cumsum()])
    offsets = row_starts[sources[begins]]
    parts = [np.append(firsts, size), row_starts, rows, starts, entry_places, update_starts]
    return Supernodes(*(each.astype(np.uint32) for each in (*parts, sources[begins], begins - offsets, ends - offsets)))


def new_scratch(nodes: Supernodes) -> Scratch:
    size = max(len(nodes.column_starts) - 1, 0)
    return Scratch(
        np.empty(size, np.uint32), np.empty(size), np.zeros(_COLUMNS * _WIDEST), np.zeros(size + _COLUMNS * WIDTH)
    )


@inlined
def _origin(nodes: Supernodes, first: int, column: int) -> int:
    """The place that a ``column`` would give the first row of its supernode. The other rows follow."""
    return np.int64(nodes.column_starts[column]) - (column - first) - 1  # type: ignore[return-value]


@inlined
def _subtract_column(
    nodes: Supernodes, update: int, target: int, factor: Floats, pivots: Floats, scratch: Scratch
) -> None:
    """The update by a supernode of one column."""
    source = nodes.sources[update]
    column, offset, last = nodes.firsts[source], nodes.row_starts[source], nodes.row_starts[source + 1]
    origin, rows, positions = _origin(nodes, column, column) - offset, nodes.rows, scratch.positions
    for upper in range(offset + nodes.begins[update], offset + nodes.ends[update]):
        own, entry = rows[upper], factor[origin + upper]
        multiple, place = entry * pivots[column], _origin(nodes, target, own)
        pivots[own] -= multiple * entry
        scratch.magnitudes[own] += abs(multiple * entry)
        for lower in range(upper + 1, last):
            factor[place + positions[rows[lower]]] -= multiple * factor[origin + lower]


@helper
def _subtract_product(
    nodes: Supernodes, source: int, width: int, begin: int, end: int, factor: Floats, pivots: Floats, scratch: Scratch
) -> None:
    """Update the columns that are the ``source``'s rows from ``begin`` to ``end``, by its first ``width`` columns."""
    first, offset = nodes.firsts[source], nodes.row_starts[source]
    length, rows, positions = nodes.row_starts[source + 1] - offset, nodes.rows, scratch.positions
    multiples, block, top = scratch.multiples, scratch.dense, _origin(nodes, first, first)
    for left in range(begin, end, _COLUMNS):
        count = min(_COLUMNS, end - left)
        for index in range(count):
            origin, total, magnitude = top + left + index, 0.0, 0.0
            for k in range(width):
                multiples[_COLUMNS * k + index] = multiple = factor[origin] * pivots[first + k]
                total, magnitude = total + multiple * factor[origin], magnitude + abs(multiple * factor[origin])
                origin += length - k - 2
            pivots[rows[offset + left + index]] -= total
            scratch.magnitudes[rows[offset + left + index]] += magnitude
        for row in range(left + 1, length, WIDTH):
            origin, entries = top + row, lanes_at(factor, top + row)
            a, b, c, d = entries * multiples[0], entries * multiples[1], entries * multiples[2], entries * multiples[3]
            for k in range(1, width):
                origin += length - k - 1
                entries, at = lanes_at(factor, origin), _COLUMNS * k
                a, b = a + entries * multiples[at], b + entries * multiples[at + 1]
                c, d = c + entries * multiples[at + 2], d + entries * multiples[at + 3]
            put_lanes(block, 0, a)
            put_lanes(block, WIDTH, b)
            put_lanes(block, 2 * WIDTH, c)
            put_lanes(block, 3 * WIDTH, d)
            height, position = min(WIDTH, length - row), positions[rows[offset + row]]
            is_whole = height == WIDTH and row > left + 1
            is_contiguous = is_whole and positions[rows[offset + row + WIDTH - 1]] == position + WIDTH - 1
            for index in range(count):
                own = rows[offset + left + index]
                place = _origin(nodes, own - positions[own], own)
                if is_contiguous:
                    put_lanes(
                        factor, place + position, lanes_at(factor, place + position) - lanes_at(block, WIDTH * index)
                    )
                else:
                    for lane in range(index if row == left + 1 else 0, height):
                        factor[place + positions[rows[offset + row + lane]]] -= block[WIDTH * index + lane]


@inlined
def _add_multiple(multiple: float, source: Floats, begin: int, target: Floats, place: int, count: int) -> None:
    whole = count - count % WIDTH
    for index in range(0, whole, WIDTH):
        put_lanes(target, place + index, lanes_at(target, place + index) + multiple * lanes_at(source, begin + index))
    for index in range(whole, count):
        target[place + index] += multiple * source[begin + index]


@inlined
def _eliminate(
    nodes: Supernodes,
    node: int,
    regularisation: Floats,
    rounding: float,
    factor: Floats,
    pivots: Floats,
    scratch: Scratch,
) -> None:
    """Factorise a supernode that has had all its updates."""
    first, length = nodes.firsts[node], nodes.row_starts[node + 1] - nodes.row_starts[node]
    width = nodes.firsts[node + 1] - first
    for left in range(0, width, _COLUMNS):
        right = min(left + _COLUMNS, width)
        if left > 0:
            _subtract_product(nodes, node, left, left, right, factor, pivots, scratch)
        for k in range(left, right):
            column = first + k
            pivot = pivots[column] + math.copysign(rounding * scratch.magnitudes[column], regularisation[column])
            pivots[column] = pivot = regularisation[column] if pivot == 0 else pivot
            origin, inverse = _origin(nodes, first, column), 1 / pivot
            for later in range(k + 1, right):
                multiple, place = factor[origin + later] * inverse, _origin(nodes, first, first + later)
                pivots[first + later] -= multiple * factor[origin + later]
                scratch.magnitudes[first + later] += abs(multiple * factor[origin + later])
                _add_multiple(-multiple, factor, origin + later + 1, factor, place + later + 1, length - later - 1)
            for row in range(origin + k + 1, origin + length):
                factor[row] *= inverse
            if math.isinf(pivot):  # Its column is zero, and must not turn the later ones into NaN.
                pivots[column] = 1.0


@helper
def factorise(
    nodes: Supernodes,
    upper: Floats,
    regularisation: Floats,
    rounding: float,
    factor: Floats,
    pivots: Floats,
    scratch: Scratch,
) -> None:
    """``pivots`` holds the regularised diagonal, and then D."""
    for place in range(len(factor)):
        factor[place] = 0.0
    for entry in range(len(upper)):
        factor[nodes.entry_places[entry]] = upper[entry]
    for column in range(len(pivots)):
        scratch.magnitudes[column] = 0.0
    for node in range(len(nodes.firsts) - 1):
        offset = nodes.row_starts[node]
        for row in range(offset, nodes.row_starts[node + 1]):
            scratch.positions[nodes.rows[row]] = row - offset
        for update in range(nodes.update_starts[node], nodes.update_starts[node + 1]):
            source = nodes.sources[update]
            width = nodes.firsts[source + 1] - nodes.firsts[source]
            if width == 1:
                _subtract_column(nodes, update, nodes.firsts[node], factor, pivots, scratch)
            else:
                _subtract_product(
                    nodes, source, width, nodes.begins[update], nodes.ends[update], factor, pivots, scratch
                )
        _eliminate(nodes, node, regularisation, rounding, factor, pivots, scratch)


@inlined
def _dot(a: Floats, begin: int, b: Floats, place: int, count: int) -> float:
    whole, total = count - count % WIDTH, 0.0
    if whole:
        sums = lanes_at(a, begin) * lanes_at(b, place)
        for index in range(WIDTH, whole, WIDTH):
            sums += lanes_at(a, begin + index) * lanes_at(b, place + index)
        for lane in range(WIDTH):
            total += lane_of(sums, lane)
    for index in range(whole, count):
        total += a[begin + index] * b[place + index]
    return total


@helper
def substitute(nodes: Supernodes, factor: Floats, inverse_pivots: Floats, scratch: Scratch, vector: Floats) -> None:
    """Solve in place. The entries that belong to a supernode's rows are gathered once for all its columns."""
    rows, dense, count = nodes.rows, scratch.dense, len(nodes.firsts) - 1
    for node in range(count):
        first, offset = nodes.firsts[node], nodes.row_starts[node]
        width, length = nodes.firsts[node + 1] - first, nodes.row_starts[node + 1] - offset
        if width == 1:
            origin, value = _origin(nodes, first, first), vector[first]
            for row in range(1, length):
                vector[rows[offset + row]] -= factor[origin + row] * value
            continue
        for row in range(length):
            dense[row] = vector[rows[offset + row]]
        for k in range(width):
            _add_multiple(-dense[k], factor, nodes.column_starts[first + k], dense, k + 1, length - k - 1)
        for row in range(length):
            vector[rows[offset + row]] = dense[row]
    for node in range(count - 1, -1, -1):
        first, offset = nodes.firsts[node], nodes.row_starts[node]
        width, length = nodes.firsts[node + 1] - first, nodes.row_starts[node + 1] - offset
        for row in range(width, length):
            dense[row] = vector[rows[offset + row]]
        for k in range(width - 1, -1, -1):
            below = _dot(factor, nodes.column_starts[first + k], dense, k + 1, length - k - 1)
            dense[k] = vector[first + k] = vector[first + k] * inverse_pivots[first + k] - below
