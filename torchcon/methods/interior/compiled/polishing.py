"""Steps beyond the tolerance, until they show a strict minimum. That spares a row the review of ``auto``."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy_where
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.iterate import assemble, factorised
from torchcon.methods.interior.compiled.lockstep import resume, resume_tallies, set_aside
from torchcon.methods.interior.compiled.method import step
from torchcon.methods.interior.compiled.residuals import measure

_LEAST_MU_FACTOR = 100
"""Times the tolerance, this lowers the floor under mu until even its square root is below the tolerance."""
_GAIN = 0.9
"""A step must cut the worst pair's distance from complementarity, or its own length, to this share."""
_RELEASED = 1e-20
"""A dual of this share of its gap has no effect on the Newton system."""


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
def _is_strict_without_weak_pairs(shape: Shape, work: Work, system: System, root: float) -> Mask:
    """Whether the inertia stays that of a minimum when the weakly active constraints are let go."""
    iterate = work.iterate
    for gap in range(len(iterate.gaps)):
        iterate.duals[gap] = where(_is_weak(work, gap, root), _RELEASED * iterate.gaps[gap], iterate.duals[gap])
    is_finite = assemble(shape, work.functions, work.data, iterate, work.point, system)
    return is_finite & (factorised(work.data, system, 0.0, 0.0) == len(iterate.multipliers))


@helper
def _keep_point(work: Work, mask: Mask) -> None:
    copy_where(mask, work.judged.x, work.best.x)
    copy_where(mask, work.judged.multipliers, work.best.multipliers)


@helper
def polish(shape: Shape, work: Work, system: System, settings: Settings, running: Mask) -> Mask:
    """Leave the solution in ``work.best``, or a later iterate that locates it accurately; and say if it is strict."""
    scalars, tol, root = work.iterate.scalars, settings.tol, math.sqrt(settings.tol)
    _keep_point(work, running)
    work.data.scalars[arrays.LEAST_MU] *= min(_LEAST_MU_FACTOR * tol, 1.0)
    worst, move, is_strict, is_doubtful = math.inf, math.inf, False, False
    for count in range(settings.polishing_steps):
        last_worst, last_move, worst, move = worst, move, _worst_pair(work), scalars[arrays.MOVE]
        is_level = (count > 1) & (worst > _GAIN * last_worst) & (move > _GAIN * last_move)
        is_hopeful = running & ~(scalars[arrays.REGULARISATION] > 0) & ~is_level
        is_newton = (move <= root) & (scalars[arrays.STEP_SIZE] > constants.FULL_STEP)
        is_located = is_hopeful & is_newton & (worst <= constants.ZERO_GAP * tol)
        if any_lane(is_located):
            _keep_point(work, is_located)
            is_strict, is_doubtful = is_strict | is_located, is_doubtful | (is_located & _has_weak_pair(work, root))
        stepping = is_hopeful & ~is_located
        set_aside(work, running & ~stepping)
        if not any_lane(stepping):
            break
        running = step(shape, work, system, settings, stepping)
        measure(shape.m_eq, work, settings)
        running &= ~(work.judged.scalars[arrays.ERROR] > tol)
        set_aside(work, stepping)
        if not any_lane(running):
            break
    resume_tallies(work)
    if any_lane(is_doubtful):
        resume(shape, work, settings)
        is_strict &= ~is_doubtful | _is_strict_without_weak_pairs(shape, work, system, root)
    return is_strict
