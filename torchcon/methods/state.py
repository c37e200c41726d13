"""What a method carries from one iteration to the next."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torchcon.model.base import Point
from torchcon.result import Status
from torchcon.rows import Rows
from torchcon.tensors import per_row

RUNNING = -1


@dataclass
class State(Rows):
    """A primal-dual iterate. A method that needs more adds its own tensors in a subclass."""

    point: Point
    multipliers: Tensor
    """Those of the equalities, then those of the inequalities."""
    failure: Tensor = field(init=False)
    inner_iterations: Tensor = field(init=False)
    """The inner iterations spent so far."""

    def __post_init__(self) -> None:
        self.failure = per_row(self.multipliers, RUNNING, torch.long)
        self.inner_iterations = torch.zeros_like(self.failure)

    def fail(self, rows: Tensor, status: Status) -> Self:
        """Give up on the masked rows. A row's first failure stands."""
        if status == Status.CONVERGED:
            raise ValueError("Only the judge grants CONVERGED.")
        return self.replace(failure=self.failure.masked_fill(rows & (self.failure == RUNNING), int(status)))
