"""Rules for small linear systems, determinants and Cholesky factors. Pivots are chosen when the graph runs."""

from typing import Any

import numpy as np

from torchcon.trace.algebra import Unsupported
from torchcon.trace.graph import operations as ops
from torchcon.trace.lowering.reductions import first_greatest, places_along
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Complex, Dense, Real, joined, rearranged, where
from torchcon.trace.tape import Step

_LARGEST_ORDER = 12
"""Beyond this order, LAPACK and autograd's formulas are quicker than differentiating the elimination."""
_EXPANDED_ORDER = 4
"""Up to this order a determinant is expanded in minors, whose derivatives hold at singular matrices too."""


def _require_small(matrix: Dense) -> int:
    if not 0 < matrix.shape[-1] <= _LARGEST_ORDER:
        raise Unsupported(f"of a matrix with more than {_LARGEST_ORDER} rows")
    return matrix.shape[-1]


def _transposed(matrix: Dense) -> Dense:
    return matrix.moved(lambda labels: labels.swapaxes(-1, -2))


def _side_by_side(matrix: Dense, right: Dense) -> Dense:
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    return joined(
        [each.moved(lambda labels: np.broadcast_to(labels, batch + labels.shape[-2:])) for each in (matrix, right)], -1
    )


def _eliminate(rows: Dense) -> tuple[list[Dense], Real]:
    """Gaussian elimination with partial pivoting: each row of U from its diagonal on, and the permutation's sign."""
    pivot_rows, sign = [], rows.like(1)
    while rows.shape[-2] > 1:
        column = rows[..., :1]
        sizes = column.squared_size() if isinstance(column, Complex) else abs(column)
        is_pivot = first_greatest(sizes, -2, True).equals(places_along(column, -2))
        pivot_row = rows.masked(is_pivot).sum(-2, True)
        others = where(is_pivot[..., 1:, :], rows[..., :1, :], rows[..., 1:, :])
        pivot = pivot_row[..., :1]
        # Below a zero pivot there is nothing to eliminate.
        rows = others[..., 1:] - others[..., :1] / (pivot + pivot.equals(0)) * pivot_row[..., 1:]
        pivot_rows.append(pivot_row)
        sign = sign * (2 * is_pivot[..., 0, 0] - 1)
    return [*pivot_rows, rows], sign


def _substitute(rows: list[Dense]) -> Dense:
    """Solve an upper triangular system, whose rows start on the diagonal and end with the right-hand sides."""
    solution = rows[-1][..., 1:] / rows[-1][..., :1]
    for known, row in enumerate(reversed(rows[:-1]), 1):
        rest = row[..., known + 1 :] - (_transposed(row[..., 1 : known + 1]) * solution).sum(-2, True)
        solution = joined([rest / row[..., :1], solution], -2)
    return solution


def _first_failure(failed: Real) -> Real:
    """LAPACK's ``info``: 0, or the place of the first failed pivot, counted from 1."""
    return (first_greatest(failed, -1) + 1) * (failed.sum(-1) > 0)


def _solved(matrix: Dense, right: Dense) -> tuple[Dense, Real]:
    _require_small(matrix)
    rows = _eliminate(_side_by_side(matrix, right))[0]
    singular = joined([row[..., 0, :1] for row in rows], -1).equals(0)
    return _substitute(rows), _first_failure(singular)


@rule("_linalg_solve_ex", complex=True, step=True)
def _solve(step: Step, matrix: Dense, right: Dense, left: bool = True, check_errors: bool = False) -> tuple[Any, ...]:
    is_vector = len(right.shape) == 1 or right.shape == matrix.shape[:-1]
    if is_vector:
        right = right[..., None] if left else right[..., None, :]
    solution, info = _solved(matrix, right) if left else _solved(_transposed(matrix), _transposed(right))
    solution = solution if left else _transposed(solution)
    solution = solution.moved(lambda labels: labels.reshape(step.outputs[0].shape))
    return solution, None, None, info if info.shape == step.outputs[3].shape else None


