"""The filter line search of one row, with second-order corrections."""

import math
from typing import NamedTuple

from torchcon.batch.tensors import ROUNDING, ROUNDING_MARGIN
from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.globalisation import filter
from torchcon.globalisation.line_search import ARMIJO
from torchcon.linalg.compiled_ldl import copy, dot, fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    CEILING,
    MU,
    SHORT_STEPS,
    SMALL_THETA,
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
from torchcon.methods.interior.compiled.iterate import find_direction, infinity_norm, step_to_boundary

_SAFE_PRODUCT = 1e100
"""Gaps are multiplied before their logarithm is taken, for as long as the product is this far from overflowing."""


class Test(NamedTuple):
    """``FilterTest``, with the rest of what is constant during a search."""

    mu: float
    theta: float
    phi: float
    slope: float
    theta_noise: float
    phi_noise: float
    switching_step: float
    """A longer step is judged by phi alone."""
    fraction_to_boundary: float


class Found(NamedTuple):
    t: float
    """Zero if no step was accepted."""
    theta: float
    evaluations: int


@inlined
def _barrier(data: Data, objective: float, gaps: Floats, mu: float) -> float:
    logarithms, product = 0.0, 1.0
    for gap in range(len(gaps)):
        if not gaps[gap] > 0:
            return math.inf
        product *= gaps[gap] if data.real[gap] else 1.0
        if not 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
            logarithms, product = logarithms + math.log(product), 1.0
    return objective + mu * (dot(data.damping, gaps) - logarithms - math.log(product))


@helper
def prepare_test(shape: Shape, work: Work, mu: float, settings: Settings) -> Test:
    """``Search.along``. It also clears the filter, if that is due."""
    data, iterate, point, direction, eps = work.data, work.iterate, work.point, work.direction, settings.eps
    theta, theta_noise, noise, slope = 0.0, 0.0, abs(point.values[0]), dot(point.gradient, direction.x)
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
    phi = _barrier(data, point.values[0], iterate.gaps, mu)
    faint = settings.faint * (abs(phi) + data.units[0] * data.scales[0])
    noise = ROUNDING * eps * noise + (faint if abs(slope) < faint else 0.0)

    is_held_back = int(iterate.scalars[SHORT_STEPS]) % constants.FILTER_RESET == constants.FILTER_RESET - 1
    if mu != iterate.scalars[MU] or is_held_back:
        fill(iterate.thetas, math.inf)
    switching = math.inf
    if theta <= iterate.scalars[SMALL_THETA] and slope < 0:
        switching = theta**filter.THETA_POWER / (-slope) ** filter.PHI_POWER
    fraction = min(max(1 - mu, constants.LEAST_FRACTION_TO_BOUNDARY), 1 - ROUNDING_MARGIN * eps)
    return Test(mu, theta, phi, slope, ROUNDING * eps * theta_noise, noise, switching, fraction)


@helper
def _attempt(
    shape: Shape, functions: Functions, data: Data, iterate: Iterate, direction: Direction, t: float, trial: Trial
) -> float:
    """Fill in the trial, and return its theta."""
    for variable in range(len(trial.x)):
        moved = iterate.x[variable] + t * direction.x[variable]
        trial.x[variable] = min(max(moved, data.lower[variable]), data.upper[variable])
    evaluate(functions, trial.x, data.scales, trial.values)
    for gap in range(len(trial.gaps)):
        trial.gaps[gap] = iterate.gaps[gap] + t * direction.gaps[gap]
    for gap in range(len(shape.columns), len(trial.gaps)):
        trial.gaps[gap] = max(trial.gaps[gap], -trial.values[1 + shape.m_eq + gap - len(shape.columns)])
    return residual_of(shape, trial.values, trial.gaps, trial.residual)


