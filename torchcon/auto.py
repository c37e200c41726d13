"""The default method: a plan of stages, each of which takes the rows that the earlier ones left unsolved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.linearity import nonlinear_constraints
from torchcon.analysis.second_order import propose
from torchcon.batch.rows import choose, indices, on_rows
from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon
from torchcon.derivatives.cost import prefers_products
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.solver import Solver
from torchcon.driver.state import State
from torchcon.linalg.factors import condensed_order
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.sqp import SQP
from torchcon.model.base import Model
from torchcon.options import require_choice, require_flag
from torchcon.result import Status

_SMALL = 400
"""Up to this many variables and constraints, quadratic programs are cheap."""
_DENSE_ORDER, _DENSE_JACOBIAN = 4000, 10**7
"""Up to this order a dense KKT matrix is affordable, and up to this many entries a dense Jacobian."""
_MOST_REVIEWS = 50
_RESUMED_ITERATIONS = 300
"""The budget for going on from a point that the review proposed."""
_LESS_INFEASIBLE = 0.99
"""A second verdict of infeasibility replaces the first if its violation is below this share of the first's."""


@dataclass
class _Stage:
    solver: Solver[Any]
    budget: int | None
    """Its iterations; None means all that are left."""
    from_best: bool = False
    """Whether it starts from the best point so far and its multipliers, and not from the user's start."""
    structure: str | None = None
    doubts_infeasibility: bool = True
    """Whether it takes the rows that an earlier stage has called infeasible."""


