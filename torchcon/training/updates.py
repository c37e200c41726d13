"""How the multipliers of a ``ConstrainedLoss`` move. The constants were tuned on small training tasks.

The arithmetic takes tensors, NumPy arrays and floats alike. For a few constraints on the CPU, arrays cost a fifth as
much as tensors, and floats less again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

Array = Any

PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.4, 0.035
"""A recent violation changes a multiplier by the first share of its size at once, and by the second in each step."""
DAMPING = 1.0
"""Where a constraint costs nothing to meet, it and its multiplier swing like an undamped oscillator. The penalty gains
this factor times the ratio of their amplitudes. A factor of 2 would damp the swing critically."""
LEAD = 3
"""The optimiser's momentum makes a constraint answer its multiplier late, so a penalty alone can keep up a quick
oscillation. The penalty therefore acts on a forecast, up to this many steps ahead, of a constraint that moves smoothly.
"""
LEAST_SIZE = 0.2
"""A multiplier's size counts as at least this share of the loss's over a typical violation, shared among them all."""
LEAST_SPREAD = 0.01
"""The loss's size is its spread, which no added constant changes, and this share of its mean in case it is level."""
LEAST_VIOLATION = 0.3
"""The gains rise as the recent violations fall, so that a small one is not left standing. This share of a typical
violation is added to them, which limits the rise."""
LEAST_TRADE = 0.1
"""In the test for windup, the loss counts as having changed by at least this share of its size."""
BOOST, BOOST_STEPS, COLLAPSE = 25, 80, 4
"""A loss such as a regulariser may start near its least value, and vanish at once. Its size is then far too small a
guide to the multipliers, so for some steps they grow up to so many times as fast. The loss counts as collapsed below
the last number times its size, divided by the steps so far."""
LEVEL_WEIGHT, SIZE_WEIGHT, RECENT_WEIGHT, EARLIER_WEIGHT, SLOW_WEIGHT = 0.3, 0.035, 0.02, 0.01, 0.002
"""The newest entry's weight in the moving averages. The slow ones span a whole swing of a multiplier."""
LEAST_SIGNAL, RECOVERY = 0.06, 12
"""Noise in a constraint would pass into the gradients, so it lowers the weight of each batch, down to the first share.
A drift restores that weight in the ascent, by the second factor on its square."""
SAMPLE_GAIN, OWN_GAIN = 1.1, 0.2
"""For constraints by sample: the proportional gains on the size of all multipliers, and on a sample's own."""
SAMPLE_LEAST_SIZE, SAMPLE_LEAST_VIOLATION = 0.7, 0.04
SAMPLE_RATE, SAMPLE_STEPS = 0.45, 30
"""A sample's rate of ascent is at most this share of its penalty, and half of that if its turns are so far apart."""
_FEW = 8
"""Up to so many constraints are updated one by one, as floats."""


class Duals(NamedTuple):
    """The first three have an entry for each constraint, or for each of every sample."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    means: Array
    earlier_means: Array
    recent_squares: Array
    """The violations' mean over recent batches and over twice as many, and their recent mean square."""
    mean_squares: Array
    """Their mean square over all batches."""
    levels: Array
    variances: Array
    """Their mean over the last few batches, and their variance about it."""
    latest: Array
    slopes: Array
    persistences: Array
    """Their last value and last change, and from -1 to 1, how often a change has had the sign of the one before."""
    drifts: Array
    centres: Array
    swings: Array
    """The estimates' slow mean, and their variance about it."""
    sizes: Array


class Losses(NamedTuple):
    """What is known of the loss. Each field is a number."""

    batches: Array
    mean: Array
    variance: Array
    size: Array
    """It never falls, since a loss that has settled, or vanished, says little about the multipliers."""
    recent_mean: Array
    earlier_mean: Array
    collapse: Array
    """From 0 to 1, as far as the ``BOOST`` applies."""

    def after(self, loss: Array) -> "Losses":
        batches = self.batches + 1
        mean = _averaged(self.mean, loss, 1 / batches)
        variance = _averaged(self.variance, (loss - self.mean) * (loss - mean), 1 / batches)
        size = _at_least(abs(variance) ** 0.5 + LEAST_SPREAD * abs(mean), self.size)
        is_tiny = _below_one(batches * loss / (COLLAPSE * _or_one(size))) * (size > 0)
        return Losses(
            batches,
            mean,
            variance,
            size,
            _averaged(self.recent_mean, loss, _at_least(1 / batches, RECENT_WEIGHT)),
            _averaged(self.earlier_mean, loss, _at_least(1 / batches, EARLIER_WEIGHT)),
            _below_one(batches / BOOST_STEPS) * is_tiny,
        )


