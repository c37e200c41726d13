"""How the multipliers of a ``ConstrainedLoss`` move. The constants were tuned on small training tasks.

The arithmetic takes tensors, NumPy arrays and floats alike. For a few constraints on the CPU, arrays cost a fifth as
much as tensors, and floats less again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

Array = Any

PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.3, 0.04
"""A recent violation changes a multiplier by the first share of its size at once, and by the second in each step."""
DAMPING = 1.5
"""Where a constraint costs nothing to meet, it and its multiplier swing like an undamped oscillator. The penalty gains
this factor times the ratio of their amplitudes. A factor of 2 would damp the swing critically."""
LEAST_SIZE = 0.05
"""A multiplier's size counts as at least this share of the loss over a typical violation, shared among all of them."""
LEAST_VIOLATION = 0.3
"""The gains rise as the recent violations fall, so that a small one is not left standing. This share of a typical
violation is added to them, which limits the rise."""
LEVEL_WEIGHT, RECENT_WEIGHT, SLOW_WEIGHT = 0.3, 0.02, 0.002
"""The newest entry's weight in the moving averages. The slow ones span a whole swing of a multiplier."""
LEAST_SIGNAL, RECOVERY = 0.06, 16
"""Noise in a constraint would pass into the gradients, so it lowers the weight of each batch, down to the first share.
A drift restores that weight in the ascent, by the second factor on its square."""
SAMPLE_GAIN, SAMPLE_LEAST_SIZE, SAMPLE_STEPS = 0.3, 0.2, 60
"""For constraints by sample: the proportional gain, the least size, and the steps in which ascent adds as much."""
_FEW = 8
"""Up to so many constraints are updated one by one, as floats."""


class Duals(NamedTuple):
    """The first three have an entry for each constraint, or for each of every sample. The last two are numbers."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    means: Array
    recent_squares: Array
    """The violations' mean and mean square over recent batches."""
    levels: Array
    variances: Array
    """The violations' mean over the last few batches, and their variance about it."""
    drifts: Array
    centres: Array
    swings: Array
    """The estimates' slow mean, and their variance about it."""
    sizes: Array
    mean_squares: Array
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


_STATISTICS, _SHARED, _TOTALS = map(Duals._fields.index, ("means", "sizes", "mean_loss"))
"""Where these begin: the fields that are not public, those that constraints by sample keep too, and the numbers."""


class Rule(NamedTuple):
    rate: float | None
    penalty: float | None
    """These two are fixed, or None to follow the sizes of the loss, the violations and the multipliers."""
    bound: float | None


def updated(old: Duals, rule: Rule, loss: Array, violations: Array, lowest: Array, m: int) -> Duals:
    """One step for constraints that every batch estimates. ``lowest`` is each multiplier's lower limit.

    ``m`` is the number of all constraints, of which these may be a part.
    """
    new = _with_statistics(old, loss, violations * violations, abs(old.estimates))
    weight = _at_least(1 / new.updates, RECENT_WEIGHT)
    recent_squares = old.recent_squares + weight * (violations * violations - old.recent_squares)
    # A departure from the last few batches is noise, or an oscillation that is too quick for a multiplier to follow.
    change = (violations - old.levels) * (old.updates > 0)
    levels = violations - (1 - LEVEL_WEIGHT) * change
    variances = old.variances + weight * (change * change * (1 - LEVEL_WEIGHT / 2) - old.variances)
    signal = _at_least(_at_least(1 - variances / _or_one(recent_squares), 0.0) ** 2, LEAST_SIGNAL)
    typical, recent = _root(new.mean_squares), recent_squares**0.5
    unit = recent + LEAST_VIOLATION * typical
    sizes = _sizes(new, LEAST_SIZE / m, typical)

    rate = INTEGRAL_GAIN * _at_most(signal + RECOVERY * old.drifts * old.drifts, 1.0) * sizes / unit
    estimates = _ascended(new, rule, old.estimates, rate, violations, lowest)
    # A slack is no drift once the multiplier has fallen to zero.
    drifts = old.drifts + SLOW_WEIGHT * (violations / _or_one(recent) * (estimates > lowest) - old.drifts)
    centres = old.centres + SLOW_WEIGHT * (estimates - old.centres)
    swings = old.swings + SLOW_WEIGHT * ((estimates - centres) * (estimates - centres) - old.swings)
    means = old.means + RECENT_WEIGHT * (violations - old.means)
    filtered = means + signal * (violations - means)
    penalties = _unless_fixed((PROPORTIONAL_GAIN * sizes + DAMPING * swings**0.5) / unit, rule.penalty)
    public = _at_least(estimates + penalties * filtered, lowest), estimates, filtered, penalties
    return Duals._make([*public, means, recent_squares, levels, variances, drifts, centres, swings, *new[_SHARED:]])


