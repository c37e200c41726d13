"""The one loop: it steps a method, judges its iterates, and drops each row when its status is final."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict, judge
from torchcon.analysis.unbounded import follow_ray
from torchcon.methods.ledger import Account, Ledger
from torchcon.methods.state import RUNNING, State
from torchcon.model.base import Model
from torchcon.result import Status
from torchcon.rows import Rows, choose, indices, on_rows
from torchcon.steps.feasibility import minimise_violation
from torchcon.tensors import epsilon, huge, largest, per_row

if TYPE_CHECKING:
    from torchcon.methods.solver import Solver

_WINDOW = 50
"""A row that is no better off after this many iterations has stalled."""
_GROWTH = 30.0
"""Each time that x has grown by this factor while the objective fell, unboundedness is tested."""


@dataclass
class _Mark(Rows):
    """The little that is kept of an earlier iterate."""

    x: Tensor
    objective: Tensor
    feasibility: Tensor
    error: Tensor

    @staticmethod
    def of(verdict: Verdict) -> "_Mark":
        return _Mark(verdict.x, verdict.objective, verdict.feasibility, verdict.error)


@dataclass
class _Running(Rows):
    """The rows on which the method still works."""

    model: Model
    state: State
    account: Account
    author: Tensor
    last_iteration: Tensor
    """The count at which each row must stop."""
    anchor: _Mark
    """The point from which the growth of x is measured."""
    milestone: _Mark
    """The point at the start of the current window."""

    def ending(self, solver: "Solver[Any]", verdict: Verdict, status: Tensor) -> "_Ending":
        inner = self.account.inner_iterations + self.state.inner_iterations
        account = self.account.replace(
            status=status, inner_iterations=inner, clear=solver.is_clear_minimum(self.model, self.state)
        )
        return _Ending(self.model.origin, account, verdict, self.author)


@dataclass
class _Ending(Rows):
    model: Model
    account: Account
    verdict: Verdict
    author: Tensor


def run(solver: "Solver[Any]", model: Model, x: Tensor, ledger: Ledger, budget: int | None = None) -> None:
    """Run ``solver`` from x until every row of ``model`` has a final status in ``ledger``.

    ``budget`` limits this run's iterations, within the ledger's limit for the whole solve.
    """
    model, x = solver.reformulate(model, x)
    state = solver.init(model, x)
    verdict = judge(model.origin, *model.restore(state.point, state.multipliers), ledger.tol)
    account = ledger.open(solver.name, solver.advice, model.rows, verdict)
    author = per_row(model.rows, ledger.authors.index((solver.name, solver.advice)))
    last = (account.iterations + (ledger.max_iterations if budget is None else budget)).clamp_max(ledger.max_iterations)
    running = _Running(model, state, account, author, last, _Mark.of(verdict), _Mark.of(verdict))
    for count_so_far in itertools.count():
        if count_so_far and count_so_far % _WINDOW == 0:
            running = _watch_progress(running, verdict)
        running, verdict, status = _decide(running, verdict, ledger)
        final = status != RUNNING
        count = int(final.sum())
        if count == len(final):
            return _finish(running.ending(solver, verdict, status), ledger)
        if count:
            _finish(running.ending(solver, verdict, status).take(indices(final)), ledger)
            running = running.take(indices(~final))

        model = running.model
        state = solver.step(model, running.state)
        verdict = judge(model.origin, *model.restore(state.point, state.multipliers), ledger.tol)
        account = ledger.consider(running.account, verdict, running.author)
        account.iterations = account.iterations + 1
        ledger.record(solver.name, model.rows, account.iterations, verdict, solver.report(model, state))
        running = running.replace(state=state, account=account)


def _watch_progress(running: _Running, verdict: Verdict) -> _Running:
    old = running.milestone
    level = (verdict.objective - old.objective).abs() <= epsilon(old.x) ** 0.6 * old.objective.abs()
    stalled = level & (verdict.error > 0.9 * old.error) & (verdict.feasibility >= 0.9 * old.feasibility)
    return running.replace(state=running.state.fail(stalled, Status.STALLED), milestone=_Mark.of(verdict))


def _decide(running: _Running, verdict: Verdict, ledger: Ledger) -> tuple[_Running, Verdict, Tensor]:
    """Each row's status after an iteration. Later rules take precedence."""
    model, state = running.model, running.state
    spent = running.account.iterations >= running.last_iteration
    status = torch.where(spent, int(Status.MAX_ITERATIONS), RUNNING)
    if ledger.interrupted or model.meter.expired():
        status = torch.full_like(status, Status.INTERRUPTED if ledger.interrupted else Status.TIME_LIMIT)
    if not model.meter.expired():
        status = torch.where(state.failure != RUNNING, state.failure, status)
    status = status.masked_fill(verdict.error.isinf(), int(Status.NON_FINITE))
    status = status.masked_fill(verdict.converged, int(Status.CONVERGED))

    size = largest(verdict.x)
    grown = size > _GROWTH * largest(running.anchor.x).clamp_min(1)
    if grown.any():
        suspect = grown & (verdict.objective < running.anchor.objective) & (status != Status.UNBOUNDED)
        far = on_rows(suspect, _escape, verdict, model.origin, running.anchor, verdict, ledger.tol)
        unbounded = (far.x != verdict.x).any(1) & suspect
        status = status.masked_fill((size > huge(size)) & (status == RUNNING), int(Status.STALLED))
        status = status.masked_fill(unbounded, int(Status.UNBOUNDED))
        running, verdict = running.replace(anchor=choose(grown, _Mark.of(verdict), running.anchor)), far
    return running, verdict, status


def _escape(model: Model, anchor: _Mark, verdict: Verdict, tol: float) -> Verdict:
    """The far end of an unbounded ray through the two points if there is one, else ``verdict``."""
    escape = follow_ray(model, anchor.x, verdict.x - anchor.x, tol)
    return choose(escape.unbounded, judge(model, escape.point, verdict.multipliers, tol), verdict)


def _finish(ending: _Ending, ledger: Ledger) -> None:
    account = ending.account
    status = account.status.masked_fill(
        (account.status == Status.INFEASIBLE) & account.was_feasible, int(Status.STALLED)
    )
    # These statuses are statements about the last point. After the others, the best one is returned.
    about_last = (status <= Status.UNBOUNDED) | (status == Status.INTERRUPTED)
    author = torch.where(about_last, ending.author, account.author)
    account = account.replace(best=choose(about_last, ending.verdict, account.best), author=author, status=status)
    stuck = (status == Status.STALLED) & ~account.was_feasible & account.best.error.isfinite()
    ledger.close(ending.model.rows, on_rows(stuck, _test_infeasibility, account, ending.model, account, ledger.tol))


def _test_infeasibility(model: Model, account: Account, tol: float) -> Account:
    found = minimise_violation(model, account.best.x, tol)
    verdict = judge(model, found.point, account.best.multipliers, tol)
    return account.replace(
        best=choose(found.infeasible, verdict, account.best),
        status=account.status.masked_fill(found.infeasible, int(Status.INFEASIBLE)),
    )
