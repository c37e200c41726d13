"""What the methods that solve the KKT equations share: one step, with or without its safeguards."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import finite, infinity_norm, per_row
from torchcon.core.options import require_flag
from torchcon.driver.state import State
from torchcon.globalisation.merit import MeritSearch, Resolver, merit_weights
from torchcon.globalisation.progress import ProgressMonitor, Stall, has_not_moved
from torchcon.globalisation.restoration import LeastViolation, restore_feasibility
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.methods.paper import PaperMethod
from torchcon.model.base import Model
from torchcon.model.embedding import Deformed
from torchcon.model.points import Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.model.slacks import LEAST_SQUARED_SLACK, Slacks, equalities_only
from torchcon.optimality.multipliers import fitted_multipliers
from torchcon.result import Status

_PATIENCE = 10
_MOST_RESTORATIONS = 3
_TINY_STEP = 1e-6
"""A step length below this counts as no move."""
_CRAWLING_STEP, _CLEARLY_INFEASIBLE = 0.01, 1e-3
"""So does one below the former, if it leaves a violation above the latter where it was."""
_LEAST_CHANGE = 0.01
"""A step that changes the violation by less than this share has left it where it was."""
_SHORT_STEP = 0.1
"""A step this short says that the multipliers in the Hessian were poor, so they are fitted again."""
_REOPENING_PENALTY = 100
"""A slack is opened as far as a penalty of this many times the gradient's size would open it."""


@dataclass
class EquationState(State):
    weights: Tensor
    """Those of the merit function."""
    last_regularisation: Tensor
    step_size: Tensor


S = TypeVar("S", bound=EquationState)
T = TypeVar("T", bound=EquationState)


@dataclass
class _Equations(Resolver):
    system: KKTSystem
    gradient: Tensor
    damping: Tensor

    def step_for(self, constants: Tensor) -> Tensor:
        return self.damping.unsqueeze(1) * self.system.solve(-self.gradient, -constants)[0]


