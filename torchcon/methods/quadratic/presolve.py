"""From the user's program to a smaller, equilibrated one, and from its solution back.

Fixed variables and empty rows are dropped. Constraints that are multiples of one another become one row with two
limits, which is an equality if these meet. An inequality on a single variable becomes a limit of that variable.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import ROUNDING, infinity_norm
from torchcon.inner.predictor_corrector import Iterate, PredictorCorrector
from torchcon.linalg.bordered import kkt_fill
from torchcon.linalg.factors import equilibrate
from torchcon.linalg.kkt import assemble_sparse
from torchcon.methods.quadratic.run import Reduced

_EQUILIBRATION_PASSES = 5
_BOUND = -1
"""Stands for the constraint behind a limit that is one of the user's bounds, or is infinite."""


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(matrix: SparseMatrix) -> "Entries":
        return Entries(matrix.pattern.rows.numpy(), matrix.pattern.columns.numpy(), matrix.values[0].double().numpy())

    def as_matrix(self, shape: tuple[int, int]) -> SparseMatrix:
        rows, columns, values = map(torch.from_numpy, self)
        return SparseMatrix(values[None], Pattern(rows, columns, shape, is_compiled=True))

    def where(self, mask: np.ndarray) -> "Entries":
        return self if mask.all() else Entries(*(each[mask] for each in self))

    def times(self, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], size)


class QuadraticData(NamedTuple):
    """Minimise ``objective + gradient . x + x' hessian x / 2``. The constraints' values are ``constraints + J x``."""

    objective: float
    hessian: Entries
    jacobian: Entries
    """Row by row."""
    m_eq: int
    gradient: np.ndarray
    constraints: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass
class Presolved(Reduced):
    fixed_x: Tensor
    """The user's x, with zeros for the free variables."""
    to_variables: Tensor
    sources: Tensor
    to_multipliers: Tensor
    """``[1, 2, len(w)]``: the user's constraints behind the lower limits and the upper ones, and their factors."""
    m: int

    def restored(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """Of equal constraints, one takes all the force."""
        forces = torch.stack([at.forces.clamp_max(0), at.forces.clamp_min(0)], 1) * self.to_multipliers
        multipliers = forces.new_zeros(1, self.m + 1).scatter_add_(1, self.sources.flatten(1), forces.flatten(1))
        return self.fixed_x.scatter(1, self.variables, at.x * self.to_variables), multipliers[:, :-1]


@np.errstate(all="ignore")
def presolved(program: QuadraticData, x: np.ndarray, tol: float, known: dict[Any, Any]) -> tuple[Presolved, Iterate]:
    """The program, and its first iterate from x. Programs of one pattern share its analysis through ``known``."""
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
    least = np.where(is_equality, greatest, least)

    # The tolerance applies to the rows as the user has scaled them, so equilibration starts from there.
    factors = np.concatenate([np.ones(n), np.abs(leading[sources.max(0)[n:]])])
    below = Entries(n + rows.rows, rows.columns, rows.values * factors[n + rows.rows])
    whole = Entries(*map(np.concatenate, zip(hessian, below, (below.columns, below.rows, below.values), strict=True)))
    matrix = whole.as_matrix((size, size))
    factors *= equilibrate(matrix, _EQUILIBRATION_PASSES)[0].numpy()
    P, A = hessian.as_matrix((n, n)), rows.as_matrix((size - n, n))
    P.values, A.values, _ = matrix.values.split([len(hessian.rows), len(rows.rows), len(rows.rows)], 1)
    gradient, scales = gradient * factors[:n], np.concatenate([1 / factors[:n], factors[n:]])
    typical = max(np.abs(gradient).sum(), float(infinity_norm(P).sum())) / max(n, 1)
    scale = 1 / typical if typical > 0 else 1.0
    P.values = scale * P.values

    key = n, *(each.tobytes() for each in (*hessian[:2], *rows[:2]))
    P.pattern, A.pattern = patterns = known.pop(key, (P.pattern, A.pattern))
    known.clear()
    known[key] = patterns
    limits = _row(least * scales), _row(greatest * scales)
    method = PredictorCorrector(assemble_sparse(P, A, None, ~is_equality[n:]), P, A, _row(scale * gradient), limits)
    reduced = Presolved(
        method,
        is_regular=_row(is_consistent),
        cost=kkt_fill(*patterns).multiplications + len(whole.rows) + 1,
        scale=_row(scale),
        offset=_row(offset),
        to_gradient=_row(scales[:n] / scale),
        to_violation=_row(np.abs(leading[sources.max(0)]) / scales),
        variables=_row(free),
        owners=_row(sources.max(0) % (m + 1)),
        fixed_x=_row(fixed_x),
        to_variables=_row(1 / scales[:n]),
        sources=_row(sources % (m + 1)),
        to_multipliers=_row(scales / (scale * leading[sources])),
        m=m,
    )
    return reduced, method.cold_start(_row(x[free] * scales[:n]))


def _row(values: Any) -> Tensor:
    return torch.from_numpy(np.asarray(values))[None]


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
