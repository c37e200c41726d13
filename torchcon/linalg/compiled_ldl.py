"""The sparse LDL' factorisation, and the compiled form of ``refinement``.

The ordering and the pattern of L are found once. All vectors here are in that ordering.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchcon.batch.sparse import Pattern
from torchcon.kernels.compilation import Addresses, by_reference, helper, in_lanes, inlined
from torchcon.kernels.lanes import (
    Number,
    NumberRows,
    Numbers,
    any_lane,
    new_numbers,
    where,
)
from torchcon.kernels.vector_operations import copy, fill
from torchcon.linalg import precise_ldl, supernodal
from torchcon.linalg.fill import Fill
from torchcon.linalg.ordering import TINY, by_levels, eliminated_kkt, kkt_entries, ordered
from torchcon.linalg.refinement import LEAST_GAIN, MOST_STEPS
from torchcon.linalg.supernodal import Supernodes

STATIC_REGULARISATION = 1e-10 * 2**0.5
"""Larger ones slow the refinement on long chains of constraints. It is irrational, so that no entry cancels it."""
_ROUNDING = 1e-15
"""Each pivot is moved towards the sign of its regularisation, by this share of the sizes of its terms. Otherwise
cancellation can turn the sign of a small pivot, and ruin all the later ones."""
_CACHED = 2000
"""Up to this order, the factors stay in the processor's cache in any ordering."""
_SUPERNODAL_WORK, _SUPERNODAL_FILL = 3 * 10**5, 15
"""Supernodes pay beyond so many multiplications in all, and so many for each entry of L. Lanes cannot use them."""
_QUICK_FILL = 100
"""Analysing an entry of a matrix takes about as long as so many multiplications in a supernode."""
NEVER_PRECISE = precise_ldl.new_factors(0, 0)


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
    supernodes: Supernodes
    """If there are any, they take the place of all the fields about L but its starts."""


@by_reference
class Numeric(NamedTuple):
    whole: Numbers
    """The next six are its parts."""
    upper: Numbers
    diagonal: Numbers
    """With ``upper``, the matrix."""
    regularisation: Numbers
    """What the factors add to the diagonal, and the refinement takes away again."""
    weights: Numbers
    """Each row's inverse size. Residuals are measured with them, as if the matrix had been equilibrated."""
    factor: Numbers
    inverse_pivots: Numbers
    scratch: Numbers
    supernodal: supernodal.Scratch
    precise: precise_ldl.Factors
    """While they are in use, they take the place of the plain ones. Lanes never use them."""


@by_reference
class Krylov(NamedTuple):
    right: Numbers
    solution: Numbers
    residual: Numbers
    directions: NumberRows
    images: NumberRows


class Analysis(NamedTuple):
    symbolic: Symbolic
    places: np.ndarray
    """Those of the unknowns."""
    entry_places: np.ndarray
    """An entry on the diagonal is placed after all the others, by its unknown's place."""
    fill: Fill


def _analysed(hessian: Pattern | None, jacobian: Pattern) -> Analysis:
    (rows, columns), size = kkt_entries(hessian, jacobian), sum(jacobian.shape)
    elimination = eliminated_kkt(hessian, jacobian)
    is_off = rows != columns
    low, high = np.minimum(rows, columns)[is_off], np.maximum(rows, columns)[is_off]
    places, starts, factor_rows = ordered(low, high, size, elimination)
    is_supernodal = elimination.fill.multiplications > max(_SUPERNODAL_WORK, _SUPERNODAL_FILL * len(factor_rows))
    factor_columns = np.arange(0 if is_supernodal else size).repeat(0 if is_supernodal else np.diff(starts))
    if TINY < size <= _CACHED and not is_supernodal:
        places, factor_rows, factor_columns = by_levels(places, factor_rows, factor_columns)
        starts = _starts(factor_columns, size)
    low, high = np.minimum(places[low], places[high]), np.maximum(places[low], places[high])
    by_columns = _stable_order(high, size)
    entry_places = len(low) + places[rows]
    entry_places[np.flatnonzero(is_off)[by_columns]] = np.arange(len(low))
    low, high, nodes = low[by_columns], high[by_columns], supernodal.no_supernodes()
    if is_supernodal:
        nodes, factor_rows = supernodal.find_supernodes(starts, factor_rows, low, high), factor_rows[:0]
    by_rows = _stable_order(factor_rows, size)
    parts = [_starts(high, size), low, high, starts, factor_rows, factor_columns]
    parts += [_starts(factor_rows, size), factor_rows[by_rows], factor_columns[by_rows], by_rows]
    symbolic = Symbolic._make([*(each.astype(np.uint32) for each in parts), nodes])
    return Analysis(symbolic, places.astype(np.uint32), entry_places.astype(np.uint32), elimination.fill)


