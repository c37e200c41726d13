"""The default method: it picks a solver, hands over what that leaves unsolved, and reviews each solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.analysis.linearity import nonlinear_constraints
from torchcon.analysis.second_order import propose
from torchcon.derivatives.cost import prefers_products
from torchcon.linalg.factors import condensed_order
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.ledger import Account, Ledger
from torchcon.methods.solver import Solver
from torchcon.methods.sqp import SQP
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.options import require_choice, require_flag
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
    structure: str | None = None
    doubts_infeasibility: bool = True


class Auto(Solver[State]):
    """Runs ``interior_point`` where a KKT matrix is affordable, and otherwise ``safeguarded_alm``.

    Rows that fail, or use up their share of the iterations, go on to other methods: first from the best
    point so far, then from the start. All stages share ``max_iterations`` and ``time_limit``.

    Options:
        review: whether to check each solution to second order, leaving saddles and maxima and taking
            Newton steps on the active set for as long as they lower the objective.
        structure: forces ``"dense"`` or ``"sparse"`` matrices, or ``"matrix_free"`` products.
    """

    max_iterations: int = 3000
    review: bool = True
    structure: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("review", self.review)
        require_choice("structure", self.structure, ["auto", "dense", "sparse", "matrix_free"])

    def structure_for(self, model: Model) -> str:
        if self.structure != "auto":
            return self.structure
        if prefers_products(model.n, model.m):
            return "matrix_free"
        if InteriorPoint().structure_for(model) == "sparse":
            return "sparse"
        affordable = self.matrix_order(model) <= _DENSE and model.n * model.m <= 10**7
        return "dense" if affordable and (model.has_hessian or model.n <= _SMALL) else "matrix_free"

    def matrix_order(self, model: Model) -> int:
        return condensed_order(model.n, model.m_eq, model.m)

    def run(self, model: Model, x: Tensor, ledger: Ledger, budget: int | None = None) -> None:
        stages = self._plan(model)
        first = next(stages)
        first.solver.run(model, x, ledger, first.budget)
        for stage in stages:
            accounts = ledger.accounts_of(model.rows)
            settled = (accounts.status == Status.CONVERGED) | (accounts.status == Status.UNBOUNDED)
            infeasible = accounts.status == Status.INFEASIBLE
            if infeasible.any() and (not stage.doubts_infeasibility or _is_linear(model, x)):
                settled |= infeasible
            pending = ~settled & _has_time(accounts, ledger)
            if not pending.any():
                break
            stored = model.stored_as(stage.structure or model.structure)
            if stage.from_best:
                pending &= accounts.best.error.isfinite() & ~infeasible
                _hand_over(stage, pending, stored.replace(warm=accounts.best.multipliers), accounts.best.x, ledger)
            else:
                _hand_over(stage, pending, stored, x, ledger)
        if self.review and model.structure != "matrix_free":
            self._review(model, ledger)

    def _plan(self, model: Model) -> Iterator[_Stage]:
        tol = self.tol
        if model.structure == "matrix_free":
            yield _Stage(SafeguardedALM(tol=tol, inner="newton_cg", rho0=1, inner_reduction=0.1), 40)
            yield _Stage(SafeguardedALM(tol=tol, inner="newton_cg"), 100, from_best=True)
        elif model.n + model.m > _SMALL:
            yield _Stage(InteriorPoint(tol=tol), 500)
            yield _Stage(InteriorPoint(tol=tol, barrier="monotone", scaling=False), 1000)
            yield _Stage(
                SafeguardedALM(tol=tol),
                100,
                structure="matrix_free" if model.structure == "sparse" else None,
                doubts_infeasibility=False,
            )
        else:
            # From a warm start, or on a BFGS model, SQP is the faster of the two.
            interior_first = model.structure == "sparse" or (model.has_hessian and model.warm is None)
            one, other = (InteriorPoint, SQP) if interior_first else (SQP, InteriorPoint)
            yield _Stage(one(tol=tol), 200)
            yield _Stage(other(tol=tol), 100, from_best=True, structure="dense")
            yield _Stage(other(tol=tol), 300, structure="dense")
            yield _Stage(InteriorPoint(tol=tol, barrier="monotone", scaling=False), 300, structure="dense")
            yield _Stage(SafeguardedALM(tol=tol), 40, structure="dense")
            yield _Stage(SQP(tol=tol), 300, from_best=True, structure="dense")
            yield _Stage(one(tol=tol), None, from_best=True, structure="dense")

    def _review(self, model: Model, ledger: Ledger) -> None:
        accounts = ledger.accounts_of(model.rows)
        pending = (accounts.status == Status.CONVERGED) & ~accounts.clear
        for _ in range(_REVIEWS):
            rows = indices(pending & _has_time(accounts, ledger))
            if len(rows) == 0:
                return
            old = accounts.best
            if len(rows) < len(pending):
                model, old = model.take(rows), old.take(rows)
            proposal = propose(model, model.linearize(old.x), old.multipliers, ledger.tol)
            if not proposal.worthwhile.any():
                return
            warm = model.replace(warm=proposal.multipliers)
            _hand_over(_Stage(_AsProposed(), 0), proposal.worthwhile & ~proposal.escapes, warm, proposal.x, ledger)
            # A proposal that is no solution itself, but promises a real fall, is a start for more work.
            enough = max(ledger.tol / 10, 100 * epsilon(old.x)) * old.objective.abs().clamp_min(1)
            refused = (ledger.accounts_of(model.rows).best.x == old.x).all(1) & proposal.worthwhile
            small = model.n + model.m <= _SMALL
            resume = _Stage(SQP(tol=self.tol) if small else InteriorPoint(tol=self.tol), 300)
            worth_work = proposal.escapes | (proposal.fall > enough) | (small and model.structure == "dense")
            _hand_over(resume, refused & worth_work, warm.stored_as("dense") if small else warm, proposal.x, ledger)
            accounts = ledger.accounts_of(model.rows)
            pending = (old.objective - accounts.best.objective > enough) & (accounts.status == Status.CONVERGED)


class _AsProposed(Solver[State]):
    """Takes no step: it only puts a start and its multipliers before the judge."""

    def init(self, model: Model, x: Tensor) -> State:
        return State(model.linearize(x), model.first_multipliers())


def _is_linear(model: Model, x: Tensor) -> bool:
    """With linear constraints the violation is convex, so a local minimum of it settles infeasibility."""
    return model.structure != "matrix_free" and not nonlinear_constraints(model, x).any()


def _has_time(accounts: Account, ledger: Ledger) -> Tensor:
    stopped = ledger.interrupted or ledger.model.meter.expired()
    return (accounts.iterations < ledger.max_iterations) & (not stopped)


def _hand_over(stage: _Stage, pending: Tensor, model: Model, x: Tensor, ledger: Ledger) -> None:
    """Run a stage on the pending rows of ``model``. A row keeps its earlier outcome if that was better."""
    rows = indices(pending)
    if len(rows) == 0:
        return
    if len(rows) < len(pending):
        model = model.take(rows)
    before = ledger.accounts_of(model.rows)
    stage.solver.run(model, x[rows], ledger, stage.budget)
    after = ledger.accounts_of(model.rows)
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
