"""One row's way to a solution: its steps, their errors in the user's terms, and when to stop."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.globalisation.progress import GAIN
from torchcon.linalg.compiled_ldl import analyse
from torchcon.linalg.compiled_system import CompiledSystem
from torchcon.methods.interior.sparse_quadratic.mehrotra import Iterate, Mehrotra, Residuals
from torchcon.methods.interior.sparse_quadratic.presolve import QuadraticData, presolved
from torchcon.optimality.kkt_check import TOTAL_ALLOWANCE

_PATIENCE = 20
"""The run ends after so many steps in which neither residual, nor the complementarity, reaches a new low."""
_DIVERGED = 1e25
"""An iterate of this size, in the equilibrated program, shows that it is infeasible or unbounded."""


class Target(NamedTuple):
    tol: float
    least_mu: float
    """In a row whose gradient has the size 1."""
    objective_unit: float
    constraint_units: np.ndarray
    variable_factors: np.ndarray
    """They turn the program's variables into those of the history."""


class Run:
    def __init__(self, program: QuadraticData, target: Target, orderings: dict[Any, Any]) -> None:
        """Rows with one pattern share its analysis through ``orderings``, which keeps the last one."""
        self.program, self.target, self._orderings = program, target, orderings
        self.problem = problem = presolved(program, target.tol)
        self.method = Mehrotra(problem)
        self.error = self.least_error = math.inf
        self.has_failed, self.figures = False, {"mu": math.nan, "step_size": math.nan}
        self._iterate: Iterate | None = None
        self._has_tried_polishing = False
        self._shown: Residuals
        """Those of the last iterate, or of its polished form."""
        self._lows, self._idle, self._last_error = np.full(3, np.inf), 0, math.inf
        self._to_violation = np.abs(problem.leading)[problem.sources] / problem.scales
        self._inverse_units = 1 / np.append(target.constraint_units, 1)[problem.sources]
        self._to_gradient = problem.scales[: problem.n] / problem.objective_scale
        self._to_users_gradient = self._to_gradient / target.variable_factors[problem.free]

    def new_system(self) -> CompiledSystem:
        """It is not kept, since a batch's factors together might not fit in memory."""
        (rows, columns, values), size = self.method.triangle, len(self.problem.least)
        key = size, rows.tobytes(), columns.tobytes()
        analysis = self._orderings.get(key) or analyse(rows, columns, size)
        self._orderings.clear()
        self._orderings[key], upper = analysis, np.empty(len(values))
        upper[analysis.entry_places] = values
        return CompiledSystem(analysis, upper)

    def is_suitable(self, eps: float) -> bool:
        """``eps`` is the precision to which the program's data were rounded."""
        return self.problem.n > 0 and self.problem.is_consistent and self.method.is_convex(self.new_system, eps)

    def step(self, system: CompiledSystem, start: np.ndarray) -> None:
        """``start`` is the user's, which only the first step reads."""
        problem = self.problem
        if self._iterate is None:
            self._arrive(self.method.start(system, start[problem.free] * problem.scales[: problem.n]))
        assert self._iterate is not None
        least_mu = self.target.least_mu * self._unit * problem.objective_scale
        step = self.method.step(system, self._iterate, self._residuals, least_mu)
        if not all(_largest(each) < _DIVERGED for each in step.iterate):
            self.has_failed = True
            return
        self._last_error = self.error
        self._arrive(step.iterate)
        self.figures |= {"mu": step.mu, "step_size": step.length}

    def polish(self, system: CompiledSystem) -> None:
        """Once, put the polished point in the place of one within the tolerance, if it is within the tolerance too."""
        if self._has_tried_polishing or self._iterate is None or len(self._iterate.gaps) == 0:
            return
        self._has_tried_polishing, error, polished = True, self.error, self.method.polished(system, self._iterate)
        self._measure(polished, residuals := self.method.residuals(polished))
        self._shown, self.error = residuals if self.error <= self.target.tol else self._shown, error

    @property
    def may_have_converged(self) -> bool:
        """The KKT check may put an error that stays level down to rounding."""
        tol = self.target.tol
        return self.error <= tol or self._last_error / 2 < self.error <= ROUNDING_MARGIN * tol

    def point(self, is_best: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The user's x and multipliers, at the last iterate or at the one with the least error."""
        residuals, problem = self._best if is_best else self._shown, self.problem
        x = np.clip(problem.user_x(residuals.w[: problem.n]), self.program.lower, self.program.upper)
        return x, problem.user_multipliers(residuals.forces)

    def _arrive(self, at: Iterate) -> None:
        self._iterate, self._residuals = at, self.method.residuals(at)
        self._shown = self._residuals
        self._measure(at, self._residuals)
        if not self.error >= self.least_error or self.least_error == math.inf:
            self.least_error, self._best = self.error, self._residuals
        primal = max(_largest(self._residuals.of_equalities), _largest(self._residuals.of_gaps))
        sizes = np.array([primal, _largest(self._residuals.stationarity), at.gaps @ at.duals])
        is_low = sizes < GAIN * self._lows
        self._lows, self._idle = np.where(is_low, sizes, self._lows), 0 if is_low.any() else self._idle + 1
        self.has_failed = self._idle >= _PATIENCE

    def _measure(self, at: Iterate, residuals: Residuals) -> None:
        """An estimate of the KKT check's error, and the history's figures."""
        problem, scale, m_eq = self.problem, self.problem.objective_scale, self.program.m_eq
        violations = np.array([problem.least - residuals.w, residuals.w - problem.greatest]) * self._to_violation
        self._unit = max(_largest(residuals.gradient * self._to_gradient), self.target.objective_unit)
        stationarity, products = _largest(residuals.stationarity * self._to_gradient), at.gaps * at.duals / scale
        shift = abs(at.multipliers @ residuals.of_equalities) + abs(at.duals @ residuals.of_gaps)
        terms = max(self._unit, np.abs(residuals.gradient) @ np.abs(at.x) / scale)
        violation, complementarity = (violations * self._inverse_units).max(initial=0), products.max(initial=0)
        total = (shift / scale + products.sum()) / (TOTAL_ALLOWANCE * terms)
        self.error = max(violation, stationarity / self._unit, complementarity / self._unit, total)
        self.figures |= {
            "objective": problem.offset + at.x @ (residuals.gradient + problem.gradient) / (2 * scale),
            "feasibility": violations.max(initial=0),
            "stationarity": _largest(residuals.stationarity * self._to_users_gradient),
            "complementarity": complementarity,
            "multiplier_norm": float(np.linalg.norm(problem.user_multipliers(residuals.forces))),
        }
        if 0 < m_eq < len(self.program.constraints):
            self.figures["equality_norm"] = violations.max(
                initial=0, where=(problem.sources >= 0) & (problem.sources < m_eq)
            )
            self.figures["inequality_norm"] = violations.max(initial=0, where=problem.sources >= m_eq)


def _largest(vector: np.ndarray) -> float:
    return np.abs(vector).max(initial=0)
