"""How the multipliers of a ``ConstrainedLoss`` move. The constants were chosen on the tasks of ``problems.training``.

The arithmetic takes tensors and NumPy arrays alike, since on the CPU the latter cost a fifth as much.
"""

from typing import Any, NamedTuple

Array = Any

PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.3, 0.005
"""A typical violation changes a multiplier by the first share of its size at once, and by the second in each step."""
LEAST_SIZE = 0.2
"""A multiplier's size counts as at least this share of the loss over a typical violation, shared among all of them."""
VIOLATION_WEIGHT, SIZE_WEIGHT = 0.1, 0.02
"""The newest entry's weight in the moving averages: of the violation; and of the multipliers' and the loss's sizes."""
DRIFT_WEIGHT, HASTE = 0.005, 8
"""A violation that keeps its sign shows in an average with this weight, and speeds the ascent by up to this factor."""


class Duals(NamedTuple):
    """The first three have an entry for each constraint. For constraints by sample, the next four are shared."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    sizes: Array
    mean_squares: Array
    drifts: Array
    recent_loss: Array
    mean_loss: Array
    updates: Array


class Rule(NamedTuple):
    rate: float | None
    penalty: float | None
    """These two are fixed, or None to follow the sizes of the loss, the violations and the multipliers."""
    bound: float | None


def with_statistics(old: Duals, rule: Rule, loss: Array, squares: Array, sizes: Array) -> Duals:
    """The averages and the penalties after a batch with these squared violations and sizes of the estimates."""
    count = old.updates + 1
    new = old._replace(
        updates=count,
        mean_squares=old.mean_squares + (squares - old.mean_squares) / count,
        mean_loss=old.mean_loss + (abs(loss) - old.mean_loss) / count,
        recent_loss=old.recent_loss + (abs(loss) - old.recent_loss) * (1 / count).clip(min=SIZE_WEIGHT),
        sizes=old.sizes + SIZE_WEIGHT * (sizes - old.sizes),
    )
    if rule.penalty is not None:
        return new._replace(penalties=0 * new.sizes + rule.penalty)
    inverse = _inverse_violation(new)
    least = LEAST_SIZE / len(inverse) * _or_one(new.recent_loss) * inverse
    return new._replace(penalties=PROPORTIONAL_GAIN * (new.sizes + least) * inverse)


def ascended(duals: Duals, rule: Rule, estimates: Array, violations: Array, lowest: Array, steps: Array) -> Array:
    """The estimates after an ascent that makes up for so many ``steps``. No penalty is ever exceeded as a rate."""
    rate = duals.penalties * (steps * INTEGRAL_GAIN / PROPORTIONAL_GAIN).clip(max=1) if rule.rate is None else rule.rate
    estimates = (estimates + rate * violations).clip(min=lowest)
    if rule.bound is None:
        return estimates
    limits = bounds(duals, rule.bound)
    return estimates.clip(min=-limits).clip(max=limits)


def updated(old: Duals, rule: Rule, loss: Array, violations: Array, lowest: Array) -> Duals:
    """One step for constraints that every batch estimates. ``lowest`` is each multiplier's lower limit."""
    new = with_statistics(old, rule, loss, violations * violations, abs(old.estimates))
    estimates = ascended(new, rule, old.estimates, violations, lowest, 1 + HASTE * old.drifts * old.drifts)
    # A slack is no drift once the multiplier has fallen to zero.
    drifts = old.drifts + DRIFT_WEIGHT * (violations * _inverse_violation(new) * (estimates > lowest) - old.drifts)
    averages = old.violations + VIOLATION_WEIGHT * (violations - old.violations)
    multipliers = (estimates + new.penalties * averages).clip(min=lowest)
    return new._replace(multipliers=multipliers, estimates=estimates, violations=averages, drifts=drifts)


def for_samples(duals: Duals, rule: Rule, estimates: Array) -> Duals:
    """With a penalty for each of these samples, which also follows its own estimate: a few may bear all the weight."""
    own = PROPORTIONAL_GAIN * abs(estimates) * _inverse_violation(duals) * (rule.penalty is None)
    return duals._replace(penalties=duals.penalties + own)


def bounds(duals: Duals, bound: float) -> Array:
    return bound * _or_one(duals.mean_loss) * _inverse_violation(duals)


def _inverse_violation(duals: Duals) -> Array:
    """One over each constraint's typical violation."""
    return _or_one(duals.mean_squares) ** -0.5


def _or_one(sizes: Array) -> Array:
    """What has always been zero has no unit of its own."""
    return sizes + (sizes == 0)
