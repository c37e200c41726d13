"""The default method: it picks a solver, hands over what that leaves unsolved, and reviews each solution."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.second_order import propose
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.ledger import Account, Ledger
from torchcon.methods.solver import Solver
from torchcon.methods.sqp import SQP
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.options import require_flag
from torchcon.result import Status
from torchcon.rows import choose, indices
from torchcon.tensors import epsilon

_SMALL = 400
"""Up to this many variables and constraints, quadratic programs are cheap."""
_DENSE = 4000
"""Up to this many, a dense KKT matrix is."""
_REVIEWS = 50


@dataclass
class _Stage:
    solver: Solver[Any]
    budget: int | None
    from_best: bool = False


class Auto(Solver[State]):
    """Runs ``interior_point`` where a KKT matrix is affordable, and otherwise ``safeguarded_alm``.

    Rows that fail, or use up their share of the iterations, go on to other methods: first from the best
    point so far, then from the start. All stages share ``max_iterations`` and ``time_limit``.

    Options:
        review: whether to check each solution to second order, leaving saddles and maxima and taking
            Newton steps on the active set for as long as they lower the objective.
    """

    max_iterations: int = 3000
    review: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("review", self.review)

    def is_dense(self, model: Model) -> bool:
        return model.n + model.m <= _DENSE and (model.has_hessian or model.n <= _SMALL)

    def run(self, model: Model, x: Tensor, ledger: Ledger, budget: int | None = None) -> None:
        first, *others = self._plan(model)
        first.solver.run(model, x, ledger, first.budget)
        for stage in others:
            accounts = ledger.accounts
            settled = (accounts.status == Status.CONVERGED) | (accounts.status == Status.UNBOUNDED)
            pending = ~settled & _has_time(ledger)
            if stage.from_best:
                pending &= accounts.best.error.isfinite() & (accounts.status != Status.INFEASIBLE)
                _hand_over(stage, pending, model.replace(warm=accounts.best.multipliers), accounts.best.x, ledger)
            else:
                _hand_over(stage, pending, model, x, ledger)
        if self.review and self.is_dense(model):
            self._review(model, ledger)

    def _plan(self, model: Model) -> list[_Stage]:
        interior, sqp, alm = InteriorPoint(tol=self.tol), SQP(tol=self.tol), SafeguardedALM(tol=self.tol)
        if not self.is_dense(model):
            return [_Stage(alm, alm.max_iterations)]
        if model.n + model.m > _SMALL:
            return [_Stage(interior, 1000), _Stage(alm, alm.max_iterations)]
        # From a warm start, or on a BFGS model, SQP is the faster of the two.
        one, other = (interior, sqp) if model.has_hessian and model.warm is None else (sqp, interior)
        return [
            _Stage(one, 200),
            _Stage(other, 100, from_best=True),
            _Stage(other, 300),
            _Stage(InteriorPoint(tol=self.tol, barrier="monotone", scaling=False), 300),
            _Stage(alm, 40),
            _Stage(sqp, 300, from_best=True),
            _Stage(one, None, from_best=True),
        ]

    def _review(self, model: Model, ledger: Ledger) -> None:
        resume = SQP(tol=self.tol) if model.n + model.m <= _SMALL else InteriorPoint(tol=self.tol)
        pending = ledger.accounts.status == Status.CONVERGED
        for _ in range(_REVIEWS):
            rows = indices(pending & _has_time(ledger))
            if len(rows) == 0:
                return
            part = model if len(rows) == len(pending) else model.take(rows)
            old = ledger.accounts.best.take(rows)
            proposal = propose(part, part.linearize(old.x), old.multipliers, ledger.tol)
            part = part.replace(warm=proposal.multipliers)
            _hand_over(_Stage(resume, 20), proposal.worthwhile & ~proposal.escapes, part, proposal.x, ledger)
            _hand_over(_Stage(resume, 300), proposal.escapes, part, proposal.x, ledger)
            fall = old.objective - ledger.accounts.best.objective[rows]
            real = fall > max(ledger.tol / 10, 100 * epsilon(fall)) * old.objective.abs().clamp_min(1)
            pending = torch.zeros_like(pending).index_copy(0, rows, real) & (ledger.accounts.status == Status.CONVERGED)


def _has_time(ledger: Ledger) -> Tensor:
    stopped = ledger.interrupted or ledger.model.meter.expired()
    return (ledger.accounts.iterations < ledger.max_iterations) & (not stopped)


def _hand_over(stage: _Stage, pending: Tensor, model: Model, x: Tensor, ledger: Ledger) -> None:
    """Run a stage on the pending rows of ``model``. A row keeps its earlier outcome if that was better."""
    rows = indices(pending)
    if len(rows) == 0:
        return
    if len(rows) < len(pending):
        model = model.take(rows)
    before = ledger.accounts.take(model.rows)
    stage.solver.run(model, x[rows], ledger, stage.budget)
    after = ledger.accounts.take(model.rows)
    worked = after.iterations > before.iterations
    kept = after.replace(best=before.best, status=before.status, author=before.author)
    after = after.replace(author=after.author.where(worked, before.author))
    stands = _earlier_stands(before, after, ledger.tol)
    ledger.close(model.rows, choose(stands, kept, after))
    ledger.note_handover(model.rows[worked], before.author[worked], stage.solver.name)


def _earlier_stands(before: Account, after: Account, tol: float) -> Tensor:
    old = before.best
    # The earlier point may owe part of its low objective to its violation.
    allowance = 2 * old.feasibility * old.multipliers.abs().sum(1) + tol / 100 * old.objective.abs().clamp_min(1)
    improved = (after.status == Status.CONVERGED) & (after.best.objective <= old.objective + allowance)
    solved = (before.status == Status.CONVERGED) & ~improved & (after.status != Status.UNBOUNDED)
    less_infeasible = (after.status == Status.INFEASIBLE) & (after.best.feasibility < 0.99 * old.feasibility)
    refuted = after.was_feasible | (after.status == Status.CONVERGED) | (after.status == Status.UNBOUNDED)
    return solved | ((before.status == Status.INFEASIBLE) & ~refuted & ~less_infeasible)
