"""The one monitor of progress: it counts the iterations that a row spends without any, and says why."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import epsilon, per_row

WINDOW = 50
"""Whatever the method, a row that is no better off after this many iterations has stalled."""
GAIN = 0.9
"""A residual counts as having fallen if it is below this share of its earlier value."""
_LEVEL_POWER = 0.6
"""An objective is level if it changed by less than this power of the machine precision, relatively."""
STILL_POWER = 0.8
"""The same for a variable that has not moved."""
_AT_ONCE = 10**6
"""A count beyond any patience."""


class Stall(IntEnum):
    UNKNOWN = 0
    NO_GAIN = 1
    NO_DESCENT = 2
    TINY_STEPS = 3
    LEVEL_VIOLATION = 4
    ROUNDING = 5
    NON_FINITE_DERIVATIVE = 6
    PENALTY_LIMIT = 7
    FIXED_PENALTY = 8
    DIVERGENCE = 9
    RESTORATIONS = 10
    NO_FEASIBLE_START = 11
    NO_MULTIPLIERS = 12
    MINIMUM_WITHOUT_MULTIPLIERS = 13
    LOWER_NEIGHBOUR = 14
    KINK = 15
    UNITS = 16
    SLOW = 17
    INACCURATE = 18
    HANDED_ON = 19


EXPLANATIONS = {
    Stall.SLOW: "each method has gained too slowly, as on the way to a minimum at infinity, which bounds would prevent",
    Stall.INACCURATE: "the lifted problem was solved, but not accurately enough for the problem as written",
    Stall.NO_GAIN: f"the last {WINDOW} iterations gained nothing",
    Stall.NO_DESCENT: "neither the objective nor its gradient falls any more",
    Stall.TINY_STEPS: "the steps no longer move x",
    Stall.LEVEL_VIOLATION: "the violation stays level",
    Stall.ROUNDING: "the point is feasible, and rounding hides the rest of the error",
    Stall.NON_FINITE_DERIVATIVE: "a step leads to a value or a derivative that is not finite",
    Stall.PENALTY_LIMIT: "the penalty has reached its limit",
    Stall.FIXED_PENALTY: "the subproblem at this fixed penalty has a minimiser that is no solution",
    Stall.DIVERGENCE: "the iterates or their subproblems diverge",
    Stall.RESTORATIONS: "restoring feasibility again and again has not helped",
    Stall.HANDED_ON: "the first method met a dead end, and left it to others",
    Stall.NO_FEASIBLE_START: "the method needs a feasible or an interior start, and found none",
}


@dataclass
class ProgressMonitor(Rows):
    """A method reports each iteration, and acts when the count reaches its own patience."""

    count: Tensor
    reason: Tensor
    """The ``Stall`` of the last iteration that was counted."""
    least_residual: Tensor

    @staticmethod
    def fresh(like: Tensor) -> "ProgressMonitor":
        zero = per_row(like, 0, torch.long)
        return ProgressMonitor(zero, zero, per_row(like, torch.inf))

    def observed(self, stalled: Tensor, reason: Stall, weight: int | Tensor = 1) -> "ProgressMonitor":
        """Count this iteration ``weight`` times in the stalled rows, and start again from zero in the others."""
        count = (self.count + weight) * stalled
        return ProgressMonitor(count, self.reason.masked_fill(stalled, int(reason)), self.least_residual)

    def observed_leniently(self, stalled: Tensor, reason: Stall) -> "ProgressMonitor":
        """The same, but progress only takes one off the count, so that a cycle with some good steps is caught."""
        count = torch.where(stalled, self.count + 1, (self.count - 1).clamp_min(0))
        return ProgressMonitor(count, self.reason.masked_fill(stalled, int(reason)), self.least_residual)

    def observed_descent(
        self, decrease: Tensor, noise: Tensor, residual: Tensor, weight: int | Tensor = 1, gain: float = GAIN
    ) -> "ProgressMonitor":
        """Progress is a ``decrease`` of the value beyond rounding, or a ``residual`` that beats all earlier ones."""
        gained = (decrease > noise) | (residual < gain * self.least_residual)
        monitor = self.observed(~gained, Stall.NO_DESCENT, weight)
        return monitor.replace(least_residual=torch.minimum(residual, self.least_residual))

    def also(self, stalled: Tensor, reason: Stall, earlier: "ProgressMonitor") -> "ProgressMonitor":
        """A second sign of stalling in the iteration that has led from ``earlier`` to this monitor."""
        count = torch.where(stalled, torch.maximum(self.count, earlier.count + 1), self.count)
        return ProgressMonitor(count, self.reason.masked_fill(stalled, int(reason)), self.least_residual)

    def exhausted(self, reason: Stall) -> "ProgressMonitor":
        """For a fault that more iterations cannot mend."""
        return self.replace(count=self.count + _AT_ONCE, reason=torch.full_like(self.reason, reason))

    def restarted(self, rows: Tensor) -> "ProgressMonitor":
        return self.replace(count=self.count.masked_fill(rows, 0))

    def has_reached(self, patience: int) -> Tensor:
        return self.count >= patience


@dataclass
class Milestone(Rows):
    """What is compared between the two ends of a window."""

    objective: Tensor
    feasibility: Tensor
    error: Tensor

    def is_no_better_than(self, earlier: "Milestone") -> Tensor:
        change = (self.objective - earlier.objective).abs()
        is_level = change <= epsilon(change) ** _LEVEL_POWER * earlier.objective.abs()
        return is_level & (self.error > GAIN * earlier.error) & (self.feasibility >= GAIN * earlier.feasibility)


def has_not_moved(old: Tensor, new: Tensor) -> Tensor:
    """Whether two points differ by little more than rounding."""
    return ((new - old).abs() <= epsilon(old) ** STILL_POWER * old.abs()).all(1)


def resting_move(like: Tensor, tol: float) -> float:
    """A row whose error is level has come to rest once its relative move is below this."""
    return min(max(tol, epsilon(like) ** STILL_POWER), epsilon(like) ** 0.5)
