"""The iteration: Mehrotra (1992), on the augmented system, with one step length for the primal and one for the dual.

Each finite limit of w that is no equality has a gap and a dual. With D the sum of dual / gap over an entry's limits,

    [ P + D_x    A'      ] [dx]
    [ A         -1 / D_w ] [dy]

is the Newton system, in which an equality has a zero in the place of 1 / D_w.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchcon.linalg.compiled_system import CompiledSystem
from torchcon.methods.interior import constants
from torchcon.methods.interior.sparse_quadratic.presolve import Entries, Presolved

_REGULARISATION = 1e-9
"""That of the factors. It is the variables' and the equalities', and refinement takes it away again."""
_GAP_REGULARISATION = 1e-17
"""A dual regularisation of the limits. Without an interior, gaps fall below their own rounding, and duals explode."""
_HELD, _RELEASED = 1e-10, 1e-20
"""A gap of the first share of its dual holds a limit, without drowning the dual's step in rounding. A dual of the
second share of its gap has no effect."""
_START_MARGIN, _LEAST_START = 1.5, 1e-4
"""The first gaps and duals are raised by so many times the most negative one, and to no less than the second number."""
_CONVEXITY_MARGIN = 1e-9
"""P counts as positive semidefinite if this relative shift, or its own rounding, makes it definite."""


class Iterate(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray
    """Those of the equalities, and zero in the other rows of A."""
    gaps: np.ndarray
    duals: np.ndarray


class Residuals(NamedTuple):
    w: np.ndarray
    gradient: np.ndarray
    """The objective's."""
    forces: np.ndarray
    """On each entry of w: its multiplier, or its upper dual minus its lower one."""
    stationarity: np.ndarray
    of_equalities: np.ndarray
    of_gaps: np.ndarray


class Step(NamedTuple):
    iterate: Iterate
    mu: float
    length: float


def _compressed(entries: Entries, shape: tuple[int, int]) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix((entries.values, (entries.rows, entries.columns)), shape)