@rule("linalg_inv_ex", complex=True)
def _inverse(matrix: Dense, check_errors: bool = False) -> tuple[Dense, Real]:
    return _solved(matrix, matrix.like(np.eye(_require_small(matrix))))


@rule("_linalg_det", complex=True)
def _determinant(matrix: Dense) -> tuple[Dense, None, None]:
    if _require_small(matrix) <= _EXPANDED_ORDER:
        return _expanded(matrix), None, None
    rows, determinant = _eliminate(matrix)
    for row in rows:
        determinant = determinant * row[..., 0, 0]
    return determinant, None, None


def _expanded(matrix: Dense) -> Dense:
    order = matrix.shape[-1]
    if order == 1:
        return matrix[..., 0, 0]
    others = np.array([np.delete(np.arange(order), column) for column in range(order)])
    minors = _expanded(matrix.moved(lambda labels: labels[..., 1:, others].swapaxes(-2, -3)))
    return (matrix[..., 0, :] * minors * matrix.like((-1.0) ** np.arange(order))).sum(-1)


@rule("_linalg_slogdet")
def _signed_logarithm(matrix: Real) -> tuple[Real, Real, None, None]:
    _require_small(matrix)
    rows, sign = _eliminate(matrix)
    pivots = joined([row[..., 0, :1] for row in rows], -1)
    return sign * pivots.apply(ops.SIGN).reduced(ops.MUL, -1), abs(pivots).log().sum(-1), None, None


@rule("linalg_cholesky_ex")
def _cholesky(matrix: Real, upper: bool = False, check_errors: bool = False) -> tuple[Real, Real]:
    """It reads one triangle, as torch does. Where torch would refuse the matrix, the factor is NaN."""
    order, rest = _require_small(matrix), _transposed(matrix) if upper else matrix
    columns, pivots = [], []
    for done in range(order):
        pivots.append(rest[..., 0, :1])
        column = rest[..., :, :1] / rest[..., :1, :1].sqrt()
        rest = rest[..., 1:, 1:] - column[..., 1:, :] * _transposed(column[..., 1:, :])
        above = np.zeros((*matrix.shape[:-2], done, 1), np.int32)
        columns.append(joined([Real(matrix.algebra, above), column], -2))
    factor = joined(columns, -1)
    return _transposed(factor) if upper else factor, _first_failure(~(joined(pivots, -1) > 0))


@rule("cholesky")
def _cholesky_factor(matrix: Real, upper: bool = False) -> Real:
    return _cholesky(matrix, upper)[0]


@rule("linalg_solve_triangular", complex=True)
def _triangular(matrix: Dense, right: Dense, upper: bool, left: bool = True, unitriangular: bool = False) -> Dense:
    order = _require_small(matrix)
    if not left:
        return _transposed(_triangular(_transposed(matrix), _transposed(right), not upper, True, unitriangular))
    if not upper:
        return _triangular(matrix[..., ::-1, ::-1], right[..., ::-1, :], True, True, unitriangular)[..., ::-1, :]
    if unitriangular:
        matrix = rearranged(lambda own, one: np.where(np.eye(order, dtype=bool), one, own), matrix, matrix.like(1))
    system = _side_by_side(matrix, right)
    return _substitute([system[..., row : row + 1, row:] for row in range(order)])


@rule("cholesky_solve")
def _solve_with_factor(right: Real, factor: Real, upper: bool = False) -> Real:
    lower = _transposed(factor) if upper else factor
    return _triangular(_transposed(lower), _triangular(lower, right, upper=False), upper=True)


@rule("cholesky_inverse")
def _inverse_from_factor(factor: Real, upper: bool = False) -> Real:
    return _solve_with_factor(factor.like(np.eye(_require_small(factor))), factor, upper)
