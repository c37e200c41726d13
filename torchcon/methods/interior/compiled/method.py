"""One step."""

import math

from torchcon.globalisation.progress import Stall
from torchcon.kernels.compilation import helper, in_lanes, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy, fill
from torchcon.linalg.compiled_ldl import factorise
from torchcon.linalg.precise_ldl import set_in_use
from torchcon.linalg.refinement import CLEAR_GAIN, POOR_RESIDUAL
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays, augmentation
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.barrier_parameter import choose_mu, kkt_error
from torchcon.methods.interior.compiled.functions import differentiate, linearize, violation
from torchcon.methods.interior.compiled.gauss_newton import (
    add_damped_product,
    linearize_residuals,
    update_damping,
)
from torchcon.methods.interior.compiled.iterate import (
    assemble,
    correct_inertia,
    find_direction,
    infinity_norm,
    least_dual_regularisation,
    step_to_boundary,
)
from torchcon.methods.interior.compiled.restoration import restore
from torchcon.methods.interior.compiled.search import Found, Test, augment_filter, prepare_test, search
from torchcon.methods.newton_type import TINY_STEP

_TINY_STEPS, _LEVEL_VIOLATION = int(Stall.TINY_STEPS), int(Stall.LEVEL_VIOLATION)


@inlined
def _accept(shape: Shape, work: Work, test: Test, t: Number, still: float) -> Mask:
    """``InteriorPoint._accepted``. It returns whether the step was tiny."""
    iterate, direction, trial, scalars = work.iterate, work.direction, work.trial, work.iterate.scalars
    dual_step = step_to_boundary(iterate.duals, direction.duals, test.fraction_to_boundary)
    for gap in range(len(trial.gaps)):
        central, dual = test.mu / trial.gaps[gap], iterate.duals[gap] + dual_step * direction.duals[gap]
        iterate.duals[gap] = min(max(dual, central / constants.CENTRAL_BAND), central * constants.CENTRAL_BAND)
    for row in range(shape.m_eq):
        iterate.multipliers[row] += t * direction.multipliers[row]
    for row in range(shape.m_eq, len(iterate.multipliers)):
        iterate.multipliers[row] = iterate.duals[len(shape.columns) + row - shape.m_eq]
    move, has_moved = 0.0, False
    for variable in range(len(trial.x)):
        change = abs(trial.x[variable] - iterate.x[variable])
        move = max(move, change / max(abs(trial.x[variable]), 1.0))
        has_moved |= change > still * abs(iterate.x[variable])
    copy(trial.x, iterate.x)
    copy(trial.values, work.point.values)
    copy(trial.gaps, iterate.gaps)
    copy(trial.relaxation, iterate.relaxation)
    scalars[arrays.STEP_SIZE], scalars[arrays.MOVE] = t, move
    scalars[arrays.SHORT_STEPS] = where(t < constants.SHORT_STEP, scalars[arrays.SHORT_STEPS] + 1, 0.0)
    return (t < TINY_STEP) | ~has_moved


@inlined
def _needs_restoration(work: Work, test: Test, found: Found, is_tiny: Mask) -> Mask:
    """``_watched``."""
    scalars, is_infeasible = work.iterate.scalars, test.theta > constants.CLEARLY_INFEASIBLE
    is_level = is_infeasible & (abs(found.theta - test.theta) < constants.LEVEL_CHANGE * test.theta)
    scalars[arrays.STALLS] = where(is_tiny | is_level, scalars[arrays.STALLS] + 1, 0.0)
    scalars[arrays.STALL_REASON] = where(
        is_level, _LEVEL_VIOLATION, where(is_tiny, _TINY_STEPS, scalars[arrays.STALL_REASON])
    )
    has_exploded = is_infeasible & (found.t < constants.BLOCKED_STEP)
    if any_lane(has_exploded):
        has_exploded &= infinity_norm(work.iterate.multipliers) > constants.EXPLODED_MULTIPLIER
    return (scalars[arrays.STALLS] >= constants.PATIENCE) | has_exploded


@inlined
def _is_strained(shape: Shape, work: Work) -> Mask:
    scalars, largest = work.iterate.scalars, 0.0
    may_be = (scalars[arrays.STABILISED] == 0) & (scalars[arrays.REGULARISATION] > 0)
    if not any_lane(may_be):
        return may_be
    for row in range(shape.m_eq):
        largest = max(largest, abs(work.iterate.multipliers[row]))
    unit = max(infinity_norm(work.point.gradient), 1.0)
    is_bent = scalars[arrays.REGULARISATION] > constants.STRAINED_REGULARISATION * unit
    is_near = violation(shape, work.point.values) < constants.STRAINED_VIOLATION
    return may_be & (largest > constants.STRAINED_MULTIPLIER * unit) & is_bent & is_near


@inlined
def _stabilise(shape: Shape, work: Work, system: System) -> None:
    """As in ``NewtonSystem.at``."""
    amount = min(constants.STABILISATION_SHARE * kkt_error(shape, work, 1.0), constants.GREATEST_STABILISATION)
    amount *= work.iterate.scalars[arrays.STABILISED]
    for row in range(shape.m_eq):
        system.entries[len(system.numeric.upper) + system.places[len(work.iterate.x) + row]] = -amount


