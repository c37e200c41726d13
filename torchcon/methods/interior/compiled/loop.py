"""Steps each row until the driver has to look at it, and keeps what the driver would have kept on the way.

The residuals here only say when to stop, and fill the history. Every status comes from the driver and its judge.
"""

import math

from torchcon.analysis.judge import NEAR
from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.derivatives.graph.compilation import Floats, helper, inlined, kernel
from torchcon.driver import multiplier_watch, outcome
from torchcon.linalg.compiled_ldl import copy, dot
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import (
    DELTA,
    ERROR,
    OBJECTIVE,
    UNIT,
    VIOLATION,
    WEIGHT,
    Batch,
    Data,
    Iterate,
    Judged,
    Point,
    Settings,
    Shape,
    System,
    Work,
)
from torchcon.methods.interior.compiled.functions import linearize, load_terms
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.methods.interior.compiled.method import step

_OWN_COLUMNS = len(arrays.RECORDED)


@helper
def _measure(m_eq: int, data: Data, iterate: Iterate, point: Point, judged: Judged) -> None:
    """The residuals of ``judge`` and the estimate of ``degeneracy``, in the user's scaling."""
    unscale, scalars = 1 / data.scales[0], judged.scalars
    feasibility = violation = stationarity = complementarity = product = weight = 0.0
    for row in range(len(judged.multipliers)):
        c, y = point.values[1 + row] / data.scales[1 + row], iterate.multipliers[row] * data.scales[1 + row] * unscale
        judged.multipliers[row], judged.violations[row] = y, abs(c) if row < m_eq else max(c, 0.0)
        feasibility = max(feasibility, judged.violations[row])
        violation = max(violation, judged.violations[row] / data.units[1 + row])
        product, weight = max(product, abs(y * c)), max(weight, abs(y) * data.constraint_sizes[row])
        complementarity = max(complementarity, abs(y * c) if row >= m_eq else 0.0)
    for variable in range(len(iterate.x)):
        x, slope = iterate.x[variable], point.lagrangian_gradient[variable] * unscale
        slack = x - data.lower[variable] if slope > 0 else data.upper[variable] - x
        if slack <= NEAR:
            complementarity = max(complementarity, abs(slope) * slack)
        else:
            stationarity = max(stationarity, abs(slope))
    copy(iterate.x, judged.x)
    unit = max(infinity_norm(point.gradient) * unscale, data.units[0])
    scalars[OBJECTIVE], scalars[VIOLATION], scalars[UNIT] = point.values[0] * unscale, violation, unit
    scalars[ERROR] = max(violation, max(stationarity, complementarity) / unit)
    scalars[arrays.FEASIBILITY], scalars[arrays.STATIONARITY] = feasibility, stationarity
    scalars[arrays.COMPLEMENTARITY] = complementarity
    scalars[DELTA], scalars[WEIGHT] = max(product, complementarity) / unit, weight / unit


@inlined
def _distance(scalars: Floats, tol: float) -> float:
    error = max(scalars[VIOLATION], min(scalars[ERROR], 1.0))
    return outcome.INFEASIBILITY_FACTOR * error if scalars[VIOLATION] > tol else error


@inlined
def _is_better(data: Data, new: Judged, old: Judged, settings: Settings) -> bool:
    """The rule of ``Outcome.with_candidate``."""
    rise, unit = new.scalars[OBJECTIVE] - old.scalars[OBJECTIVE], max(new.scalars[UNIT], old.scalars[UNIT])
    before, after = old.scalars[VIOLATION], new.scalars[VIOLATION]
    if max(before, after) <= outcome.NEARLY_FEASIBLE:
        for row in range(len(new.multipliers)):
            by_gradients = unit / max(data.constraint_sizes[row], data.units[1 + row])
            price = outcome.PRICE_MARGIN * max(abs(new.multipliers[row]), abs(old.multipliers[row]), by_gradients)
            rise += price * (new.violations[row] - old.violations[row])
        if abs(rise) > ROUNDING_MARGIN * settings.eps * abs(old.scalars[OBJECTIVE]):
            return rise < 0
    elif (after <= before and rise <= 0) or (after >= before and rise > 0):
        return rise <= 0
    return _distance(new.scalars, settings.tol) <= _distance(old.scalars, settings.tol)


@inlined
def _record(m_eq: int, work: Work, settings: Settings, row: int, steps: int, record: Floats) -> None:
    judged, own = work.judged, work.iterate.scalars
    record[0], record[1], record[2] = row, steps, judged.scalars[OBJECTIVE]
    copy(judged.scalars[arrays.FEASIBILITY : arrays.COMPLEMENTARITY + 1], record[3:])
    record[6] = math.sqrt(dot(judged.multipliers, judged.multipliers))
    record[7], record[8], record[9] = own[arrays.MU], own[arrays.STEP_SIZE], own[arrays.REGULARISATION]
    record[10], record[11] = infinity_norm(judged.violations[:m_eq]), infinity_norm(judged.violations[m_eq:])
    copy(judged.x[: settings.listed_variables], record[_OWN_COLUMNS:])
    copy(judged.multipliers[: settings.listed_multipliers], record[_OWN_COLUMNS + settings.listed_variables :])


