"""Starts and steps rows until the driver has to look at them, and keeps what the driver would have kept on the way."""

import math

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.driver import multiplier_watch, outcome, termination
from torchcon.driver.advance import DEAD_END, DEGENERATE, NEEDS_STEP, PAUSED, SOLUTION, STRICT_MINIMUM, UNFINISHED
from torchcon.driver.start import BOUND_PUSH
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, Numbers, any_lane, where
from torchcon.kernels.vector_operations import copy, copy_where, fill
from torchcon.linalg.precise_ldl import set_in_use
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import (
    DELTA,
    ERROR,
    UNIT,
    VIOLATION,
    WEIGHT,
    Settings,
    Shape,
    System,
    Work,
)
from torchcon.methods.interior.compiled.functions import evaluate, linearize, violation
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.methods.interior.compiled.lockstep import resume, set_aside
from torchcon.methods.interior.compiled.method import step
from torchcon.methods.interior.compiled.polishing import is_full_step, polish
from torchcon.methods.interior.compiled.residuals import measure, record
from torchcon.methods.interior.compiled.scaling import find_scales, find_units
from torchcon.methods.interior.compiled.state import cold_start, interior, lay_out, warm_start
from torchcon.optimality.degeneracy import CLEARLY_DEGENERATE
from torchcon.optimality.kkt_check import TOTAL_ALLOWANCE

_LEVEL = 0.9
"""An error that keeps more than this share of the last one has stopped falling."""
_SIGNS = 6
"""A row that the driver has not seen yet pauses after so many signs of degeneracy in a row; any other, at the first."""


@helper
def start(shape: Shape, work: Work, system: System, settings: Settings) -> Mask:
    """What the driver and ``InteriorPoint`` do before the first step. It returns whether all is finite."""
    data, iterate, counters, values = work.data, work.iterate, work.counters, work.point.values
    fill(data.scales, 1.0)
    fill(iterate.scalars, 0.0)
    set_in_use(system.numeric.precise, False)
    evaluate(work.functions, iterate.x, data.scales, values)
    counters[arrays.AT_START] = where(violation(shape, values) <= settings.tol, values[0], math.inf)
    lay_out(shape, data)
    if not settings.is_warm:
        for variable in range(len(iterate.x)):
            iterate.x[variable] = interior(data, variable, iterate.x[variable], BOUND_PUSH)
    is_finite = linearize(shape, work)
    find_units(shape, work, settings)
    if settings.scales and any_lane(find_scales(shape, work, settings)):
        for row in range(len(iterate.multipliers)):
            iterate.multipliers[row] *= data.scales[0] / data.scales[1 + row]
        linearize(shape, work)
        counters[arrays.GRADIENTS] -= 1  # It only repeats the last one.
    data.scalars[arrays.LEAST_MU] = min(data.units[0] * data.scales[0], 1.0) * settings.least_mu
    if settings.is_warm:
        is_finite &= warm_start(shape, work, settings)
    else:
        cold_start(shape, work, system, settings, settings.mu0)
    copy(iterate.x, work.first_x)
    counters[arrays.LARGEST_X] = termination.GROWTH**2 * max(infinity_norm(iterate.x), 1.0)
    measure(shape.m_eq, work, settings)
    _keep(work, settings, True, True)
    return is_finite


@inlined
def _distance(scalars: Numbers, tol: float) -> Number:
    error = max(scalars[VIOLATION], min(scalars[ERROR], 1.0))
    return where(scalars[VIOLATION] > tol, outcome.INFEASIBILITY_FACTOR * error, error)


@inlined
def _is_better(work: Work, settings: Settings) -> Mask:
    """The rule of ``Outcome.with_candidate``."""
    data, new, old = work.data, work.judged, work.best
    rise = change = new.scalars[arrays.OBJECTIVE] - old.scalars[arrays.OBJECTIVE]
    before, after, unit = old.scalars[VIOLATION], new.scalars[VIOLATION], max(new.scalars[UNIT], old.scalars[UNIT])
    for row in range(len(new.multipliers)):
        by_gradients = unit / max(data.constraint_sizes[row], data.units[1 + row])
        price = outcome.PRICE_MARGIN * max(abs(new.multipliers[row]), abs(old.multipliers[row]), by_gradients)
        change += price * (new.violations[row] - old.violations[row])
    noise = ROUNDING_MARGIN * settings.eps * abs(old.scalars[arrays.OBJECTIVE])
    are_near = max(before, after) <= outcome.NEARLY_FEASIBLE
    wins = (are_near & (change < -noise)) | (~are_near & (after <= before) & (rise <= 0))
    loses = (are_near & (change > noise)) | (~are_near & (after >= before) & (rise > 0))
    return wins | (~loses & (_distance(new.scalars, settings.tol) <= _distance(old.scalars, settings.tol)))