class Packed(NamedTuple):
    """The ``Duals`` and ``Losses`` in few arrays, since each that is read or written adds to the cost of a step."""

    multipliers: Array
    estimates: Array
    violations: Array
    penalties: Array
    statistics: Array
    losses: Array

    @staticmethod
    def shapes(own: tuple[int, ...]) -> list[tuple[int, ...]]:
        """For multipliers of the shape ``own``."""
        return [own, own, own, own[-1:], (len(Duals._fields) - _PUBLIC, own[-1]), (len(Losses._fields),)]

    @staticmethod
    def of(duals: Sequence[Any], losses: Losses) -> "Packed":
        return Packed._make([*duals[:_PUBLIC], duals[_PUBLIC:], losses])

    def duals(self) -> Duals:
        """Of tensors, these are views."""
        return Duals(*self[:_PUBLIC], *self.statistics)


_PUBLIC = Packed._fields.index("statistics")
"""The number of fields that are attributes of the criterion."""


class Rule(NamedTuple):
    rate: float | None
    penalty: float | None
    """These two are fixed, or None to follow the sizes of the loss, the violations and the multipliers."""
    bound: float | None
    lead: float


def updated(old: Duals, rule: Rule, losses: Losses, violations: Array, lowest: Array, m: int) -> Duals:
    """One step for constraints that every batch estimates. The ``losses`` include this batch's.

    ``lowest`` is each multiplier's lower limit, and ``m`` the number of all constraints, of which these may be a part.
    """
    share, squares = 1 / losses.batches, violations * violations
    weight = _at_least(share, RECENT_WEIGHT)
    means = _averaged(old.means, violations, weight)
    earlier_means = _averaged(old.earlier_means, violations, _at_least(share, EARLIER_WEIGHT))
    recent_squares = _averaged(old.recent_squares, squares, weight)
    mean_squares = _averaged(old.mean_squares, squares, share)
    boost = 1 + BOOST * losses.collapse * (means * means / _or_one(recent_squares)) ** 2
    sizes = _averaged(old.sizes, abs(old.estimates), boost * SIZE_WEIGHT)
    typical, recent, loss_size = _root(mean_squares), recent_squares**0.5, _or_one(losses.size)
    unit, raised_sizes = recent + LEAST_VIOLATION * typical, sizes + LEAST_SIZE / m * loss_size / typical

    # A departure from the last few batches is noise, or an oscillation that is too quick for a multiplier to follow.
    change = (violations - old.levels) * (share < 1)
    levels = violations - (1 - LEVEL_WEIGHT) * change
    variances = _averaged(old.variances, change * change * (1 - LEVEL_WEIGHT / 2), weight)
    signal = _at_least(_at_least(1 - variances / _or_one(recent_squares), 0.0) ** 2, LEAST_SIGNAL)

    # Near a minimum of the Lagrangian, the loss changes by the multiplier times the fall in the violation. If it
    # changes much less, the optimiser is already moving as fast as it can, and a larger multiplier would overshoot.
    fall = _at_least((earlier_means - means) * means, 0.0) / _or_one(abs(means))
    windup = sizes * fall / (abs(losses.recent_mean - losses.earlier_mean) + LEAST_TRADE * loss_size)

    gain = boost * INTEGRAL_GAIN * _at_most(signal + RECOVERY * old.drifts * old.drifts, 1.0) / (1 + windup * windup)
    estimates = _ascended(old.estimates, rule, gain * raised_sizes / unit, violations, lowest, loss_size / typical)
    # A slack is no drift once the multiplier has fallen to zero.
    drifts = _averaged(old.drifts, violations / _or_one(recent) * (estimates > lowest), SLOW_WEIGHT)
    centres = _averaged(old.centres, estimates, SLOW_WEIGHT)
    swings = _averaged(old.swings, (estimates - centres) * (estimates - centres), SLOW_WEIGHT)

    # The changes that sampling noise makes tend to alternate in sign, so a noisy constraint gets no forecast.
    slopes = (violations - old.latest) * (share < 1)
    persistences = _averaged(old.persistences, 2.0 * (slopes * old.slopes > 0) - 1, RECENT_WEIGHT)
    filtered = _averaged(means, violations, signal) + rule.lead * _at_least(persistences, 0.0) * slopes
    penalties = _unless_fixed((PROPORTIONAL_GAIN * raised_sizes + DAMPING * swings**0.5) / unit, rule.penalty)
    public = _at_least(estimates + penalties * filtered, lowest), estimates, filtered, penalties
    moments = means, earlier_means, recent_squares, mean_squares, levels, variances
    return Duals(*public, *moments, violations, slopes, persistences, drifts, centres, swings, sizes)


