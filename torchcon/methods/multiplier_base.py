"""What the multiplier methods of Nakayama-Orimo and Mårtensson share: the care of the penalty c."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.methods.solver import usable_start
from torchcon.methods.state import State
from torchcon.methods.subproblems import SubproblemSolver
from torchcon.model.base import Model, Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.options import require_between
from torchcon.result import Status
from torchcon.steps.minimisers import Descent
from torchcon.tensors import largest, per_row

_RAISE_C = "If the subproblems are unbounded or the violation does not fall, raise c, or leave it unset."


@dataclass
class MultiplierState(State):
    shift: Tensor
    """The multipliers in the next subproblem."""
    c: Tensor
    """The c of the next subproblem."""
    used_c: Tensor
    dual_value: Tensor
    memory: Any
    least_violation: Tensor
    slow: Tensor
    """The iterations since the violation last halved."""


S = TypeVar("S", bound=MultiplierState)


class MultiplierSolver(SubproblemSolver[S]):
    """A method on a Lagrangian with the term ``c h . h``.

    Options:
        c: a number holds c there, as the papers do. With None, steep functions are scaled down, and c
            grows tenfold whenever a subproblem is unbounded or the violation stops falling.
    """

    c: float | None = None

    first_c: ClassVar[float] = 10.0
    patience: ClassVar[int] = 1
    """How many iterations may pass without the violation halving."""
    advice: ClassVar[dict[Status, str]] = {Status.STALLED: _RAISE_C, Status.MAX_ITERATIONS: _RAISE_C}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c is not None:
            require_between("c", self.c, 0)

    @property
    def holds_c(self) -> bool:
        return self.c is not None

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        x = usable_start(model, x)
        return scale_by_gradients(model, x) if self.c is None else model, x

    def first_fields(self, model: Model, point: Point) -> dict[str, Any]:
        """The fields of a ``MultiplierState`` at the start."""
        c = per_row(point.x, self.first_c if self.c is None else self.c)
        return {
            "point": point,
            "multipliers": model.first_multipliers(),
            "shift": model.first_multipliers(),
            "c": c,
            "used_c": c,
            "dual_value": per_row(c, torch.nan),
            "memory": self.minimiser(model).blank(point),
            "least_violation": per_row(c, torch.inf),
            "slow": per_row(c, 0, torch.long),
        }

    def inner_tolerance(self, x: Tensor) -> Tensor:
        return per_row(x, self.tolerance(x) / 10)

    def conclude(self, model: Model, state: S, descent: Descent, violation: Tensor, **changes: Any) -> S:
        """The state after a subproblem, with c raised or the row failed if the method is not converging."""
        new = self.arrive(model, state, descent, dual_value=descent.at.value, memory=descent.memory, **changes)
        size = largest(violation).masked_fill(descent.diverged, torch.inf)
        small = size <= self.tolerance(size) / 10
        halved = (size <= state.least_violation / 2) & ~descent.diverged
        slow = torch.where(halved | (small & descent.solved), 0, state.slow + 1)
        least = torch.where(halved, size, state.least_violation)
        # With the violation at rounding level, more iterations only stir the last digits.
        new = new.replace(used_c=state.c, least_violation=least).fail(small & (slow >= 5), Status.STALLED)
        if self.holds_c:
            diverging = descent.diverged | (size > 1e8 * least.clamp_min(1))
            return new.replace(slow=slow).fail(diverging, Status.STALLED)
        raised = descent.diverged | ((slow >= self.patience) & ~small & (self.c is None))
        c = torch.where(raised, 10 * state.c, new.c)
        new = new.replace(c=c, slow=slow * ~raised, least_violation=torch.where(raised, size, least))
        return new.fail(c > 1e12, Status.STALLED)

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        return {"penalty": state.used_c, "dual_value": state.dual_value / model.objective_scale}
