"""How the multipliers of a ``ConstrainedLoss`` move. Its docstring has the equations.

The arithmetic takes tensors and NumPy arrays alike, since for a few constraints on the CPU arrays cost a fifth as much.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

Array = Any

MEMORY = 20
"""The steps over which a recent average is taken. Optimisers with momentum answer a multiplier in about so many."""
RATE = 0.04
"""The share by which a clear violation raises its multiplier in a step. The answer to that comes within a doubling."""
PENALTY = 0.6
"""The share that it adds at once. Half of this is the damping ratio of a constraint that costs nothing to meet."""
FLOOR = 0.05
"""The size of a multiplier, and that of a violation, count as at least this share of their natural ones."""
NOISY = 0.15
"""Where the squared mean violation is below this share of its mean square, the rate falls towards this share too."""
BOOST = 10
"""A loss that has become so many times flatter does not feel the multipliers, so they grow so many times as fast."""
DOMINANCE, PATIENCE = 3, 100_000
"""A multiplier waits if its term is so many times the loss's spread, and the violation will end in so many steps."""
SOON = 0.4
"""It also waits if the violation will end within this share of the steps so far, so a short run does not wait long."""
MARGIN = 2
"""A noisy inequality is aimed so many standard errors inside its limit, or as many as the greatest of all is off."""
OWN_SHARE = 0.2
"""With samples, so much of each one's estimate adds to the size of all, since a few may bear all the weight."""
_TINY = 1e-150


class Rule(NamedTuple):
    rate: float | None
    penalty: float | None
    """These two are fixed, or None to follow the sizes of the violations and the multipliers."""
    bound: float | None
    margin: float


class Duals(NamedTuple):
    """Each has an entry for each constraint. With samples, the first three have a row of them for each."""

    multipliers: Array
    estimates: Array
    violations: Array
    """The recent mean, or a sample's last value."""
    penalties: Array
    signals: Array
    """The share of the recent mean square that is no noise."""
    sizes: Array
    counts: Array
    latest: Array
    slow_means: Array
    greatest_falls: Array
    """Of late, how far the recent mean has been nearer to zero than the slow one."""
    recent_squares: Array
    recent_products: Array
    """Of each violation with the one before, in which independent noise cancels."""
    mean_squares: Array


BY_SAMPLE = Duals._fields.index("penalties")


class Losses(NamedTuple):
    """What is known of the loss. Each field is a number."""

    loss_count: Array
    loss_mean: Array
    loss_variance: Array
    recent_loss: Array
    slow_loss: Array
    recent_variance: Array

    def after(self, loss: Array) -> "Losses":
        count = self.loss_count + 1
        mean = _averaged(self.loss_mean, loss, 1 / count)
        variance = _averaged(self.loss_variance, (loss - self.loss_mean) * (loss - mean), 1 / count)
        weight = _at_least(1 / count, 1 / MEMORY)
        recent = _averaged(self.recent_loss, loss, weight)
        slow = _averaged(self.slow_loss, loss, _at_least(1 / count, 0.5 / MEMORY))
        recent_variance = _averaged(self.recent_variance, (loss - self.recent_loss) ** 2 * (count > 1), weight)
        return Losses(count, mean, variance, recent, slow, recent_variance)

    def spread(self, rounding: float) -> Array:
        """A loss that varies only by ``rounding`` is a surrogate whose value says nothing. Its spread counts as 1."""
        spread = abs(self.loss_variance) ** 0.5
        return spread + (spread <= rounding) * (self.loss_count > 1)

    def flatness(self) -> Array:
        """From 0 to 1. A loss that has never varied has not become flat."""
        share = (self.recent_variance + _TINY) / (abs(self.loss_variance) + _TINY)
        return _at_least(1 - BOOST * share**0.5, 0.0)


def multipliers_at(duals: Duals, violations: Array, lowest: Array) -> Array:
    """The batch's own violation enters only as far as it is no noise, since noise would bias the gradient."""
    return _at_least(duals.estimates + duals.penalties * _averaged(duals.violations, violations, duals.signals), lowest)


def updated(old: Duals, rule: Rule, losses: Losses, spread: Array, violations: Array, lowest: Array) -> Duals:
    """One step for constraints that a batch estimates. ``lowest`` is each multiplier's lower limit."""
    counts, squares = old.counts + 1, violations * violations
    share = 1 / counts
    weight, is_later = _at_least(share, 1 / MEMORY), counts > 1
    mean_squares = _averaged(old.mean_squares, squares, share)
    typical = _or_one(mean_squares) ** 0.5
    least_size, least_unit = FLOOR * spread / (len(lowest) ** 0.5 * typical), FLOOR * typical
    falls = _at_least((old.slow_means - old.violations) * old.violations, 0.0) / (abs(old.violations) + _TINY)

    # The rate rests on earlier batches, since one that knew this batch's noise would bias the estimate.
    rate = rule.rate
    if rate is None:
        clear, noisy = old.slow_means * old.slow_means, NOISY * old.recent_squares + _TINY
        boost = losses.flatness() * clear / (typical * typical)
        gain = (clear + NOISY * noisy) / (clear + noisy) * (1 + BOOST * boost) * ~_waits(old, losses, spread, falls)
        rate = RATE * gain * (old.sizes + least_size) / (old.recent_squares**0.5 + least_unit) * is_later
    errors = (_at_least(old.recent_squares - old.recent_products, 0.0) * share) ** 0.5 * (lowest == 0)
    margin = rule.margin and max(rule.margin, math.sqrt(2 * math.log(max(len(lowest), 1))))
    estimates = _safeguarded(old.estimates + rate * (violations + margin * errors), rule, spread, typical, lowest)

    sizes = _at_least(_averaged(old.sizes, abs(estimates), 1 / MEMORY), abs(estimates))
    recent_squares = _averaged(old.recent_squares, squares, weight)
    products = _averaged(old.recent_products, violations * _averaged(violations, old.latest, is_later), weight)
    new = Duals(
        old.multipliers,
        estimates,
        _averaged(old.violations, violations, weight),
        _unless_fixed(PENALTY * (sizes + least_size) / (recent_squares**0.5 + least_unit), rule.penalty),
        _at_most(_at_least(products, 0.0) / (recent_squares + _TINY), 1.0),
        sizes,
        counts,
        violations,
        _averaged(old.slow_means, violations, _at_least(share, 0.5 / MEMORY)),
        _at_least(_averaged(old.greatest_falls, falls, 0.25 / MEMORY), falls),
        recent_squares,
        products,
        mean_squares,
    )
    return Duals(multipliers_at(new, violations, lowest), *new[1:])


