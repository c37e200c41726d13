"""The stage that leaves a dead end by displaced starts, each further from the given one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcon.auto.stages import Stage
from torchcon.batch.rows import choose, indices, on_rows
from torchcon.core.clock import OutOfTime
from torchcon.driver import loop
from torchcon.driver.advance import SOLUTION, Horizon
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.model.base import Model
from torchcon.result import Status

_STEPS_OF_ALL_RESTARTS = 1700
_FIRST_DISPLACEMENT, _DISPLACEMENT_GROWTH = 0.1, 2
"""Relative to a variable's range, or to its size if that is less or it has none. It grows until it is 1."""
_REACH = 3
"""A range counts for no more than this many times the variable's size."""


@dataclass
class Restarts(Stage):
    """It searches with compiled steps alone. Only the run from the start that it finds counts as iterations."""

    count: int = 0
    is_for_dead_ends: bool = True

    def iterate(
        self, model: Model, x: Tensor, earlier: Outcome | None, context: SolveContext
    ) -> Iterator[loop.Finished | None]:
        assert earlier is not None and self.budget is not None
        starts, numbers, spent = x.clone(), torch.zeros_like(model.rows), earlier.iterations.clone()
        allowed = min(context.max_iterations, _STEPS_OF_ALL_RESTARTS) - self.budget
        with suppress(OutOfTime), model.meter.interrupting():
            for restart in range(self.count * context.allows_restarts):
                if len(rows := indices((numbers == 0) & (spent <= allowed))) == 0 or model.meter.expired():
                    break
                own = model.take(rows)
                starts[rows] = start = _displaced(own, x[rows], restart)
                found = self.solver.advance(own, start, Horizon(0 * rows + self.budget, context.tol, False))
                assert found is not None
                numbers[rows], spent[rows] = (restart + 1) * (found.ending >= SOLUTION), spent[rows] + found.steps + 1
        outcome = on_rows(numbers > 0, self._restarted, earlier, model, starts, numbers, earlier, context)
        yield loop.Finished(torch.arange(len(x), device=x.device), outcome)

    def _restarted(self, model: Model, x: Tensor, numbers: Tensor, earlier: Outcome, context: SolveContext) -> Outcome:
        """The run counts if it is solved, or is the first to be feasible. It may also have led onto a plateau."""
        task = loop.Task(self.solver, budget=self.budget, polishes=self.polishes)
        later = loop.run(task, model, x, context.continued(model, earlier.iterations))
        is_better = (later.status == Status.CONVERGED) | (later.was_feasible & ~earlier.was_feasible)
        context.restarts.update(zip(model.rows[is_better].tolist(), numbers[is_better].tolist(), strict=True))
        wins = is_better | (later.status == Status.INTERRUPTED) | (later.status == Status.TIME_LIMIT)
        # Only a review can compare with the given start.
        later = choose(wins, later, earlier.with_statistics_of(later)).replace(is_confirmed=earlier.is_confirmed)
        return earlier.followed_by(model, later, wins, context.tol)


def _displaced(model: Model, x: Tensor, restart: int) -> Tensor:
    """Each row moves by the same shares of its room, so that its fate does not depend on the other rows."""
    shares, reach = x.new_tensor(np.random.default_rng(restart).uniform(-1, 1, model.n)), _REACH * x.abs().clamp_min(1)
    room = torch.where(shares > 0, model.upper - x, x - model.lower).minimum(reach)
    # A variable on a bound moves the other way.
    room = room.where(room > 0, -(model.upper - model.lower).minimum(reach))
    return model.project(x + min(_FIRST_DISPLACEMENT * _DISPLACEMENT_GROWTH ** min(restart, 16), 1.0) * shares * room)
