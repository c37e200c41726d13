"""The sparse LDL' factorisation of ``sparse_kkt`` and its refinement, for compiled code that solves row after row.

The ordering and the pattern of L are found once. All vectors here are in that ordering.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcon.derivatives.graph.compilation import Addresses, FloatRows, Floats, by_reference, helper, inlined
from torchcon.linalg.refinement import ACCURACY, LEAST_GAIN, MOST_STEPS

_TINY = 12
"""Up to this order, no ordering saves as much time as it takes to find."""
_CACHED = 2000
"""Up to this order, the factors stay in the processor's cache in any ordering."""


@by_reference
class Symbolic(NamedTuple):
    """The strict upper triangle by columns, and the strict lower triangle of L by columns and by rows."""

    starts: Addresses
    rows: Addresses
    columns: Addresses
    factor_starts: Addresses
    factor_rows: Addresses
    factor_columns: Addresses
    row_starts: Addresses
    row_rows: Addresses
    row_columns: Addresses
    row_places: Addresses
    """Where each entry of a row stands among those of the columns."""


@by_reference
class Numeric(NamedTuple):
    upper: Floats
    diagonal: Floats
    """With ``upper``, the matrix."""
    regularisation: Floats
    """What the factors add to the diagonal, and the refinement takes away again."""
    weights: Floats
    """Each row's inverse size. Residuals are measured with them, as if the matrix had been equilibrated."""
    factor: Floats
    inverse_pivots: Floats
    scratch: Floats


@by_reference
class Krylov(NamedTuple):
    residual: Floats
    directions: FloatRows
    images: FloatRows


def analyse(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[Symbolic, np.ndarray, np.ndarray]:
    """From one triangle's entries: the patterns, each unknown's place, and each entry's place.

    An entry on the diagonal is placed after all the others, by its unknown's place.
    """
    is_off = rows != columns
    low, high = np.minimum(rows, columns)[is_off], np.maximum(rows, columns)[is_off]
    places, factor_rows, factor_columns = (_in_given_order if size <= _TINY else _by_minimum_degree)(low, high, size)
    low, high = np.minimum(places[low], places[high]), np.maximum(places[low], places[high])
    by_columns, by_rows = np.argsort(high, kind="stable"), np.argsort(factor_rows, kind="stable")
    entry_places = len(low) + places[rows]
    entry_places[np.flatnonzero(is_off)[by_columns]] = np.arange(len(low))

    def starts(indices: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], np.bincount(indices, minlength=size).cumsum()])

    parts = [starts(high), low[by_columns], high[by_columns], starts(factor_columns), factor_rows, factor_columns]
    parts += [starts(factor_rows), factor_rows[by_rows], factor_columns[by_rows], by_rows]
    symbolic = Symbolic(*(each.astype(np.uint32) for each in parts))
    return symbolic, places.astype(np.uint32), entry_places.astype(np.uint32)


