"""The first iterate, cold or warm, and the fresh one after a restoration."""

import math

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.driver.start import BOUND_PUSH
from torchcon.globalisation import filter
from torchcon.inner.gauss_newton import FIRST_DAMPING
from torchcon.inner.predictor_corrector import WARM_MU_SHARE
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy, fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays, augmentation
from torchcon.methods.interior.compiled.arrays import Data, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.functions import linearize, residual_of, violation
from torchcon.methods.interior.compiled.iterate import factorised, infinity_norm, solve
from torchcon.optimality.multipliers import GREATEST_ESTIMATE


@helper
def interior(data: Data, variable: int, x: Number, margin: Number) -> Number:
    """``Model.interior`` for one variable."""
    lower, upper = data.lower[variable], data.upper[variable]
    x = where(lower > -math.inf, max(x, lower + margin * min(max(abs(lower), 1.0), upper - lower)), x)
    return where(upper < math.inf, min(x, upper - margin * min(max(abs(upper), 1.0), upper - lower)), x)


@helper
def lay_out(shape: Shape, data: Data) -> None:
    """``Gaps``: which of them this row has, and their damping."""
    fill(data.real, 1.0)
    fill(data.damping, 0.0)
    count: Number = len(data.real) - len(shape.columns)
    for gap in range(len(shape.columns)):
        lower, upper = data.lower[shape.columns[gap]], data.upper[shape.columns[gap]]
        is_real = (lower < upper) & math.isfinite(lower if shape.signs[gap] > 0 else upper)
        data.real[gap], count = is_real, count + is_real
        data.damping[gap] = where(is_real & math.isinf(upper - lower), constants.DAMPING, 0.0)
    data.scalars[arrays.GAP_COUNT] = max(count, 1)


@inlined
def _set_gaps_to_bounds(shape: Shape, work: Work) -> None:
    data, iterate = work.data, work.iterate
    for gap in range(len(shape.columns)):
        variable = shape.columns[gap]
        x = iterate.x[variable]
        distance = x - data.lower[variable] if shape.signs[gap] > 0 else data.upper[variable] - x
        iterate.gaps[gap] = where(data.real[gap] > 0, distance, 1.0)


@helper
def _complete(shape: Shape, work: Work, settings: Settings, mu: Number) -> None:
    """The rest of ``InteriorPoint._state_at``, once the gaps and multipliers stand. The counts are kept."""
    iterate, point, scalars = work.iterate, work.point, work.iterate.scalars
    copy(point.gradient, point.lagrangian_gradient)
    for entry in range(len(point.jacobian)):
        pull = point.jacobian[entry] * iterate.multipliers[shape.jacobian_rows[entry]]
        point.lagrangian_gradient[shape.jacobian_columns[entry]] += pull
    fill(iterate.relaxation, 0.0)
    size = max(residual_of(shape, point.values, iterate.gaps, iterate.relaxation, point.residual), 1.0)
    fill(iterate.errors, math.inf if settings.is_adaptive else 0.0)
    fill(iterate.thetas, math.inf)
    fill(iterate.phis, math.inf)
    for index in range(arrays.RESTORATIONS):
        scalars[index] = 0
    scalars[arrays.MU], scalars[arrays.ADAPTIVE], scalars[arrays.MOVE] = mu, settings.is_adaptive, math.inf
    scalars[arrays.DAMPING] = FIRST_DAMPING
    scalars[arrays.SLOW_ABOVE] = -math.inf if settings.is_warm and settings.has_hessian else math.inf
    scalars[arrays.SMALL_THETA] = filter.SMALL_THETA * size
    scalars[arrays.CEILING] = filter.CEILING * max(size, len(point.residual) / filter.CONSTRAINTS_PER_UNIT)
    if settings.is_augmented:
        augmentation.begin(work)


