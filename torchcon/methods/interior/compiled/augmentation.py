"""``Augmentation``. Without one, its vectors are empty and its compliance is zero."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, Numbers, any_lane, where
from torchcon.kernels.vector_operations import copy_where, fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    AGE,
    AIM,
    COMPLIANCE,
    GAP_COUNT,
    LEAST_MU,
    MOVE,
    MU,
    STEP_SIZE,
    Iterate,
    Settings,
    Shape,
    Work,
)
from torchcon.methods.interior.compiled.barrier_parameter import kkt_error, next_mu
from torchcon.methods.interior.compiled.iterate import infinity_norm


@inlined
def begin(work: Work) -> None:
    """Once the residual has been found with no relaxation."""
    iterate = work.iterate
    copy_where(True, iterate.multipliers, iterate.anchor)
    iterate.scalars[COMPLIANCE] = constants.FIRST_COMPLIANCE / max(infinity_norm(work.point.gradient), 1.0)
    iterate.scalars[AIM] = max(infinity_norm(work.point.residual), 1.0)


@inlined
def term(iterate: Iterate, relaxation: Numbers) -> Number:
    total = 0.0
    for row in range(len(relaxation)):
        total += relaxation[row] * (iterate.anchor[row] + relaxation[row] / (2 * iterate.scalars[COMPLIANCE]))
    return total


@inlined
def slope_along(iterate: Iterate, change: Numbers) -> Number:
    total = 0.0
    for row in range(len(change)):
        total += change[row] * (iterate.anchor[row] + iterate.relaxation[row] / iterate.scalars[COMPLIANCE])
    return total


@helper
def update(shape: Shape, work: Work, settings: Settings) -> None:
    """``InteriorPoint._with_subproblem``."""
    iterate, scalars, real, total, spread = work.iterate, work.iterate.scalars, work.data.real, 0.0, 0.0
    for gap in range(len(real)):
        total += real[gap] * iterate.duals[gap]
        spread = max(spread, real[gap] * abs(iterate.gaps[gap] * iterate.duals[gap] - scalars[MU]))
    for row in range(len(iterate.multipliers)):
        total += abs(iterate.multipliers[row])
    unit = max(total / (work.data.scalars[GAP_COUNT] + len(iterate.multipliers)) / constants.MULTIPLIER_UNIT, 1.0)
    is_solved = max(kkt_error(shape, work, unit), spread / unit) <= constants.SUBPROBLEM_ERROR * scalars[MU]
    is_solved |= (scalars[STEP_SIZE] > constants.FULL_STEP) & (scalars[MOVE] <= math.sqrt(settings.eps))

    size = infinity_norm(iterate.relaxation)
    has_gained = size <= max(scalars[AIM], settings.tol)
    is_new = (is_solved & (scalars[AGE] > 0)) | (~has_gained & (scalars[AGE] >= constants.LONGEST_SUBPROBLEM))
    if any_lane(is_new):
        copy_where(is_new, iterate.multipliers, iterate.anchor)
        compliance = max(scalars[COMPLIANCE] / constants.PENALTY_GROWTH, constants.LEAST_COMPLIANCE)
        scalars[COMPLIANCE] = where(is_new, compliance, scalars[COMPLIANCE])
        scalars[AIM] = where(is_new, constants.RELAXATION_GAIN * size, scalars[AIM])
        scalars[MU] = where(is_new & has_gained, max(next_mu(scalars[MU]), work.data.scalars[LEAST_MU]), scalars[MU])
        for entry in range(len(iterate.thetas)):
            iterate.thetas[entry] = where(is_new, math.inf, iterate.thetas[entry])
    scalars[AGE] = where(is_new, 0.0, scalars[AGE]) + 1
    fill(work.target, scalars[MU])


@inlined
def has_exploded(work: Work, tol: float) -> Mask:
    limit = constants.EXPLODED_MULTIPLIER * max(infinity_norm(work.point.gradient), 1.0)
    return (infinity_norm(work.iterate.multipliers) > limit) & (infinity_norm(work.iterate.relaxation) > tol)
