"""Many iterations at once, for a method that needs the loop only now and then."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.history import Table
from torchcon.optimality.kkt_check import Verdict

UNSTARTED, UNFINISHED, PAUSED, DEGENERATE, NEEDS_STEP, DEAD_END, INTERRUPTED, SOLUTION, STRICT_MINIMUM = range(9)
"""Why an advance has left a row. The first two mean that the time ran out. A paused row is at its horizon, or at an
iterate that the loop should see; a degenerate one has multipliers that seem to explode. The next two need the method's
own ``step``, the second after a restoration. Only an advance from the start ends with one of the last two, which are
claims for the KKT check to judge."""
_MOST_OPERATIONS = 2 * 10**9


@dataclass
class Horizon:
    """How far each row may go before the loop must see it again."""

    steps: Tensor
    tol: float
    is_watched: bool
    """Whether the history must hold all of x and the multipliers."""
    polishes: bool = False
    """Whether further steps may show a strict minimum. Like those of a review, they are not counted as iterations."""
    largest_x: Tensor | None = None
    best: Verdict | None = None
    """An advance from the start finds these two itself."""

    def steps_within(self, cost: float) -> Tensor:
        """For steps of so many operations: no more than take a second or two, so that a callback soon sees them."""
        return self.steps.clamp_max(max(1, int(_MOST_OPERATIONS // cost)))


@dataclass
class Beginning(Rows):
    """What an advance from the start has found in the loop's stead."""

    first_x: Tensor
    objective_unit: Tensor
    constraint_unit: Tensor
    constraint_size: Tensor
    inner_iterations: Tensor
    unrounded: Tensor
    """The best x and its multipliers, side by side in float64."""


@dataclass
class Advance(Rows):
    """Where each row stands, and what the loop would have kept on the way. All is in the terms of the ``origin``."""

    ending: Tensor
    steps: Tensor
    x: Tensor
    best_x: Tensor
    best_multipliers: Tensor
    was_feasible: Tensor
    least_weight: Tensor
    history: list[Table]
    """Its iterations count from the beginning of this advance."""
    iterates: Any
    resume: Callable[[Any, Any, "Advance"], Any]
    """``resume(model, state, advance)`` moves an earlier state of the same rows to the ``iterates``."""
    beginning: Beginning | None = None
