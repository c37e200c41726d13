"""The one loop: it steps a method, checks its iterates, and drops each row when its status is final."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, concatenate, detached, indices, maybe_any, on_rows
from torchcon.core.clock import Clock, OutOfTime, tidy_up
from torchcon.driver.advance import DEAD_END, INTERRUPTED, NEEDS_STEP, Advance, Horizon
from torchcon.driver.context import MethodName, SolveContext, Watch, may_go_on
from torchcon.driver.first_advance import outcome_of
from torchcon.driver.log import ContinuedLog, IterationLog
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import measured, usable_start
from torchcon.driver.state import RUNNING, State
from torchcon.driver.termination import Termination, conclude, has_diverged
from torchcon.globalisation.progress import WINDOW, Stall
from torchcon.model.base import Model
from torchcon.model.points import Values
from torchcon.model.user import UserModel
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import Verdict, check_kkt, in_users_units, without_derivatives
from torchcon.result import Status

FIRST_STEPS, _STEPS_BESIDE_KINKS = 200, 20
"""The loop sees a row after so many steps from its start at the latest; and sooner if a kink may be holding it up."""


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

    def advance(self, model: Model, start: Any, horizon: Horizon) -> Advance | None: ...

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
    hands_on: tuple[int, ...] = ()
    """The endings of a first advance at which a row stalls at once, since a later stage does better. Such a run is also
    not resumed once its budget is spent."""
    polishes: bool = False
    needs_gain: bool = True
    """Whether the residuals must fall in every window of iterations. A method may measure its progress otherwise."""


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
    advance, earlier, reached = _first_advance(task, model, x, context), task.earlier, task.earlier
    if advance is not None:
        reached = _with_rows_handed_on(task, model, advance, outcome_of(advance, model, index, context), context)
        if len(places := indices(reached.status == RUNNING)) < len(x):
            rows = indices(reached.status != RUNNING)
            yield Finished(rows, reached.take(rows) if len(places) else reached)
            if len(places) == 0:
                return
            model, x, advance, reached = model.take(places), x[places], advance.take(places), reached.take(places)
        earlier = reached.replace(iterations=0 * advance.steps, inner_iterations=0 * advance.steps)
    try:
        with model.meter.interrupting():
            running = _started(task, earlier, index, model, x, places, context)
    except OutOfTime:
        yield Finished(places, (reached or unstarted(model, x, index, tol)).ended(Status.TIME_LIMIT))
        return
    if advance is not None:
        running = _after(advance, index, running, tol)

    is_compiled = method.is_compiled(running.model)
    for count in itertools.count():
        may_end_window = is_compiled or (count > 0 and count % WINDOW == 0)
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

        running = _advanced(task, index, running, context) if is_compiled else _stepped(method, index, running, context)


def _stepped(method: Method, index: int, running: _Running, context: SolveContext) -> _Running:
    try:
        with running.model.meter.interrupting():
            state = _without_graph(_like(running.state, method.step(running.model, running.state)))
    except OutOfTime:
        return running
    model, verdict = running.model, _judged(running.model, state, context.tol)
    outcome = running.outcome.with_candidate(model.origin, verdict, index, context.tol)
    outcome.iterations = outcome.iterations + 1
    shown = in_users_units(model, verdict)
    context.log.record(method.name, model.rows, outcome.iterations, shown, method.report(model, state))
    return running.replace(state=state, verdict=verdict, outcome=outcome)


def _like(old: State, new: State) -> State:
    if not isinstance(new, State):
        raise TypeError(f"step must return a State, not {type(new).__name__}.")
    if new.multipliers.shape != old.multipliers.shape:
        found, wanted = (list(each.multipliers.shape) for each in (new, old))
        raise ValueError(f"step must return multipliers of shape {wanted}, not {found}.")
    return new


def _without_graph(state: State) -> State:
    """A step that enables gradients leaves a graph without the model's part, which would give wrong ones."""
    return detached(state) if state.point.x.requires_grad or state.multipliers.requires_grad else state


def _first_advance(task: Task, model: Model, x: Tensor, context: SolveContext) -> Advance | None:
    """A method that can begin by itself does so, unless its units are prescribed, or it takes over from another."""
    is_free = task.earlier is None and model.greatest_unit is None
    if not (is_free and task.method.is_compiled(model)) or model.meter.expired() or context.log.interrupted:
        return None
    steps = min(task.budget or FIRST_STEPS, FIRST_STEPS if context.allows_restarts else _STEPS_BESIDE_KINKS)
    most = torch.full_like(model.rows, min(steps, context.max_iterations))
    horizon = Horizon(most, context.tol, context.log.is_watched, task.polishes)
    return _shown_advance(task.method, model, x, horizon, context.log)