def _by_minimum_degree(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unknown's place, and the rows and columns of the entries of L, column by column."""
    import qdldl
    import scipy.sparse  # Importing SciPy takes a while.

    every, dominant = np.arange(size), np.concatenate([np.ones(len(low)), np.full(size, size + 1.0)])
    matrix = scipy.sparse.csc_matrix((dominant, (np.concatenate([low, every]), np.concatenate([high, every]))))
    factor, _, order = qdldl.Solver(matrix, upper=True).factors()
    places, rows, columns = np.argsort(order), factor.indices, every.repeat(np.diff(factor.indptr))
    return _by_levels(places, rows, columns) if size <= _CACHED else (places, rows, columns)


def _by_levels(places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same elimination tree, taken level by level, so that a processor can work on neighbouring pivots at once."""
    levels, is_parent = [0] * len(places), np.diff(columns, prepend=-1) > 0
    for child, parent in zip(columns[is_parent].tolist(), rows[is_parent].tolist(), strict=True):
        levels[parent] = max(levels[parent], levels[child] + 1)
    moved = np.argsort(np.argsort(levels, kind="stable"))
    entries = np.lexsort((moved[rows], moved[columns]))
    return moved[places], moved[rows[entries]], moved[columns[entries]]


def _in_given_order(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    filled = np.zeros((size, size), bool)
    filled[low, high] = True
    for pivot in range(size):
        later = filled[pivot, pivot + 1 :]
        filled[pivot + 1 :, pivot + 1 :] |= np.outer(later, later)
    columns, rows = np.triu(filled, 1).nonzero()
    return np.arange(size), rows, columns


def workspace(symbolic: Symbolic, upper: np.ndarray) -> tuple[Numeric, Krylov]:
    size = len(symbolic.starts) - 1
    numeric = Numeric(upper, *(np.zeros(count) for count in (size, size, size, len(symbolic.factor_rows), size, size)))
    directions, images = np.empty((2, MOST_STEPS, size))
    return numeric, Krylov(np.empty(size), directions, images)


def operations(symbolic: Symbolic) -> int:
    """The multiplications of one factorisation."""
    return int(np.square(np.diff(symbolic.factor_starts).astype(np.int64)).sum()) // 2


@helper
def factorise(symbolic: Symbolic, numeric: Numeric) -> int:
    """Row by row, without pivoting. It returns the number of negative pivots."""
    upper, factor, scratch, inverse_pivots = numeric.upper, numeric.factor, numeric.scratch, numeric.inverse_pivots
    starts, rows, factor_starts, factor_rows = (
        symbolic.starts,
        symbolic.rows,
        symbolic.factor_starts,
        symbolic.factor_rows,
    )
    row_starts, row_columns, row_places, negative = symbolic.row_starts, symbolic.row_columns, symbolic.row_places, 0
    for row in range(len(scratch)):
        for entry in range(starts[row], starts[row + 1]):
            scratch[rows[entry]] = upper[entry]
        pivot = numeric.diagonal[row] + numeric.regularisation[row]
        for entry in range(row_starts[row], row_starts[row + 1]):
            column, place = row_columns[entry], row_places[entry]
            value, scratch[column] = scratch[column], 0.0
            for above in range(factor_starts[column], place):
                scratch[factor_rows[above]] -= factor[above] * value
            factor[place] = multiple = value * inverse_pivots[column]
            pivot -= multiple * value
        if pivot == 0:
            pivot = numeric.regularisation[row]
        inverse_pivots[row] = 1 / pivot
        negative += pivot < 0
    return negative


@inlined
def substitute(symbolic: Symbolic, numeric: Numeric, vector: Floats) -> None:
    """Solve with the factors, in place. Flat loops over the entries are quicker than one for each short column."""
    rows, columns, factor, inverse_pivots = (
        symbolic.factor_rows,
        symbolic.factor_columns,
        numeric.factor,
        numeric.inverse_pivots,
    )
    for entry in range(len(factor)):
        vector[rows[entry]] -= factor[entry] * vector[columns[entry]]
    for index in range(len(vector)):
        vector[index] *= inverse_pivots[index]
    rows, columns, places = symbolic.row_rows, symbolic.row_columns, symbolic.row_places
    for done in range(len(factor)):
        last = np.uint64(len(factor) - 1 - done)
        vector[columns[last]] -= factor[places[last]] * vector[rows[last]]


@inlined
def _multiply(symbolic: Symbolic, numeric: Numeric, vector: Floats, image: Floats) -> None:
    rows, columns, upper, diagonal = symbolic.rows, symbolic.columns, numeric.upper, numeric.diagonal
    for index in range(len(vector)):
        image[index] = diagonal[index] * vector[index]
    for entry in range(len(upper)):
        row, column, value = rows[entry], columns[entry], upper[entry]
        image[row] += value * vector[column]
        image[column] += value * vector[row]


@inlined
def _products(weights: Floats, a: Floats, b: Floats) -> tuple[float, float]:
    """The weighted ``a . a`` and ``a . b``."""
    square = product = 0.0
    for index in range(len(a)):
        weighted = weights[index] * a[index]
        square, product = square + weighted * a[index], product + weighted * b[index]
    return square, product


@inlined
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@inlined
def copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inlined
def write(source: Floats, target: Floats, offset: int) -> int:
    """Copy to an ``offset``, and return the offset that follows."""
    for index in range(len(source)):
        target[offset + index] = source[index]
    return offset + len(source)


@inlined
def fill(vector: Floats, value: float) -> None:
    for index in range(len(vector)):
        vector[index] = value


@inlined
def _add_multiple(factor: float, source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]


@helper
def refine(symbolic: Symbolic, numeric: Numeric, krylov: Krylov, right: Floats, solution: Floats) -> float:
    """``refinement.refined`` for one system. It returns the relative residual."""
    residual, weights, size, whole = krylov.residual, numeric.weights, 0.0, 0.0
    _multiply(symbolic, numeric, solution, residual)
    for index in range(len(right)):
        residual[index] = miss = right[index] - residual[index]
        size, whole = size + weights[index] * miss * miss, whole + weights[index] * right[index] * right[index]
    for step in range(MOST_STEPS):
        if not size > ACCURACY**2 * whole:
            break
        direction, image = krylov.directions[step], krylov.images[step]
        copy(residual, direction)
        substitute(symbolic, numeric, direction)
        _multiply(symbolic, numeric, direction, image)
        for earlier in range(step):
            square, overlap = _products(weights, krylov.images[earlier], image)
            _add_multiple(-overlap / square, krylov.directions[earlier], direction)
            _add_multiple(-overlap / square, krylov.images[earlier], image)
        square, along = _products(weights, image, residual)
        length = along / square
        if not size - along * length <= LEAST_GAIN**2 * size:
            break
        size = 0.0
        for index in range(len(right)):
            solution[index] += length * direction[index]
            residual[index] = miss = residual[index] - length * image[index]
            size += weights[index] * miss * miss
    return 0.0 if size == 0 else math.sqrt(size / whole)
