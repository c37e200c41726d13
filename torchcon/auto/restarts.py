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
_ROWS_IN_A_WAVE = 64
"""With more rows than this, the overhead of an advance no longer matters."""
_FIRST_DISPLACEMENT, _DISPLACEMENT_GROWTH = 0.1, 2
"""Relative to a variable's range, or to its size if that is less or it has none. It grows until it is 1."""
_REACH = 3
"""A range counts for no more than this many times the variable's size."""


@dataclass
class Restarts(Stage):
    """It searches with compiled steps alone. Only the run from the start that it finds counts as iterations."""

    count: int = 0
    is_for_dead_ends: bool = True

    def takes(self, model: Model, x: Tensor, outcome: Outcome) -> Tensor:
        """Whether linear constraints can be met does not depend on the start."""
        return super().takes(model, x, outcome) & (outcome.was_feasible | (not model.is_quadratic_program))

    def iterate(
        self, model: Model, x: Tensor, earlier: Outcome | None, context: SolveContext
    ) -> Iterator[loop.Finished | None]:
        assert earlier is not None and self.budget is not None
        starts, numbers, spent = x.clone(), torch.zeros_like(model.rows), earlier.iterations.clone()
        allowed, tried = min(context.max_iterations, _STEPS_OF_ALL_RESTARTS) - self.budget, 0
        with suppress(OutOfTime), model.meter.interrupting():
            while tried < self.count * context.allows_restarts and not model.meter.expired():
                if len(rows := indices((numbers == 0) & (spent <= allowed))) == 0:
                    break
                # One advance takes several starts of each row, as many as have failed so far.
                wave = range(tried, min(tried + max(min(tried, _ROWS_IN_A_WAVE // len(rows)), 1), self.count))
                copies = model.take(each := rows.repeat_interleave(len(wave)))
                own = _displaced(copies, x[each], wave)
                found = self.solver.advance(copies, own, Horizon(0 * each + self.budget, context.tol, False))
                assert found is not None
                steps = found.steps.view(len(rows), -1) + 1
                before = spent[rows].unsqueeze(1) + steps.cumsum(1) - steps
                is_found, first = ((found.ending >= SOLUTION).view_as(steps) & (before <= allowed)).max(1)
                starts[rows], numbers[rows] = (
                    own.view(*steps.shape, -1)[range(len(rows)), first],
                    (tried + first + 1) * is_found,
                )
                spent[rows], tried = spent[rows] + steps.sum(1), wave.stop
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


def _displaced(model: Model, x: Tensor, restarts: range) -> Tensor:
    """The rows take the ``restarts`` in turn. Each moves all rows by the same shares of their room."""
    draws = np.array([np.random.default_rng(restart).uniform(-1, 1, model.n) for restart in restarts])
    lengths = np.minimum(_FIRST_DISPLACEMENT * _DISPLACEMENT_GROWTH ** np.minimum(restarts, 16), 1.0)
    shares, reach = (
        x.new_tensor(lengths[:, None] * draws).repeat(len(x) // len(restarts), 1),
        _REACH * x.abs().clamp_min(1),
    )
    room = torch.where(shares > 0, model.upper - x, x - model.lower).minimum(reach)
    # A variable on a bound moves the other way.
    room = room.where(room > 0, -(model.upper - model.lower).minimum(reach))
    return model.project(x + shares * room)
