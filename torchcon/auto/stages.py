"""A stage of ``auto``: which rows it takes, from where it starts them, and what becomes of its outcome."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import random_step
from torchcon.core.clock import OutOfTime
from torchcon.driver import loop
from torchcon.driver.context import SolveContext, may_go_on
from torchcon.driver.multiplier_watch import surely_has_no_multipliers
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import measured
from torchcon.driver.termination import is_same_point
from torchcon.globalisation.progress import Stall
from torchcon.methods.alm import SafeguardedALM
from torchcon.methods.alm.normalised import NormalisedALM
from torchcon.methods.interior.method import InteriorPoint
from torchcon.model.base import Model
from torchcon.optimality.linearity import nonlinear_constraints
from torchcon.optimality.neighbours import lower_neighbour
from torchcon.result import Status
from torchcon.solver.base import Solver

_MULTIPLIER_BOUND = 1e30
"""The bound is in the user's units, in which an ordinary multiplier can exceed the method's default."""
unit_free_alm = partial(SafeguardedALM, multiplier_bound=_MULTIPLIER_BOUND)
normalised_alm = partial(NormalisedALM, multiplier_bound=_MULTIPLIER_BOUND, tau=0.1, inner_reduction=0.1)

_LESS_INFEASIBLE = 0.99
"""A second verdict of infeasibility replaces the first if its violation is below this share of the first's."""
_GAP_ALLOWANCE, _LEVEL = 2, 0.01
"""Two solutions are level within so many times the effect of the violation, plus this share of the tolerance."""


@dataclass
class Stage:
    solver: Solver[Any]
    budget: int | None
    """Its iterations; None means all that are left."""
    from_best: bool = False
    """Whether it starts from the best point so far and its multipliers, and not from the user's start."""
    structure: str | None = None
    doubts_infeasibility: bool = True
    """Whether it takes the rows that an earlier stage has called infeasible."""
    patience: int | None = None
    """It hands on a row that has not halved its KKT error in so many iterations."""
    reason: str = ""
    """Why it is chosen, if it may come first."""
    hands_on: tuple[int, ...] = ()
    polishes: bool = False
    needs_gain: bool = True
    """These three are those of ``loop.Task``."""
    passes: float | None = None
    """A limit on the gradients and Hessian products of the solve so far."""
    is_for_dead_ends: bool = False
    """Whether it takes only the rows that an earlier stage has handed on."""
    awaits_multipliers: bool = False
    """Whether it goes on while its multipliers seem to explode, since a growing penalty looks like that. It then
    leaves alone a minimum that has none."""
    is_sequential: bool = False
    """Whether its method gets one row at a time."""
    displacement: float = 0.0
    """The relative length of a random move from the start. It breaks a symmetry that would lead to a saddle."""

    def is_in_compiled_loop(self, model: Model) -> bool:
        return isinstance(self.solver, InteriorPoint) and self.solver.is_compiled(model)

    def takes(self, model: Model, x: Tensor, outcome: Outcome) -> Tensor:
        """Which of the rows that earlier stages have left open it works on."""
        infeasible = outcome.status == Status.INFEASIBLE
        if self.is_for_dead_ends:
            return outcome.has_stalled(Stall.HANDED_ON)
        if self.from_best:
            return outcome.best.error.isfinite() & ~infeasible
        is_taken = ~(outcome.has_stalled(Stall.MINIMUM_WITHOUT_MULTIPLIERS) & self.awaits_multipliers)
        if infeasible.any() and (not self.doubts_infeasibility or _is_linear(model, x)):
            return is_taken & ~infeasible
        return is_taken

    def iterate(
        self, model: Model, x: Tensor, earlier: Outcome | None, context: SolveContext
    ) -> Iterator[loop.Finished | None]:
        """Like ``loop.iterate``. Each row ends with this stage's outcome, unless its earlier one was better."""
        if self.is_sequential and len(x) > 1:
            for row in torch.arange(len(x), device=x.device).split(1):
                parts = self.iterate(model.take(row), x[row], earlier and earlier.take(row), context)
                yield from (part and part._replace(places=row) for part in parts)
            return
        if earlier is not None:
            with suppress(OutOfTime), model.meter.interrupting():
                model = measured(model, earlier.first_x)
        stored = model.stored_as(self.structure or model.structure)
        if earlier is not None and self.from_best:
            # Exploded multipliers would only lead back to their pole.
            is_degenerate = (earlier.stall == Stall.NO_MULTIPLIERS) | (
                earlier.stall == Stall.MINIMUM_WITHOUT_MULTIPLIERS
            )
            warm = earlier.best.multipliers * ~is_degenerate.unsqueeze(1)
            stored, x = stored.replace(warm=warm), earlier.best.x
        elif earlier is not None:
            x = choose(earlier.has_stalled(Stall.LOWER_NEIGHBOUR), earlier.best.x, x)
        if self.passes is not None:
            stored = stored.replace(most_passes=self.passes)
        if self.displacement:
            x = stored.nudged(x, random_step(x, self.displacement))
        is_impatient = self.budget is not None and not self.awaits_multipliers
        limits = self.budget, is_impatient, self.patience, self.hands_on, self.polishes, self.needs_gain
        task = loop.Task(self.solver, earlier, *limits)
        for finished in loop.iterate(task, stored, x, context):
            if finished is not None:
                places, later = finished
                if earlier is not None:
                    later = self._merged(model.rows[places], earlier.take(places), later, context)
                is_degenerate = (later.stall == Stall.NO_MULTIPLIERS) & (later.status > Status.UNBOUNDED)
                if is_degenerate.any():
                    with suppress(OutOfTime), model.meter.interrupting():
                        later = on_rows(is_degenerate, _examined, later, model.take(places), later, context.tol)
                finished = loop.Finished(places, later)
            yield finished

    def after(self, pending: Tensor, model: Model, x: Tensor, outcome: Outcome, context: SolveContext) -> Outcome:
        """The outcome once the stage has run on the ``pending`` rows."""

        def attempt(model: Model, x: Tensor, earlier: Outcome) -> Outcome:
            return loop.in_order([part for part in self.iterate(model, x, earlier, context) if part is not None])

        return on_rows(pending, attempt, outcome, model, x, outcome)

    def _merged(self, rows: Tensor, earlier: Outcome, later: Outcome, context: SolveContext) -> Outcome:
        stepped = later.iterations > earlier.iterations
        context.note_handover(rows[stepped], earlier.method[stepped], self.solver.name)
        later = later.replace(method=later.method.where(stepped, earlier.method))
        # A second method that fails at the same point confirms that it is a minimum without multipliers.
        has_failed = (later.status == Status.STALLED) | (later.status == Status.MAX_ITERATIONS)
        is_confirmed = earlier.has_stalled(Stall.MINIMUM_WITHOUT_MULTIPLIERS) & has_failed
        is_confirmed &= is_same_point(earlier.best.x, later.best.x)
        later = choose(is_confirmed, later.ended(Status.STALLED, Stall.MINIMUM_WITHOUT_MULTIPLIERS), later)
        later = later.replace(is_confirmed=is_confirmed)
        return choose(_earlier_stands(earlier, later, context.tol), earlier.with_statistics_of(later), later)


