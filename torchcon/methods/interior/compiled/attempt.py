"""Takes rows from their starts to what seem solutions, without the driver. It gives up at any sign of trouble."""

import math

from torchcon.driver import termination
from torchcon.driver.start import BOUND_PUSH
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, any_lane, where
from torchcon.kernels.vector_operations import copy, fill
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import ERROR, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.functions import evaluate, linearize, violation
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.methods.interior.compiled.lockstep import resume, set_aside
from torchcon.methods.interior.compiled.method import note_progress, step
from torchcon.methods.interior.compiled.polishing import is_full_step, polish
from torchcon.methods.interior.compiled.residuals import measure, record
from torchcon.methods.interior.compiled.scaling import find_scales, find_units
from torchcon.methods.interior.compiled.state import cold_start, interior, lay_out, warm_start
from torchcon.optimality.kkt_check import TOTAL_ALLOWANCE

_LEVEL = 0.9
"""An error that keeps more than this share of the last one has stopped falling."""
_CRAWL = 10
"""An attempt ends after so many iterations with large multipliers in which the error fails to halve."""
_LARGE_WEIGHT, _HUGE_WEIGHT = 1e2, 1e4
"""The factors by which a constraint's force exceeds the objective's gradient. The driver examines a crawl with the
first along the feasible set. One with the second is a dead end."""


@inlined
def _value_if_feasible(shape: Shape, work: Work, settings: Settings) -> Number:
    """The objective at the given start, or else infinity. A solution above that needs the review of ``auto``."""
    fill(work.data.scales, 1.0)
    evaluate(work.functions, work.iterate.x, work.data.scales, work.point.values)
    return where(violation(shape, work.point.values) <= settings.tol, work.point.values[0], math.inf)


@inlined
def _start(shape: Shape, work: Work, system: System, settings: Settings) -> Mask:
    """What ``Solver`` and ``InteriorPoint`` do before the first step. It returns whether all is finite."""
    data, iterate = work.data, work.iterate
    lay_out(shape, data)
    fill(iterate.scalars, 0.0)
    if not settings.is_warm:
        for variable in range(len(iterate.x)):
            iterate.x[variable] = interior(data, variable, iterate.x[variable], BOUND_PUSH)
    is_finite = linearize(shape, work)
    if not any_lane(is_finite):
        return is_finite
    find_units(shape, work, settings)
    if settings.scales and any_lane(find_scales(shape, work, settings)):
        for row in range(len(iterate.multipliers)):
            iterate.multipliers[row] *= data.scales[0] / data.scales[1 + row]
        linearize(shape, work)
        work.counters[arrays.GRADIENTS] -= 1  # It only repeats the last one.
    data.scalars[arrays.LEAST_MU] = min(data.units[0] * data.scales[0], 1.0) * settings.least_mu
    if settings.is_warm:
        return is_finite & warm_start(shape, work, settings)
    cold_start(shape, work, system, settings, settings.mu0)
    return is_finite


@inlined
def _iterate(shape: Shape, work: Work, system: System, settings: Settings, running: Mask) -> Number:
    """Step and record, and return the ending."""
    scalars, tol, least_error, crawl = work.judged.scalars, settings.tol, math.inf, 0.0
    largest_x = termination.GROWTH**2 * max(infinity_norm(work.iterate.x), 1.0)
    measure(shape.m_eq, work, settings)
    ending = where(running, arrays.SOLUTION, arrays.FOR_THE_DRIVER)
    running &= scalars[ERROR] > tol
    set_aside(work, ~running)
    for line in range(settings.attempt_steps):
        if not any_lane(running):
            break
        last_error = scalars[ERROR]
        has_stepped = step(shape, work, system, settings, running)
        work.counters[arrays.STEPS] += has_stepped
        measure(shape.m_eq, work, settings)
        note_progress(work)
        record(shape.m_eq, work, settings, work.trail[line])

        error, weight, excess = scalars[ERROR], scalars[arrays.WEIGHT], scalars[arrays.VIOLATION]
        is_far = has_stepped & (infinity_norm(work.iterate.x) > largest_x)
        # The KKT check may put what is left of the error down to rounding.
        is_still = (work.iterate.scalars[arrays.MOVE] <= settings.at_rest) & is_full_step(work)
        is_level = (_LEVEL * last_error < error) & is_still
        is_large = weight > where(excess * excess <= tol, _LARGE_WEIGHT, _HUGE_WEIGHT)
        is_crawling = is_large & (error > least_error / 2)
        crawl, least_error = where(is_crawling, crawl + 1, 0.0), where(is_crawling, least_error, error)
        is_stuck = has_stepped & ~is_far & ~is_level & (crawl == _CRAWL)

        has_failed = running & ~has_stepped
        is_dead_end = (has_failed & (work.iterate.scalars[arrays.RESTORATIONS] > 0)) | (
            is_stuck & (weight > _HUGE_WEIGHT)
        )
        gives_up = has_failed | is_far | is_stuck
        ending = where(is_dead_end, arrays.DEAD_END, where(gives_up, arrays.FOR_THE_DRIVER, ending))
        goes_on = has_stepped & ~gives_up & ~is_level & (error > tol)
        set_aside(work, running & ~goes_on)
        running = goes_on
    set_aside(work, running)
    return where(running, arrays.DEAD_END, ending)


@helper
def attempt(shape: Shape, work: Work, system: System, settings: Settings) -> None:
    """It leaves the ending among the counters, the history in the trail, and a solution in ``work.best``."""
    at_start = _value_if_feasible(shape, work, settings)
    is_finite = _start(shape, work, system, settings)
    copy(work.iterate.x, work.first_x)
    ending = _iterate(shape, work, system, settings, is_finite)
    if any_lane(ending == arrays.SOLUTION):
        resume(shape, work, settings)
        work.counters[arrays.INNER_STEPS] = work.iterate.scalars[arrays.INNER_ITERATIONS]
        highest = at_start + min(TOTAL_ALLOWANCE * settings.tol * work.data.units[0], abs(at_start))
        may_be_above = work.judged.scalars[arrays.OBJECTIVE] > highest
        is_strict = polish(shape, work, system, settings, ending == arrays.SOLUTION) & ~may_be_above
        ending = where(is_strict, arrays.STRICT_MINIMUM, ending)
    work.counters[arrays.ENDING] = ending
