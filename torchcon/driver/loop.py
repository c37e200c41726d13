"""The one loop: it steps a method, judges its iterates, and drops each row when its status is final."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict, judge, without_derivatives
from torchcon.batch.rows import Rows, concatenate, indices
from torchcon.clock import OutOfTime
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import usable_start
from torchcon.driver.state import RUNNING, State
from torchcon.driver.termination import Termination, conclude
from torchcon.model.base import Model, Values
from torchcon.result import Status


class Method(Protocol):
    """What the loop needs of a ``Solver``."""

    advice: ClassVar[dict[Status, str]]

    @property
    def name(self) -> str: ...

    def first_point(self, model: Model, x: Tensor) -> Tensor: ...

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]: ...

    def init(self, model: Model, x: Tensor) -> Any: ...

    def step(self, model: Model, state: Any) -> Any: ...

    def report(self, model: Model, state: Any) -> dict[str, Tensor]: ...

    def is_strict_minimum(self, model: Model, state: Any) -> Tensor: ...


@dataclass
class _Running(Rows):
    """The rows on which the method still works."""

    model: Model
    state: State
    verdict: Verdict
    outcome: Outcome
    termination: Termination
    places: Tensor
    """Each row's place among those with which the run began."""


class Finished(NamedTuple):
    """Rows that have their final status."""

    places: Tensor
    """Among those with which the run began."""
    outcome: Outcome


@dataclass
class Task:
    """One run of a method."""

    method: Method
    earlier: Outcome | None = None
    """What other methods have achieved in these rows: its counts go on, and its best point competes."""
    budget: int | None = None
    """A limit on this run's iterations, within the limit for the whole solve."""
    is_impatient: bool = False
    """Whether a row that crawls towards a point without multipliers should stop, since others can take it over."""


def run(task: Task, model: Model, x: Tensor, context: SolveContext) -> Outcome:
    """Run a method from x until every row of ``model`` has a final status."""
    return in_order([finished for finished in iterate(task, model, x, context) if finished is not None])


def in_order(parts: list[Finished]) -> Outcome:
    places, outcomes = zip(*parts, strict=True)
    return outcomes[0] if len(places[0]) == len(parts) == 1 else concatenate(outcomes).take(torch.cat(places).argsort())


def iterate(task: Task, model: Model, x: Tensor, context: SolveContext) -> Iterator[Finished | None]:
    """The same run. Before each iteration it yields the rows that have just finished, if there are any."""
    method, tol, places = task.method, context.tol, torch.arange(len(x), device=x.device)
    index = context.index_of(MethodName(method.name, method.advice))
    try:
        with model.meter.interrupting():
            running = _started(task, index, model, x, places, context)
    except OutOfTime:
        outcome = unstarted(model, x, index, tol) if task.earlier is None else task.earlier
        yield Finished(places, outcome.ended(Status.TIME_LIMIT))
        return

    for count in itertools.count():
        running, status, ended = _decided(task, running, count, context)
        if ended == len(status):
            yield Finished(running.places, _concluded(method, index, running, status, tol))
            return
        if ended:
            rows = indices(status != RUNNING)
            yield Finished(running.places[rows], _concluded(method, index, running.take(rows), status[rows], tol))
            running = running.take(indices(status == RUNNING))
        else:
            yield None

        model = running.model
        try:
            with model.meter.interrupting():
                state = method.step(model, running.state)
        except OutOfTime:
            continue
        verdict = _judged(model, state, tol)
        outcome = running.outcome.with_candidate(model.origin, verdict, index, tol)
        outcome.iterations = outcome.iterations + 1
        context.log.record(method.name, model.rows, outcome.iterations, verdict, method.report(model, state))
        running = running.replace(state=state, verdict=verdict, outcome=outcome)


def unstarted(model: Model, x: Tensor, method: int, tol: float) -> Outcome:
    """The outcome of rows for which the time ran out before the first derivatives. Unknown residuals are NaN."""
    unknown = torch.full_like(x, torch.nan)
    values = Values(x, unknown[:, 0], x.new_full((len(x), model.m), torch.nan))
    with suppress(OutOfTime), model.meter.interrupting():
        values = model.evaluate(x)
    return Outcome.starting_at(without_derivatives(model, values), method, tol).ended(Status.TIME_LIMIT)


def _started(task: Task, index: int, model: Model, x: Tensor, places: Tensor, context: SolveContext) -> _Running:
    method, earlier, origin, tol = task.method, task.earlier, model, context.tol
    model, x = method.reformulate(model, usable_start(model, method.first_point(model, x)))
    state = method.init(model, x)
    verdict = _judged(model, state, tol)
    context.log.begin(model.rows, verdict)
    if earlier is None:
        outcome = Outcome.starting_at(verdict, index, tol)
    else:
        outcome = earlier.with_candidate(origin, verdict, index, tol).replace(last_x=earlier.last_x)
    termination = Termination.starting_at(verdict, outcome.iterations, task.budget, context.max_iterations)
    return _Running(model, state, verdict, outcome, termination, places)


def _judged(model: Model, state: State, tol: float) -> Verdict:
    return judge(model.origin, *model.restore(state.point, state.multipliers), tol)


def _decided(task: Task, running: _Running, count: int, context: SolveContext) -> tuple[_Running, Tensor, int]:
    """Each row's status after ``count`` iterations of this run, and the number of rows in which it is final."""
    origin, verdict, iterations, tol = running.model.origin, running.verdict, running.outcome.iterations, context.tol
    termination, state = running.termination.watched(running.state, verdict, count)
    if origin.m:
        watch = termination.multipliers.observed(origin, verdict, tol, task.is_impatient)
        termination = termination.replace(multipliers=watch)
    status = termination.status(origin, state, verdict, iterations, context.log.interrupted)
    ended, due = torch.stack([status != RUNNING, termination.is_due_for_tests(verdict)]).sum(1).tolist()
    if due:
        with suppress(OutOfTime), origin.meter.interrupting():
            termination, state = termination.tested_for_degeneracy(origin, state, verdict, tol)
            status = termination.status(origin, state, verdict, iterations, context.log.interrupted)
            termination, verdict, status = termination.tested_for_unboundedness(origin, verdict, status, tol)
        ended = int((status != RUNNING).sum())
    return running.replace(termination=termination, state=state, verdict=verdict), status, ended


def _concluded(method: Method, index: int, running: _Running, status: Tensor, tol: float) -> Outcome:
    state, outcome = running.state, running.outcome
    outcome = outcome.replace(
        status=status,
        stall=state.stall,
        strict_minimum=method.is_strict_minimum(running.model, state),
        inner_iterations=outcome.inner_iterations + state.inner_iterations,
    )
    return conclude(running.model.origin, outcome, running.verdict, running.termination.multipliers, index, tol)
