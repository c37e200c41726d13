"""What a method, or a stage of ``auto``, has achieved in each row; and which of two points is the better."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict
from torchcon.batch.rows import Rows, choose
from torchcon.driver.state import RUNNING
from torchcon.globalisation.progress import Stall

_INFEASIBILITY_FACTOR = 3
"""An infeasible point's KKT error counts this many times, so that a feasible point wins a close comparison."""


@dataclass
class Outcome(Rows):
    """The best point of each row, its status, and the statistics of all the methods that have worked on it."""

    best: Verdict
    method: Tensor
    """The index in ``SolveContext.methods`` of the method that found ``best``."""
    status: Tensor
    stall: Tensor
    """Why a stalled row stalled, as a ``Stall``."""
    strict_minimum: Tensor
    """Whether the last step showed a strict, accurately located minimum."""
    was_feasible: Tensor
    iterations: Tensor
    inner_iterations: Tensor

    @staticmethod
    def starting_at(verdict: Verdict, method: int, tol: float) -> "Outcome":
        zero = torch.zeros_like(verdict.converged, dtype=torch.long)
        return Outcome(
            best=verdict,
            method=zero + method,
            status=zero + RUNNING,
            stall=zero + int(Stall.UNKNOWN),
            strict_minimum=zero > 0,
            was_feasible=verdict.feasibility <= tol,
            iterations=zero,
            inner_iterations=zero,
        )

    def with_candidate(self, verdict: Verdict, method: int, tol: float) -> "Outcome":
        """The outcome after ``method`` has reached another point."""
        better = is_better(verdict, self.best, tol)
        return self.replace(
            best=choose(better, verdict, self.best),
            method=self.method.masked_fill(better, method),
            was_feasible=self.was_feasible | (verdict.feasibility <= tol),
        )

    def with_statistics_of(self, later: "Outcome") -> "Outcome":
        """This point and status, with the work that has been spent since."""
        return later.replace(best=self.best, method=self.method, status=self.status, stall=self.stall)


def is_better(new: Verdict, old: Verdict, tol: float) -> Tensor:
    """The better of two points wins on both objective and violation, or else has the smaller KKT error."""
    old_violation, new_violation = old.feasibility.clamp_min(tol), new.feasibility.clamp_min(tol)
    wins = (new_violation <= old_violation) & (new.objective <= old.objective)
    loses = (new_violation >= old_violation) & (new.objective > old.objective) & old.error.isfinite()
    return (wins | (~loses & (_distance(new, tol) <= _distance(old, tol)))) & new.error.isfinite()


def _distance(verdict: Verdict, tol: float) -> Tensor:
    """How far a point is from a solution. Poor multipliers count for no more than a violation of 1."""
    error = torch.maximum(verdict.feasibility, verdict.error.clamp_max(1)).where(verdict.error.isfinite(), torch.inf)
    return torch.where(verdict.feasibility > tol, _INFEASIBILITY_FACTOR * error, error)
