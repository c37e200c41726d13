"""The sparse LDL' factorisation of ``sparse_kkt`` and its refinement, for compiled code that solves row after row.

The ordering and the pattern of L are found once, by qdldl. All vectors here are in that ordering.
"""

import math
from typing import NamedTuple

import numpy as np

from torchcon.derivatives.graph.compilation import Addresses, FloatRows, Floats, by_reference, helper, inlined
from torchcon.linalg.refinement import ACCURACY, LEAST_GAIN, MOST_STEPS, STATIC_REGULARISATION


@by_reference
class Symbolic(NamedTuple):
    """The strict upper triangle by columns, and the strict lower triangle of L by columns and by rows."""

    starts: Addresses
    rows: Addresses
    columns: Addresses
    factor_starts: Addresses
    factor_rows: Addresses
    row_starts: Addresses
    row_columns: Addresses
    row_places: Addresses
    """Where each entry of a row stands among those of the columns."""


@by_reference
class Numeric(NamedTuple):
    upper: Floats
    diagonal: Floats
    """With ``upper``, the equilibrated matrix."""
    factor: Floats
    inverse_pivots: Floats
    scratch: Floats


@by_reference
class Krylov(NamedTuple):
    residual: Floats
    directions: FloatRows
    images: FloatRows
    inverse_squares: Floats


def analyse(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[Symbolic, np.ndarray, np.ndarray]:
    """From one triangle's entries: the patterns, each unknown's place, and each entry's place.

    An entry on the diagonal is placed after all the others, by its unknown's place.
    """
    import qdldl
    import scipy.sparse  # Importing SciPy takes a while.

    is_off, every = rows != columns, np.arange(size)
    low, high = np.minimum(rows, columns)[is_off], np.maximum(rows, columns)[is_off]
    dominant = np.concatenate([np.ones(len(low)), np.full(size, size + 1.0)])
    matrix = scipy.sparse.csc_matrix((dominant, (np.concatenate([low, every]), np.concatenate([high, every]))))
    factor, _, order = qdldl.Solver(matrix, upper=True).factors()
    places = np.empty(size, np.int64)
    places[order] = every

    low, high = np.minimum(places[low], places[high]), np.maximum(places[low], places[high])
    numbered = scipy.sparse.csc_matrix((np.arange(len(low)), (low, high)), (size, size))
    entry_places = len(low) + places[rows]
    positions = np.empty(len(low), np.int64)
    positions[numbered.data] = np.arange(len(low))
    entry_places[is_off] = positions
    by_rows = scipy.sparse.csc_matrix((np.arange(factor.nnz), factor.indices, factor.indptr), (size, size)).tocsr()
    parts = (numbered.indptr, numbered.indices, high[numbered.data], factor.indptr, factor.indices)
    symbolic = Symbolic(*(each.astype(np.uint32) for each in (*parts, by_rows.indptr, by_rows.indices, by_rows.data)))
    return symbolic, places.astype(np.uint32), entry_places.astype(np.uint32)


def workspace(symbolic: Symbolic) -> tuple[Numeric, Krylov]:
    size = len(symbolic.starts) - 1
    numeric = Numeric(*(np.zeros(count) for count in (len(symbolic.rows), size, len(symbolic.factor_rows), size, size)))
    directions, images = np.empty((2, MOST_STEPS, size))
    return numeric, Krylov(np.empty(size), directions, images, np.empty(MOST_STEPS))


def operations(symbolic: Symbolic) -> int:
    """The multiplications of one factorisation."""
    return int(np.square(np.diff(symbolic.factor_starts).astype(np.int64)).sum()) // 2


@helper
def factorise(symbolic: Symbolic, numeric: Numeric, signs: Floats) -> int:
    """Row by row, with a static regularisation of the given ``signs``. It returns the number of negative pivots."""
    factor, scratch, negative = numeric.factor, numeric.scratch, 0
    for row in range(len(signs)):
        for entry in range(symbolic.starts[row], symbolic.starts[row + 1]):
            scratch[symbolic.rows[entry]] = numeric.upper[entry]
        pivot = numeric.diagonal[row] + STATIC_REGULARISATION * signs[row]
        for entry in range(symbolic.row_starts[row], symbolic.row_starts[row + 1]):
            column, place = symbolic.row_columns[entry], symbolic.row_places[entry]
            value, scratch[column] = scratch[column], 0.0
            for above in range(symbolic.factor_starts[column], place):
                scratch[symbolic.factor_rows[above]] -= factor[above] * value
            factor[place] = value * numeric.inverse_pivots[column]
            pivot -= factor[place] * value
        if pivot == 0:
            pivot = STATIC_REGULARISATION * signs[row]
        numeric.inverse_pivots[row] = 1 / pivot
        negative += pivot < 0
    return negative


@inlined
def substitute(symbolic: Symbolic, numeric: Numeric, vector: Floats) -> None:
    """Solve with the factors, in place."""
    starts, rows, factor = symbolic.factor_starts, symbolic.factor_rows, numeric.factor
    for column in range(len(vector)):
        value = vector[column]
        for entry in range(starts[column], starts[column + 1]):
            vector[rows[entry]] -= factor[entry] * value
    for column in range(len(vector) - 1, -1, -1):
        value = vector[column] * numeric.inverse_pivots[column]
        for entry in range(starts[column], starts[column + 1]):
            value -= factor[entry] * vector[rows[entry]]
        vector[column] = value


@inlined
def _multiply(symbolic: Symbolic, numeric: Numeric, vector: Floats, image: Floats) -> None:
    for index in range(len(vector)):
        image[index] = numeric.diagonal[index] * vector[index]
    for entry in range(len(numeric.upper)):
        row, column = symbolic.rows[entry], symbolic.columns[entry]
        image[row] += numeric.upper[entry] * vector[column]
        image[column] += numeric.upper[entry] * vector[row]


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
    residual = krylov.residual
    _multiply(symbolic, numeric, solution, residual)
    for index in range(len(right)):
        residual[index] = right[index] - residual[index]
    size, whole = dot(residual, residual), dot(right, right)
    for step in range(MOST_STEPS):
        if not size > ACCURACY**2 * whole:
            break
        direction, image = krylov.directions[step], krylov.images[step]
        copy(residual, direction)
        substitute(symbolic, numeric, direction)
        _multiply(symbolic, numeric, direction, image)
        for earlier in range(step):
            overlap = dot(image, krylov.images[earlier]) * krylov.inverse_squares[earlier]
            _add_multiple(-overlap, krylov.directions[earlier], direction)
            _add_multiple(-overlap, krylov.images[earlier], image)
        inverse_square, along = 1 / dot(image, image), dot(residual, image)
        if not size - along * along * inverse_square <= LEAST_GAIN**2 * size:
            break
        _add_multiple(along * inverse_square, direction, solution)
        _add_multiple(-along * inverse_square, image, residual)
        size, krylov.inverse_squares[step] = dot(residual, residual), inverse_square
    return 0.0 if size == 0 else math.sqrt(size / whole)
