"""The generic interior method of Terlaky's slides (2005)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import dot, infinity_norm, per_row
from torchcon.core.options import OutsideClassError, require_between, require_choice
from torchcon.driver.start import BOUND_PUSH
from torchcon.driver.state import State
from torchcon.globalisation.progress import GAIN, Stall
from torchcon.globalisation.restoration import minimise_violation
from torchcon.inner.minimisers import Descent
from torchcon.inner.minimisers.newton import NewtonMemory
from torchcon.methods.barrier.terms import TERMS, BarrierFunction
from torchcon.methods.subproblems import INNER_SHARE, ROUNDING_PATIENCE, SubproblemSolver
from torchcon.model.base import Model
from torchcon.model.embedding import Deformed
from torchcon.model.points import Point
from torchcon.model.slacks import without_bounds
from torchcon.result import Status

_LONG_THETA, _SHORT_GAMMA = 0.9, 0.25
"""The slides' large steps divide mu by ten, and their small ones have theta = gamma / sqrt(the number of terms)."""
_INTERIOR_MARGINS = (1e-1, 1e-3, 1e-6)
"""The search for an interior start tightens the inequalities by each of these in turn."""
_FINAL_MU = 10
"""Once mu is below this many times the tolerance, subproblems are solved in full."""
_FIRST_PENALTY, _PENALTY_GROWTH, _GREATEST_PENALTY = 10.0, 10, 1e14
"""The equalities' penalty grows whenever their violation fails to halve."""


@dataclass
class BarrierState(State):
    mu: Tensor
    used_mu: Tensor
    penalty: Tensor
    """That of the equalities."""
    decrement: Tensor
    memory: Any


