"""The filter line search, with second-order corrections."""

import math
from typing import NamedTuple

import numpy as np

from torchcon.batch.tensors import ROUNDING, ROUNDING_MARGIN
from torchcon.globalisation import filter
from torchcon.globalisation.line_search import ARMIJO
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    Numbers,
    any_lane,
    where,
    zero_like,
)
from torchcon.kernels.vector_operations import copy, copy_where, dot
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import augmentation
from torchcon.methods.interior.compiled.arrays import (
    CEILING,
    MU,
    SHORT_STEPS,
    SMALL_THETA,
    VALUES,
    Data,
    Direction,
    Functions,
    Iterate,
    Settings,
    Shape,
    System,
    Trial,
    Work,
)
from torchcon.methods.interior.compiled.functions import evaluate, residual_of
from torchcon.methods.interior.compiled.gauss_newton import bend_gradient
from torchcon.methods.interior.compiled.iterate import find_direction, infinity_norm, push, step_to_boundary

_SAFE_PRODUCT = 1e100
"""Gaps are multiplied before their logarithm is taken, for as long as the product is this far from overflowing."""


class Test(NamedTuple):
    """``FilterTest``, with the rest of what is constant during a search."""

    mu: Number
    theta: Number
    phi: Number
    slope: Number
    theta_noise: Number
    phi_noise: Number
    switching_step: Number
    """A longer step is judged by phi alone."""
    fraction_to_boundary: Number


class Found(NamedTuple):
    t: Number
    """Zero if no step was accepted."""
    theta: Number
    is_whole: Mask


@inlined
def _barrier(data: Data, objective: Number, gaps: Numbers, mu: Number) -> Number:
    logarithms, product, is_inside = 0.0, 1.0, True
    for gap in range(len(gaps)):
        is_inside &= gaps[gap] > 0
        product *= where(data.real[gap] > 0, gaps[gap], 1.0)
        is_extreme = (product < 1 / _SAFE_PRODUCT) | (product > _SAFE_PRODUCT)
        if any_lane(is_extreme):
            logarithms += where(is_extreme, math.log(product), 0.0)
            product = where(is_extreme, 1.0, product)
    return where(is_inside, objective + mu * (dot(data.damping, gaps) - logarithms - math.log(product)), math.inf)


@helper
def prepare_test(shape: Shape, work: Work, mu: Number, settings: Settings) -> Test:
    """``Search.along``. It also clears the filter, if that is due."""
    data, iterate, point, direction, eps = work.data, work.iterate, work.point, work.direction, settings.eps
    theta = theta_noise = zero_like(mu)
    noise, slope = abs(point.values[0]), dot(point.gradient, direction.x)
    for row in range(len(point.residual)):
        theta, size = theta + abs(point.residual[row]), abs(point.values[1 + row])
        theta_noise, noise = theta_noise + size, noise + abs(iterate.multipliers[row]) * size
    for entry in range(len(point.jacobian)):
        size = abs(point.jacobian[entry] * iterate.x[shape.jacobian_columns[entry]])
        theta_noise, noise = theta_noise + size, noise + abs(iterate.multipliers[shape.jacobian_rows[entry]]) * size
    for variable in range(len(iterate.x)):
        noise += abs(point.gradient[variable] * iterate.x[variable])
    for gap in range(len(iterate.gaps)):
        slope += mu * (data.damping[gap] - data.real[gap] / iterate.gaps[gap]) * direction.gaps[gap]
    slope += augmentation.slope_along(iterate, direction.relaxation)
    phi = _barrier(data, point.values[0] + augmentation.term(iterate, iterate.relaxation), iterate.gaps, mu)
    faint = settings.faint * (abs(phi) + data.units[0] * data.scales[0])
    noise = ROUNDING * eps * noise + where(abs(slope) < faint, faint, 0.0)

    rounds = (iterate.scalars[SHORT_STEPS] + 1) / constants.FILTER_RESET
    is_cleared = (mu != iterate.scalars[MU]) | (rounds == np.floor(rounds))
    for entry in range(len(iterate.thetas)):
        iterate.thetas[entry] = where(is_cleared, math.inf, iterate.thetas[entry])
    switching, may_switch = zero_like(mu) + math.inf, (theta <= iterate.scalars[SMALL_THETA]) & (slope < 0)
    if any_lane(may_switch):
        switching = where(may_switch, theta**filter.THETA_POWER / (-slope) ** filter.PHI_POWER, math.inf)
    fraction = min(max(1 - mu, constants.LEAST_FRACTION_TO_BOUNDARY), 1 - ROUNDING_MARGIN * eps)
    return Test(mu, theta, phi, slope, ROUNDING * eps * theta_noise, noise, switching, fraction)


@helper
def _attempt(
    shape: Shape, functions: Functions, data: Data, iterate: Iterate, direction: Direction, t: Number, trial: Trial
) -> Number:
    """Fill in the trial, and return its theta."""
    for variable in range(len(trial.x)):
        moved = iterate.x[variable] + t * direction.x[variable]
        trial.x[variable] = min(max(moved, data.lower[variable]), data.upper[variable])
    evaluate(functions, trial.x, data.scales, trial.values)
    for gap in range(len(trial.gaps)):
        trial.gaps[gap] = iterate.gaps[gap] + t * direction.gaps[gap]
    for row in range(len(trial.relaxation)):
        trial.relaxation[row] = iterate.relaxation[row] + t * direction.relaxation[row]
    for row in range(shape.m_eq, len(trial.residual)):
        gap, room = len(shape.columns) + row - shape.m_eq, -trial.values[1 + row]
        trial.gaps[gap] = max(trial.gaps[gap], room + trial.relaxation[row] if len(trial.relaxation) else room)
    return residual_of(shape, trial.values, trial.gaps, trial.relaxation, trial.residual)


