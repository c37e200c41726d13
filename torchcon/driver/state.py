"""What a method carries from one iteration to the next."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import per_row
from torchcon.globalisation.progress import ProgressMonitor, Stall
from torchcon.model.points import Point
from torchcon.result import Status

RUNNING = -1


@dataclass
class State(Rows):
    """A primal-dual iterate for each row of a batch. ``Solver.init`` makes it, and ``Solver.step`` moves it.

    A method that needs more calls ``with_fields``, or declares a dataclass that extends this one. Each tensor must lead
    with the batch dimension, because the loop drops rows as they finish. Treat a state as immutable:
    ``replace(point=...)`` returns a copy with some fields changed, and raises a ``TypeError`` for an unknown one.

    Args:
        point: the iterate with its values and first derivatives, as ``Model.linearize`` returns it.
        multipliers: ``[batch, m]``, those of the equalities and then those of the inequalities.

    Attributes:
        failure: the status with which the method has given up on each row, or -1. ``fail`` sets it.
        stall: why a row has stalled. ``give_up`` sets it, and the result's message explains it.
        progress_monitor: the count of iterations without progress, for a method that keeps one.
        inner_iterations: the steps spent inside subproblems so far, which the result reports.
        restorations: how many times the method has turned to minimising the violation alone.
    """

    point: Point
    multipliers: Tensor
    failure: Tensor = field(init=False)
    stall: Tensor = field(init=False)
    progress_monitor: ProgressMonitor = field(init=False)
    inner_iterations: Tensor = field(init=False)
    restorations: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.failure = per_row(self.multipliers, RUNNING, torch.long)
        self.stall = self.inner_iterations = self.restorations = torch.zeros_like(self.failure)
        self.progress_monitor = ProgressMonitor.fresh(self.multipliers)

    def with_fields(self, **fields: Tensor) -> Self:
        """A copy with further ``fields``, which ``replace`` can then change. Each leads with the batch dimension."""
        for name, value in fields.items():
            if name in self.__dataclass_fields__:
                raise ValueError(f"{type(self).__name__} has a field {name} already. Choose another name.")
            if not isinstance(value, Tensor) or value.shape[:1] != self.failure.shape:
                raise ValueError(
                    f"The field {name} must be a tensor that leads with the batch size, {len(self.failure)}."
                )
        new = self.replace()
        vars(new).update(fields)
        return new

    def fail(self, rows: Tensor, status: Status) -> Self:
        """Give up on some rows. A row's first failure stands.

        Args:
            rows: a Boolean mask over the batch.
            status: the status with which they end, unless the KKT check finds that they have converged.

        Returns:
            A copy of the state.

        Raises:
            ValueError: if ``status`` is ``CONVERGED``, which only the KKT check grants.
        """
        if status == Status.CONVERGED:
            raise ValueError("Only the KKT check grants CONVERGED.")
        return self.replace(failure=self.failure.masked_fill(rows & (self.failure == RUNNING), int(status)))

    def give_up(self, rows: Tensor, reason: Stall | Tensor) -> Self:
        """``fail`` the masked ``rows`` as ``STALLED``, with a ``reason`` for all of them or for each."""
        reason = reason if isinstance(reason, Tensor) else int(reason)  # type: ignore[assignment]
        stall = torch.where(rows & (self.failure == RUNNING), reason, self.stall)
        return self.fail(rows, Status.STALLED).replace(stall=stall)

    def monitored(self, progress_monitor: ProgressMonitor, patience: int) -> Self:
        """Store a ``progress_monitor``, and give up on the rows in which it has counted to ``patience``."""
        state = self.replace(progress_monitor=progress_monitor)
        return state.give_up(progress_monitor.has_reached(patience), progress_monitor.reason)
