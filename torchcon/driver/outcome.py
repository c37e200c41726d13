"""What a method, or a stage of ``auto``, has achieved in each row; and which of two points is the better."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.batch.tensors import ROUNDING_MARGIN, dot, epsilon
from torchcon.driver.state import RUNNING
from torchcon.globalisation.progress import Stall
from torchcon.model.base import Model
from torchcon.optimality.kkt_check import Verdict
from torchcon.result import Status

INFEASIBILITY_FACTOR = 3
"""An infeasible point's KKT error counts this many times, so that a feasible point wins a close comparison."""
NEARLY_FEASIBLE = 0.05
"""Up to this violation, multipliers and gradients tell roughly what removing it would cost."""
PRICE_MARGIN = 4
"""Any factor above 1 makes the penalty exact at a regular solution, and this one also does at a cubic cusp."""
_REAL_SHARE = 0.1
"""A relative decrease above this share of the tolerance is real."""


@dataclass
class Outcome(Rows):
    """The best point of each row, its status, and the statistics of all the methods that have worked on it."""

    best: Verdict
    last_x: Tensor
    first_x: Tensor
    """Where the first method began."""
    method: Tensor
    """The index in ``SolveContext.methods`` of the method that found ``best``."""
    status: Tensor
    stall: Tensor
    """Why a stalled row stalled, as a ``Stall``."""
    strict_minimum: Tensor
    """Whether the last step showed a strict, accurately located minimum."""
    is_confirmed: Tensor
    """Whether the point needs no further look. It is a strict minimum that is no higher than a feasible start, or two
    methods agree that it is a minimum without multipliers."""
    was_feasible: Tensor
    iterations: Tensor
    inner_iterations: Tensor

    @staticmethod
    def starting_at(verdict: Verdict, method: int, tol: float) -> "Outcome":
        zero = torch.zeros_like(verdict.converged, dtype=torch.long)
        return Outcome(
            best=verdict,
            last_x=verdict.x,
            first_x=verdict.x,
            method=zero + method,
            status=zero + RUNNING,
            stall=zero + int(Stall.UNKNOWN),
            strict_minimum=zero > 0,
            is_confirmed=zero > 0,
            was_feasible=verdict.violation <= tol,
            iterations=zero,
            inner_iterations=zero,
        )

    def with_candidate(self, model: Model, verdict: Verdict, method: int, tol: float) -> "Outcome":
        """The outcome after ``method`` has reached another point, which is kept if it is better."""
        return self.with_best(verdict, method, _is_better(model, verdict, self.best, tol)).replace(
            last_x=verdict.x, was_feasible=self.was_feasible | (verdict.violation <= tol)
        )

    def with_best(self, verdict: Verdict, method: int, rows: Tensor) -> "Outcome":
        """With a point that ``method`` has found as the best of the masked ``rows``."""
        return self.replace(best=choose(rows, verdict, self.best), method=self.method.masked_fill(rows, method))

    def followed_by(self, model: Model, later: "Outcome", wins: Tensor, tol: float) -> "Outcome":
        """After a run with counts of its own. Unless that ``wins``, the status stays, with the better of two points."""
        is_better = wins | ((self.status > Status.UNBOUNDED) & _is_better(model, later.best, self.best, tol))
        kept = self.replace(
            best=choose(is_better, later.best, self.best), method=later.method.where(is_better, self.method)
        )
        return choose(wins, later, kept).replace(
            last_x=later.last_x,
            first_x=self.first_x,
            was_feasible=self.was_feasible | later.was_feasible,
            iterations=self.iterations + later.iterations,
            inner_iterations=self.inner_iterations + later.inner_iterations,
        )

    def ended(self, status: Status, reason: Stall = Stall.UNKNOWN) -> "Outcome":
        return self.replace(status=torch.full_like(self.status, status), stall=torch.full_like(self.stall, reason))

    def refuted_by(self, lower: Verdict) -> "Outcome":
        """The outcome once a ``lower`` feasible point has shown that the best one is no minimum."""
        true = torch.ones_like(self.was_feasible)
        refuted = self.replace(best=lower, was_feasible=true, strict_minimum=~true)
        return refuted.ended(Status.STALLED, Stall.LOWER_NEIGHBOUR)

    def has_stalled(self, reason: Stall) -> Tensor:
        return (self.status == Status.STALLED) & (self.stall == reason)

    @property
    def is_settled(self) -> Tensor:
        """Whether no other method could change the answer."""
        return (self.status == Status.CONVERGED) | (self.status == Status.UNBOUNDED) | self.is_confirmed

    def with_statistics_of(self, later: "Outcome") -> "Outcome":
        """This point and status, with the work that has been spent since."""
        return later.replace(best=self.best, method=self.method, status=self.status, stall=self.stall)


def real_decrease(outcome: Outcome, tol: float) -> Tensor:
    """A decrease of the objective that neither the tolerance nor rounding explains."""
    objective, unit = outcome.best.objective.abs(), outcome.best.unit.clamp_max(1)
    return max(_REAL_SHARE * tol, ROUNDING_MARGIN * epsilon(objective)) * objective.maximum(unit)


def _is_better(model: Model, new: Verdict, old: Verdict, tol: float) -> Tensor:
    """Two nearly feasible points are compared by an exact penalty function.

    Of others, the one wins that is no worse in both objective and violation. In a tie, the smaller KKT error wins.
    """
    by_gradients = new.unit.maximum(old.unit).unsqueeze(1) / model.constraint_size.maximum(model.constraint_unit)
    prices = PRICE_MARGIN * new.multipliers.abs().maximum(old.multipliers.abs()).maximum(by_gradients)
    prices = model.cones.pooled(prices)
    rise = new.objective - old.objective
    change = rise + dot(prices, model.excess(new.constraints) - model.excess(old.constraints))
    noise = ROUNDING_MARGIN * epsilon(rise) * old.objective.abs()
    are_near = new.violation.maximum(old.violation) <= NEARLY_FEASIBLE
    wins = torch.where(are_near, change < -noise, (new.violation <= old.violation) & (rise <= 0))
    loses = torch.where(are_near, change > noise, (new.violation >= old.violation) & (rise > 0)) & old.error.isfinite()
    return (wins | (~loses & (_distance(new, tol) <= _distance(old, tol)))) & new.error.isfinite()


def _distance(verdict: Verdict, tol: float) -> Tensor:
    """How far a point is from a solution. Poor multipliers count for no more than a violation of 1."""
    error = torch.maximum(verdict.violation, verdict.error.clamp_max(1)).where(verdict.error.isfinite(), torch.inf)
    return torch.where(verdict.violation > tol, INFEASIBILITY_FACTOR * error, error)