class Mehrotra:
    def __init__(self, problem: Presolved) -> None:
        self.problem, n, size = problem, problem.n, len(problem.least)
        hessian, rows = problem.hessian, problem.rows._replace(rows=n + problem.rows.rows)
        self._stacked = _compressed(Entries(*map(np.concatenate, zip(hessian, rows, strict=True))), (size, n))
        self._transposed = _compressed(problem.rows, (size - n, n)).T
        self.triangle = Entries(
            *map(np.concatenate, zip(hessian.where(hessian.rows > hessian.columns), rows, strict=True))
        )
        """The strict lower one of the Newton system."""
        self._curvature = hessian.where(hessian.rows == hessian.columns).times(np.ones(n), n)
        below, above = (
            np.flatnonzero(np.isfinite(each) & ~problem.is_equality) for each in (problem.least, problem.greatest)
        )
        self._places, self._signs = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
        self._limits = np.concatenate([problem.least[below], problem.greatest[above]])
        self._is_equality = problem.is_equality[n:]
        self._targets = np.where(self._is_equality, problem.least[n:], 0.0)
        self._regularisation = _REGULARISATION * np.concatenate([np.ones(n), -1.0 * self._is_equality])
        self._regularisation[n:] -= np.finfo(float).tiny  # Its sign tells the kind of pivot.

    def is_convex(self, new_system: Callable[[], CompiledSystem], eps: float) -> bool:
        """By diagonal dominance, or else by the inertia of the system with its constraints all but cut off."""
        hessian, n, m = self.problem.hessian, self.problem.n, len(self._targets)
        sums, margin = np.bincount(hessian.rows, np.abs(hessian.values), n), max(_CONVEXITY_MARGIN, eps)
        if (2 * self._curvature >= (1 - margin) * sums).all():
            return True
        diagonal = np.concatenate(
            [
                self._curvature + margin * np.where(sums > 0, sums, 1),
                np.full(m, -(np.finfo(float).max ** 0.5)),
            ]
        )
        system = new_system()
        system.set_diagonal(diagonal, np.copysign(np.finfo(float).tiny, diagonal))
        return system.negative_pivots() == m

    def start(self, system: CompiledSystem, x: np.ndarray) -> Iterate:
        """Minimise the objective plus the squared distance from the nearest w within the limits; then move inside."""
        problem, n = self.problem, self.problem.n
        nearest = np.clip(np.concatenate([x, (self._stacked @ x)[n:]]), problem.least, problem.greatest)
        counts = self._summed(np.ones(len(self._places)))
        self._load(system, counts)
        solution = system.solve(np.concatenate([counts[:n] * nearest[:n] - problem.gradient, nearest[n:]]))
        w = np.concatenate([solution[:n], (self._stacked @ solution[:n])[n:]])
        gaps, duals = self._signs * (w[self._places] - self._limits), self._signs * (nearest - w)[self._places]
        if len(gaps):
            gaps, duals = (
                np.maximum(each - _START_MARGIN * min(each.min(), 0), _LEAST_START) for each in (gaps, duals)
            )
            half = gaps @ duals / 2
            gaps, duals = gaps + half / duals.sum(), duals + half / gaps.sum()
        return Iterate(solution[:n], solution[n:] * self._is_equality, gaps, duals)

    def residuals(self, at: Iterate) -> Residuals:
        n, w, forces = self.problem.n, self._stacked @ at.x, self._summed(-self._signs * at.duals)
        gradient = w[:n] + self.problem.gradient
        w[:n] = at.x
        forces[n:] += at.multipliers
        stationarity = gradient + forces[:n] + self._transposed @ forces[n:]
        of_gaps = self._signs * (w[self._places] - self._limits) - at.gaps
        return Residuals(w, gradient, forces, stationarity, (w[n:] - self._targets) * self._is_equality, of_gaps)

    def step(self, system: CompiledSystem, at: Iterate, residuals: Residuals, least_mu: float) -> Step:
        gaps, duals, direction = at.gaps, at.duals, self._newton(system, at, residuals)

        # The predictor
        change, mu, primal, dual = direction(0.0, is_refined=len(gaps) == 0), 0.0, 1.0, 1.0
        if len(gaps):
            primal, dual, total = _longest(gaps, change.gaps, 1.0), _longest(duals, change.duals, 1.0), gaps @ duals
            share = (gaps + primal * change.gaps) @ (duals + dual * change.duals) / total
            centring = min(max(share**constants.CENTRING_POWER, constants.LEAST_CENTRING), 1)

            # The corrector
            mu = max(centring * total / len(gaps), least_mu)
            change = direction(mu - change.gaps * change.duals)
            fraction = min(
                max(1 - share, constants.LEAST_FRACTION_TO_BOUNDARY), constants.GREATEST_FRACTION_TO_BOUNDARY
            )
            primal, dual = _longest(gaps, change.gaps, fraction), _longest(duals, change.duals, fraction)
        moved = (old + length * new for old, new, length in zip(at, change, (primal, dual, primal, dual), strict=True))
        return Step(Iterate(*moved), mu, primal)

    def polished(self, system: CompiledSystem, at: Iterate) -> Iterate:
        """The minimiser on the limits that seem active. Interior steps locate a weakly active one only slowly."""
        is_active = at.duals > at.gaps
        at = at._replace(
            gaps=np.where(is_active, _HELD * at.duals, at.gaps),
            duals=np.where(is_active, at.duals, _RELEASED * at.gaps),
        )
        change = self._newton(system, at, self.residuals(at))(0.0, may_pivot=False)
        duals = np.maximum(at.duals + change.duals, 0) * is_active
        return Iterate(
            at.x + change.x, at.multipliers + change.multipliers, np.maximum(at.gaps + change.gaps, 0), duals
        )

    def _newton(self, system: CompiledSystem, at: Iterate, residuals: Residuals) -> Callable[..., Iterate]:
        """Load the system, and return what gives the direction towards some targets for ``gap * dual``."""
        n, places, signs = self.problem.n, self._places, self._signs
        inverse_gaps = 1 / (at.gaps + _GAP_REGULARISATION * at.duals)
        weights = at.duals * inverse_gaps
        compliance, pull = self._load(system, self._summed(weights)), -weights * (at.gaps + residuals.of_gaps)

        def direction(targets: np.ndarray | float, is_refined: bool = True, may_pivot: bool = True) -> Iterate:
            wanted = pull + targets * inverse_gaps  # The change of the duals if w stays where it is.
            force = self._summed(signs * wanted)
            right = force[:n] - residuals.stationarity, force[n:] * compliance - residuals.of_equalities
            dw = system.solve(np.concatenate(right), is_refined, gain=float(may_pivot))
            dy = dw[n:] * self._is_equality
            dw[n:] = (dw[n:] + force[n:]) * compliance
            approach = signs * dw[places]
            d_duals = wanted - weights * approach
            return Iterate(dw[:n], dy, approach + residuals.of_gaps + _GAP_REGULARISATION * d_duals, d_duals)

        return direction

    def _summed(self, entries: np.ndarray) -> np.ndarray:
        """From one entry for each gap to one for each entry of w."""
        return np.bincount(self._places, entries, len(self.problem.least)).astype(float, copy=False)

    def _load(self, system: CompiledSystem, stiffness: np.ndarray) -> np.ndarray:
        """Give the system its diagonal for this D, and return ``1 / D_w``."""
        n = self.problem.n
        compliance = ~self._is_equality / (stiffness[n:] + self._is_equality)
        system.set_diagonal(np.concatenate([self._curvature + stiffness[:n], -compliance]), self._regularisation)
        return compliance


def _longest(positive: np.ndarray, change: np.ndarray, fraction: float) -> float:
    return fraction / max(-(change / positive).min(), fraction)
