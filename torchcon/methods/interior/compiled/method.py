"""One step of one row."""

import math

from torchcon.derivatives.graph.compilation import helper, inlined
from torchcon.globalisation.progress import Stall
from torchcon.linalg.compiled_ldl import copy
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.barrier_parameter import choose_mu, kkt_error
from torchcon.methods.interior.compiled.functions import differentiate, violation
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
def _accept(shape: Shape, work: Work, test: Test, t: float, still: float) -> bool:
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
    scalars[arrays.SHORT_STEPS] = scalars[arrays.SHORT_STEPS] + 1 if t < constants.SHORT_STEP else 0
    return t < TINY_STEP or not has_moved


@inlined
def _needs_restoration(work: Work, test: Test, found: Found, is_tiny: bool) -> bool:
    """``_watched``."""
    scalars, is_infeasible = work.iterate.scalars, test.theta > constants.CLEARLY_INFEASIBLE
    is_level = is_infeasible and abs(found.theta - test.theta) < constants.LEVEL_CHANGE * test.theta
    scalars[arrays.STALLS] = scalars[arrays.STALLS] + 1 if is_tiny or is_level else 0
    if is_tiny or is_level:
        scalars[arrays.STALL_REASON] = _LEVEL_VIOLATION if is_level else _TINY_STEPS
    is_blocked = is_infeasible and found.t < constants.BLOCKED_STEP
    has_exploded = is_blocked and infinity_norm(work.iterate.multipliers) > constants.EXPLODED_MULTIPLIER
    return scalars[arrays.STALLS] >= constants.PATIENCE or has_exploded


@inlined
def _is_strained(shape: Shape, work: Work) -> bool:
    scalars, largest = work.iterate.scalars, 0.0
    if scalars[arrays.STABILISED] or scalars[arrays.REGULARISATION] == 0:
        return False
    for row in range(shape.m_eq):
        largest = max(largest, abs(work.iterate.multipliers[row]))
    unit = max(infinity_norm(work.point.gradient), 1.0)
    is_bent = scalars[arrays.REGULARISATION] > constants.STRAINED_REGULARISATION * unit
    is_near = violation(shape, work.point.values) < constants.STRAINED_VIOLATION
    return largest > constants.STRAINED_MULTIPLIER * unit and is_bent and is_near


@inlined
def _stabilise(shape: Shape, work: Work, system: System) -> None:
    stabilisation = min(constants.STABILISATION_SHARE * kkt_error(shape, work, 1.0), constants.GREATEST_STABILISATION)
    for row in range(shape.m_eq):
        system.entries[len(system.numeric.upper) + system.places[len(work.iterate.x) + row]] = -stabilisation


@helper
def step(shape: Shape, work: Work, system: System, settings: Settings) -> bool:
    """``InteriorPoint.step``. It returns False where only the torch step can go on."""
    data, iterate, point, tallies = work.data, work.iterate, work.point, work.tallies

    #
    if not assemble(shape, work.functions, data, iterate, point, system):
        return False
    if iterate.scalars[arrays.STABILISED]:
        _stabilise(shape, work, system)
    regularisation = correct_inertia(data, iterate, system, settings.eps, 0.0)
    if math.isnan(regularisation):
        return False

    #
    mu = choose_mu(shape, work, system, regularisation > 0)
    gradient, residual = point.lagrangian_gradient, point.residual
    miss = find_direction(shape, data, iterate, gradient, residual, work.target, system, work.direction, True)
    if not miss <= settings.worst_residual:  # The dense factors would have shown a small pivot.
        dual = least_dual_regularisation(iterate, settings.eps)
        regularisation = correct_inertia(data, iterate, system, settings.eps, dual)
        miss = find_direction(shape, data, iterate, gradient, residual, work.target, system, work.direction, True)
        if math.isnan(regularisation) or not miss <= settings.worst_residual:
            return False

    #
    test = prepare_test(shape, work, mu, settings)
    found = search(shape, work, system, test)
    tallies[arrays.HESSIANS] += 1
    tallies[arrays.VALUES] += found.evaluations

    #
    augment_filter(iterate, test, found.t)
    iterate.scalars[arrays.MU], iterate.scalars[arrays.REGULARISATION] = mu, regularisation
    if regularisation > 0:
        iterate.scalars[arrays.LAST_REGULARISATION] = regularisation

    #
    is_strained = False
    if found.t > 0:
        is_tiny = _accept(shape, work, test, found.t, settings.still)
        if not differentiate(shape, work):
            return False
        is_strained = _is_strained(shape, work)
        if not (_needs_restoration(work, test, found, is_tiny) or is_strained):
            return True

    #
    is_restored = restore(shape, work, system, settings)
    iterate.scalars[arrays.STABILISED] = is_strained
    return is_restored
