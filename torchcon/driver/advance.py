"""Several iterations at once, for a method with compiled code that needs the loop only now and then."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.history import Table
from torchcon.optimality.kkt_check import Verdict

_MOST_OPERATIONS = 2 * 10**9


@dataclass
class Horizon:
    """How far each row may go before the loop must see it again."""

    steps: Tensor
    largest_x: Tensor
    best: Verdict
    tol: float
    is_watched: bool
    """Whether the history must hold all of x and the multipliers."""

    def steps_within(self, cost: float) -> Tensor:
        """For steps of so many operations: no more than take a second or two, so that a callback soon sees them."""
        return self.steps.clamp_max(max(1, int(_MOST_OPERATIONS // cost)))


@dataclass
class Advance:
    """The state after some steps in each row, and what the loop would have kept of the iterates before the last."""

    state: Any
    steps: Tensor
    needs_step: Tensor
    """The rows that took none, and need the method's own ``step``."""
    has_best: Tensor
    best_x: Tensor
    best_multipliers: Tensor
    was_feasible: Tensor
    least_weight: Tensor
    history: list[Table]
    """Its rows are places among the running ones, and its iterations the steps of this advance."""