class Barrier(SubproblemSolver[BarrierState]):
    """The generic interior method. From an interior point, with bounds counting as inequalities:

        Step 2  approximately minimise  f / mu + sum B(-g)
        Step 3  mu = (1 - theta) mu

    ``-mu B'(-g)`` estimates the multipliers. A start that is not interior is replaced by one that is.
    Beyond the slides, unless ``as_printed``: equalities enter as an augmented Lagrangian, for which mu waits; the start
    keeps a distance from the bounds; the last subproblems are solved to the tolerance; and a quasi-barrier is
    stiffened where its minimiser is too near the boundary for floating point.

    Options:
        term: the barrier term B(t): ``"log"``, ``"inverse"`` (t^-r), ``"entropy"`` (t log t) or ``"power"`` (-t^r).
        exponent: the r in the barrier term. None means 2 for ``"inverse"`` and 1/2 for ``"power"``.
        mu0: the first barrier parameter.
        theta: the reduction parameter, between 0 and 1. None leaves it to ``steps``.
        steps: ``"long"`` for theta = 0.9, or ``"short"`` for theta = 0.25 / sqrt(the number of terms).
        proximity: Newton's method stops after a step whose decrement, the length in the Hessian's norm, is
            below this. The other inner minimisers have no decrement.
    """

    max_iterations: int = 2000
    term: str = "log"
    exponent: float | None = None
    mu0: float = 1.0
    theta: float | None = None
    steps: str = "long"
    proximity: float = 0.01

    keeps_bounds: ClassVar[bool] = False
    advice: ClassVar[dict[Status, str]] = {
        Status.STALLED: "If the inequalities and bounds leave no interior, use interior_point or sqp."
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("term", self.term, TERMS)
        require_choice("steps", self.steps, ["long", "short"])
        require_between("mu0", self.mu0, 0)
        require_between("proximity", self.proximity, 0, 1)
        if self.theta is not None:
            require_between("theta", self.theta, 0, 1)
            self.warn_if_set("steps", "when theta is given")
        if self.exponent is not None:
            require_choice("term with an exponent", self.term, ["inverse", "power"])
            require_between("exponent", self.exponent, 0, 1 if self.term == "power" else math.inf)
            self.refuse_as_printed(self.term == "inverse" and self.exponent <= 1, "An inverse barrier with r <= 1")

    def first_point(self, model: Model, x: Tensor) -> Tensor:
        return x if self.as_printed else model.interior(x, BOUND_PUSH)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if (inner := self.inner_name(model)) != "newton":
            self.warn_if_set("proximity", f"with the inner minimiser {inner!r}, since only 'newton' has a decrement")
        free = without_bounds(model)
        if self.as_printed and free.m_eq:
            raise OutsideClassError(
                "As printed, barrier takes only inequalities, but there are equalities or fixed variables. "
                "Leave as_printed unset, or use interior_point."
            )
        return free, x

    def init(self, model: Model, x: Tensor) -> BarrierState:
        point, mu = model.linearize(x), per_row(x, self.mu0)
        for margin in _INTERIOR_MARGINS:
            point = on_rows(~_is_interior(model, point), _moved_inside, point, model, point, margin)
        state = BarrierState(
            point,
            model.first_multipliers(),
            mu=mu,
            used_mu=mu,
            penalty=per_row(x, _FIRST_PENALTY),
            decrement=per_row(x, torch.nan),
            memory=self.minimiser(model).initial_memory(point),
        )
        return state.give_up(~_is_interior(model, point), Stall.NO_FEASIBLE_START)

    def step(self, model: Model, state: BarrierState) -> BarrierState:
        # Step 2
        function = self._barrier_function(model, state)
        descent = self.descend(function, state.point, self.inner_tolerance(state.point.x), state.memory)
        multipliers = self.multiplier_estimate(function, descent)
        memory = descent.memory
        decrement = (
            (memory.squared_decrement / state.mu).sqrt() if isinstance(memory, NewtonMemory) else state.decrement
        )
        new = self.arrive(model, state, descent, multipliers=multipliers, memory=memory, decrement=decrement)

        # Step 3
        new = new.replace(mu=(1 - self._theta(model)) * state.mu, used_mu=state.mu)
        return new if self.as_printed else self._safeguarded(model, state, new, descent)

    def report(self, model: Model, state: BarrierState) -> dict[str, Tensor]:
        gap = -dot(state.multipliers[:, model.m_eq :], state.point.constraints[:, model.m_eq :])
        return {"penalty": 1 / state.used_mu, "mu": state.used_mu, "gap": gap, "newton_decrement": state.decrement}

    def _theta(self, model: Model) -> float:
        if self.theta is not None:
            return self.theta
        return _LONG_THETA if self.steps == "long" else _SHORT_GAMMA / math.sqrt(max(model.m - model.m_eq, 1))

    def _barrier_function(self, model: Model, state: BarrierState) -> BarrierFunction:
        term = TERMS[self.term]() if self.exponent is None else TERMS[self.term](self.exponent)
        mu, tol = state.mu, self.tolerance(state.mu)
        is_final = (mu <= _FINAL_MU * tol * model.gradient_unit(state.point)) & (not self.as_printed)
        margin = None if self.as_printed else INNER_SHARE * tol
        return BarrierFunction(
            model, state.multipliers, state.penalty, term, mu, margin, self.proximity**2 * mu * ~is_final
        )

    def _safeguarded(self, model: Model, old: BarrierState, new: BarrierState, descent: Descent) -> BarrierState:
        """mu waits for the equalities, since a small one makes it hard to move along the boundary."""
        tolerance = self.inner_tolerance(old.point.x)
        before, after = (infinity_norm(point.constraints[:, : model.m_eq]) for point in (old.point, descent.point))
        is_lagging = (after > before / 2) & (after > tolerance) & (after > old.mu) & ~descent.diverged
        products = infinity_norm((new.multipliers * new.point.constraints)[:, model.m_eq :])
        is_small_enough = (products <= tolerance) & (old.mu <= tolerance)
        new = new.replace(
            mu=torch.where(is_small_enough | is_lagging, old.mu, new.mu),
            penalty=torch.where(is_lagging | descent.diverged, _PENALTY_GROWTH * old.penalty, old.penalty),
        )
        at_rounding = is_small_enough & ((after <= tolerance) | (after > GAIN * before))
        new = new.monitored(old.progress_monitor.observed(at_rounding, Stall.ROUNDING), ROUNDING_PATIENCE)
        return new.give_up(new.penalty > _GREATEST_PENALTY, Stall.PENALTY_LIMIT)


def _is_interior(model: Model, point: Point) -> Tensor:
    return (point.constraints[:, model.m_eq :] < 0).all(1)


def _moved_inside(model: Model, point: Point, margin: float) -> Point:
    """Minimise the violation of the inequalities tightened by ``margin``."""
    offsets = (-margin * ~model.is_equality).to(point.x).expand_as(point.constraints)
    found = minimise_violation(Deformed(model, per_row(point.x, 1.0), point.x, offsets), point.x, margin / 2)
    return choose(found.point.is_finite(), model.linearize(found.point.x), point)
