"""Newton's method on the KKT equations: (4) of Nakayama and Orimo (1984), and Terlaky's SQP-I (2005)."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.analysis.multipliers import fitted_multipliers
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.methods.solver import Solver, usable_start
from torchcon.methods.state import State
from torchcon.model.base import Model, Point
from torchcon.model.embedding import Deformed
from torchcon.model.scaled import scale_by_gradients
from torchcon.model.slacks import Slacks, equalities_only
from torchcon.options import require_flag
from torchcon.result import Status
from torchcon.rows import choose, on_rows
from torchcon.steps.feasibility import minimise_violation
from torchcon.steps.merit import MeritSearch, Resolver, merit_weights
from torchcon.tensors import epsilon, finite, largest, per_row

_LEAST_CHANGE = 0.01
"""A step that changes the violation by less than this share has left it where it was."""


@dataclass
class EquationState(State):
    weights: Tensor
    """Those of the merit function."""
    last_shift: Tensor
    step_size: Tensor
    idle: Tensor
    recoveries: Tensor


S = TypeVar("S", bound=EquationState)
T = TypeVar("T", bound=EquationState)


@dataclass
class _Equations(Resolver):
    system: KKTSystem
    gradient: Tensor
    share: Tensor

    def step_for(self, constants: Tensor) -> Tensor:
        return self.share.unsqueeze(1) * self.system.solve(-self.gradient, -constants)[0]


class EquationSolver(Solver[S]):
    """A method that solves ``grad L = 0, h = 0``. Inequalities and bounds enter through squared slacks.

    Options:
        safeguard: scale down steep functions, shift the matrix until it has the inertia of a minimum, search
            on the l1 merit function, and restore feasibility when that stalls.
            False takes the printed full steps, which may diverge or find a maximum.
    """

    max_iterations: int = 300
    safeguard: bool = True

    reach: ClassVar[float] = 10.0
    """The safeguard's limit on a step, relative to the size of x."""
    advice: ClassVar[dict[Status, str]] = dict.fromkeys(
        (Status.STALLED, Status.MAX_ITERATIONS), "This method is local: start nearer to a solution, or use sqp."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("safeguard", self.safeguard)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        x = usable_start(model, x)
        return equalities_only(scale_by_gradients(model, x) if self.safeguard else model, x)

    def first_fields(self, point: Point, multipliers: Tensor) -> dict[str, Any]:
        """The fields of an ``EquationState`` at the start."""
        zero = per_row(point.x, 0.0)
        fields = {"weights": torch.zeros_like(multipliers), "last_shift": zero, "step_size": zero, "idle": zero.long()}
        return {"point": point, "multipliers": multipliers, "recoveries": zero.long(), **fields}

    def newton_step(self, model: Model, state: T, hessian: Tensor, jacobian: Tensor) -> T:
        """Solve ``[[hessian, jacobian'], [jacobian, 0]] (dx, du) = -(grad L, h)``, and step."""
        point, u = state.point, state.multipliers
        gradient, zeros = model.lagrangian_gradient(point, u), (torch.zeros_like(point.x), torch.zeros_like(u))
        system = factorise_kkt(hessian, jacobian, *zeros, last_shift=state.last_shift, correct_inertia=self.safeguard)
        dx, du = system.solve(-gradient, -point.constraints)
        share = (
            (self.reach * largest(point.x).clamp_min(1) / largest(dx)).clamp_max(1)
            if self.safeguard
            else per_row(dx, 1.0)
        )
        weights = merit_weights(point, state.weights, u + du)
        search = MeritSearch(model, point, weights, share.unsqueeze(1) * dx, _Equations(system, gradient, share))
        trial = search.run() if self.safeguard else search.unit_step()

        t, new = trial.t * share, model.linearize(trial.payload.x)
        u = u + t.unsqueeze(1) * du
        still = ((new.x - point.x).abs() <= epsilon(t) ** 0.8 * point.x.abs()).all(1) | (t < 1e-6)
        before, after = largest(point.constraints), largest(new.constraints)
        still |= (t < 0.01) & (after > (1 - _LEAST_CHANGE) * before) & (after > 1e-3)
        moved = state.replace(
            point=new,
            multipliers=u,
            weights=weights,
            last_shift=torch.where(system.shift > 0, system.shift, state.last_shift),
            step_size=t,
            idle=torch.where(still, state.idle + 1, (state.idle - 1).clamp_min(0)),
        )
        moved = choose(new.is_finite() & finite(u), moved, state.replace(idle=state.idle + 10))
        if self.safeguard:
            moved = on_rows(t < 0.1, _refit, moved, model, moved)
            if isinstance(model, Slacks):
                moved = _mend_slacks(model, moved, stuck=(after - before).abs() < _LEAST_CHANGE * before)
            if not isinstance(model, Deformed):
                moved = on_rows((moved.idle >= 10) & (moved.recoveries < 3), self._restore, moved, model, moved)
        return moved.fail(moved.idle >= 10, Status.STALLED)

    def _restore(self, model: Model, state: T) -> T:
        """Start again from a point of least violation, with open slacks."""
        origin = model.origin
        found = minimise_violation(origin, origin.project(state.point.x[:, : origin.n]), self.tolerance(state.point.x))
        point = model.linearize(model.start(found.point.x, least=0.01) if isinstance(model, Slacks) else found.point.x)
        fresh = self.first_fields(point, fitted_multipliers(model, point)) | {"recoveries": state.recoveries + 1}
        return state.replace(**fresh).fail(found.infeasible, Status.INFEASIBLE)

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        return {"step_size": state.step_size}


def _mend_slacks(model: Slacks, state: S, stuck: Tensor) -> S:
    """Free the squared slacks from the two states in which Newton's method cycles.

    A closed slack with a negative multiplier is opened, and loses that multiplier, which would close it again.
    In a ``stuck`` row, the slack of the most violated inequality is closed: ``g + s^2 = 0`` has no root in s,
    and the steps would go on looking for one.
    """
    old, first = state.point.x, model.base.m_eq
    opened = model.reopen(old, state.multipliers, 100 * model.gradient_unit(state.point))
    was_closed = (opened != old)[:, model.base.n :]
    g = state.point.constraints[:, first:] - old[:, model.base.n :].square()
    closing = (g > 0) & (g == g.amax(1, keepdim=True)) & stuck.unsqueeze(1) & ~was_closed
    x = opened.masked_fill(torch.nn.functional.pad(closing, (model.base.n, 0)), 0)
    return state.replace(
        point=on_rows((x != old).any(1), Slacks.linearize, state.point, model, x),
        multipliers=state.multipliers.masked_fill(torch.nn.functional.pad(was_closed, (first, 0)), 0),
    )


def _refit(model: Model, state: S) -> S:
    """A short step says that the multipliers in the Hessian were poor."""
    return state.replace(multipliers=fitted_multipliers(model, state.point))


class NewtonKKT(EquationSolver[EquationState]):
    """Each iteration solves, from least-squares multipliers at the start,

    [ L_xx  h_x' ] [dx]     [ L_x ]
    [ h_x   0    ] [du] = - [ h   ]
    """

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        self.require_hessian(model, "rqp")
        return super().reformulate(model, x)

    def init(self, model: Model, x: Tensor) -> EquationState:
        point = model.linearize(x)
        multipliers = fitted_multipliers(model, point) if model.warm is None else model.warm
        return EquationState(**self.first_fields(point, multipliers))

    def step(self, model: Model, state: EquationState) -> EquationState:
        return self.newton_step(model, state, model.hessian(state.point.x, state.multipliers), state.point.jacobian)
