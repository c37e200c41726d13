"""The choice of mu."""

from torchcon.inner.predictor_corrector import CENTRING_POWER, LEAST_CENTRING
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy, fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    ADAPTIVE,
    GAP_COUNT,
    LEAST_MU,
    MU,
    SHORT_STEPS,
    Shape,
    System,
    Work,
)
from torchcon.methods.interior.compiled.iterate import find_direction, infinity_norm, push, step_to_boundary


@helper
def kkt_error(shape: Shape, work: Work, unit: Number) -> Number:
    """Without the complementarity. The stationarity is relative to the ``unit``."""
    data, stationarity = work.data, work.scratch
    copy(work.point.lagrangian_gradient, stationarity)
    for gap in range(len(shape.columns)):
        stationarity[shape.columns[gap]] -= shape.signs[gap] * data.real[gap] * work.iterate.duals[gap]
    largest = 0.0
    for variable in range(len(stationarity)):
        largest = max(largest, where(data.lower[variable] < data.upper[variable], abs(stationarity[variable]), 0.0))
    return max(largest / unit, infinity_norm(work.point.residual))


@inlined
def next_mu(mu: Number) -> Number:
    return min(mu / constants.MU_DIVISOR, mu**constants.MU_POWER)


@inlined
def _probe(shape: Shape, work: Work, system: System, mean: Number) -> Number:
    """Mehrotra's mu. His corrector is left in ``work.target``."""
    iterate, point, affine, target = work.iterate, work.point, work.direction, work.target
    fill(target, 0.0)
    find_direction(shape, work.data, iterate, point.lagrangian_gradient, point.residual, target, system, affine, False)
    primal, dual = step_to_boundary(iterate.gaps, affine.gaps, 1.0), step_to_boundary(iterate.duals, affine.duals, 1.0)
    reached = 0.0
    for gap in range(len(target)):
        by_primal, by_dual = primal * affine.gaps[gap], dual * affine.duals[gap]
        reached += work.data.real[gap] * (iterate.gaps[gap] + by_primal) * (iterate.duals[gap] + by_dual)
        target[gap] = by_primal * by_dual
    ratio = where(mean > 0, reached / work.data.scalars[GAP_COUNT] / mean, 0.0)
    centring = ratio
    for _ in range(CENTRING_POWER - 1):
        centring *= ratio
    return mean * min(max(centring, LEAST_CENTRING), 1.0)


@helper
def choose_mu(shape: Shape, work: Work, system: System, is_regularised: Mask) -> Number:
    """``BarrierParameter.updated``. It fills in the target and updates the mode, but leaves the old mu in place."""
    iterate, real, target = work.iterate, work.data.real, work.target
    old, least, count = iterate.scalars[MU], work.data.scalars[LEAST_MU], work.data.scalars[GAP_COUNT]
    mean, unit, spread = 0.0, 0.0, 0.0
    for gap in range(len(real)):
        product = iterate.gaps[gap] * iterate.duals[gap] * real[gap]
        mean, unit = mean + product, unit + iterate.duals[gap] * real[gap]
        spread = max(spread, abs(product - old * real[gap]))
    mean, unit = mean / count, max(unit / count / constants.MULTIPLIER_UNIT, 1.0)
    infeasibility = kkt_error(shape, work, unit)
    error, was_adaptive = infeasibility + mean, iterate.scalars[ADAPTIVE] > 0
    has_progressed = error <= constants.ERROR_DECREASE * infinity_norm(iterate.errors)

    mu = where(was_adaptive, min(constants.MONOTONE_START * mean, constants.GREATEST_MU), old)
    is_solved = ~was_adaptive & (max(infeasibility, spread / unit) <= constants.SUBPROBLEM_ERROR * old)
    if any_lane(is_solved):
        mu = where(is_solved, next_mu(old), mu)
    mu, is_adaptive = max(mu, least), (was_adaptive | is_solved) & has_progressed
    if len(target) and any_lane(is_adaptive):
        bounded = min(infeasibility, 1.0)
        floor = min(constants.INFEASIBILITY_FLOOR * bounded * bounded, old)
        mu = where(is_adaptive, min(max(_probe(shape, work, system, mean), floor, least), constants.GREATEST_MU), mu)
    is_corrected = is_adaptive & (iterate.scalars[SHORT_STEPS] == 0) & ~is_regularised
    for gap in range(len(target)):
        target[gap] = where(is_corrected, mu - target[gap], mu)

    push(is_adaptive, iterate.errors, error)
    iterate.scalars[ADAPTIVE] = is_adaptive
    return mu if len(target) else least