def _waits(old: Duals, losses: Losses, spread: Array, falls: Array) -> Array:
    """Whether the optimiser is on its way as fast as it can go, so that a larger multiplier would only overshoot.

    Near a minimum of the Lagrangian, the loss would rise by the multiplier times the fall in the violation.
    """
    violations = abs(old.violations)
    keeps_falling = (2 * falls > old.greatest_falls) & (PATIENCE / MEMORY * falls > violations)
    is_unpaid = old.sizes * falls > 2 * (losses.recent_loss - losses.slow_loss)
    is_measured = spread * spread < 2 * losses.loss_variance  # A surrogate's value shows nothing.
    is_dominant, ends_soon = (
        old.sizes * violations > DOMINANCE * spread,
        SOON / MEMORY * old.counts * falls > violations,
    )
    return keeps_falling & is_unpaid & is_measured & (is_dominant | ends_soon)


def updated_by_sample(
    old: Duals, rule: Rule, spread: Array, violations: Array, lowest: Array, is_seen: Array, steps: float
) -> Duals:
    """One step for the tensors of a batch's samples, whose next turn comes after so many ``steps``."""

    def mean_square(values: Array) -> Array:
        return (values.square() * is_seen).sum(0) / is_seen.sum(0).clamp_min(1)

    # Most samples have room to spare, which counts only as far as their multipliers can still fall.
    residuals = _at_least(violations, (lowest - old.estimates) / _or_one(with_own_penalties(old, rule).penalties))
    counts = old.counts + 1
    weight = _at_least(1 / counts, 1 / MEMORY)
    new = old._replace(
        multipliers=multipliers_at(with_own_penalties(old, rule), violations, lowest),
        violations=violations,
        signals=torch.ones_like(counts),
        sizes=_averaged(old.sizes.square(), mean_square(old.estimates), weight).sqrt(),
        counts=counts,
        recent_squares=_averaged(old.recent_squares, mean_square(residuals), weight),
        mean_squares=_averaged(old.mean_squares, mean_square(violations), 1 / counts),
    )
    typical = _or_one(new.mean_squares) ** 0.5
    sizes = new.sizes + spread / (len(lowest) ** 0.5 * typical)
    new = new._replace(penalties=_unless_fixed(sizes / _unit(new), rule.penalty))
    rate = rule.rate or with_own_penalties(new, rule).penalties * steps / (2 * (steps + 1 / RATE))
    return new._replace(estimates=_safeguarded(old.estimates + rate * violations, rule, spread, typical, lowest))


def with_own_penalties(duals: Duals, rule: Rule) -> Duals:
    """With a penalty for each sample."""
    own = OWN_SHARE * abs(duals.estimates) / _unit(duals)
    return duals if rule.penalty is not None else duals._replace(penalties=duals.penalties + own)


def bounds(bound: float, spread: Array, mean_squares: Array) -> Array:
    """A loss may vary little only because the multipliers are still too small, so its spread counts as 1 at least."""
    return bound * _at_least(spread, 1.0) / _or_one(mean_squares) ** 0.5


def _safeguarded(estimates: Array, rule: Rule, spread: Array, typical: Array, lowest: Array) -> Array:
    if rule.bound is None:
        return _at_least(estimates, lowest)
    limits = bounds(rule.bound, spread, typical * typical)
    return _at_most(_at_least(estimates, _at_least(-limits, lowest)), limits)


def _unit(duals: Duals) -> Array:
    return duals.recent_squares**0.5 + FLOOR * _or_one(duals.mean_squares) ** 0.5


def _averaged(average: Array, newest: Array, weight: Array) -> Array:
    return average + weight * (newest - average)


def _unless_fixed(values: Array, fixed: float | None) -> Array:
    return values if fixed is None else 0 * values + fixed


def _or_one(sizes: Array) -> Array:
    """What has always been zero has no unit of its own."""
    return sizes + (sizes == 0)


def _at_least(values: Array, limit: Array) -> Array:
    return values.clamp(min=limit) if isinstance(values, torch.Tensor) else np.maximum(values, limit)


def _at_most(values: Array, limit: Array) -> Array:
    return values.clamp(max=limit) if isinstance(values, torch.Tensor) else np.minimum(values, limit)
