"""The generic interior method of Terlaky's slides (2005)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.methods.solver import usable_start
from torchcon.methods.state import State
from torchcon.methods.subproblems import SubproblemSolver, multiplier_estimate
from torchcon.model.base import Model, Point
from torchcon.model.embedding import Deformed
from torchcon.model.slacks import without_bounds
from torchcon.options import require_between, require_choice
from torchcon.result import Status
from torchcon.rows import choose, on_rows
from torchcon.steps.barrier_terms import TERMS, BarrierFunction, Term
from torchcon.steps.feasibility import minimise_violation
from torchcon.steps.minimisers.newton import NewtonMemory
from torchcon.tensors import dot, largest, per_row


@dataclass
class BarrierState(State):
    mu: Tensor
    used_mu: Tensor
    penalty: Tensor
    """That of the equalities."""
    decrement: Tensor
    memory: object
    idle: Tensor


class Barrier(SubproblemSolver[BarrierState]):
    """From an interior point, repeat: approximately minimise ``f / mu + sum B(-g)``, then ``mu *= 1 - theta``.

    ``-mu B'(-g)`` estimates the multipliers. Bounds count as inequalities. Beyond the slides, an interior
    start is searched for, and equalities enter as an augmented Lagrangian.

    Options:
        term: B(t): ``"log"``, ``"inverse"`` (t^-r), ``"entropy"`` (t log t) or ``"power"`` (-t^r).
        exponent: r; by default 2 for ``"inverse"`` and 1/2 for ``"power"``.
        mu0: the first mu.
        steps: ``"long"`` for theta = 0.9, or ``"short"`` for theta = 0.25 / sqrt(the number of terms).
        proximity: Newton's method stops after a step whose decrement, the length in the Hessian's norm, is
            below this. The last subproblems are solved to the tolerance.
    """

    max_iterations: int = 2000
    term: str = "log"
    exponent: float | None = None
    mu0: float = 1.0
    steps: str = "long"
    proximity: float = 0.01

    advice: ClassVar[dict[Status, str]] = {
        Status.STALLED: "If the inequalities and bounds leave no interior, use interior_point or sqp."
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("term", self.term, TERMS)
        require_choice("steps", self.steps, ["long", "short"])
        require_between("mu0", self.mu0, 0)
        require_between("proximity", self.proximity, 0, 1)
        if self.exponent is not None:
            require_choice("term with an exponent", self.term, ["inverse", "power"])
            require_between("exponent", self.exponent, 0, 1 if self.term == "power" else math.inf)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return without_bounds(model), usable_start(model, model.interior(x, 1e-2))

    def init(self, model: Model, x: Tensor) -> BarrierState:
        point = model.linearize(x)
        for margin in (1e-1, 1e-3, 1e-6):
            point = on_rows(~_is_interior(model, point), _move_inside, point, model, point, margin)
        mu, memory = per_row(x, self.mu0), self.minimiser(model).blank(point)
        state = BarrierState(
            point,
            model.first_multipliers(),
            mu,
            mu,
            per_row(x, 10.0),
            mu * torch.nan,
            memory,
            per_row(x, 0, torch.long),
        )
        return state.fail(~_is_interior(model, point), Status.STALLED)

    def step(self, model: Model, state: BarrierState) -> BarrierState:
        mu, old, tol = state.mu, state.point, self.tolerance(state.mu)
        term: Term = TERMS[self.term]() if self.exponent is None else TERMS[self.term](self.exponent)
        # Step 2
        final = mu <= 10 * tol * model.gradient_unit(old)
        function = BarrierFunction(
            model, state.multipliers, state.penalty, term, mu, tol / 10, self.proximity**2 * mu * ~final
        )
        descent = self.descend(function, old, per_row(mu, tol / 10), state.memory)
        multipliers = multiplier_estimate(function, descent)
        decrement = (descent.memory.fall / mu).sqrt() if isinstance(descent.memory, NewtonMemory) else state.decrement
        new = self.arrive(model, state, descent, multipliers=multipliers, memory=descent.memory, decrement=decrement)

        # Step 3
        theta = 0.9 if self.steps == "long" else 0.25 / math.sqrt(max(model.m - model.m_eq, 1))
        before, after = (largest(point.constraints[:, : model.m_eq]) for point in (old, descent.point))
        lagging = descent.diverged | ((after > 0.5 * before) & (after > tol / 10) & (after > mu))
        products = largest((multipliers * descent.point.constraints)[:, model.m_eq :])
        enough = (products <= tol / 10) & (mu <= tol / 10)
        idle = (state.idle + 1) * (enough & ((after <= tol / 10) | (after > 0.9 * before)))
        penalty = torch.where(lagging, 10 * state.penalty, state.penalty)
        # mu waits for the equalities, since a small one makes it hard to move along the boundary.
        waits = enough | (lagging & ~descent.diverged)
        new = new.replace(mu=torch.where(waits, mu, (1 - theta) * mu), used_mu=mu, penalty=penalty, idle=idle)
        return new.fail((idle >= 5) | (penalty > 1e14), Status.STALLED)

    def report(self, model: Model, state: BarrierState) -> dict[str, Tensor]:
        gap = -dot(state.multipliers[:, model.m_eq :], state.point.constraints[:, model.m_eq :])
        return {"penalty": 1 / state.used_mu, "mu": state.used_mu, "gap": gap, "newton_decrement": state.decrement}


def _is_interior(model: Model, point: Point) -> Tensor:
    return (point.constraints[:, model.m_eq :] < 0).all(1)


def _move_inside(model: Model, point: Point, margin: float) -> Point:
    """Minimise the violation of the inequalities tightened by ``margin``."""
    offsets = (-margin * ~model.is_equality).to(point.x).expand_as(point.constraints)
    found = minimise_violation(Deformed(model, per_row(point.x, 1.0), point.x, offsets), point.x, margin / 2)
    return choose(found.point.is_finite(), model.linearize(found.point.x), point)