@inlined
def _is_for_the_driver(work: Work, settings: Settings, error: float, delta: float, weight: float) -> bool:
    """Whether the iterate may be a solution, or a sign of trouble. The three numbers are the last iterate's."""
    scalars, tol = work.judged.scalars, settings.tol
    if scalars[ERROR] <= tol or max(scalars[ERROR], error) <= ROUNDING_MARGIN * tol:
        return True
    is_growing = scalars[WEIGHT] > multiplier_watch.STEADY_GROWTH * weight or scalars[WEIGHT] * tol > 1
    is_stuck = scalars[DELTA] > delta / 2 or scalars[DELTA] <= tol
    is_degenerate = is_growing and is_stuck and scalars[DELTA] * scalars[WEIGHT] > settings.degenerate_limit
    has_grown = infinity_norm(work.iterate.x) > work.data.scalars[arrays.LARGEST_X]
    return has_grown or (is_degenerate and scalars[VIOLATION] ** 2 <= tol)


@inlined
def _keep(shape: Shape, work: Work, settings: Settings, batch: Batch, row: int, count: int) -> None:
    """Note an iterate that the driver will not see."""
    scalars, tallies = work.judged.scalars, batch.tallies[row]
    _record(shape.m_eq, work, settings, row, tallies[arrays.STEPS], batch.records[count])
    if _is_better(work.data, work.judged, work.best, settings):
        copy(work.judged.whole[: len(work.best.whole)], work.best.whole)
        tallies[arrays.HAS_BEST] = 1
    tallies[arrays.WAS_FEASIBLE] |= scalars[VIOLATION] <= settings.tol
    is_near = max(scalars[DELTA], scalars[VIOLATION]) <= multiplier_watch.NEAR
    if is_near and scalars[WEIGHT] > 0 and scalars[arrays.STATIONARITY] <= multiplier_watch.FITTING * scalars[UNIT]:
        batch.least_weights[row] = min(batch.least_weights[row], scalars[WEIGHT])


@inlined
def _advance_row(
    shape: Shape, work: Work, system: System, settings: Settings, batch: Batch, row: int, count: int
) -> int:
    data, iterate, tallies, scalars = work.data, work.iterate, batch.tallies[row], work.judged.scalars
    copy(batch.data[row], data.whole)
    copy(batch.iterates[row], iterate.whole)
    copy(batch.bests[row], work.best.whole)
    for routine in (work.values, work.first_derivatives, work.second_derivatives):
        load_terms(routine, len(iterate.x), data.terms)
    if not linearize(shape, work.first_derivatives, iterate, data.scales, work.point):
        tallies[arrays.ENDING] = arrays.FOR_THE_TORCH_STEP
        return count
    _measure(shape.m_eq, data, iterate, work.point, work.judged)

    for _ in range(settings.steps_at_once):
        if count == len(batch.records):
            break
        is_unseen = tallies[arrays.STEPS] > 0
        if is_unseen:
            _keep(shape, work, settings, batch, row, count)
        trials = step(shape, work, system, settings)
        if trials == 0:
            tallies[arrays.ENDING] = arrays.FOR_THE_TORCH_STEP
            break
        # Only a whole step is stored, so the torch code can repeat one that was given up.
        copy(iterate.whole, batch.iterates[row])
        count += is_unseen
        tallies[arrays.STEPS] += 1
        tallies[arrays.VALUES] += trials
        error, delta, weight = scalars[ERROR], scalars[DELTA], scalars[WEIGHT]
        _measure(shape.m_eq, data, iterate, work.point, work.judged)
        if tallies[arrays.STEPS] >= data.scalars[arrays.MOST_STEPS] or _is_for_the_driver(
            work, settings, error, delta, weight
        ):
            tallies[arrays.ENDING] = arrays.FOR_THE_DRIVER
            break
    copy(work.best.whole, batch.bests[row])
    return count


@helper
def _advance_rows(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    count = 0
    for row in range(len(batch.data)):
        if batch.tallies[row, arrays.ENDING] == arrays.UNFINISHED and count < len(batch.records):
            count = _advance_row(shape, work, system, settings, batch, row, count)
    return count


@kernel
def advance(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """Work on the unfinished rows, until each has had its turn or the records are full. It returns their number."""
    return _advance_rows(shape, work, system, settings, batch)
