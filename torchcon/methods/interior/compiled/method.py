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
from torchcon.kernels.vector_operations import copy
from torchcon.linalg.refinement import POOR_RESIDUAL
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.barrier_parameter import choose_mu, kkt_error
from torchcon.methods.interior.compiled.functions import differentiate, violation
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
def _regularise_equalities(shape: Shape, work: Work, system: System, settings: Settings) -> None:
    """As in ``NewtonSystem.at``."""
    if settings.is_large:
        amount = infinity_norm(work.point.residual) / constants.GREATEST_MULTIPLIER_STEP
    else:
        amount = min(constants.STABILISATION_SHARE * kkt_error(shape, work, 1.0), constants.GREATEST_STABILISATION)
        amount *= work.iterate.scalars[arrays.STABILISED]
    for row in range(shape.m_eq):
        system.entries[len(system.numeric.upper) + system.places[len(work.iterate.x) + row]] = -amount


@inlined
def _note_accuracy(work: Work, miss: Number, t: Number) -> None:
    """Keep the error if this was a full step along a poorly solved direction."""
    is_poor = (miss > POOR_RESIDUAL) & (t > constants.FULL_STEP)
    work.iterate.scalars[arrays.ERROR_BEFORE_POOR_STEP] = where(is_poor, work.judged.scalars[arrays.ERROR], 0.0)


@inlined
def note_progress(work: Work) -> None:
    """Once a step has been measured: a poor one that has not halved the error calls for pivoting."""
    scalars = work.iterate.scalars
    before, after = scalars[arrays.ERROR_BEFORE_POOR_STEP], work.judged.scalars[arrays.ERROR]
    scalars[arrays.NEEDS_PIVOTING] = where((before > 0) & (after > before / 2), 1.0, scalars[arrays.NEEDS_PIVOTING])


@in_lanes(lambda shape, work, system, settings, is_strained: False)
def _restored(shape: Shape, work: Work, system: System, settings: Settings, is_strained: Mask) -> Mask:
    """Restoration is rare and long, so a row that needs it leaves the lanes."""
    is_restored = restore(shape, work, system, settings)
    work.iterate.scalars[arrays.STABILISED] = is_strained
    return is_restored


@helper
def step(shape: Shape, work: Work, system: System, settings: Settings, running: Mask) -> Mask:
    """``InteriorPoint.step``. It returns those of the ``running`` lanes in which the step could be taken."""
    data, iterate, point, scalars = work.data, work.iterate, work.point, work.iterate.scalars

    #
    squares = linearize_residuals(work, settings)
    is_exact = (squares > scalars[arrays.SLOW_ABOVE]) | (not settings.is_gauss_newton)
    running &= assemble(shape, work.functions, data, iterate, point, system, is_exact)
    if settings.is_gauss_newton:
        running &= add_damped_product(work, system, is_exact)
    if settings.is_large or any_lane(scalars[arrays.STABILISED] > 0):
        _regularise_equalities(shape, work, system, settings)
    regularisation = correct_inertia(data, iterate, system, settings.eps, 0.0, running)
    running &= ~math.isnan(regularisation)

    #
    mu = choose_mu(shape, work, system, regularisation > 0)
    gradient, residual = point.lagrangian_gradient, point.residual
    miss = find_direction(shape, data, iterate, gradient, residual, work.target, system, work.direction, True)
    is_poor = running & ~(miss <= settings.worst_residual)
    if any_lane(is_poor):  # The dense factors would have shown a small pivot.
        dual = where(is_poor, least_dual_regularisation(iterate, settings.eps), 0.0)
        regularisation = correct_inertia(data, iterate, system, settings.eps, dual, running)
        miss = find_direction(shape, data, iterate, gradient, residual, work.target, system, work.direction, True)
        running &= ~math.isnan(regularisation) & (miss <= settings.worst_residual)
    running &= (miss <= POOR_RESIDUAL) | (scalars[arrays.NEEDS_PIVOTING] == 0)
    if not any_lane(running):
        return running

    #
    test = prepare_test(shape, work, mu, settings)
    found = search(shape, work, system, test, running, is_exact)
    work.counters[arrays.HESSIANS] += is_exact
    update_damping(work, squares, found.is_whole, (regularisation == 0) & settings.has_hessian)
    if settings.is_large:
        _note_accuracy(work, miss, found.t)

    #
    augment_filter(iterate, test, found.t)
    scalars[arrays.MU], scalars[arrays.REGULARISATION] = mu, regularisation
    scalars[arrays.LAST_REGULARISATION] = where(regularisation > 0, regularisation, scalars[arrays.LAST_REGULARISATION])

    #
    is_blocked, is_strained = ~(found.t > 0), False
    if any_lane(~is_blocked):
        is_tiny = _accept(shape, work, test, found.t, settings.still)
        running &= differentiate(shape, work)
        is_strained = False if settings.is_large else _is_strained(shape, work)
        is_blocked |= _needs_restoration(work, test, found, is_tiny) | is_strained

    #
    if any_lane(running & is_blocked):
        running &= ~is_blocked | _restored(shape, work, system, settings, is_strained)
    return running
