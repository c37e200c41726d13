"""How the multipliers of a ``ConstrainedLoss`` move. The constants were chosen on the tasks of ``problems.training``.

The arithmetic takes tensors, NumPy arrays and floats alike. For a few constraints on the CPU, arrays cost a fifth as
much as tensors, and floats less again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

Array = Any

PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.3, 0.005
"""A typical violation changes a multiplier by the first share of its size at once, and by the second in each step."""
LEAST_SIZE = 0.2
"""A multiplier's size counts as at least this share of the loss over a typical violation, shared among all of them."""
VIOLATION_WEIGHT, SIZE_WEIGHT = 0.1, 0.02
"""The newest entry's weight in the moving averages: of the violation; and of the multipliers' and the loss's sizes."""
DRIFT_WEIGHT, HASTE = 0.005, 12
"""A violation that keeps its sign shows in an average with this weight, and speeds the ascent by about this factor.

A much larger factor winds a multiplier up and down where the optimiser is slow to respond.
"""
RECENT_WEIGHT = 0.01
"""That average is relative to the recent violations, so the large ones of the first steps cannot hide a small one."""
LEAST_SIGNAL, RECOVERY = 0.2, 30
"""Noise in a constraint would pass into the gradients, so it lowers both gains, down to the first share. A drift
restores them, by the second factor on its square."""
_FEW = 8
"""Up to so many constraints are updated one by one, as floats."""


class Duals(NamedTuple):
    """The first three have an entry for each constraint, or for each of every sample. The last three are numbers."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    sizes: Array
    mean_squares: Array
    recent_squares: Array
    drifts: Array
    latest: Array
    variances: Array
    recent_loss: Array
    mean_loss: Array
    updates: Array


class Packed(NamedTuple):
    """The ``Duals`` in few arrays, since each array that is read or written adds to the cost of a step."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    statistics: Array
    totals: Array

    @staticmethod
    def shapes(own: tuple[int, ...]) -> list[tuple[int, ...]]:
        """For multipliers of the shape ``own``."""
        return [own, own, own, own[-1:], (_TOTALS - _STATISTICS, own[-1]), (len(Duals._fields) - _TOTALS,)]

    @staticmethod
    def of(fields: Sequence[Any]) -> "Packed":
        return Packed._make([*fields[:_STATISTICS], fields[_STATISTICS:_TOTALS], fields[_TOTALS:]])

    def unpacked(self) -> Duals:
        """Of tensors, these are views."""
        return Duals(*self[:_STATISTICS], *self.statistics, *self.totals)


_STATISTICS, _TOTALS = Duals._fields.index("sizes"), Duals._fields.index("recent_loss")


class Rule(NamedTuple):
    rate: float | None
    penalty: float | None
    """These two are fixed, or None to follow the sizes of the loss, the violations and the multipliers."""
    bound: float | None


def with_statistics(old: Duals, rule: Rule, loss: Array, squares: Array, sizes: Array, m: int) -> Duals:
    """The averages and the penalties after a batch with these squared violations and sizes of the estimates.

    ``m`` is the number of all constraints, of which these may be a part.
    """
    count, loss = old.updates + 1, abs(loss)
    share = 1 / count
    mean_squares = old.mean_squares + share * (squares - old.mean_squares)
    recent_squares = old.recent_squares + _at_least(share, RECENT_WEIGHT) * (squares - old.recent_squares)
    recent_loss = old.recent_loss + _at_least(share, SIZE_WEIGHT) * (loss - old.recent_loss)
    mean_loss, sizes = old.mean_loss + share * (loss - old.mean_loss), old.sizes + SIZE_WEIGHT * (sizes - old.sizes)
    if rule.penalty is None:
        inverse = _inverse_root(mean_squares)
        penalties = PROPORTIONAL_GAIN * (sizes + LEAST_SIZE / m * _or_one(recent_loss) * inverse) * inverse
    else:
        penalties = 0 * sizes + rule.penalty
    others = old.drifts, old.latest, old.variances
    return Duals(*old[:3], penalties, sizes, mean_squares, recent_squares, *others, recent_loss, mean_loss, count)


