"""Steps beyond the tolerance, until they show a strict minimum. That spares a row the review of ``auto``."""

import math

from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.linalg.compiled_ldl import write
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.iterate import assemble, factorised
from torchcon.methods.interior.compiled.method import step
from torchcon.methods.interior.compiled.residuals import measure

_LEAST_MU_FACTOR = 100
"""Times the tolerance, this lowers the floor under mu until even its square root is below the tolerance."""
_GAIN = 0.9
"""A step must cut the worst pair's distance from complementarity, or its own length, to this share."""
_RELEASED = 1e-20
"""A dual of this share of its gap has no effect on the Newton system."""


@inlined
def _worst_pair(work: Work) -> float:
    iterate, worst = work.iterate, 0.0
    for gap in range(len(iterate.gaps)):
        worst = max(worst, work.data.real[gap] * min(iterate.gaps[gap], iterate.duals[gap]))
    return worst


@inlined
def _is_strict_without_weak_pairs(shape: Shape, work: Work, system: System, root: float) -> bool:
    """Whether the inertia stays that of a minimum when the weakly active constraints are let go."""
    iterate, has_weak_pair = work.iterate, False
    for gap in range(len(iterate.gaps)):
        if work.data.real[gap] and max(iterate.gaps[gap], iterate.duals[gap]) < root:
            iterate.duals[gap], has_weak_pair = _RELEASED * iterate.gaps[gap], True
    if not has_weak_pair:
        return True
    is_finite = assemble(shape, work.functions, work.data, iterate, work.point, system)
    return is_finite and factorised(work.data, system, 0.0, 0.0) == len(iterate.multipliers)


@helper
def polish(shape: Shape, work: Work, system: System, settings: Settings, point: Floats) -> int:
    """Write the solution into ``point``, or a later iterate that locates it accurately; and return the ending."""
    judged, scalars, tol, root = work.judged, work.iterate.scalars, settings.tol, math.sqrt(settings.tol)
    write(judged.multipliers, point, write(judged.x, point, 0))
    work.data.scalars[arrays.LEAST_MU] *= min(_LEAST_MU_FACTOR * tol, 1.0)
    worst = move = math.inf
    for count in range(settings.polishing_steps):
        last_worst, last_move, worst, move = worst, move, _worst_pair(work), scalars[arrays.MOVE]
        if scalars[arrays.REGULARISATION] > 0 or (
            count > 1 and worst > _GAIN * last_worst and move > _GAIN * last_move
        ):
            break
        if worst <= constants.ZERO_GAP * tol and move <= root and scalars[arrays.STEP_SIZE] > constants.FULL_STEP:
            write(judged.multipliers, point, write(judged.x, point, 0))
            is_strict = _is_strict_without_weak_pairs(shape, work, system, root)
            return arrays.STRICT_MINIMUM if is_strict else arrays.SOLUTION
        if not step(shape, work, system, settings):
            break
        measure(shape.m_eq, work, settings)
        if judged.scalars[arrays.ERROR] > tol:
            break
    return arrays.SOLUTION
