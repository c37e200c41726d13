"""The sparse LDL' factorisation in double-double arithmetic, for systems that the plain one solves poorly.

Without pivoting, a pivot as small as the regularisation d magnifies rounding errors by 1 / d. So d must be far above
the precision, and it hides the eigenvalues below it. Twice the digits allow a d near the rounding of the matrix itself.
That is as accurate as pivoting, and keeps the ordering and the memory fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcon.kernels.compilation import Addresses, Floats, Integers, by_reference, helper, inlined
from torchcon.kernels.double_double import less_product, normalised, product, reciprocal
from torchcon.kernels.lanes import WIDTH, lanes_at, put_lanes
from torchcon.linalg.refinement import REGULARISATION_SHARE

_NONE = -1


@by_reference
class Factors(NamedTuple):
    """Memory that is never used is never taken."""

    counts: Integers
    """For each column of L, the entries that it has so far. One more entry says whether the factors are in use."""
    parents: Integers
    visits: Integers
    stack: Integers
    rows: Addresses
    entries: Floats
    entries_low: Floats
    inverses: Floats
    inverses_low: Floats
    """Those of the pivots."""
    dense: Floats
    dense_low: Floats


def new_factors(size: int, entries: int) -> Factors:
    numbers = *np.empty((2, entries)), *np.empty((4, size))
    return Factors._make([*np.zeros((4, size + 1), np.int32), np.empty(entries, np.uint32), *numbers])


@inlined
def are_in_use(factors: Factors) -> bool:
    return factors.counts[len(factors.counts) - 1] != 0


@inlined
def set_in_use(factors: Factors, is_used: bool) -> None:
    factors.counts[len(factors.counts) - 1] = is_used


@inlined
def _subtract_column(factors: Factors, begin: int, end: int, value: float, low: float) -> None:
    """Take a multiple of some entries of L from the dense vector. Runs of neighbouring rows go through the lanes."""
    rows, entries, lows, dense, dense_low = (
        factors.rows,
        factors.entries,
        factors.entries_low,
        factors.dense,
        factors.dense_low,
    )
    while begin < end:
        row = int(rows[begin])
        if begin + WIDTH <= end and rows[begin + WIDTH - 1] == row + WIDTH - 1:
            column, column_low = lanes_at(entries, begin), lanes_at(lows, begin)
            left, left_low = less_product(
                lanes_at(dense, row), lanes_at(dense_low, row), column, column_low, value, low
            )
            put_lanes(dense, row, left)
            put_lanes(dense_low, row, left_low)
            begin += WIDTH
        else:
            dense[row], dense_low[row] = less_product(
                dense[row], dense_low[row], entries[begin], lows[begin], value, low
            )
            begin += 1


@inlined
def _load_row(factors: Factors, row: int, begin: int, end: int, columns: Addresses, upper: Floats) -> int:
    """Put a row of the matrix into the dense vector, and that of L's pattern on the stack. It returns the stack's top.

    The pattern holds the paths up the elimination tree from the matrix's entries (Liu 1986).
    """
    stack, top = factors.stack, len(factors.dense)
    factors.parents[row], factors.visits[row], factors.counts[row] = _NONE, row, 0
    for entry in range(begin, end):
        column, length = np.int64(columns[entry]), 0
        factors.dense[column] = upper[entry]
        while factors.visits[column] != row:
            stack[length], factors.visits[column] = column, row
            if factors.parents[column] == _NONE:
                factors.parents[column] = row
            column, length = factors.parents[column], length + 1
        for done in range(length):
            stack[top - 1 - done] = stack[length - 1 - done]
        top -= length
    return top


@helper
def factorise(
    starts: Addresses,
    columns: Addresses,
    factor_starts: Addresses,
    upper: Floats,
    diagonal: Floats,
    regularisation: Floats,
    factors: Factors,
) -> float:
    """Row by row. It returns the number of negative pivots."""
    dense, dense_low, negative = factors.dense, factors.dense_low, 0.0
    for row in range(len(dense)):
        dense[row] = dense_low[row] = 0.0
        pivot, pivot_low = normalised(diagonal[row], REGULARISATION_SHARE * regularisation[row])
        for index in range(_load_row(factors, row, starts[row], starts[row + 1], columns, upper), len(dense)):
            column = factors.stack[index]
            value, low = normalised(dense[column], dense_low[column])
            dense[column] = dense_low[column] = 0.0
            place = factor_starts[column] + factors.counts[column]
            _subtract_column(factors, factor_starts[column], place, value, low)
            entry, entry_low = product(value, low, factors.inverses[column], factors.inverses_low[column])
            factors.rows[place], factors.entries[place], factors.entries_low[place] = row, entry, entry_low
            factors.counts[column] += 1
            pivot, pivot_low = less_product(pivot, pivot_low, entry, entry_low, value, low)
        pivot, pivot_low = normalised(pivot, pivot_low)
        if math.isinf(regularisation[row]):  # It takes a fixed variable out.
            factors.inverses[row] = factors.inverses_low[row] = 0.0
        else:
            factors.inverses[row], factors.inverses_low[row] = reciprocal(pivot, pivot_low)
        negative += factors.inverses[row] < 0
    return negative


@helper
def substitute(factor_starts: Addresses, factors: Factors, vector: Floats) -> None:
    """Solve in place."""
    dense, dense_low, size = factors.dense, factors.dense_low, len(vector)
    for row in range(size):
        dense[row], dense_low[row] = vector[row], 0.0
    for column in range(size):
        value, low = normalised(dense[column], dense_low[column])
        _subtract_column(factors, factor_starts[column], factor_starts[column + 1], value, low)
        dense[column], dense_low[column] = product(value, low, factors.inverses[column], factors.inverses_low[column])
    for column in range(size - 1, -1, -1):
        value, low = dense[column], dense_low[column]
        for place in range(factor_starts[column], factor_starts[column + 1]):
            row, entry, entry_low = factors.rows[place], factors.entries[place], factors.entries_low[place]
            value, low = less_product(value, low, entry, entry_low, dense[row], dense_low[row])
        dense[column], dense_low[column] = normalised(value, low)
        vector[column] = dense[column]