class Auto(Solver[State]):
    """Runs ``interior_point`` where a KKT matrix is affordable, and otherwise ``safeguarded_alm``.

    Rows that fail, or use up their share of the iterations, go on to other methods: first from the best
    point so far, then from the start. All stages share ``max_iterations`` and ``time_limit``.

    Options:
        review: whether to check each solution to second order, leaving saddles and maxima and taking
            Newton steps on the active set for as long as they lower the objective.
        structure: ``"dense"`` or ``"sparse"`` matrices, ``"matrix_free"`` products, or ``"auto"`` to choose by
            the problem's size and sparsity.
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
        affordable = self.matrix_order(model) <= _DENSE_ORDER and model.n * model.m <= _DENSE_JACOBIAN
        return "dense" if affordable and (model.has_hessian or model.n <= _SMALL) else "matrix_free"

    def matrix_order(self, model: Model) -> int:
        return condensed_order(model.n, model.m_eq, model.m)

    def run(
        self, model: Model, x: Tensor, context: SolveContext, earlier: Outcome | None = None, budget: int | None = None
    ) -> Outcome:
        plan = self._plan(model)
        first = next(plan)
        outcome = first.solver.run(model, x, context, earlier, first.budget)
        for stage in plan:
            pending = _unsettled(stage, model, x, outcome) & _may_go_on(model, outcome, context)
            if not pending.any():
                break
            stored, start = model.stored_as(stage.structure or model.structure), x
            if stage.from_best:
                pending &= outcome.best.error.isfinite() & (outcome.status != Status.INFEASIBLE)
                stored, start = stored.replace(warm=outcome.best.multipliers), outcome.best.x
            outcome = _after_stage(stage, pending, stored, start, outcome, context)
        return self._reviewed(model, outcome, context) if self.review and model.structure != "matrix_free" else outcome

    def _plan(self, model: Model) -> Iterator[_Stage]:
        """The budgets are a few times what each method needs on the problems that it solves at all."""
        tol = self.tol
        if model.structure == "matrix_free":
            yield _Stage(SafeguardedALM(tol=tol, inner="newton_cg", rho0=1, inner_reduction=0.1), budget=40)
            yield _Stage(SafeguardedALM(tol=tol, inner="newton_cg"), budget=100, from_best=True)
        elif model.n + model.m > _SMALL:
            yield _Stage(InteriorPoint(tol=tol), budget=500)
            yield _Stage(InteriorPoint(tol=tol, barrier="monotone", scaling=False), budget=1000)
            structure = "matrix_free" if model.structure == "sparse" else None
            yield _Stage(SafeguardedALM(tol=tol), budget=100, structure=structure, doubts_infeasibility=False)
        else:
            # From a warm start, or on a BFGS model, SQP is the faster of the two.
            interior_first = model.structure == "sparse" or (model.has_hessian and model.warm is None)
            one, other = (InteriorPoint, SQP) if interior_first else (SQP, InteriorPoint)
            yield _Stage(one(tol=tol), budget=200)
            yield _Stage(other(tol=tol), budget=100, from_best=True, structure="dense")
            yield _Stage(other(tol=tol), budget=300, structure="dense")
            yield _Stage(InteriorPoint(tol=tol, barrier="monotone", scaling=False), budget=300, structure="dense")
            yield _Stage(SafeguardedALM(tol=tol), budget=40, structure="dense")
            yield _Stage(SQP(tol=tol), budget=300, from_best=True, structure="dense")
            yield _Stage(one(tol=tol), budget=None, from_best=True, structure="dense")

    def _reviewed(self, model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
        """Review the solutions that are in doubt, again and again while that lowers their objective."""
        in_doubt = (outcome.status == Status.CONVERGED) & ~outcome.strict_minimum
        for _ in range(_MOST_REVIEWS):
            rows = indices(in_doubt & _may_go_on(model, outcome, context))
            if len(rows) == 0:
                break
            own_model, before = (
                (model, outcome) if len(rows) == len(in_doubt) else (model.take(rows), outcome.take(rows))
            )
            after = self._reviewed_once(own_model, before, context)
            has_fallen = before.best.objective - after.best.objective > _real_decrease(before, context.tol)
            in_doubt = torch.zeros_like(in_doubt).index_copy(0, rows, has_fallen & (after.status == Status.CONVERGED))
            outcome = outcome if after is before else outcome.put(rows, after)
        return outcome

    def _reviewed_once(self, model: Model, before: Outcome, context: SolveContext) -> Outcome:
        proposal = propose(model, model.linearize(before.best.x), before.best.multipliers, context.tol)
        if not proposal.worthwhile.any():
            return before
        warm, is_newton = model.replace(warm=proposal.multipliers), proposal.worthwhile & ~proposal.escapes
        outcome = _after_stage(_Stage(_AsProposed(), budget=0), is_newton, warm, proposal.x, before, context)

        # A proposal that is no solution itself, but promises a real decrease, is a start for more work.
        refused = (outcome.best.x == before.best.x).all(1) & proposal.worthwhile
        is_small = model.n + model.m <= _SMALL
        promising = proposal.escapes | (proposal.decrease > _real_decrease(before, context.tol))
        promising |= is_small and model.structure == "dense"
        stage = _Stage((SQP if is_small else InteriorPoint)(tol=self.tol), _RESUMED_ITERATIONS)
        warm = warm.stored_as("dense") if is_small else warm
        return _after_stage(stage, refused & promising, warm, proposal.x, outcome, context)


class _AsProposed(Solver[State]):
    """Takes no step: it only puts a start and its multipliers before the judge."""

    def init(self, model: Model, x: Tensor) -> State:
        return State(model.linearize(x), model.first_multipliers())


def _real_decrease(outcome: Outcome, tol: float) -> Tensor:
    """A decrease of the objective that neither the tolerance nor rounding explains."""
    objective = outcome.best.objective
    return max(tol / 10, ROUNDING_MARGIN * epsilon(objective)) * objective.abs().clamp_min(1)


def _unsettled(stage: _Stage, model: Model, x: Tensor, outcome: Outcome) -> Tensor:
    settled = (outcome.status == Status.CONVERGED) | (outcome.status == Status.UNBOUNDED)
    infeasible = outcome.status == Status.INFEASIBLE
    if infeasible.any() and (not stage.doubts_infeasibility or _is_linear(model, x)):
        settled |= infeasible
    return ~settled


def _is_linear(model: Model, x: Tensor) -> bool:
    """With linear constraints the violation is convex, so a local minimum of it settles infeasibility."""
    return model.structure != "matrix_free" and not nonlinear_constraints(model, x).any()


def _may_go_on(model: Model, outcome: Outcome, context: SolveContext) -> Tensor:
    stopped = context.log.interrupted or model.meter.expired()
    return (outcome.iterations < context.max_iterations) & (not stopped)


def _after_stage(
    stage: _Stage, pending: Tensor, model: Model, x: Tensor, outcome: Outcome, context: SolveContext
) -> Outcome:
    """Run a stage on the pending rows. Each takes the stage's outcome, unless its earlier one was better."""

    def attempt(model: Model, x: Tensor, earlier: Outcome) -> Outcome:
        later = stage.solver.run(model, x, context, earlier, stage.budget)
        stepped = later.iterations > earlier.iterations
        context.note_handover(model.rows[stepped], earlier.method[stepped], stage.solver.name)
        later = later.replace(method=later.method.where(stepped, earlier.method))
        return choose(_earlier_stands(earlier, later, context.tol), earlier.with_statistics_of(later), later)

    return on_rows(pending, attempt, outcome, model, x, outcome)


def _earlier_stands(earlier: Outcome, later: Outcome, tol: float) -> Tensor:
    """A solution gives way only to one that is no worse, and infeasibility only to better evidence."""
    old = earlier.best
    # The earlier point may owe part of its low objective to its violation.
    allowance = 2 * old.feasibility * old.multipliers.abs().sum(1) + tol / 100 * old.objective.abs().clamp_min(1)
    improved = (later.status == Status.CONVERGED) & (later.best.objective <= old.objective + allowance)
    solved = (earlier.status == Status.CONVERGED) & ~improved & (later.status != Status.UNBOUNDED)
    less_infeasible = (later.status == Status.INFEASIBLE) & (
        later.best.feasibility < _LESS_INFEASIBLE * old.feasibility
    )
    refuted = later.was_feasible | (later.status == Status.CONVERGED) | (later.status == Status.UNBOUNDED)
    return solved | ((earlier.status == Status.INFEASIBLE) & ~refuted & ~less_infeasible)
