"""The one loop: it steps a method, judges its iterates, and drops each row when its status is final."""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict, judge
from torchcon.batch.rows import Rows, concatenate, indices
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import RUNNING, State
from torchcon.driver.termination import Termination, conclude
from torchcon.model.base import Model
from torchcon.result import Status


class Method(Protocol):
    """What the loop needs of a ``Solver``."""

    advice: ClassVar[dict[Status, str]]

    @property
    def name(self) -> str: ...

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


def run(
    method: Method, model: Model, x: Tensor, context: SolveContext, earlier: Outcome | None, budget: int | None
) -> Outcome:
    """Run a method from x until every row of ``model`` has a final status.

    ``earlier`` is what other methods have achieved in these rows: its counts go on, and its best point competes.
    ``budget`` limits this run's iterations, within the limit for the whole solve.
    """
    name, tol = method.name, context.tol
    index = context.index_of(MethodName(name, method.advice))
    model, x = method.reformulate(model, x)
    state = method.init(model, x)
    verdict = _judged(model, state, tol)
    context.log.begin(model.rows, verdict)
    outcome = (
        Outcome.starting_at(verdict, index, tol) if earlier is None else earlier.with_candidate(verdict, index, tol)
    )
    termination = Termination.starting_at(verdict, outcome.iterations, budget, context.max_iterations)
    running = _Running(model, state, verdict, outcome, termination, torch.arange(len(x), device=x.device))
    finished: list[tuple[Tensor, Outcome]] = []

    for count in itertools.count():
        running, status = _decided(running, count, context)
        is_final = status != RUNNING
        ended = int(is_final.sum())
        if ended == len(status):
            finished.append((running.places, _concluded(method, index, running, status, tol)))
            break
        if ended:
            rows = indices(is_final)
            finished.append((running.places[rows], _concluded(method, index, running.take(rows), status[rows], tol)))
            running = running.take(indices(~is_final))

        model = running.model
        state = method.step(model, running.state)
        verdict = _judged(model, state, tol)
        outcome = running.outcome.with_candidate(verdict, index, tol)
        outcome.iterations = outcome.iterations + 1
        context.log.record(name, model.rows, outcome.iterations, verdict, method.report(model, state))
        running = running.replace(state=state, verdict=verdict, outcome=outcome)

    places, outcomes = zip(*finished, strict=True)
    return outcomes[0] if len(outcomes) == 1 else concatenate(outcomes).take(torch.cat(places).argsort())


def _judged(model: Model, state: State, tol: float) -> Verdict:
    return judge(model.origin, *model.restore(state.point, state.multipliers), tol)


def _decided(running: _Running, count: int, context: SolveContext) -> tuple[_Running, Tensor]:
    """Each row's status after ``count`` iterations of this run."""
    origin, verdict = running.model.origin, running.verdict
    termination, state = running.termination.watched(running.state, verdict, count)
    status = termination.status(origin, state, verdict, running.outcome.iterations, context.log.interrupted)
    termination, verdict, status = termination.tested_for_unboundedness(origin, verdict, status, context.tol)
    return running.replace(termination=termination, state=state, verdict=verdict), status


def _concluded(method: Method, index: int, running: _Running, status: Tensor, tol: float) -> Outcome:
    state, outcome = running.state, running.outcome
    outcome = outcome.replace(
        status=status,
        stall=state.stall,
        strict_minimum=method.is_strict_minimum(running.model, state),
        inner_iterations=outcome.inner_iterations + state.inner_iterations,
    )
    return conclude(running.model.origin, outcome, running.verdict, index, tol)
