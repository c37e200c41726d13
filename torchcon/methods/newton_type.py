"""What the interior-point and SQP methods share: scaling, the Hessian model, and restoration."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.methods.solver import Solver, usable_start
from torchcon.methods.state import RUNNING, State
from torchcon.model.base import Model, Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.options import require_choice, require_flag
from torchcon.result import Status
from torchcon.rows import choose
from torchcon.steps.curvature import HESSIANS, Curvature, first_curvature
from torchcon.steps.feasibility import minimise_violation
from torchcon.tensors import epsilon, largest, per_row

_RECOVERIES = 6


@dataclass
class NewtonTypeState(State):
    curvature: Curvature
    idle: Tensor
    """How many steps in a row have hardly moved."""
    recoveries: Tensor


S = TypeVar("S", bound=NewtonTypeState)


class NewtonTypeSolver(Solver[S]):
    """A method that steps by a quadratic model of the Lagrangian.

    Options:
        hessian: ``"exact"``, ``"bfgs"``, or ``"auto"`` for exact wherever second derivatives exist.
        scaling: whether to scale down functions whose gradient at the start exceeds 100.
    """

    hessian: str = "auto"
    scaling: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("hessian", self.hessian, HESSIANS)
        require_flag("scaling", self.scaling)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if self.hessian == "exact":
            self.require_hessian(model, "hessian='bfgs'")
        x = usable_start(model, x)
        return scale_by_gradients(model, x) if self.scaling else model, x

    def first_fields(self, model: Model, point: Point, multipliers: Tensor) -> dict[str, Any]:
        """The fields of a ``NewtonTypeState`` at a start."""
        zero = per_row(point.x, 0, torch.long)
        curvature = first_curvature(self.hessian, model, point.x)
        return {"point": point, "multipliers": multipliers, "curvature": curvature, "idle": zero, "recoveries": zero}

    def moved(self, model: Model, state: S, point: Point, multipliers: Tensor, t: Tensor) -> S:
        """The state after a step of length t to ``point``."""
        x = state.point.x
        still = ((point.x - x).abs() <= epsilon(x) ** 0.8 * x.abs()).all(1) | (t < 1e-3)
        curvature = state.curvature.updated(model, state.point, point, multipliers)
        return state.replace(point=point, multipliers=multipliers, curvature=curvature, idle=(state.idle + 1) * still)

    def restored(self, model: Model, state: S) -> tuple[Tensor, S]:
        """A point of least violation near the iterate, and the state with its count and any failure."""
        found = minimise_violation(model.origin, state.point.x, self.tolerance(state.point.x))
        feasible = largest(model.signed(state.point.constraints)) <= self.tolerance(state.point.x)
        state = state.replace(
            recoveries=state.recoveries + 1 + 2 * feasible, inner_iterations=state.inner_iterations + found.iterations
        )
        return found.point.x, state.fail(found.infeasible, Status.INFEASIBLE).fail(
            state.recoveries > _RECOVERIES, Status.STALLED
        )

    def resumed(self, state: S, fresh: S) -> S:
        """``fresh`` with the counts of ``state``. A failed row keeps its state, at the point that shows why."""
        fresh = fresh.replace(recoveries=state.recoveries, inner_iterations=state.inner_iterations)
        state = state.fail(~fresh.point.is_finite(), Status.STALLED)
        failed = state.replace(point=choose(state.failure == Status.INFEASIBLE, fresh.point, state.point))
        return choose(state.failure == RUNNING, fresh, failed)
