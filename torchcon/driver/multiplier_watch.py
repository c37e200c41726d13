"""Watches a run for multipliers that explode, which ``analysis.degeneracy`` then confirms or refutes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import per_row
from torchcon.globalisation.progress import ProgressMonitor, Stall
from torchcon.model.base import Model
from torchcon.optimality import degeneracy
from torchcon.optimality.kkt_check import Verdict

NEAR = 1e-2
"""Multipliers are watched once the violation, and the move that would close their products, are below this."""
FITTING = 0.8
"""Multipliers that leave more than this share of the gradient say nothing about their true size."""
STEADY_GROWTH, _EXPLOSION = 1.0002, 5
"""Exploding multipliers grow by the first factor in each iteration of a crawl, and by the second in all."""
_PATIENCE, _WEIGHT_OF_A_CLEAR_SIGN = 16, 4
_CRAWLING_MARGIN = 10
"""At a regular point that is not yet located, the constant may be this many times delta."""
_LARGE_POWER = 0.25
"""No point is said to lack multipliers unless they have grown past this power of 1 / tol."""


@dataclass
class MultiplierWatch(Rows):
    monitor: ProgressMonitor
    """It counts the iterations in which the multipliers seem to explode and delta, its residual, fails to halve."""
    last_weight: Tensor
    least_weight: Tensor
    """Among the iterates that were near a solution."""

    @staticmethod
    def fresh(like: Tensor) -> "MultiplierWatch":
        endless = per_row(like, torch.inf)
        return MultiplierWatch(ProgressMonitor.fresh(like), endless, endless)

    def observed(self, model: Model, verdict: Verdict, tol: float, is_impatient: bool) -> "MultiplierWatch":
        """Count the rows that seem to have located a point without multipliers, to the tolerance.

        If ``is_impatient``, also count those that only crawl towards one.
        """
        estimate, limit, least = _estimate(model, verdict, tol), degeneracy.limit_for(tol), self.monitor.least_residual
        delta, weight, constant = estimate.delta, estimate.weight, estimate.constant
        is_near, is_located, has_halved = (
            delta.maximum(verdict.violation) <= NEAR,
            delta <= tol,
            (delta < least / 2) & (delta <= NEAR),
        )
        suspect = is_located & estimate.may_exceed(limit) & (weight > _EXPLOSION * self.least_weight)
        if is_impatient:
            is_growing = (weight > STEADY_GROWTH * self.last_weight) | (weight * tol > 1)
            is_growing |= (weight > _EXPLOSION * self.least_weight) & (constant > degeneracy.CLEARLY_DEGENERATE)
            suspect = suspect | (~has_halved & (constant > limit) & is_growing)
        suspect = suspect & (is_near | (weight * tol > 1)) & (verdict.violation <= tol**0.5)
        is_clear = is_located | (constant > degeneracy.CLEARLY_DEGENERATE)
        monitor = self.monitor.observed(
            suspect, Stall.NO_MULTIPLIERS, torch.where(is_clear, _WEIGHT_OF_A_CLEAR_SIGN, 1)
        )
        monitor.least_residual = torch.where(has_halved | ~is_near, delta, least)
        fits = is_near & (verdict.imbalance <= FITTING * verdict.unit) & (weight > 0)
        return MultiplierWatch(monitor, weight, self.least_weight.minimum(weight.where(fits, torch.inf)))

    @property
    def is_due(self) -> Tensor:
        return self.monitor.has_reached(_PATIENCE)

    def tested(self, model: Model, verdict: Verdict, tol: float) -> tuple["MultiplierWatch", Tensor]:
        """The watch after the rows that are due have been tested, and those in which it was right."""
        confirmed = on_rows(self.is_due, _has_no_multipliers, self.is_due, model, verdict, tol)
        return self.replace(monitor=self.monitor.restarted(self.is_due)), confirmed

    def explains_failure(self, model: Model, best: Verdict, tol: float) -> Tensor:
        """Whether the best point of a run that has failed is near one without multipliers."""
        has_grown = _estimate(model, best, tol).weight > _EXPLOSION * self.least_weight
        return on_rows(has_grown, surely_has_no_multipliers, has_grown, model, best, tol)


def surely_has_no_multipliers(model: Model, verdict: Verdict, tol: float) -> Tensor:
    """The evidence that a message needs: a nearly feasible point, large multipliers, and a constant beyond doubt."""
    estimate = _estimate(model, verdict, tol)
    suspect = (verdict.violation <= tol**0.5) & (estimate.delta <= NEAR) & (estimate.weight > tol**-_LARGE_POWER)
    return on_rows(suspect, _has_no_multipliers, suspect, model, verdict, tol, tol**-0.5)


def _estimate(model: Model, verdict: Verdict, tol: float) -> degeneracy.Estimate:
    y, rate = verdict.multipliers, degeneracy.rate_of_change(model, verdict.slope, tol)
    return degeneracy.Estimate.of(model, verdict.x, verdict.constraints, y, verdict.complementarity, rate)


def _has_no_multipliers(model: Model, verdict: Verdict, tol: float, margin: float = _CRAWLING_MARGIN) -> Tensor:
    limit = margin * _estimate(model, verdict, tol).delta
    limit = limit.clamp(degeneracy.limit_for(tol), degeneracy.CLEARLY_DEGENERATE)
    point, rate = model.linearize(verdict.x), degeneracy.rate_of_change(model, verdict.slope, tol)
    exceeds = degeneracy.exceeds(model, point, verdict.multipliers, verdict.complementarity, rate, limit)
    if (is_near_kink := model.is_near_kink) is not None:
        # Across a kink, a constraint's gradient changes as abruptly as it does under exploding multipliers.
        exceeds &= ~on_rows(exceeds, is_near_kink, exceeds, model, verdict.x, verdict.multipliers, verdict.unit, NEAR)
    return exceeds
