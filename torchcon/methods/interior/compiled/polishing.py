"""Steps beyond the tolerance, until they show a strict minimum. That spares a row the review of ``auto``."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy_where, fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.iterate import assemble, factorised, find_direction
from torchcon.methods.interior.compiled.lockstep import resume, resume_counters, set_aside
from torchcon.methods.interior.compiled.method import step
from torchcon.methods.interior.compiled.residuals import measure
from torchcon.optimality.second_order import LOCATED_POWER
from torchcon.trace.graph.interpreter import interpret

_LEAST_MU_FACTOR = 100
"""Times the tolerance, this lowers the floor under mu until even its square root is below the tolerance."""
_GAIN = 0.9
"""A step must cut the worst pair's distance from complementarity, or its own length, to this share."""
_RELEASED = 1e-20
"""A dual of this share of its gap has no effect on the Newton system."""


@inlined
def is_full_step(work: Work) -> Mask:
    return work.iterate.scalars[arrays.STEP_SIZE] > constants.FULL_STEP


@inlined
def _worst_pair(work: Work) -> Number:
    iterate, worst = work.iterate, 0.0
    for gap in range(len(iterate.gaps)):
        worst = max(worst, work.data.real[gap] * min(iterate.gaps[gap], iterate.duals[gap]))
    return worst


@inlined
def _is_weak(work: Work, gap: int, root: float) -> Mask:
    return (work.data.real[gap] > 0) & (max(work.iterate.gaps[gap], work.iterate.duals[gap]) < root)


@inlined
def _has_weak_pair(work: Work, root: float) -> Mask:
    found = False
    for gap in range(len(work.iterate.gaps)):
        found |= _is_weak(work, gap, root)
    return found


@inlined
def _is_curved(shape: Shape, work: Work, system: System, settings: Settings) -> Mask:
    """Whether the inertia stays that of a minimum without the barrier's own curvature, and with a little less still."""
    iterate, data, root = work.iterate, work.data, math.sqrt(settings.tol)
    for gap in range(len(iterate.gaps)):
        is_let_go = _is_weak(work, gap, root) | (iterate.duals[gap] < iterate.gaps[gap])
        iterate.duals[gap] = where(is_let_go, _RELEASED * iterate.gaps[gap], iterate.duals[gap])
    offset = len(shape.columns) - shape.m_eq
    for row in range(shape.m_eq, len(iterate.multipliers)):
        iterate.multipliers[row] = iterate.duals[offset + row]
    interpret(work.functions.residual_derivatives, work.functions.registers)
    is_finite = assemble(shape, work.functions, data, iterate, work.point, system, True)
    margin = settings.tol * min(data.units[0] * data.scales[0], 1.0)
    return is_finite & (factorised(data, system, -margin, 0.0) == len(iterate.multipliers))


@inlined
def _is_confirmed_by_next_step(shape: Shape, work: Work, system: System, settings: Settings, may_be_long: Mask) -> Mask:
    """With the factors of ``_is_curved``: the step is short, and every active constraint still pushes after it.

    The last step may have been short only because it crossed a valley.
    """
    iterate, point, direction, move = work.iterate, work.point, work.direction, 0.0
    fill(work.target, 0.0)
    gradient, pushes = point.lagrangian_gradient, True
    find_direction(shape, work.data, iterate, gradient, point.residual, work.target, system, direction, False)
    for variable in range(len(iterate.x)):
        move = max(move, abs(direction.x[variable]) / max(abs(iterate.x[variable]), 1.0))
    for gap in range(len(iterate.gaps)):
        pushes &= (iterate.duals[gap] < iterate.gaps[gap]) | (iterate.duals[gap] + direction.duals[gap] >= 0)
    return pushes & (may_be_long | (move <= settings.tol**LOCATED_POWER))


@helper
def _keep_point(work: Work, mask: Mask) -> None:
    copy_where(mask, work.judged.x, work.best.x)
    copy_where(mask, work.judged.multipliers, work.best.multipliers)


@inlined
def _keep_next_point(work: Work, mask: Mask) -> None:
    """A damped step leaves digits that the step of ``_is_confirmed_by_next_step`` adds at no cost."""
    data, x = work.data, work.iterate.x
    for variable in range(len(x)):
        moved = min(max(x[variable] + work.direction.x[variable], data.lower[variable]), data.upper[variable])
        work.best.x[variable] = where(mask, moved, work.best.x[variable])


@helper
def polish(shape: Shape, work: Work, system: System, settings: Settings, running: Mask) -> Mask:
    """Leave the solution in ``work.best``, or a later iterate that locates it accurately; and say if it is strict."""
    scalars, tol, root = work.iterate.scalars, settings.tol, math.sqrt(settings.tol)
    _keep_point(work, running)
    work.data.scalars[arrays.LEAST_MU] *= min(_LEAST_MU_FACTOR * tol, 1.0)
    # Rounding may have kept the error above the tolerance.
    allowed = where(work.judged.scalars[arrays.ERROR] > tol, math.inf, tol)
    worst, move, is_strict = math.inf, math.inf, False
    for count in range(settings.polishing_steps + 1):
        last_worst, last_move, worst, move = worst, move, _worst_pair(work), scalars[arrays.MOVE]
        is_level = (count > 1) & (worst > _GAIN * last_worst) & (move > _GAIN * last_move)
        is_hopeful = running & ~(scalars[arrays.REGULARISATION] > 0) & ~is_level
        is_newton = (move <= root) & is_full_step(work)
        is_located = is_hopeful & ((is_newton & (worst <= constants.ZERO_GAP * tol)) | (not settings.polishes))
        if any_lane(is_located):
            _keep_point(work, is_located)
            is_strict |= is_located
        stepping = is_hopeful & ~is_located & (count < settings.polishing_steps)
        set_aside(work, running & ~stepping)
        if not any_lane(stepping):
            break
        running = step(shape, work, system, settings, stepping)
        measure(shape.m_eq, work, settings)
        running &= ~(work.judged.scalars[arrays.ERROR] > allowed)
        set_aside(work, stepping)
        if not any_lane(running):
            break
    resume_counters(work)
    is_strict &= settings.has_hessian
    if any_lane(is_strict):
        resume(shape, work, settings)
        # A weakly active pair has taken many steps to close, and letting it go would lengthen the next one.
        has_waited = _has_weak_pair(work, root) & settings.polishes
        is_strict &= _is_curved(shape, work, system, settings)
        is_strict &= _is_confirmed_by_next_step(shape, work, system, settings, has_waited)
        if settings.is_gauss_newton and len(work.iterate.multipliers) == 0:
            _keep_next_point(work, is_strict & ~has_waited)
    return is_strict
