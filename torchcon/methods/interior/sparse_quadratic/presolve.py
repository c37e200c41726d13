"""From the user's program to a smaller, equilibrated one, and from its solution back.

Fixed variables and empty rows are dropped. Constraints that are multiples of one another become one row with two
limits, which is an equality if these meet. An inequality on a single variable becomes a limit of that variable.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcon.batch.tensors import ROUNDING

_EQUILIBRATION_PASSES = 5
_BOUND = -1
"""Stands for the constraint behind a limit that is one of the user's bounds, or is infinite."""


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, mask: np.ndarray) -> "Entries":
        return self if mask.all() else Entries(*(each[mask] for each in self))

    def times(self, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], size)


class QuadraticData(NamedTuple):
    """Minimise ``objective + gradient . x + x' hessian x / 2``. The constraints' values are ``constraints + J x``."""

    objective: float
    gradient: np.ndarray
    hessian: Entries
    constraints: np.ndarray
    jacobian: Entries
    """Row by row."""
    m_eq: int
    lower: np.ndarray
    upper: np.ndarray


@dataclass
class Presolved:
    """Minimise ``q . x + x'Px / 2`` with ``least <= w <= greatest``, where w is x followed by ``A x``."""

    hessian: Entries
    rows: Entries
    """Those of A."""
    gradient: np.ndarray
    offset: float
    """What the user's objective has besides."""
    least: np.ndarray
    greatest: np.ndarray
    is_equality: np.ndarray
    is_consistent: bool
    """Whether no limits cross, and no empty row is violated."""

    scales: np.ndarray
    """Each entry of w is this times the user's variable, or times a constraint with a first coefficient of 1."""
    objective_scale: float
    free: np.ndarray
    fixed_x: np.ndarray
    """The user's x, with zeros for the ``free`` variables."""
    sources: np.ndarray
    """``[2, len(w)]``: the user's constraints behind the lower limits and the upper ones."""
    leading: np.ndarray
    """The first coefficient of each of the user's constraints, and a final 1 for the bounds."""

    @property
    def n(self) -> int:
        return len(self.free)

    def user_x(self, x: np.ndarray) -> np.ndarray:
        whole = self.fixed_x.copy()
        whole[self.free] = x / self.scales[: self.n]
        return whole

    def user_multipliers(self, forces: np.ndarray) -> np.ndarray:
        """From those on w, which are positive at an upper limit. Of equal constraints, one takes all the force."""
        sources, multipliers = np.where(forces > 0, self.sources[1], self.sources[0]), np.zeros(len(self.leading))
        multipliers[sources] = forces * self.scales / (self.objective_scale * self.leading[sources])
        return multipliers[:_BOUND]


def presolved(program: QuadraticData, tol: float) -> Presolved:
    is_free, m = program.lower < program.upper, len(program.constraints)
    free, places, fixed_x = np.flatnonzero(is_free), np.cumsum(is_free) - 1, np.where(is_free, 0.0, program.lower)
    hessian, jacobian, n = program.hessian, program.jacobian, len(free)
    pull, constraints = hessian.times(fixed_x, len(fixed_x)), program.constraints + jacobian.times(fixed_x, m)
    offset, gradient = program.objective + fixed_x @ (program.gradient + pull / 2), (program.gradient + pull)[free]
    hessian = hessian.where(is_free[hessian.rows] & is_free[hessian.columns] & (hessian.values != 0))
    jacobian = jacobian.where(is_free[jacobian.columns] & (jacobian.values != 0))
    hessian = Entries(places[hessian.rows], places[hessian.columns], hessian.values)
    jacobian = jacobian._replace(columns=places[jacobian.columns])

    rows, owners, leading, size = _distinct_rows(jacobian, n, m, program.m_eq)
    least, greatest, sources = _limits(program, free, size, owners, -constraints / leading[:m], leading[:m] > 0)
    width, rounding = greatest - least, ROUNDING * np.finfo(float).eps * np.minimum(np.abs(least), np.abs(greatest))
    is_equality = (width <= rounding) & (width < np.inf) & (np.arange(size) >= n)
    excess = np.where(np.arange(m) < program.m_eq, np.abs(constraints), constraints)[owners < 0]
    is_consistent = bool((width >= -np.maximum(rounding, tol)).all() and (excess <= tol).all())

    # The tolerance applies to the rows as the user has scaled them, so equilibration starts from there.
    factors = np.concatenate([np.ones(n), np.abs(leading[sources.max(0)[n:]])])
    factors = _equilibrating_factors(hessian, rows, n, factors)
    hessian = hessian._replace(values=hessian.values * factors[hessian.rows] * factors[hessian.columns])
    rows = rows._replace(values=rows.values * factors[n + rows.rows] * factors[rows.columns])
    gradient, scales = gradient * factors[:n], np.concatenate([1 / factors[:n], factors[n:]])
    typical = max(np.abs(gradient).sum(), _row_sizes(hessian.rows, np.abs(hessian.values), n).sum()) / max(n, 1)
    scale = 1 / typical if typical > 0 else 1.0
    problem = hessian._replace(values=scale * hessian.values), rows, scale * gradient, offset
    limits = least * scales, greatest * scales, is_equality, is_consistent
    return Presolved(*problem, *limits, scales, scale, free, fixed_x, sources, leading)


