"""The one loop: it steps a method, checks its iterates, and drops each row when its status is final."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, concatenate, indices, maybe_any, on_rows
from torchcon.core.clock import OutOfTime, tidy_up
from torchcon.driver.advance import Advance, Horizon
from torchcon.driver.context import MethodName, SolveContext, Watch
from torchcon.driver.log import ContinuedLog, verdict_at
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import usable_start
from torchcon.driver.state import RUNNING, State
from torchcon.driver.termination import Termination, conclude, has_diverged
from torchcon.globalisation.progress import WINDOW, Stall
from torchcon.model.base import Model, Values
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import Verdict, check_kkt, in_users_units, without_derivatives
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

    def is_compiled(self, model: Model) -> bool: ...

    def advance(self, model: Model, state: Any, horizon: Horizon) -> Advance: ...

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
    kinks: Watch | None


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
    patience: int | None = None
    """How many iterations a row may take without halving its KKT error."""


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

    is_compiled = method.is_compiled(running.model)
    for count in itertools.count():
        may_end_window = count > 0 and (is_compiled or count % WINDOW == 0)
        running, status, ended = _with_statuses(task, running, may_end_window, context)
        if ended == len(status):
            yield Finished(running.places, _concluded(method, index, running, status, tol))
            return
        if ended:
            rows = indices(status != RUNNING)
            yield Finished(running.places[rows], _concluded(method, index, running.take(rows), status[rows], tol))
            running = running.take(indices(status == RUNNING))
        else:
            yield None

        running = (_after_compiled_steps if is_compiled else _stepped)(method, index, running, context)


def _stepped(method: Method, index: int, running: _Running, context: SolveContext) -> _Running:
    try:
        with running.model.meter.interrupting():
            state = method.step(running.model, running.state)
    except OutOfTime:
        return running
    return _with_iterate(method, index, running, state, _judged(running.model, state, context.tol), 1, context)


def _with_iterate(
    method: Method,
    index: int,
    running: _Running,
    state: State,
    verdict: Verdict,
    steps: Tensor | int,
    context: SolveContext,
) -> _Running:
    model = running.model
    outcome = running.outcome.with_candidate(model.origin, verdict, index, context.tol)
    outcome.iterations = outcome.iterations + steps
    shown = in_users_units(model, verdict)
    context.log.record(method.name, model.rows, outcome.iterations, shown, method.report(model, state))
    return running.replace(state=state, verdict=verdict, outcome=outcome)


def _after_compiled_steps(method: Method, index: int, running: _Running, context: SolveContext) -> _Running:
    """Several compiled steps in each row, or where none can be taken, one ordinary step."""
    model, outcome, tol = running.model, running.outcome, context.tol
    horizon = running.termination.horizon(outcome, context.log.is_watched, tol)
    if running.kinks is not None:
        horizon.steps = horizon.steps.minimum(running.kinks.next_look - outcome.iterations)
    with model.meter.interrupting():  # This keeps the first compilation off the clock.
        advance = method.advance(model, running.state, horizon)
    tables = [table._replace(rows=model.rows[table.rows]) for table in advance.history]
    if tables and (stop := ContinuedLog(context.log, model.origin, outcome.iterations).replay(method.name, tables)):
        places, verdict = verdict_at(stop, model.origin, tol)
        own = outcome.take(places).with_candidate(model.origin.take(places), verdict, index, tol)
        outcome = outcome.put(places, own.replace(iterations=own.iterations + stop.iterations))
        running = running.replace(outcome=outcome, verdict=running.verdict.put(places, verdict))
        advance.steps[places], advance.has_best[places] = 0, False
    state, steps = advance.state, advance.steps
    with suppress(OutOfTime), model.meter.interrupting():
        state, steps = on_rows(advance.needs_step, method.step, state, model, running.state), steps + advance.needs_step

    def with_best(origin: Model, outcome: Outcome, x: Tensor, multipliers: Tensor) -> Outcome:
        return outcome.with_candidate(origin, check_kkt(origin, origin.linearize(x), multipliers, tol), index, tol)

    verdict, watch = _judged(model, state, tol), running.termination.multipliers
    best = advance.best_x, advance.best_multipliers
    outcome = on_rows(advance.has_best & ~verdict.converged, with_best, outcome, model.origin, outcome, *best)
    watch = watch.replace(least_weight=watch.least_weight.minimum(advance.least_weight))
    running = running.replace(
        outcome=outcome.replace(was_feasible=outcome.was_feasible | advance.was_feasible),
        termination=running.termination.replace(multipliers=watch),
    )
    return on_rows(steps > 0, _with_iterate, running, method, index, running, state, verdict, steps, context)


def unstarted(model: Model, x: Tensor, method: int, tol: float) -> Outcome:
    """The outcome of rows for which the time ran out before the first derivatives. Unknown residuals are NaN."""
    unknown = torch.full_like(x, torch.nan)
    values = Values(x, unknown[:, 0], x.new_full((len(x), model.m), torch.nan))
    with suppress(OutOfTime), model.meter.interrupting():
        values = tidy_up(lambda: model.evaluate(x))
    return Outcome.starting_at(without_derivatives(model, values), method, tol).ended(Status.TIME_LIMIT)


def _started(task: Task, index: int, model: Model, x: Tensor, places: Tensor, context: SolveContext) -> _Running:
    method, earlier, origin, tol = task.method, task.earlier, model, context.tol
    model, x = method.reformulate(model, usable_start(model, method.first_point(model, x)))
    state = method.init(model, x)
    verdict = _judged(model, state, tol)
    context.log.begin(model.rows, in_users_units(model, verdict))
    if earlier is None:
        outcome = Outcome.starting_at(verdict, index, tol)
    else:
        outcome = earlier.with_candidate(origin, verdict, index, tol).replace(last_x=earlier.last_x)
    termination = Termination.starting_at(
        verdict, outcome.iterations, task.budget, context.max_iterations, task.patience
    )
    kink_test = context.kink_test
    kinks = None if kink_test is None else kink_test.watch(verdict, outcome.iterations, method.is_compiled(model))
    return _Running(model, state, verdict, outcome, termination, places, kinks)


def _judged(model: Model, state: State, tol: float) -> Verdict:
    return check_kkt(model.origin, *model.restore(state.point, state.multipliers), tol)


def _with_statuses(
    task: Task, running: _Running, may_end_window: bool, context: SolveContext
) -> tuple[_Running, Tensor, int]:
    """Each row's status, and the number of rows in which it is final."""
    origin, verdict, iterations, tol = running.model.origin, running.verdict, running.outcome.iterations, context.tol
    termination, state = running.termination, running.state
    if task.patience is not None:
        termination = termination.with_error(verdict, iterations)
    if may_end_window:
        termination, state = termination.watched(state, verdict, iterations)
    if origin.m:
        watch = termination.multipliers.observed(origin, verdict, tol, task.is_impatient)
        termination = termination.replace(multipliers=watch)
    if context.may_resize and maybe_any(is_refused := verdict.is_coarse & ~verdict.converged):
        termination, needs_units = termination.with_refusal(is_refused, verdict)
        state = state.give_up(needs_units, Stall.UNITS)
    termination, is_resting = termination.with_move(origin, verdict, iterations, tol)
    status = termination.status(origin, state, verdict, iterations, context.log.interrupted)
    ended, due = torch.stack([status != RUNNING, termination.is_due_for_tests(verdict) | is_resting]).sum(1).tolist()
    if due:
        with suppress(OutOfTime), origin.meter.interrupting():
            verdict = on_rows(is_resting, checked_at_rest, verdict, origin, verdict, tol)
            termination, state = termination.tested_for_degeneracy(origin, state, verdict, tol)
            state = state.give_up(has_diverged(verdict.x), Stall.DIVERGENCE)
            status = termination.status(origin, state, verdict, iterations, context.log.interrupted)
            termination, verdict, status = termination.tested_for_unboundedness(origin, verdict, status, tol)
        ended = int((status != RUNNING).sum())
    if running.kinks is not None:
        with suppress(OutOfTime), origin.meter.interrupting():
            kinks, is_held = running.kinks.looked(origin, verdict, iterations, status)
            state = state.replace(stall=state.stall.masked_fill(is_held, Stall.KINK))
            running, status = running.replace(kinks=kinks), status.masked_fill(is_held, Status.STALLED)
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
    return conclude(running.model.origin, outcome, running.verdict, running.termination, index, tol)
