"""What the multiplier methods of Nakayama-Orimo and Mårtensson share: the care of the penalty c."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from torchcon.batch.tensors import infinity_norm, per_row
from torchcon.core.options import require_between
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.inner.minimisers import Descent
from torchcon.methods.subproblems import ROUNDING_PATIENCE, SubproblemSolver
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.result import Status

C_GROWTH = 10
_GREATEST_C = 1e12
"""Beyond this, the term in c leaves float64 too few digits of the objective."""
_DIVERGED = 1e8
"""With c held, a violation that has grown by this factor will not come back."""
_RAISE_C = "If the subproblems are unbounded or the violation does not fall, raise c, or leave it unset."


@dataclass
class MultiplierState(State):
    estimate: Tensor
    """The multipliers in the next subproblem."""
    c: Tensor
    """The c of the next subproblem."""
    used_c: Tensor
    dual_value: Tensor
    memory: Any
    """The inner minimiser's."""
    least_violation: Tensor
    """The violation when it last halved."""


S = TypeVar("S", bound=MultiplierState)


class MultiplierSolver(SubproblemSolver[S]):
    """A method on a Lagrangian with the term ``c h . h``.

    Options:
        c: a number holds c there, as the papers do. With None, steep functions are scaled down, and c
            grows tenfold whenever a subproblem is unbounded or the violation stops falling; ``as_printed`` then
            holds it at its first value. With a multiplier function of your own, nothing is scaled.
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
    def adapts_c(self) -> bool:
        """Whether c is raised when the violation falls slowly."""
        return self.c is None and not self.as_printed

    @property
    def holds_c(self) -> bool:
        """Whether c never changes."""
        return not self.adapts_c

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return scale_by_gradients(model, x) if self.adapts_c else model, x

    def init(self, model: Model, x: Tensor) -> S:
        """A method whose state has more fields overrides this."""
        return cast(S, MultiplierState(**self.first_fields(model, model.linearize(x))))

    def first_fields(self, model: Model, point: Point) -> dict[str, Any]:
        """The fields of a ``MultiplierState`` at the start."""
        c = per_row(point.x, self.first_c if self.c is None else self.c)
        return {
            "point": point,
            "multipliers": model.first_multipliers(),
            "estimate": model.first_multipliers(),
            "c": c,
            "used_c": c,
            "dual_value": per_row(c, torch.nan),
            "memory": self.minimiser(model).initial_memory(point),
            "least_violation": per_row(c, torch.inf),
        }

    def conclude(self, model: Model, state: S, descent: Descent, violation: Tensor, **changes: Any) -> S:
        """The state after a subproblem, with c raised or the row failed if the method is not converging."""
        new = self.arrive(model, state, descent, dual_value=descent.at.value, memory=descent.memory, **changes)
        size = infinity_norm(violation).masked_fill(descent.diverged, torch.inf)
        is_small = size <= self.inner_tolerance(size)
        halved = (size <= state.least_violation / 2) & ~descent.diverged
        monitor = state.progress_monitor.observed(~(halved | (is_small & descent.solved)), Stall.LEVEL_VIOLATION)
        least = torch.where(halved, size, state.least_violation)
        new = new.replace(used_c=state.c, least_violation=least, progress_monitor=monitor)
        new = new.give_up(is_small & monitor.has_reached(ROUNDING_PATIENCE), Stall.ROUNDING)
        if self.holds_c:
            return new.give_up(descent.diverged | (size > _DIVERGED * least.clamp_min(1)), Stall.DIVERGENCE)
        raised = descent.diverged | (monitor.has_reached(self.patience) & ~is_small & self.adapts_c)
        new = new.replace(
            c=torch.where(raised, C_GROWTH * state.c, new.c),
            least_violation=torch.where(raised, size, least),
            progress_monitor=monitor.restarted(raised),
        )
        return new.give_up(new.c > _GREATEST_C, Stall.PENALTY_LIMIT)

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        return {"penalty": state.used_c, "dual_value": state.dual_value / model.objective_scale}