def is_open(model: Model, outcome: Outcome, context: SolveContext) -> Tensor:
    """The rows that are neither settled nor at a limit of the whole solve."""
    is_handed_back = outcome.has_stalled(Stall.KINK) | outcome.has_stalled(Stall.UNITS)
    return ~(outcome.is_settled | is_handed_back) & may_go_on(model, outcome, context)


def _is_linear(model: Model, x: Tensor) -> bool:
    """With linear constraints the violation is convex, so a local minimum of it settles infeasibility."""
    return model.structure != "matrix_free" and not nonlinear_constraints(model, x).any()


def _examined(model: Model, outcome: Outcome, tol: float) -> Outcome:
    """Near a point without multipliers the KKT conditions say nothing, so look for a lower feasible point."""
    model = measured(model, outcome.first_x)
    found = lower_neighbour(model, outcome.best, tol)
    lower = outcome.refuted_by(found)
    minimum = outcome.ended(Status.STALLED, Stall.MINIMUM_WITHOUT_MULTIPLIERS)
    is_tested = surely_has_no_multipliers(model, outcome.best, tol) & (not model.meter.expired())
    unexplained = outcome.replace(stall=torch.full_like(outcome.stall, Stall.UNKNOWN))
    return choose(found.objective < outcome.best.objective, lower, choose(is_tested, minimum, unexplained))


def _earlier_stands(earlier: Outcome, later: Outcome, tol: float) -> Tensor:
    """A solution gives way only to one that is no worse, and infeasibility only to better evidence."""
    old = earlier.best
    # The earlier point may owe part of its low objective to its violation.
    allowance = _GAP_ALLOWANCE * old.feasibility * old.multipliers.abs().sum(1)
    allowance = allowance + _LEVEL * tol * old.objective.abs().maximum(old.unit.clamp_max(1))
    improved = (later.status == Status.CONVERGED) & (later.best.objective <= old.objective + allowance)
    solved = (earlier.status == Status.CONVERGED) & ~improved & (later.status != Status.UNBOUNDED)
    less_infeasible = (later.status == Status.INFEASIBLE) & (later.best.violation < _LESS_INFEASIBLE * old.violation)
    refuted = later.was_feasible | (later.status == Status.CONVERGED) | (later.status == Status.UNBOUNDED)
    return solved | ((earlier.status == Status.INFEASIBLE) & ~refuted & ~less_infeasible)