def updated_by_sample(old: Duals, rule: Rule, losses: Losses, violations: Array, lowest: Array, steps: float) -> Duals:
    """One step for the tensors of a batch's samples. The ascent makes up for the ``steps`` until their next turn."""
    # Most samples have room to spare, which counts only as far as their multipliers can still fall.
    residuals = _at_least(violations, (lowest - old.estimates) / _or_one(_penalties_by_sample(old, rule)))
    weight = _at_least(1 / losses.batches, RECENT_WEIGHT)
    new = old._replace(
        multipliers=multipliers_by_sample(old, rule, violations, lowest),
        violations=violations,
        recent_squares=_averaged(old.recent_squares, residuals.square().mean(0), weight),
        mean_squares=_averaged(old.mean_squares, violations.square().mean(0), 1 / losses.batches),
        sizes=_averaged(old.sizes.square(), old.estimates.square().mean(0), weight).sqrt(),
    )
    natural_sizes = _natural_sizes(new, losses)
    raised_sizes = new.sizes + SAMPLE_LEAST_SIZE / len(lowest) * natural_sizes
    new = new._replace(penalties=_unless_fixed(SAMPLE_GAIN * raised_sizes / _unit_by_sample(new), rule.penalty))
    rate = SAMPLE_RATE * steps / (steps + SAMPLE_STEPS) * _penalties_by_sample(new, rule)
    return new._replace(estimates=_ascended(old.estimates, rule, rate, violations, lowest, natural_sizes))


def multipliers_by_sample(duals: Duals, rule: Rule, violations: Array, lowest: Array) -> Array:
    """A sample's own value has no noise, so it stands in the penalty as it is."""
    return _at_least(duals.estimates + _penalties_by_sample(duals, rule) * violations, lowest)


def updated_on_host(old: Packed, rule: Rule, batch: Array, lowest: Array) -> Packed:
    """``updated`` from NumPy arrays, to arrays or sequences. The ``batch`` holds the loss and then the violations."""
    losses, m = Losses(*old.losses.tolist()).after(float(batch[0])), len(lowest)
    if m > _FEW:
        return Packed.of(updated(old.duals(), rule, losses, batch[1:], lowest, m), losses)
    fields = [*(each.tolist() for each in old[:_PUBLIC]), *old.statistics.tolist()]
    singles = [
        updated(Duals(*own), rule, losses, violation, limit, m)
        for violation, limit, *own in zip(batch.tolist()[1:], lowest.tolist(), *fields, strict=True)
    ]
    return Packed.of(list(zip(*singles, strict=True)), losses)


def bounds(duals: Duals, losses: Losses, bound: float) -> Array:
    return bound * _natural_sizes(duals, losses)


def _natural_sizes(duals: Duals, losses: Losses) -> Array:
    """The multipliers at which a typical violation weighs as much as the loss."""
    return _or_one(losses.size) / _root(duals.mean_squares)


def _ascended(old: Array, rule: Rule, rate: Array, violations: Array, lowest: Array, natural_sizes: Array) -> Array:
    estimates = _at_least(old + (rate if rule.rate is None else rule.rate) * violations, lowest)
    if rule.bound is None:
        return estimates
    limits = rule.bound * natural_sizes
    return _at_most(_at_least(estimates, -limits), limits)


def _unit_by_sample(duals: Duals) -> Array:
    return duals.recent_squares**0.5 + SAMPLE_LEAST_VIOLATION * _root(duals.mean_squares)


def _penalties_by_sample(duals: Duals, rule: Rule) -> Array:
    """A sample's penalty also follows its own estimate, since a few samples may bear all the weight."""
    return duals.penalties + OWN_GAIN * abs(duals.estimates) / _unit_by_sample(duals) * (rule.penalty is None)


def _averaged(average: Array, newest: Array, weight: Array) -> Array:
    return average + weight * (newest - average)


def _below_one(values: Array) -> Array:
    """A smooth test of the size: near 1 where it holds, and near 0 where it fails."""
    return 1 / (1 + values**4)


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