@helper
def _estimate_multipliers(shape: Shape, work: Work, system: System) -> None:
    """``first_estimate``, once the duals and the other multipliers stand."""
    point, places, right, n = work.point, system.places, system.krylov.right, len(work.iterate.x)
    first = len(system.numeric.upper)
    fill(system.entries, 0.0)
    fill(right, 0.0)
    for variable in range(n):
        system.entries[first + places[variable]], right[places[variable]] = 1.0, -point.gradient[variable]
    for row in range(shape.m_eq, len(point.residual)):
        system.entries[first + places[n + row]] = -1.0
    for gap in range(len(shape.columns)):
        right[places[shape.columns[gap]]] += shape.signs[gap] * work.data.real[gap] * work.iterate.duals[gap]
    for entry in range(len(point.jacobian)):
        if shape.jacobian_rows[entry] < shape.m_eq:
            system.entries[system.jacobian_places[entry]] = point.jacobian[entry]
        else:
            right[places[shape.jacobian_columns[entry]]] -= (
                point.jacobian[entry] * work.iterate.multipliers[shape.jacobian_rows[entry]]
            )
    factorised(work.data, system, 0.0, 0.0)
    solve(system, work.direction, True)
    is_moderate = infinity_norm(work.direction.multipliers) <= GREATEST_ESTIMATE
    for row in range(shape.m_eq):
        work.iterate.multipliers[row] = where(is_moderate, work.direction.multipliers[row], 0.0)


@helper
def cold_start(shape: Shape, work: Work, system: System, settings: Settings, mu: Number) -> None:
    """At a point that has been linearised."""
    iterate, offset, dual = work.iterate, len(shape.columns) - shape.m_eq, min(mu / settings.mu0, 1.0)
    _set_gaps_to_bounds(shape, work)
    fill(iterate.duals, dual)
    fill(iterate.multipliers, 0.0)
    push = min(constants.MU_TO_MARGIN * mu, constants.SLACK_PUSH)
    for row in range(shape.m_eq, len(iterate.multipliers)):
        room = -work.point.values[1 + row]
        iterate.gaps[offset + row] = max(abs(room) if settings.is_large else room, push * max(abs(room), 1.0))
    if settings.is_large:
        dual *= max(infinity_norm(work.point.gradient), 1.0)
        for gap in range(len(iterate.gaps)):
            iterate.duals[gap] = dual / max(iterate.gaps[gap], 1.0)
    for row in range(shape.m_eq, len(iterate.multipliers)):
        iterate.multipliers[row] = iterate.duals[offset + row]
    if shape.m_eq > 0 and (not settings.is_sparse or any_lane(iterate.scalars[arrays.RESTORATIONS] > 0)):
        _estimate_multipliers(shape, work, system)
    _complete(shape, work, settings, mu)


@helper
def warm_start(shape: Shape, work: Work, settings: Settings) -> Mask:
    """``InteriorPoint.init`` at a point linearised with the given multipliers. It returns whether all is finite."""
    data, iterate, point, offset = work.data, work.iterate, work.point, len(shape.columns) - shape.m_eq
    x, gradient, error = iterate.x, point.lagrangian_gradient, violation(shape, point.values)
    for variable in range(len(x)):
        projected = min(max(x[variable] - gradient[variable], data.lower[variable]), data.upper[variable])
        error = max(error, abs(projected - x[variable]))
    mu = min(max(WARM_MU_SHARE * error * error, data.scalars[arrays.LEAST_MU]), settings.mu0)
    for variable in range(len(x)):
        margin = max(min(mu / abs(gradient[variable]), math.sqrt(mu)), ROUNDING_MARGIN * settings.eps)
        x[variable] = interior(data, variable, x[variable], min(margin, BOUND_PUSH))
    is_finite = linearize(shape, work)

    _set_gaps_to_bounds(shape, work)
    for gap in range(len(shape.columns)):
        pressure = where(iterate.gaps[gap] < constants.NEAR_BOUND, gradient[shape.columns[gap]] * shape.signs[gap], 0.0)
        iterate.duals[gap] = max(pressure, mu / iterate.gaps[gap])
    for row in range(shape.m_eq, len(iterate.multipliers)):
        given = iterate.multipliers[row]
        iterate.gaps[offset + row] = max(-point.values[1 + row], mu / max(given, math.sqrt(mu)))
        iterate.duals[offset + row] = iterate.multipliers[row] = max(given, mu / iterate.gaps[offset + row])
    _complete(shape, work, settings, mu)
    return is_finite