def updated_by_sample(old: Duals, rule: Rule, loss: Array, violations: Array, lowest: Array, steps: float) -> Duals:
    """One step for the tensors of a batch's samples. The ascent makes up for the ``steps`` until their next turn."""
    new = _with_statistics(old, loss, violations.square().mean(0), old.estimates.abs().mean(0))
    typical = _root(new.mean_squares)
    sizes = _sizes(new, SAMPLE_LEAST_SIZE / len(lowest), typical)
    new = new._replace(penalties=_unless_fixed(SAMPLE_GAIN * sizes / typical, rule.penalty))
    rate = min(steps / SAMPLE_STEPS, 1) * _penalties_by_sample(new, rule)
    return new._replace(
        multipliers=multipliers_by_sample(old, rule, violations, lowest),
        estimates=_ascended(new, rule, old.estimates, rate, violations, lowest),
        violations=violations,
    )


def multipliers_by_sample(duals: Duals, rule: Rule, violations: Array, lowest: Array) -> Array:
    """A sample's own value has no noise, so it stands in the penalty as it is."""
    return _at_least(duals.estimates + _penalties_by_sample(duals, rule) * violations, lowest)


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


def bounds(duals: Duals, bound: float) -> Array:
    return bound * _or_one(duals.mean_loss) / _root(duals.mean_squares)


def _with_statistics(old: Duals, loss: Array, squares: Array, sizes: Array) -> Duals:
    """After a batch with these squared violations and sizes of the estimates."""
    count = old.updates + 1
    return old._replace(
        sizes=old.sizes + RECENT_WEIGHT * (sizes - old.sizes),
        mean_squares=old.mean_squares + (squares - old.mean_squares) / count,
        mean_loss=old.mean_loss + (abs(loss) - old.mean_loss) / count,
        updates=count,
    )


def _sizes(duals: Duals, least_share: float, typical: Array) -> Array:
    """The multipliers' recent sizes, raised by a share of the loss over a ``typical`` violation."""
    return duals.sizes + least_share * _or_one(duals.mean_loss) / typical


def _ascended(duals: Duals, rule: Rule, estimates: Array, rate: Array, violations: Array, lowest: Array) -> Array:
    estimates = _at_least(estimates + (rate if rule.rate is None else rule.rate) * violations, lowest)
    if rule.bound is None:
        return estimates
    limits = bounds(duals, rule.bound)
    return _at_most(_at_least(estimates, -limits), limits)


def _penalties_by_sample(duals: Duals, rule: Rule) -> Array:
    """A sample's penalty also follows its own estimate, since a few samples may bear all the weight."""
    return duals.penalties + SAMPLE_GAIN * abs(duals.estimates) / _root(duals.mean_squares) * (rule.penalty is None)


def _unless_fixed(values: Array, fixed: float | None) -> Array:
    return values if fixed is None else 0 * values + fixed


def _root(squares: Array) -> Array:
    return _or_one(squares) ** 0.5


def _or_one(sizes: Array) -> Array:
    """What has always been zero has no unit of its own."""
    return sizes + (sizes == 0)


def _at_least(values: Array, limit: Array) -> Array:
    return max(values, limit) if isinstance(values, float) else values.clip(min=limit)


def _at_most(values: Array, limit: Array) -> Array:
    return min(values, limit) if isinstance(values, float) else values.clip(max=limit)