@inlined
def _accepts(work: Work, test: Test, t: float, theta: float) -> bool:
    theta = theta - test.theta_noise
    phi = _barrier(work.data, work.trial.values[0], work.trial.gaps, test.mu) - test.phi_noise
    is_sane = theta <= work.iterate.scalars[CEILING] and math.isfinite(phi)
    if not (is_sane and phi - test.phi < filter.EXPLOSION * max(abs(test.phi), filter.LEAST_PHI)):
        return False
    for entry in range(len(work.iterate.thetas)):
        if theta > work.iterate.thetas[entry] and phi > work.iterate.phis[entry]:
            return False
    if t > test.switching_step:
        return phi <= test.phi + ARMIJO * t * test.slope
    return theta <= (1 - filter.THETA_MARGIN) * test.theta or phi <= test.phi - filter.PHI_MARGIN * test.theta


@inlined
def _shortest(test: Test) -> float:
    bound = min(filter.PHI_MARGIN * test.theta / -test.slope, test.switching_step) if test.slope < 0 else 1.0
    return max(filter.SAFETY * min(bound, filter.THETA_MARGIN), filter.SHORTEST_STEP)


@helper
def _corrected(shape: Shape, work: Work, system: System, test: Test, first: float, theta: float) -> Found:
    """Corrections for the constraints' curvature, while they lower the violation."""
    data, iterate, residual, corrected, t = work.data, work.iterate, work.accumulated, work.corrected, first
    copy(work.point.residual, residual)
    for count in range(1, constants.MOST_CORRECTIONS + 1):
        for row in range(len(residual)):
            residual[row] = t * residual[row] + work.trial.residual[row]
        find_direction(
            shape, data, iterate, work.point.lagrangian_gradient, residual, work.target, system, corrected, True
        )
        t = step_to_boundary(iterate.gaps, corrected.gaps, test.fraction_to_boundary)
        last, theta = theta, _attempt(shape, work.functions, data, iterate, corrected, t, work.trial)
        if _accepts(work, test, first, theta):
            copy(corrected.multipliers, work.direction.multipliers)
            copy(corrected.duals, work.direction.duals)
            return Found(t, theta, count)
        if not theta < constants.CORRECTION_GAIN * last:
            break
    return Found(0.0, theta, count)


@helper
def search(shape: Shape, work: Work, system: System, test: Test) -> Found:
    """``Search.run``. The accepted point is left in ``work.trial``, and its dual step in ``work.direction``."""
    iterate, direction, evaluations = work.iterate, work.direction, 0
    t = step_to_boundary(iterate.gaps, direction.gaps, test.fraction_to_boundary)
    t = min(t, constants.LONGEST_STEP * max(infinity_norm(iterate.x), 1.0) / infinity_norm(direction.x))
    for trial in range(constants.MOST_TRIALS + 1):
        theta, evaluations = (
            _attempt(shape, work.functions, work.data, iterate, direction, t, work.trial),
            evaluations + 1,
        )
        if _accepts(work, test, t, theta):
            return Found(t, theta, evaluations)
        if trial == 0 and test.theta <= theta < math.inf and theta > test.theta_noise:
            found = _corrected(shape, work, system, test, t, theta)
            evaluations += found.evaluations
            if found.t > 0:
                return Found(found.t, found.theta, evaluations)
        if trial > 0 and t < _shortest(test):
            break
        t *= 1 / 2 if t > constants.QUICK_SHORTENING_BELOW else 1 / 4
    return Found(0.0, theta, evaluations)


@inlined
def augment_filter(iterate: Iterate, test: Test, t: float) -> None:
    if not t > test.switching_step:
        for entry in range(1, len(iterate.thetas)):
            iterate.thetas[entry - 1], iterate.phis[entry - 1] = iterate.thetas[entry], iterate.phis[entry]
        iterate.thetas[-1] = (1 - filter.THETA_MARGIN) * test.theta
        iterate.phis[-1] = test.phi - filter.PHI_MARGIN * test.theta