def analyse_kkt(hessian: Pattern | None, jacobian: Pattern) -> Analysis:
    """From the Hessian's lower triangle and then the Jacobian. The result is kept with the patterns."""
    if (key := (Analysis, hessian)) not in jacobian.derived:
        jacobian.derived[key] = _analysed(hessian, jacobian)
    return jacobian.derived[key]


def is_analysed(hessian: Pattern | None, jacobian: Pattern) -> bool:
    """Whether that has been done, as for the compiled loop, and a factorisation takes less than another analysis."""
    known = jacobian.derived.get((Analysis, hessian))
    return known is not None and known.fill.multiplications <= _QUICK_FILL * len(known.entry_places)


def _starts(indices: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([[0], np.bincount(indices, minlength=size).cumsum()])


def _stable_order(indices: np.ndarray, size: int) -> np.ndarray:
    """By a counting sort. NumPy has one for 16-bit keys, and SciPy's transposition is one for any."""
    if size <= 2**16:
        return np.argsort(indices.astype(np.uint16), kind="stable")
    import scipy.sparse

    row = scipy.sparse.csr_matrix((np.arange(len(indices)), indices, [0, len(indices)]), (1, size))
    return row.tocsc().data


def lengths(symbolic: Symbolic) -> list[int]:
    """Those of the parts of ``Numeric.whole``."""
    size = len(symbolic.starts) - 1
    return [len(symbolic.rows), size, size, size, int(symbolic.factor_starts[-1]) + supernodal.PADDING, size]


def parts_of(whole: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return [whole[end - size : end] for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)]


def new_precise_factors(symbolic: Symbolic) -> precise_ldl.Factors:
    return precise_ldl.new_factors(len(symbolic.starts) - 1, int(symbolic.factor_starts[-1]))


def workspace(
    symbolic: Symbolic, whole: np.ndarray, width: int = 1, precise: precise_ldl.Factors = NEVER_PRECISE
) -> tuple[Numeric, Krylov]:
    size = len(symbolic.starts) - 1
    scratch, vectors = new_numbers((size,), width), new_numbers((3 + 2 * MOST_STEPS, size), width, is_zero=False)
    parts = whole, *parts_of(whole, lengths(symbolic)), scratch, supernodal.new_scratch(symbolic.supernodes), precise
    return Numeric._make(parts), Krylov(*vectors[:3], vectors[3:-MOST_STEPS], vectors[-MOST_STEPS:])  # type: ignore[call-arg]


@inlined
def measure_rows(symbolic: Symbolic, numeric: Numeric, sizes: Numbers) -> None:
    """Fill in the size of each row's largest entry off the diagonal."""
    fill(sizes, 0.0)
    upper, rows, columns = numeric.upper, symbolic.rows, symbolic.columns
    for entry in range(len(upper)):
        row, column, size = rows[entry], columns[entry], abs(upper[entry])
        sizes[row], sizes[column] = max(sizes[row], size), max(sizes[column], size)


@inlined
def size_of_row(off_diagonal: Number, diagonal: Number) -> Number:
    size = max(off_diagonal, abs(diagonal))
    return where(size > 0, size, 1.0)


@inlined
def set_pivot(numeric: Numeric, place: int, entry: Number, off_diagonal: Number, sign: float) -> None:
    """Set an entry of the diagonal. The weight and the regularisation follow one pass of the equilibration."""
    size = size_of_row(off_diagonal, entry)
    numeric.diagonal[place], numeric.weights[place] = entry, 1 / size
    numeric.regularisation[place] = STATIC_REGULARISATION * sign * size


@in_lanes(lambda symbolic, numeric: _factorise_by_rows(symbolic, numeric))
def factorise(symbolic: Symbolic, numeric: Numeric) -> Number:
    """Without pivoting. It returns the number of negative pivots."""
    if precise_ldl.are_in_use(numeric.precise):
        starts, rows, upper, diagonal = symbolic.starts, symbolic.rows, numeric.upper, numeric.diagonal
        return precise_ldl.factorise(
            starts, rows, symbolic.factor_starts, upper, diagonal, numeric.regularisation, numeric.precise
        )
    if len(symbolic.supernodes.firsts) == 0:
        return _factorise_by_rows(symbolic, numeric)
    pivots, regularisation, negative = numeric.inverse_pivots, numeric.regularisation, 0.0
    for row in range(len(pivots)):
        pivots[row] = numeric.diagonal[row] + regularisation[row]
    supernodal.factorise(
        symbolic.supernodes, numeric.upper, regularisation, _ROUNDING, numeric.factor, pivots, numeric.supernodal
    )
    for row in range(len(pivots)):
        negative += pivots[row] < 0
        pivots[row] = 1 / (regularisation[row] if math.isinf(regularisation[row]) else pivots[row])
    return negative


@inlined
def _factorise_by_rows(symbolic: Symbolic, numeric: Numeric) -> Number:
    upper, factor, scratch, inverse_pivots = numeric.upper, numeric.factor, numeric.scratch, numeric.inverse_pivots
    starts, rows, factor_starts, factor_rows = (
        symbolic.starts,
        symbolic.rows,
        symbolic.factor_starts,
        symbolic.factor_rows,
    )
    row_starts, row_columns, row_places, negative = symbolic.row_starts, symbolic.row_columns, symbolic.row_places, 0.0
    for row in range(len(scratch)):
        for entry in range(starts[row], starts[row + 1]):
            scratch[rows[entry]] = upper[entry]
        pivot, magnitude = numeric.diagonal[row] + numeric.regularisation[row], 0.0
        for entry in range(row_starts[row], row_starts[row + 1]):
            column, place = row_columns[entry], row_places[entry]
            value, scratch[column] = scratch[column], 0.0
            for above in range(factor_starts[column], place):
                scratch[factor_rows[above]] -= factor[above] * value
            factor[place] = multiple = value * inverse_pivots[column]
            pivot, magnitude = pivot - multiple * value, magnitude + abs(multiple * value)
        pivot += where(numeric.regularisation[row] > 0, _ROUNDING, -_ROUNDING) * magnitude
        pivot = where(pivot == 0, numeric.regularisation[row], pivot)
        inverse_pivots[row] = 1 / pivot
        negative += pivot < 0
    return negative


@in_lanes(lambda symbolic, numeric, vector: _substitute_by_entries(symbolic, numeric, vector))
def substitute(symbolic: Symbolic, numeric: Numeric, vector: Numbers) -> None:
    """Solve with the factors, in place."""
    if precise_ldl.are_in_use(numeric.precise):
        precise_ldl.substitute(symbolic.factor_starts, numeric.precise, vector)
    elif len(symbolic.supernodes.firsts) == 0:
        _substitute_by_entries(symbolic, numeric, vector)
    else:
        supernodal.substitute(symbolic.supernodes, numeric.factor, numeric.inverse_pivots, numeric.supernodal, vector)


@inlined
def _substitute_by_entries(symbolic: Symbolic, numeric: Numeric, vector: Numbers) -> None:
    """Flat loops over the entries are quicker than one for each short column."""
    rows, columns, factor, inverse_pivots = (
        symbolic.factor_rows,
        symbolic.factor_columns,
        numeric.factor,
        numeric.inverse_pivots,
    )
    for entry in range(len(rows)):
        vector[rows[entry]] -= factor[entry] * vector[columns[entry]]
    for index in range(len(vector)):
        vector[index] *= inverse_pivots[index]
    rows, columns, places = symbolic.row_rows, symbolic.row_columns, symbolic.row_places
    for done in range(len(rows)):
        last = np.uint64(len(rows) - 1 - done)
        vector[columns[last]] -= factor[places[last]] * vector[rows[last]]


@inlined
def _multiply(symbolic: Symbolic, numeric: Numeric, vector: Numbers, image: Numbers) -> None:
    rows, columns, upper, diagonal = symbolic.rows, symbolic.columns, numeric.upper, numeric.diagonal
    for index in range(len(vector)):
        image[index] = diagonal[index] * vector[index]
    for entry in range(len(upper)):
        row, column, value = rows[entry], columns[entry], upper[entry]
        image[row] += value * vector[column]
        image[column] += value * vector[row]


@inlined
def _products(weights: Numbers, a: Numbers, b: Numbers) -> tuple[Number, Number]:
    """The weighted ``a . a`` and ``a . b``."""
    square = product = 0.0
    for index in range(len(a)):
        weighted = weights[index] * a[index]
        square, product = square + weighted * a[index], product + weighted * b[index]
    return square, product


@inlined
def _add_multiple(factor: Number, source: Numbers, target: Numbers) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]


@helper
def refine(symbolic: Symbolic, numeric: Numeric, krylov: Krylov, accuracy: float) -> Number:
    """Improve ``krylov.solution``, and return the relative residual."""
    right, solution = krylov.right, krylov.solution
    residual, weights, size, whole = krylov.residual, numeric.weights, 0.0, 0.0
    _multiply(symbolic, numeric, solution, residual)
    for index in range(len(right)):
        residual[index] = miss = right[index] - residual[index]
        size, whole = size + weights[index] * miss * miss, whole + weights[index] * right[index] * right[index]
    running = size > 0
    for step in range(MOST_STEPS):
        running &= size > accuracy * accuracy * whole
        if not any_lane(running):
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
        running &= size - along * length <= LEAST_GAIN * LEAST_GAIN * size
        smaller = 0.0
        for index in range(len(right)):
            solution[index] = where(running, solution[index] + length * direction[index], solution[index])
            residual[index] = miss = residual[index] - length * image[index]
            smaller += weights[index] * miss * miss
        size = where(running, smaller, size)
    return where(size == 0, 0.0, math.sqrt(size / whole))