@helper
def _accepts(work: Work, test: Test, t: Number, theta: Number) -> Mask:
    theta, objective = (
        theta - test.theta_noise,
        work.trial.values[0] + augmentation.term(work.iterate, work.trial.relaxation),
    )
    phi = _barrier(work.data, objective, work.trial.gaps, test.mu) - test.phi_noise
    is_allowed = (theta <= work.iterate.scalars[CEILING]) & math.isfinite(phi)
    is_allowed &= phi - test.phi < filter.EXPLOSION * max(abs(test.phi), filter.LEAST_PHI)
    for entry in range(len(work.iterate.thetas)):
        is_allowed &= ~((theta > work.iterate.thetas[entry]) & (phi > work.iterate.phis[entry]))
    by_phi, descends = t > test.switching_step, phi <= test.phi + ARMIJO * t * test.slope
    improves = (theta <= (1 - filter.THETA_MARGIN) * test.theta) | (phi <= test.phi - filter.PHI_MARGIN * test.theta)
    return is_allowed & ((by_phi & descends) | (~by_phi & improves))


@inlined
def _shortest(test: Test) -> Number:
    bound = where(test.slope < 0, min(filter.PHI_MARGIN * test.theta / -test.slope, test.switching_step), 1.0)
    return max(filter.SAFETY * min(bound, filter.THETA_MARGIN), filter.SHORTEST_STEP)


@helper
def _corrected(
    shape: Shape, work: Work, system: System, test: Test, first: Found, running: Mask, is_exact: Mask
) -> Found:
    """Corrections for the curvature of the constraints and of any residuals, while they help.

    An accepted one becomes ``work.direction``. Lanes that are not running repeat their own trial.
    """
    data, iterate, point, residual, corrected = work.data, work.iterate, work.point, work.accumulated, work.corrected
    t, theta, found = first.t, first.theta, zero_like(first.t)
    copy(point.residual, residual)
    for _ in range(constants.MOST_CORRECTIONS):
        for row in range(len(residual)):
            residual[row] = t * residual[row] + work.trial.residual[row]
        bend_gradient(work, is_exact)
        find_direction(shape, data, iterate, work.scratch, residual, work.target, system, corrected, True)
        if any_lane(~running):
            copy_where(~running, work.direction.whole, corrected.whole)
        longest = step_to_boundary(iterate.gaps, corrected.gaps, test.fraction_to_boundary)
        t = where(running, longest, where(found > 0, found, first.t))
        objective = work.trial.values[0]
        last, theta = theta, _attempt(shape, work.functions, data, iterate, corrected, t, work.trial)
        work.counters[VALUES] += running
        is_accepted = running & _accepts(work, test, first.t, theta)
        copy_where(is_accepted, corrected.whole, work.direction.whole)
        found = where(is_accepted, t, found)
        running &= ~is_accepted & (
            (theta < constants.CORRECTION_GAIN * last) | (~is_exact & (work.trial.values[0] < objective))
        )
        if not any_lane(running):
            break
    return Found(found, theta, found > 0)


@helper
def search(shape: Shape, work: Work, system: System, test: Test, running: Mask, is_exact: Mask) -> Found:
    """``Search.run``. The accepted point is left in ``work.trial``, and its direction in ``work.direction``."""
    iterate, direction, has_failed = work.iterate, work.direction, ~running
    t = step_to_boundary(iterate.gaps, direction.gaps, test.fraction_to_boundary)
    t = min(t, constants.LONGEST_STEP * max(infinity_norm(iterate.x), 1.0) / infinity_norm(direction.x))
    is_whole = running
    for trial in range(constants.MOST_TRIALS + 1):
        theta = _attempt(shape, work.functions, work.data, iterate, direction, t, work.trial)
        work.counters[VALUES] += running
        running &= ~_accepts(work, test, t, theta)
        is_curved = (test.theta <= theta) & (theta < math.inf) & (theta > test.theta_noise)
        is_curved = running & (is_curved | (~is_exact & math.isfinite(work.trial.values[0])))
        if trial == 0 and any_lane(is_curved):
            found = _corrected(shape, work, system, test, Found(t, theta, is_curved), is_curved, is_exact)
            t, theta, running = where(found.t > 0, found.t, t), found.theta, running & ~(found.t > 0)
        if trial > 0:
            has_failed |= running & (t < _shortest(test))
            running &= ~has_failed
        if not any_lane(running):
            break
        is_whole &= ~running
        t *= where(running, where(t > constants.QUICK_SHORTENING_BELOW, 1 / 2, 1 / 4), 1.0)
    return Found(where(has_failed | running, 0.0, t), theta, is_whole)


@inlined
def augment_filter(iterate: Iterate, test: Test, t: Number) -> None:
    is_augmented = ~(t > test.switching_step)
    push(is_augmented, iterate.thetas, (1 - filter.THETA_MARGIN) * test.theta)
    push(is_augmented, iterate.phis, test.phi - filter.PHI_MARGIN * test.theta)
