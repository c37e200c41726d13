"""What the interior-point and SQP methods share: scaling, the Hessian model, and the limit on restorations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchcon.batch.tensors import identity, per_row
from torchcon.core.options import require_choice, require_flag
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall, has_not_moved
from torchcon.globalisation.restoration import LeastViolation, restore_feasibility
from torchcon.inner.curvature import Curvature, SecantCurvature
from torchcon.inner.gauss_newton import GaussNewtonCurvature
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.solver.base import Solver

HESSIANS = ("auto", "exact", "bfgs", "gauss_newton")
TINY_STEP = 1e-3
"""A step length below this counts as no move."""
MOST_RESTORATIONS = 6
EXTRA_WHEN_FEASIBLE = 2
"""At a feasible point a restoration is only a restart, so it counts this many times more."""


@dataclass
class NewtonTypeState(State):
    curvature: Curvature


S = TypeVar("S", bound=NewtonTypeState)


class NewtonTypeSolver(Solver[S]):
    """A method that steps by a quadratic model of the Lagrangian.

    Options:
        hessian: ``"exact"``, ``"bfgs"``, ``"gauss_newton"`` for a sum of squares, or ``"auto"`` for exact wherever
            second derivatives exist.
        scaling: whether to scale down functions whose gradient at the start exceeds 100, and scale up very flat ones.
    """

    hessian: str = "auto"
    scaling: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("hessian", self.hessian, HESSIANS)
        require_flag("scaling", self.scaling)

    @property
    def scales_variables(self) -> bool:
        return self.scaling

    def scales_by_surroundings(self, model: Model) -> bool:
        """Whether the constraints of ``model`` are also scaled by their gradients at a point near the start."""
        return False

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if self.hessian == "exact":
            self.require_hessian(model, "hessian='bfgs'")
        if self.hessian == "gauss_newton" and not model.residual_count:
            self.warn_if_set("hessian", "on an objective that is no sum of squares of nonlinear residuals")
        return scale_by_gradients(model, x, self.scales_by_surroundings(model)) if self.scales_variables else model, x

    def first_curvature(self, model: Model, x: Tensor) -> Curvature:
        """The one that the option ``hessian`` stands for on ``model``, at ``x``."""
        if self.hessian == "gauss_newton" and model.residual_count:
            return GaussNewtonCurvature.first(model, x)
        if self.hessian != "bfgs" and model.has_hessian:
            return Curvature()
        return SecantCurvature(identity(x), per_row(x, True, torch.bool), damped=True)

    def moved(self, model: Model, state: S, point: Point, multipliers: Tensor, t: Tensor, *outcome: Tensor) -> S:
        """The state after a step of length t to ``point``. ``Curvature.updated`` explains the ``outcome``."""
        is_tiny = has_not_moved(state.point.x, point.x) | (t < TINY_STEP)
        return state.replace(
            point=point,
            multipliers=multipliers,
            curvature=state.curvature.updated(model, state.point, point, multipliers, *outcome),
            progress_monitor=state.progress_monitor.observed(is_tiny, Stall.TINY_STEPS),
        )

    def restored(self, model: Model, state: S, restart: Callable[[LeastViolation], S]) -> S:
        """The state after a restoration phase. A row that has had too many stalls."""
        tol = self.tolerance(state.point.x)
        extra = EXTRA_WHEN_FEASIBLE * (model.violation(state.point) <= tol)
        new = restore_feasibility(model, state, state.point.x, tol, restart)
        new = new.replace(restorations=new.restorations + extra)
        return new.give_up(new.restorations > MOST_RESTORATIONS, Stall.RESTORATIONS)
