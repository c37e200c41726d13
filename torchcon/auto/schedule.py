"""Passes the rows of a batch through the stages, so that none waits long for slower ones.

The stages take turns, an iteration at a time. A row's result does not depend on which others share its run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchcon.auto.stages import Stage, is_open
from torchcon.batch.rows import concatenate, indices
from torchcon.driver.chunk_size import rows_at_once
from torchcon.driver.context import SolveContext
from torchcon.driver.loop import Finished, in_order
from torchcon.driver.outcome import Outcome
from torchcon.model.base import Model

_LONGEST_WAIT = 20
"""A stage lets rows gather for so many turns, since a small run costs almost as much as a large one."""


@dataclass
class _Queue:
    stage: Stage
    waiting: list[Finished] = field(default_factory=list)
    waited: int = 0
    run: Iterator[Finished | None] | None = None
    places: Tensor | None = None
    """Those of the running rows in the batch, or None if they are all of it."""

    @property
    def is_busy(self) -> bool:
        return self.run is not None or bool(self.waiting)


class Schedule:
    def __init__(self, plan: Iterator[Stage], model: Model, x: Tensor, context: SolveContext) -> None:
        self._plan, self._model, self._x, self._context = plan, model, x, context
        first = next(plan)
        self._queues = [_Queue(first, run=first.iterate(model, x, None, context))]
        self._done: list[Finished] = []

    def completed(self) -> Outcome:
        """Each row's outcome after the last stage that takes it."""
        while any(queue.is_busy for queue in self._queues):
            for index, queue in enumerate(self._queues):
                if queue.run is None and queue.waiting:
                    queue.waited += 1
                    if queue.waited > _LONGEST_WAIT or not any(each.is_busy for each in self._queues[:index]):
                        self._begin(queue)
                if queue.run is not None:
                    self._advance(index, queue, queue.run)
        return in_order(self._done)

    def _begin(self, queue: _Queue) -> None:
        """Start a run on the waiting rows, or on as many as fit in memory."""
        places, outcomes = zip(*queue.waiting, strict=True)
        rows, stage = Finished(torch.cat(places), concatenate(outcomes)), queue.stage
        queue.waiting, queue.waited = [], 0
        if self._context.log.interrupted or self._model.meter.expired():
            self._done.append(rows)
            return
        stored = self._model.stored_as(stage.structure or self._model.structure)
        size = rows_at_once(stage.solver.name, stored, self._x, stage.solver.matrix_order(stored))
        first, rest = _split(rows, torch.arange(len(rows.places), device=rows.places.device) < size)
        rows = first or rows
        queue.waiting, queue.places = [] if rest is None else [rest], rows.places
        queue.run = stage.iterate(self._model.take(rows.places), self._x[rows.places], rows.outcome, self._context)

    def _advance(self, index: int, queue: _Queue, run: Iterator[Finished | None]) -> None:
        try:
            finished = next(run)
        except StopIteration:
            queue.run = None
            return
        if finished is not None:
            places = finished.places if queue.places is None else queue.places[finished.places]
            self._pass_on(index + 1, Finished(places, finished.outcome))

    def _pass_on(self, index: int, finished: Finished) -> None:
        """Queue each open row for the first stage from ``index`` on that takes it."""
        rows, settled = _split(finished, is_open(self._model, finished.outcome, self._context))
        self._done += [] if settled is None else [settled]
        if rows is not None:
            self._queues += [_Queue(stage) for stage in self._plan]
        for queue in self._queues[index:]:
            if rows is None:
                return
            taken, rows = _split(
                rows, queue.stage.takes(self._model.take(rows.places), self._x[rows.places], rows.outcome)
            )
            queue.waiting += [] if taken is None else [taken]
        self._done += [] if rows is None else [rows]


def _split(rows: Finished, mask: Tensor) -> tuple[Finished | None, Finished | None]:
    """The masked rows and the others, or None for none."""
    count = int(mask.sum())
    if count in (0, len(mask)):
        return (rows, None) if count else (None, rows)
    chosen, others = (Finished(rows.places[own], rows.outcome.take(own)) for own in (indices(mask), indices(~mask)))
    return chosen, others
