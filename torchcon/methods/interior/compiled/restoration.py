"""Feasibility restoration in one row, by the steps of ``SparseLevenbergMarquardt`` with a halving search.

Where it finds no feasible point, the torch code decides whether there is none.
"""

import math

from torchcon.globalisation.line_search import ARMIJO
from torchcon.globalisation.restoration import MOST_ITERATIONS
from torchcon.inner.minimisers import levenberg_marquardt
from torchcon.inner.minimisers.base import NEAR_BOUND
from torchcon.kernels.compilation import Floats, helper, inlined
from torchcon.kernels.vector_operations import copy, fill
from torchcon.methods import newton_type
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Settings, Shape, System, Work
from torchcon.methods.interior.compiled.functions import evaluate, linearize, signed, violation
from torchcon.methods.interior.compiled.iterate import factorised, solve
from torchcon.methods.interior.compiled.scaling import power_of_two
from torchcon.methods.interior.compiled.state import cold_start, interior

_CALLS = 4
"""It cannot be interrupted, so it may take only as long as so many calls of the kernel."""
_MOST_HALVINGS = 30
_LEAST_GAIN, _PATIENCE = 1e-3, 4
"""The search gives up after so many steps in a row that remove less than this share of the squared violation."""


@helper
def _squared_violation(shape: Shape, values: Floats) -> float:
    """``Violation.value``."""
    total = 0 * values[0]
    for row in range(len(values) - 1):
        total += signed(shape, row, values[1 + row]) ** 2 / 2
    return total


@inlined
def _hold_at_bounds(shape: Shape, work: Work) -> None:
    """``held_by_bounds``. It leaves the gradient in ``work.scratch``, and the steps, or NaN, in ``work.corrected``."""
    data, x, point, gradient, margin = work.data, work.iterate.x, work.point, work.scratch, 0.0
    fill(gradient, 0.0)
    for entry in range(len(point.jacobian)):
        row = shape.jacobian_rows[entry]
        gradient[shape.jacobian_columns[entry]] += point.jacobian[entry] * signed(shape, row, point.values[1 + row])
    for variable in range(len(x)):
        gap = (data.lower[variable] if gradient[variable] > 0 else data.upper[variable]) - x[variable]
        work.corrected.x[variable], margin = gap, max(margin, min(abs(gap), abs(gradient[variable]), NEAR_BOUND))
    for variable in range(len(x)):
        reach = min(margin * min(data.upper[variable] - data.lower[variable], 1.0), abs(gradient[variable]))
        if not abs(work.corrected.x[variable]) <= reach:
            work.corrected.x[variable] = math.nan


@helper
def _find_step(shape: Shape, work: Work, system: System, damping: float) -> None:
    point, places, onto_bound, n = work.point, system.places, work.corrected.x, len(work.iterate.x)
    first = len(system.numeric.upper)
    _hold_at_bounds(shape, work)
    fill(system.entries, 0.0)
    for variable in range(n):
        system.entries[first + places[variable]], system.krylov.right[places[variable]] = damping, 0.0
    for row in range(len(point.residual)):
        system.entries[first + places[n + row]] = -1.0
        system.krylov.right[places[n + row]] = -signed(shape, row, point.values[1 + row])
    for entry in range(len(point.jacobian)):
        row, is_free = shape.jacobian_rows[entry], math.isnan(onto_bound[shape.jacobian_columns[entry]])
        if is_free and (row < shape.m_eq or point.values[1 + row] > 0):
            system.entries[system.jacobian_places[entry]] = point.jacobian[entry]
    factorised(work.data, system, 0.0, 0.0)
    solve(system, work.direction, True)
    for variable in range(n):
        if not math.isnan(onto_bound[variable]):
            work.direction.x[variable] = onto_bound[variable]


@inlined
def _search(shape: Shape, work: Work, value: float) -> float:
    """The step length, or zero. The point is left in ``work.trial``."""
    data, x, trial, t = work.data, work.iterate.x, work.trial, 1.0
    for _ in range(_MOST_HALVINGS):
        promise = 0.0
        for variable in range(len(x)):
            moved = x[variable] + t * work.direction.x[variable]
            trial.x[variable] = min(max(moved, data.lower[variable]), data.upper[variable])
            promise += work.scratch[variable] * (trial.x[variable] - x[variable])
        evaluate(work.functions, trial.x, data.scales, trial.values)
        work.counters[arrays.VALUES] += 1
        if _squared_violation(shape, trial.values) < value + ARMIJO * min(promise, 0.0):
            return t
        t /= 2
    return 0.0


@inlined
def _reach_feasibility(shape: Shape, work: Work, system: System, settings: Settings) -> bool:
    damping, stalls, value = levenberg_marquardt.FIRST_DAMPING, 0, math.inf
    for _ in range(min(MOST_ITERATIONS, _CALLS * settings.steps_at_once)):
        if not linearize(shape, work):
            return False
        if violation(shape, work.point.values) <= settings.tol:
            return True
        last, value = value, _squared_violation(shape, work.point.values)
        stalls = stalls + 1 if value > (1 - _LEAST_GAIN) * last else 0
        if stalls == _PATIENCE:
            return False
        _find_step(shape, work, system, damping)
        t = _search(shape, work, value)
        if t > 0:
            copy(work.trial.x, work.iterate.x)
        damping = (
            damping / levenberg_marquardt.DAMPING_FACTOR if t >= 1 / 2 else damping * levenberg_marquardt.DAMPING_FACTOR
        )
        damping = min(max(damping, levenberg_marquardt.LEAST_DAMPING), levenberg_marquardt.GREATEST_DAMPING)
        work.iterate.scalars[arrays.INNER_ITERATIONS] += 1
    return False


@helper
def restore(shape: Shape, work: Work, system: System, settings: Settings) -> bool:
    """``InteriorPoint._restored``. It returns whether it has found a point from which to go on."""
    data, x, scalars, own_scales = work.data, work.iterate.x, work.iterate.scalars, work.spare_scales
    is_feasible = violation(shape, work.point.values) <= settings.tol
    scalars[arrays.RESTORATIONS] += 1 + newton_type.EXTRA_WHEN_FEASIBLE * is_feasible
    if scalars[arrays.RESTORATIONS] > newton_type.MOST_RESTORATIONS:
        return False

    copy(data.scales, own_scales)
    for index in range(1, len(data.scales)):
        data.scales[index] = power_of_two(1 / data.units[index])
    is_feasible = _reach_feasibility(shape, work, system, settings)
    copy(own_scales, data.scales)
    if not is_feasible:
        return False

    mu = min(max(scalars[arrays.MU], constants.LEAST_RESTART_MU), settings.mu0)
    for variable in range(len(x)):
        x[variable] = interior(data, variable, x[variable], constants.MU_TO_MARGIN * mu)
    if not linearize(shape, work):
        return False
    cold_start(shape, work, system, settings, mu)
    return True