def _distinct_rows(jacobian: Entries, n: int, m: int, m_eq: int) -> tuple[Entries, np.ndarray, np.ndarray, int]:
    """A, the place in w that each constraint limits (or -1), their first coefficients, and the length of w."""
    counts = np.bincount(jacobian.rows, minlength=m)
    filled, firsts = np.flatnonzero(counts), (np.cumsum(counts) - counts)[counts > 0]
    leading, owners = np.ones(m + 1), np.full(m, -1)
    leading[filled], owners[filled] = jacobian.values[firsts], jacobian.columns[firsts]
    jacobian = jacobian._replace(values=jacobian.values / leading[jacobian.rows])
    # Equal rows have equal sums of their entries' bits, each mixed with its column. Others all but surely do not.
    mixed = jacobian.values.view(np.uint64)
    for odd in np.random.default_rng(0).integers(2**64, size=(2, n), dtype=np.uint64) | np.uint64(1):
        mixed = (mixed ^ (mixed >> np.uint64(32))) * odd[jacobian.columns]
    is_row = (counts[filled] > 1) | (filled < m_eq)
    hashes = np.add.reduceat(mixed, firsts)[is_row] if len(filled) else mixed
    _, first, groups = np.unique(hashes, return_index=True, return_inverse=True)
    is_kept = np.zeros(m, bool)
    is_kept[filled[is_row][first]] = True
    places = np.cumsum(is_kept) - 1
    owners[filled[is_row]] = n + places[filled[is_row][first]][groups]
    kept = jacobian.where(is_kept[jacobian.rows])
    return kept._replace(rows=places[kept.rows]), owners, leading, n + len(first)


def _limits(
    program: QuadraticData, free: np.ndarray, size: int, owners: np.ndarray, limits: np.ndarray, is_upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tightest ones on each side, and their sources. Among equal ones, the first constraint is the source."""
    tightest, sources = np.full((2, size), np.inf), np.full((2, size), _BOUND)
    tightest[:, : len(free)] = -program.lower[free], program.upper[free]
    for side, sign in enumerate((-1, 1)):
        own = np.flatnonzero((owners >= 0) & ((is_upper == side) | (np.arange(len(owners)) < program.m_eq)))[::-1]
        np.minimum.at(tightest[side], owners[own], sign * limits[own])
        own = own[tightest[side, owners[own]] == sign * limits[own]]
        sources[side, owners[own]] = own
    return -tightest[0], tightest[1], sources


def _equilibrating_factors(hessian: Entries, rows: Entries, n: int, factors: np.ndarray) -> np.ndarray:
    """By Ruiz (2001), from some first ones: each row of ``[[P, A'], [A, 0]]`` gets a largest entry near 1."""
    is_lower = hessian.rows >= hessian.columns
    first, second, sizes = map(
        np.concatenate, zip(hessian.where(is_lower), rows._replace(rows=n + rows.rows), strict=True)
    )
    size, sizes = len(factors), np.abs(sizes)
    for _ in range(_EQUILIBRATION_PASSES):
        scaled = sizes * factors[first] * factors[second]
        largest = np.maximum(_row_sizes(first, scaled, size), _row_sizes(second, scaled, size))
        factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return factors


def _row_sizes(rows: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    largest = np.zeros(count)
    np.maximum.at(largest, rows, sizes)
    return largest