@helper
def _keep(work: Work, settings: Settings, running: Mask, is_best: Mask) -> None:
    """Note an iterate that the driver may not see."""
    scalars, counters = work.judged.scalars, work.counters
    copy_where(running & is_best, work.judged.whole, work.best.whole)
    counters[arrays.WAS_FEASIBLE] = where(scalars[VIOLATION] <= settings.tol, 1.0, counters[arrays.WAS_FEASIBLE])
    fits = (max(scalars[DELTA], scalars[VIOLATION]) <= multiplier_watch.NEAR) & (scalars[WEIGHT] > 0)
    fits &= scalars[arrays.IMBALANCE] <= multiplier_watch.FITTING * scalars[UNIT]
    counters[arrays.LEAST_WEIGHT] = min(counters[arrays.LEAST_WEIGHT], where(fits, scalars[WEIGHT], math.inf))


@inlined
def _seems_degenerate(work: Work, settings: Settings, delta: Number, weight: Number) -> Mask:
    """Whether the ``MultiplierWatch`` might count this iterate. The two numbers are the last iterate's."""
    scalars, tol = work.judged.scalars, settings.tol
    constant, is_huge = scalars[DELTA] * scalars[WEIGHT], scalars[WEIGHT] * tol > 1
    is_growing = (scalars[WEIGHT] > multiplier_watch.STEADY_GROWTH * weight) | is_huge
    is_stuck = (scalars[DELTA] > delta / 2) | (scalars[DELTA] <= tol)
    is_near = (scalars[DELTA] <= multiplier_watch.NEAR) | is_huge
    is_suspect = (constant > CLEARLY_DEGENERATE) | (is_growing & is_stuck & (constant > settings.degenerate_limit))
    return is_suspect & is_near & (scalars[VIOLATION] * scalars[VIOLATION] <= tol)


@inlined
def _ending(work: Work, settings: Settings, last_error: Number, is_degenerate: Mask) -> Number:
    """Whether the iterate may be a solution, or a sign of trouble."""
    error, counters = work.judged.scalars[ERROR], work.counters
    is_still = work.iterate.scalars[arrays.MOVE] <= settings.at_rest
    is_far = infinity_norm(work.iterate.x) > counters[arrays.LARGEST_X]
    # The KKT check may put what is left of the error down to rounding.
    is_solved = (error <= settings.tol) | (is_still & is_full_step(work) & (error > _LEVEL * last_error))
    is_due = is_solved | is_far | is_degenerate | (counters[arrays.STEPS] >= counters[arrays.MOST_STEPS])
    is_due |= is_still & (error > last_error / 2) & (not settings.claims)
    pause = where(is_degenerate & ~is_far, DEGENERATE, PAUSED)
    return where(is_solved & ~is_far & settings.claims, SOLUTION, where(is_due, pause, UNFINISHED))


@helper
def iterate(shape: Shape, work: Work, system: System, settings: Settings, is_finite: Mask, most: int) -> Number:
    """At most so many steps from a point that has been measured. It returns the ending, and sets each lane aside."""
    scalars, counters, signs = work.judged.scalars, work.counters, 0.0
    ending = where(counters[arrays.STEPS] < counters[arrays.MOST_STEPS], UNFINISHED, PAUSED)
    ending = where(is_finite, where((scalars[ERROR] <= settings.tol) & settings.claims, SOLUTION, ending), NEEDS_STEP)
    set_aside(work, True)
    for line in range(most):
        running = ending == UNFINISHED
        if not any_lane(running):
            break
        error, delta, weight = scalars[ERROR], scalars[DELTA], scalars[WEIGHT]
        has_stepped = step(shape, work, system, settings, running)
        counters[arrays.STEPS] += 1
        measure(shape.m_eq, work, settings)
        record(shape.m_eq, work, settings, work.trail[line])
        _keep(work, settings, has_stepped, _is_better(work, settings))
        # Only a whole step is kept, so that other code can repeat one that was given up.
        set_aside(work, has_stepped)
        signs = where(_seems_degenerate(work, settings, delta, weight) & (not settings.is_augmented), signs + 1, 0.0)
        own = _ending(work, settings, error, signs >= (_SIGNS if settings.claims else 1))
        failure = where(work.iterate.scalars[arrays.RESTORATIONS] > 0, DEAD_END, NEEDS_STEP)
        ending = where(has_stepped, own, where(running, failure, ending))
    copy(work.kept_counters, counters)
    return ending


@helper
def examine(shape: Shape, work: Work, system: System, settings: Settings, ending: Number) -> Number:
    """The ending, once each solution has been polished. One above a feasible start needs the review of ``auto``."""
    resume(shape, work, settings)
    at_start, unit = work.counters[arrays.AT_START], work.data.units[0]
    highest = at_start + min(TOTAL_ALLOWANCE * settings.tol * unit, abs(at_start))
    may_be_above = work.judged.scalars[arrays.OBJECTIVE] > highest
    return where(polish(shape, work, system, settings, ending == SOLUTION) & ~may_be_above, STRICT_MINIMUM, ending)