class EquationSolver(PaperMethod[S]):
    """A method that solves ``grad L = 0, h = 0``. Inequalities and bounds enter through squared slacks.

    Options:
        safeguard: whether to scale down steep functions, regularise the matrix until it has the inertia of a minimum,
            search on the l1 merit function, and restore feasibility when that stalls. False takes full steps,
            which may diverge or find a maximum, and shortens one only where the functions are undefined.
            ``as_printed`` turns all of this off, and never shortens a step.
    """

    max_iterations: int = 300
    safeguard: bool = True

    keeps_bounds: ClassVar[bool] = False
    reach: ClassVar[float] = 10.0
    """The safeguard's limit on a step, relative to the size of x."""
    advice: ClassVar[dict[Status, str]] = dict.fromkeys(
        (Status.STALLED, Status.MAX_ITERATIONS), "This method is local: start nearer to a solution, or use sqp."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("safeguard", self.safeguard)

    @property
    def is_safeguarded(self) -> bool:
        return self.safeguard and not self.as_printed

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return equalities_only(scale_by_gradients(model, x) if self.is_safeguarded else model, x)

    def first_fields(self, point: Point, multipliers: Tensor) -> dict[str, Any]:
        """The fields of an ``EquationState`` at the start."""
        zero, weights = per_row(point.x, 0.0), torch.zeros_like(multipliers)
        return dict(point=point, multipliers=multipliers, weights=weights, last_regularisation=zero, step_size=zero)

    def newton_step(self, model: Model, state: T, hessian: Tensor, jacobian: Tensor) -> T:
        """Solve ``[[hessian, jacobian'], [jacobian, 0]] (dx, du) = -(grad L, h)``, and step."""
        point, u = state.point, state.multipliers
        gradient, zeros = model.lagrangian_gradient(point, u), (torch.zeros_like(point.x), torch.zeros_like(u))
        system = factorise_kkt(
            hessian,
            jacobian,
            *zeros,
            last_regularisation=state.last_regularisation,
            correct_inertia=self.is_safeguarded,
            trust_small_pivots=self.as_printed,
        )
        dx, du = system.solve(-gradient, -point.constraints)

        weights = merit_weights(point, state.weights, u + du)
        t, x = self._step_length(model, point, weights, dx, _Equations(system, gradient, per_row(dx, 1.0)))
        regularisation = system.primal_regularisation
        new = state.replace(
            point=model.linearize(x),
            multipliers=u + t.unsqueeze(1) * du,
            weights=weights,
            last_regularisation=torch.where(regularisation > 0, regularisation, state.last_regularisation),
            step_size=t,
        )

        new = _watched(state, new)
        if self.is_safeguarded:
            new = self._safeguarded(model, state, new, t)
        return new.monitored(new.progress_monitor, _PATIENCE)

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        return {"step_size": state.step_size}

    def _step_length(
        self, model: Model, point: Point, weights: Tensor, dx: Tensor, equations: _Equations
    ) -> tuple[Tensor, Tensor]:
        """The step length, and the x to which it leads."""
        if self.as_printed:
            return per_row(dx, 1.0), point.x + dx
        if self.safeguard:
            damping = (self.reach * infinity_norm(point.x).clamp_min(1) / infinity_norm(dx)).clamp_max(1)
            equations = equations.replace(damping=damping)
        search = MeritSearch(model, point, weights, equations.damping.unsqueeze(1) * dx, equations)
        trial = search.run() if self.safeguard else search.unit_step()
        return trial.t * equations.damping, trial.payload.x

    def _safeguarded(self, model: Model, old: T, new: T, t: Tensor) -> T:
        before, after = infinity_norm(old.point.constraints), infinity_norm(new.point.constraints)
        new = on_rows(t < _SHORT_STEP, _refitted, new, model, new)
        if isinstance(model, Slacks):
            new = _with_mended_slacks(model, new, is_stuck=(after - before).abs() < _LEAST_CHANGE * before)
        if isinstance(model, Deformed):  # A member of a homotopy's family may well be infeasible.
            return new
        is_due = new.progress_monitor.has_reached(_PATIENCE) & (new.restorations < _MOST_RESTORATIONS)
        return on_rows(is_due, self._restored, new, model, new)

    def _restored(self, model: Model, state: T) -> T:
        def restart(found: LeastViolation) -> T:
            x = model.start(found.point.x, LEAST_SQUARED_SLACK) if isinstance(model, Slacks) else found.point.x
            point = model.linearize(x)
            fields = self.first_fields(point, fitted_multipliers(model, point))
            return state.replace(**fields, progress_monitor=ProgressMonitor.fresh(x))

        x = model.origin.project(state.point.x[:, : model.origin.n])
        return restore_feasibility(model, state, x, self.tolerance(x), restart)


def _watched(old: T, new: T) -> T:
    """``new`` with its progress noted; or ``old``, in the rows where the step has led to something not finite."""
    t, before, after = new.step_size, infinity_norm(old.point.constraints), infinity_norm(new.point.constraints)
    is_crawling = (t < _CRAWLING_STEP) & (after > (1 - _LEAST_CHANGE) * before) & (after > _CLEARLY_INFEASIBLE)
    is_tiny = has_not_moved(old.point.x, new.point.x) | (t < _TINY_STEP) | is_crawling
    return choose(
        new.point.is_finite() & finite(new.multipliers),
        new.replace(progress_monitor=old.progress_monitor.observed_leniently(is_tiny, Stall.TINY_STEPS)),
        old.replace(progress_monitor=old.progress_monitor.exhausted(Stall.NON_FINITE_DERIVATIVE)),
    )


def _refitted(model: Model, state: T) -> T:
    return state.replace(multipliers=fitted_multipliers(model, state.point))


def _with_mended_slacks(model: Slacks, state: T, is_stuck: Tensor) -> T:
    """Free the squared slacks from the two states in which Newton's method cycles.

    A closed slack with a negative multiplier is opened, and loses that multiplier, which would close it again.
    In a stuck row, the slack of the most violated inequality is closed: ``g + s^2 = 0`` has no root in s,
    and the steps would go on looking for one.
    """
    old, first = state.point.x, model.base.m_eq
    opened = model.reopen(old, state.multipliers, _REOPENING_PENALTY * model.gradient_unit(state.point))
    was_closed = (opened != old)[:, model.base.n :]
    g = state.point.constraints[:, first:] - old[:, model.base.n :].square()
    closing = (g > 0) & (g == g.amax(1, keepdim=True)) & is_stuck.unsqueeze(1) & ~was_closed
    x = opened.masked_fill(torch.nn.functional.pad(closing, (model.base.n, 0)), 0)
    return state.replace(
        point=on_rows((x != old).any(1), Slacks.linearize, state.point, model, x),
        multipliers=state.multipliers.masked_fill(torch.nn.functional.pad(was_closed, (first, 0)), 0),
    )