def ascended(duals: Duals, rule: Rule, estimates: Array, violations: Array, lowest: Array, steps: Array) -> Array:
    """The estimates after an ascent that makes up for so many ``steps``. No penalty is ever exceeded as a rate."""
    share = _at_most(INTEGRAL_GAIN / PROPORTIONAL_GAIN * steps, 1.0)
    rate = share * duals.penalties if rule.rate is None else rule.rate
    estimates = _at_least(estimates + rate * violations, lowest)
    if rule.bound is None:
        return estimates
    limits = bounds(duals, rule.bound)
    return _at_most(_at_least(estimates, -limits), limits)


def updated(old: Duals, rule: Rule, loss: Array, violations: Array, lowest: Array, m: int) -> Duals:
    """One step for constraints that every batch estimates. ``lowest`` is each multiplier's lower limit."""
    new = with_statistics(old, rule, loss, violations * violations, abs(old.estimates), m)
    # The network moves little in one step, so a change from one batch to the next is mostly noise.
    change = (violations - old.latest) * (old.updates > 0)
    variances = old.variances + _at_least(1 / new.updates, RECENT_WEIGHT) * (change * change / 2 - old.variances)
    squares = _or_one(new.recent_squares)
    smoothness, drift = _at_least(1 - variances / squares, 0.0) ** 2, old.drifts * old.drifts
    signal = _at_most(_at_least(smoothness, LEAST_SIGNAL) + RECOVERY * drift, 1.0)

    estimates = ascended(new, rule, old.estimates, violations, lowest, signal + HASTE * drift)
    # A slack is no drift once the multiplier has fallen to zero.
    drifts = old.drifts + DRIFT_WEIGHT * (violations * squares**-0.5 * (estimates > lowest) - old.drifts)
    averages = old.violations + VIOLATION_WEIGHT * (violations - old.violations)
    penalties = signal * new.penalties if rule.penalty is None else new.penalties
    return new._replace(
        multipliers=_at_least(estimates + penalties * averages, lowest),
        estimates=estimates,
        violations=averages,
        penalties=penalties,
        drifts=drifts,
        latest=violations,
        variances=variances,
    )


def updated_on_host(old: Packed, rule: Rule, batch: Array, lowest: Array) -> Packed:
    """``updated`` from NumPy arrays, to arrays or sequences. The ``batch`` holds the loss and then the violations."""
    if (m := len(lowest)) > _FEW:
        return Packed.of(updated(old.unpacked(), rule, batch[0], batch[1:], lowest, m))
    loss, *violations = batch.tolist()
    fields = Packed(*[each.tolist() for each in old]).unpacked()
    singles = [
        updated(Duals(*own, *fields[_TOTALS:]), rule, loss, violation, limit, m)
        for violation, limit, *own in zip(violations, lowest.tolist(), *fields[:_TOTALS], strict=True)
    ]
    return Packed.of([*list(zip(*singles, strict=True))[:_TOTALS], *singles[0][_TOTALS:]])


def for_samples(duals: Duals, rule: Rule, estimates: Array) -> Duals:
    """With a penalty for each of these samples, which also follows its own estimate: a few may bear all the weight."""
    own = PROPORTIONAL_GAIN * abs(estimates) * _inverse_root(duals.mean_squares) * (rule.penalty is None)
    return duals._replace(penalties=duals.penalties + own)


def bounds(duals: Duals, bound: float) -> Array:
    return bound * _or_one(duals.mean_loss) * _inverse_root(duals.mean_squares)


def _inverse_root(squares: Array) -> Array:
    """One over each constraint's typical violation, from the mean of its ``squares``."""
    return _or_one(squares) ** -0.5


def _or_one(sizes: Array) -> Array:
    """What has always been zero has no unit of its own."""
    return sizes + (sizes == 0)


def _at_least(values: Array, limit: Array) -> Array:
    return max(values, limit) if isinstance(values, float) else values.clip(min=limit)


def _at_most(values: Array, limit: Array) -> Array:
    return min(values, limit) if isinstance(values, float) else values.clip(max=limit)