@inlined
def _refined_direction(shape: Shape, work: Work, system: System) -> Number:
    gradient, residual = work.point.lagrangian_gradient, work.point.residual
    return find_direction(shape, work.data, work.iterate, gradient, residual, work.target, system, work.direction, True)


@in_lanes(lambda shape, work, system, miss: where(miss > POOR_RESIDUAL, math.nan, miss))
def _with_better_factors(shape: Shape, work: Work, system: System, miss: Number) -> Number:
    """Solve again with the other precision, and keep to the better one. For that a row must leave the lanes."""
    scalars, was_precise = work.iterate.scalars, work.iterate.scalars[arrays.PRECISE] > 0
    set_in_use(system.numeric.precise, not was_precise)
    factorise(system.symbolic, system.numeric)
    other = _refined_direction(shape, work, system)
    scalars[arrays.PRECISE] = is_precise = miss <= CLEAR_GAIN * other if was_precise else other <= CLEAR_GAIN * miss
    set_in_use(system.numeric.precise, is_precise)
    return other if is_precise != was_precise else _refined_direction(shape, work, system)


@in_lanes(lambda shape, work, system, settings, is_strained, may_relax: False)
def _restored(shape: Shape, work: Work, system: System, settings: Settings, is_strained: Mask, may_relax: Mask) -> Mask:
    """Restoration is rare and long, so a row that needs it leaves the lanes."""
    if may_relax and settings.is_augmented:
        for row in range(len(work.iterate.relaxation)):
            work.iterate.relaxation[row] += work.point.residual[row]
        fill(work.iterate.thetas, math.inf)
        work.counters[arrays.GRADIENTS] -= 1  # It only repeats the last one.
        return linearize(shape, work)
    is_restored = restore(shape, work, system, settings)
    work.iterate.scalars[arrays.STABILISED] = is_strained
    return is_restored


@helper
def step(shape: Shape, work: Work, system: System, settings: Settings, running: Mask) -> Mask:
    """``InteriorPoint.step``. It returns those of the ``running`` lanes in which the step could be taken."""
    data, iterate, point, scalars = work.data, work.iterate, work.point, work.iterate.scalars

    #
    if settings.is_augmented:
        augmentation.update(shape, work, settings)
    squares = linearize_residuals(work, settings)
    is_exact = (squares > scalars[arrays.SLOW_ABOVE]) | (not settings.is_gauss_newton)
    running &= assemble(shape, work.functions, data, iterate, point, system, is_exact)
    if settings.is_gauss_newton:
        running &= add_damped_product(work, system, is_exact)
    if any_lane(scalars[arrays.STABILISED] > 0):
        _stabilise(shape, work, system)
    set_in_use(system.numeric.precise, any_lane(running & (scalars[arrays.PRECISE] > 0)))
    regularisation = correct_inertia(data, iterate, system, settings.eps, 0.0, running)
    running &= ~math.isnan(regularisation)

    #
    mu = scalars[arrays.MU] if settings.is_augmented else choose_mu(shape, work, system, regularisation > 0)
    miss = _refined_direction(shape, work, system)
    if settings.is_large and any_lane(running & (miss > POOR_RESIDUAL)):
        miss = _with_better_factors(shape, work, system, miss)
        running &= ~math.isnan(miss)
    is_poor = running & ~(miss <= settings.worst_residual)
    if any_lane(is_poor):  # The dense factors would have shown a small pivot.
        dual = where(is_poor, least_dual_regularisation(iterate, settings.eps), 0.0)
        regularisation = correct_inertia(data, iterate, system, settings.eps, dual, running)
        miss = _refined_direction(shape, work, system)
        running &= ~math.isnan(regularisation) & (miss <= settings.worst_residual)
    if not any_lane(running):
        return running

    #
    test = prepare_test(shape, work, mu, settings)
    found = search(shape, work, system, test, running, is_exact)
    work.counters[arrays.HESSIANS] += is_exact
    update_damping(work, squares, found.is_whole, (regularisation == 0) & settings.has_hessian)

    #
    augment_filter(iterate, test, found.t)
    scalars[arrays.MU], scalars[arrays.REGULARISATION] = mu, regularisation
    scalars[arrays.LAST_REGULARISATION] = where(regularisation > 0, regularisation, scalars[arrays.LAST_REGULARISATION])

    #
    is_blocked, is_strained = ~(found.t > 0), False
    may_relax = is_blocked & (test.theta > test.theta_noise)
    if any_lane(~is_blocked):
        is_tiny = _accept(shape, work, test, found.t, settings.still)
        running &= differentiate(shape, work)
        if settings.is_augmented:
            is_blocked |= augmentation.has_exploded(work, settings.tol)
        elif not settings.is_large:
            is_strained = _is_strained(shape, work)
        is_blocked |= _needs_restoration(work, test, found, is_tiny) | is_strained

    #
    if any_lane(running & is_blocked):
        running &= ~is_blocked | _restored(shape, work, system, settings, is_strained, may_relax)
    return running
