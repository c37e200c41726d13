"""The reduced gradient, convex simplex and generalised reduced gradient methods.

The slides assume standard form, a feasible start, full rank and a basis. Here inequalities get slacks,
variables keep their own bounds or none, a feasible start is searched for, and ``Tableau`` finds the rest.
With r the reduced gradient, the non-basic variables move by a rule s(r), and the basic ones by ``-B^-1 N s``.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.analysis.linearity import require_linear_constraints
from torchcon.methods.feasible.path import FeasiblePath
from torchcon.methods.feasible.tableau import Tableau
from torchcon.methods.solver import Solver, usable_start
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.model.scaled import scale_by_gradients
from torchcon.model.slacks import Slacks
from torchcon.options import require_choice
from torchcon.result import Status
from torchcon.steps.feasibility import minimise_violation
from torchcon.steps.line_search import Trial, with_cancellation, wolfe
from torchcon.steps.minimisers.variable_metric import free_direction
from torchcon.steps.quasi_newton import bfgs_inverse
from torchcon.tensors import dot, epsilon, identity, largest, per_row


@dataclass
class BasisState(State):
    basis: Tensor
    inverse: Tensor
    """The inverse of the reduced Hessian, by BFGS."""
    step_size: Tensor
    least_residual: Tensor
    idle: Tensor


class _BasisSolver(Solver[BasisState]):
    max_iterations: int = 3000

    sequential: ClassVar[bool] = True
    linear_only: ClassVar[bool] = True
    advice: ClassVar[dict[Status, str]] = {Status.MAX_ITERATIONS: "This method converges slowly; sqp is faster."}

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        """The non-basic part of the direction."""
        raise NotImplementedError

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        x = usable_start(model, x)
        if self.linear_only:
            require_linear_constraints(self.name, model, x, "grg or sqp")
        if largest(model.signed(model.linearize(x).constraints)) > self.tolerance(x) / 100:
            x = minimise_violation(model, x, self.tolerance(x) / 100).point.x
        standard = Slacks(scale_by_gradients(model, x), squared=False)
        return standard, standard.start(x, least=0.0)

    def init(self, model: Model, x: Tensor) -> BasisState:
        assert isinstance(model, Slacks)
        point, rows = model.linearize(x), torch.arange(model.m, device=x.device)
        # The first basis: each inequality's slack, and each equality's artificial variable.
        tableau = Tableau(model, point, torch.where(rows < model.base.m_eq, model.n, model.n - model.m) + rows)
        tableau.improve()
        state = BasisState(
            point,
            tableau.multipliers.unsqueeze(0),
            basis=tableau.basis.unsqueeze(0),
            inverse=identity(tableau.reduced.unsqueeze(0)),
            step_size=per_row(x, 0.0),
            least_residual=per_row(x, torch.inf),
            idle=per_row(x, 0, torch.long),
        )
        infeasible = point.constraints.abs() > point.rounding().clamp_min(self.tolerance(x))
        return state.fail(infeasible.any(1), Status.STALLED)

    def step(self, model: Model, state: BasisState) -> BasisState:
        point, tol = state.point, self.tolerance(state.point.x)
        tableau = Tableau(model, point, state.basis[0])
        direction, pivots = tableau.complete(self.rule(tableau, state)), 0
        if tableau.ratios(direction).min() == 0:
            direction, pivots = _pivot_past_degeneracy(tableau, tol * float(model.gradient_unit(point)) / 10)

        ratios, multipliers = tableau.ratios(direction), tableau.multipliers.unsqueeze(0)
        value, slope = point.objective + dot(multipliers, point.constraints), (tableau.reduced @ direction).unsqueeze(0)
        scale = largest(point.x).clamp_min(1) / largest(direction)
        noise = with_cancellation(point.noise(multipliers), value, slope, model.objective_scale)
        path = FeasiblePath(model, point, direction, tableau.basis, ratios, tol)
        first = torch.minimum(self.first_step(state), scale)
        found = wolfe(
            path,
            Trial(0 * value, value, slope, point),
            first,
            noise,
            self.flatness,
            torch.minimum(ratios.min(), 1e3 * scale),
        )

        new = tableau if found.t == 0 else Tableau(model, found.payload, tableau.basis)
        moved = torch.nn.functional.pad(found.payload.x - point.x, (0, model.m)).index_fill(1, tableau.basis, 0)
        inverse = bfgs_inverse(state.inverse, moved, (new.reduced - tableau.reduced).unsqueeze(0))
        if found.t > 0:
            new.improve()
        keeps_metric = found.t > 0 and torch.equal(new.basis, state.basis[0])
        residual = largest(new.reduced * new.room.clamp_max(1)).unsqueeze(0)
        gained = (value - found.value > point.noise(multipliers)) | (residual < 0.99 * state.least_residual)
        idle = (state.idle + 1 + 10 * (found.t == 0)) * ~gained
        return state.replace(
            point=found.payload,
            multipliers=new.multipliers.unsqueeze(0),
            basis=new.basis.unsqueeze(0),
            inverse=inverse if keeps_metric else identity(moved),
            step_size=found.t,
            least_residual=torch.minimum(residual, state.least_residual),
            idle=idle,
            inner_iterations=state.inner_iterations + pivots,
        ).fail(idle >= 30, Status.STALLED)

    @property
    def flatness(self) -> float:
        return 1e-2

    def first_step(self, state: BasisState) -> Tensor:
        return state.step_size.where(state.step_size > 0, 1.0)

    def report(self, model: Model, state: BasisState) -> dict[str, Tensor]:
        return {"step_size": state.step_size}


def _one_coordinate(tableau: Tableau, column: int) -> Tensor:
    direction = torch.zeros_like(tableau.reduced)
    direction[column] = -tableau.reduced[column]
    return direction


def _pivot_past_degeneracy(tableau: Tableau, negligible: float) -> tuple[Tensor, int]:
    """A direction with room to move, or zero at a KKT point, and the count of pivots that it took.

    Bland's rule cannot cycle: the first improving variable enters, and the first blocking one leaves.
    """
    limit = 100 * len(tableau.reduced)
    for pivots in range(limit):
        improving = (tableau.reduced.abs() * tableau.room.clamp_max(1) > negligible).nonzero()
        if len(improving) == 0:
            return torch.zeros_like(tableau.reduced), pivots
        direction = tableau.complete(_one_coordinate(tableau, int(improving[0])))
        blocking = tableau.ratios(direction)[tableau.basis] == 0
        if not blocking.any():
            return direction, pivots
        tableau.pivot(int(tableau.basis.masked_fill(~blocking, limit).argmin()), int(improving[0]))
    return torch.zeros_like(tableau.reduced), limit


class ReducedGradient(_BasisSolver):
    """Wolfe's method, for linear constraints and bounds.

    Options:
        direction: ``"plain"``: s = -r, or 0 where a bound blocks that. ``"convergent"``: towards a bound,
            that times the distance to it, as in ``s_j = -x_j r_j``; the slides print this with the wrong
            sign of r. ``"quasi_newton"``: BFGS on the reduced problem, which the slides do not have.
    """

    direction: str = "convergent"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("direction", self.direction, ["plain", "convergent", "quasi_newton"])

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        r, room = tableau.reduced, tableau.room
        if self.direction == "convergent":
            return -r * torch.minimum(room, tableau.sizes).where(room.isfinite(), 1.0)
        plain = -r * (room > 0)
        if self.direction == "plain":
            return plain
        held = (room == 0).unsqueeze(0)
        s = free_direction(state.inverse, -plain.unsqueeze(0), held)
        s = free_direction(state.inverse, -plain.unsqueeze(0), held | (tableau.ratios(s[0]) == 0))[0]
        return s if s @ plain > epsilon(s) ** 0.5 * s.norm() * plain.norm() and tableau.ratios(s).min() > 0 else plain

    @property
    def flatness(self) -> float:
        return 0.5 if self.direction == "quasi_newton" else super().flatness

    def first_step(self, state: BasisState) -> Tensor:
        return torch.ones_like(state.step_size) if self.direction == "quasi_newton" else super().first_step(state)


class ConvexSimplex(_BasisSolver):
    """Moves one non-basic variable at a time. On a linear objective it is the simplex method.

    The slides only raise a variable, and so stall when a superbasic one must fall. Zangwill's rule also
    lowers one, if ``x_j r_j`` exceeds the best gain ``-r_k`` from raising another.
    """

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        weights = torch.minimum(tableau.room, tableau.sizes).where(tableau.room.isfinite(), 1.0)
        return _one_coordinate(tableau, int((tableau.reduced.abs() * weights).argmax()))


class GRG(ReducedGradient):
    """The generalised method: the same on the linearised constraints, with Newton's restoration of feasibility."""

    direction: str = "quasi_newton"

    linear_only: ClassVar[bool] = False