def _with_rows_handed_on(
    task: Task, model: Model, advance: Advance, outcome: Outcome, context: SolveContext
) -> Outcome:
    if not (task.hands_on and context.allows_restarts and (is_open := outcome.status == RUNNING).any()):
        return outcome
    ending = advance.ending.masked_fill(advance.steps >= (task.budget or context.max_iterations), DEAD_END)
    is_handed_on = is_open & torch.isin(ending, ending.new_tensor(task.hands_on)) & may_go_on(model, outcome, context)
    return choose(is_handed_on, outcome.ended(Status.STALLED, Stall.HANDED_ON), outcome)


def _advanced(task: Task, index: int, running: _Running, context: SolveContext) -> _Running:
    """Several compiled steps in each row, or where none can be taken, one ordinary step."""
    method, model, outcome, tol = task.method, running.model, running.outcome, context.tol
    horizon = running.termination.horizon(outcome, context.log.is_watched, tol)
    if running.kinks is not None:
        horizon.steps = horizon.steps.minimum(running.kinks.next_look - outcome.iterations)
    log = ContinuedLog(context.log, model.origin, outcome.iterations)
    if (advance := _shown_advance(method, model, running.state, horizon, log)) is None:
        return running
    needs_step = (advance.steps == 0) & ((advance.ending == NEEDS_STEP) | (advance.ending == DEAD_END))
    running = _after(advance, index, running, tol)
    if DEAD_END in task.hands_on and context.allows_restarts:
        is_handed_on = needs_step & (advance.ending == DEAD_END)
        running = running.replace(state=running.state.give_up(is_handed_on, Stall.HANDED_ON))
        needs_step &= ~is_handed_on
    return on_rows(needs_step, _stepped, running, method, index, running, context)


def _shown_advance(method: Method, model: Model, start: Any, horizon: Horizon, log: IterationLog) -> Advance | None:
    """The history goes into the log. A callback that stops there takes the rows back to the iterate that it saw."""
    advance = None
    with suppress(OutOfTime), model.meter.interrupting():
        advance = method.advance(model, start, horizon)
    if advance is None or (stop := log.replay(method.name, advance.history)) is None:
        return advance
    origin, order = model.origin, model.rows.argsort()
    assert isinstance(origin, UserModel)
    places = order[torch.searchsorted(model.rows[order], stop.rows)]
    own, x = advance.take(places), origin.take(places).own_x(stop.x)
    cut = own.replace(steps=stop.iterations, x=x, best_x=x, best_multipliers=stop.multipliers)
    cut.ending = torch.full_like(own.ending, INTERRUPTED)
    return advance.put(places, choose(stop.iterations < own.steps, cut, own))


def _after(advance: Advance, index: int, running: _Running, tol: float) -> _Running:
    model, origin, outcome = running.model, running.model.origin, running.outcome
    is_cut, watch = advance.ending == INTERRUPTED, running.termination.multipliers

    def at_best(origin: Model, advance: Advance) -> Verdict:
        return check_kkt(origin, origin.linearize(advance.best_x), advance.best_multipliers, tol)

    with Clock().interrupting():  # Steps that have been taken are never thrown away.
        state = on_rows((advance.steps > 0) & ~is_cut, advance.resume, running.state, model, running.state, advance)
        last = _judged(model, state, tol)
        is_new = (advance.best_x != advance.x).any(1) & (advance.best_x != outcome.best.x).any(1) & ~last.converged
        best = on_rows(is_new | is_cut, at_best, last, origin, advance)
    last = choose(is_cut, best, last)
    outcome = choose(is_new, outcome.with_candidate(origin, best, index, tol), outcome) if is_new.any() else outcome
    outcome = choose(advance.steps > 0, outcome.with_candidate(origin, last, index, tol), outcome)
    outcome = outcome.replace(
        iterations=outcome.iterations + advance.steps, was_feasible=outcome.was_feasible | advance.was_feasible
    )
    watch = watch.replace(least_weight=watch.least_weight.minimum(advance.least_weight))
    return running.replace(
        state=state, verdict=last, outcome=outcome, termination=running.termination.replace(multipliers=watch)
    )


def unstarted(model: Model, x: Tensor, method: int, tol: float) -> Outcome:
    """The outcome of rows for which the time ran out before the first derivatives. Unknown residuals are NaN."""
    unknown = torch.full_like(x, torch.nan)
    values = Values(x, unknown[:, 0], x.new_full((len(x), model.m), torch.nan))
    with suppress(OutOfTime), model.meter.interrupting():
        values = tidy_up(lambda: model.evaluate(x))
    return Outcome.starting_at(without_derivatives(model, values), method, tol).ended(Status.TIME_LIMIT)


def _started(
    task: Task, earlier: Outcome | None, index: int, model: Model, x: Tensor, places: Tensor, context: SolveContext
) -> _Running:
    method, tol, x = task.method, context.tol, usable_start(model, task.method.first_point(model, x))
    model, x = method.reformulate(origin := measured(model, x), x)
    state = _without_graph(method.init(model, x))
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
    if isinstance(is_spent := origin.has_spent_passes(), Tensor):
        termination = termination.replace(last_iteration=iterations.where(is_spent, termination.last_iteration))
    if may_end_window and task.needs_gain:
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
