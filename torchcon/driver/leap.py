"""Several iterations at once, for a method with compiled code that needs the loop only now and then."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.analysis.judge import Verdict
from torchcon.history import Table


@dataclass
class Horizon:
    """How far each row may go before the loop must see it again."""

    steps: Tensor
    largest_x: Tensor
    best: Verdict
    tol: float


@dataclass
class Leap:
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
    """Its rows are places among the running ones, and its iterations the steps of this leap."""
