"""Steps a row until the driver has to look at it, and keeps what the driver would have kept on the way."""

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.driver import multiplier_watch, outcome
from torchcon.kernels.compilation import Floats, helper, inlined
from torchcon.kernels.vector_operations import copy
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
    Judged,
    Settings,
    Shape,
    System,
    Work,
)
from torchcon.methods.interior.compiled.functions import linearize
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.methods.interior.compiled.method import note_progress, step
from torchcon.methods.interior.compiled.residuals import measure, record
from torchcon.optimality.degeneracy import CLEARLY_DEGENERATE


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
def _is_for_the_driver(work: Work, settings: Settings, error: float, delta: float, weight: float) -> bool:
    """Whether the iterate may be a solution, or a sign of trouble. The three numbers are the last iterate's."""
    scalars, tol = work.judged.scalars, settings.tol
    if scalars[ERROR] <= tol or max(scalars[ERROR], error) <= ROUNDING_MARGIN * tol:
        return True
    if work.iterate.scalars[arrays.MOVE] <= settings.at_rest and scalars[ERROR] > error / 2:
        return True
    constant = scalars[DELTA] * scalars[WEIGHT]
    is_growing = scalars[WEIGHT] > multiplier_watch.STEADY_GROWTH * weight or scalars[WEIGHT] * tol > 1
    is_stuck = scalars[DELTA] > delta / 2 or scalars[DELTA] <= tol
    is_clear = constant > CLEARLY_DEGENERATE and scalars[DELTA] <= multiplier_watch.NEAR
    is_degenerate = is_clear or (is_growing and is_stuck and constant > settings.degenerate_limit)
    has_grown = infinity_norm(work.iterate.x) > work.data.scalars[arrays.LARGEST_X]
    return has_grown or (is_degenerate and scalars[VIOLATION] ** 2 <= tol)


@inlined
def _keep(shape: Shape, work: Work, settings: Settings, batch: Batch, row: int, count: int) -> None:
    """Note an iterate that the driver will not see."""
    scalars, counters = work.judged.scalars, work.counters
    record(shape.m_eq, work, settings, batch.records[count])
    batch.records[count, 0] = row
    if _is_better(work.data, work.judged, work.best, settings):
        for index in range(len(work.best.whole)):
            work.best.whole[index] = work.judged.whole[index]
        counters[arrays.HAS_BEST] = 1
    if scalars[VIOLATION] <= settings.tol:
        counters[arrays.WAS_FEASIBLE] = 1
    is_near = max(scalars[DELTA], scalars[VIOLATION]) <= multiplier_watch.NEAR
    if is_near and scalars[WEIGHT] > 0 and scalars[arrays.IMBALANCE] <= multiplier_watch.FITTING * scalars[UNIT]:
        batch.least_weights[row] = min(batch.least_weights[row], scalars[WEIGHT])


@helper
def advance_row(
    shape: Shape, work: Work, system: System, settings: Settings, batch: Batch, row: int, count: int
) -> int:
    """It is given the number of records so far, and returns the new one."""
    counters, scalars = work.counters, work.judged.scalars
    copy(batch.points[row], work.best.whole)
    if not linearize(shape, work):
        counters[arrays.ENDING] = arrays.FOR_THE_TORCH_STEP
        return count
    counters[arrays.GRADIENTS] -= 1  # It only repeats the last one.
    measure(shape.m_eq, work, settings)

    for _ in range(min(settings.steps_at_once, len(batch.records) - count)):
        is_unseen = counters[arrays.STEPS] > 0
        if is_unseen:
            _keep(shape, work, settings, batch, row, count)
        values, hessians = counters[arrays.VALUES], counters[arrays.HESSIANS]
        if not step(shape, work, system, settings, True):
            counters[arrays.ENDING] = arrays.FOR_THE_TORCH_STEP
            counters[arrays.VALUES], counters[arrays.HESSIANS] = values, hessians
            break
        count += is_unseen
        counters[arrays.STEPS] += 1
        error, delta, weight = scalars[ERROR], scalars[DELTA], scalars[WEIGHT]
        measure(shape.m_eq, work, settings)
        note_progress(work)
        # Only a whole step is stored, so the torch code can repeat one that was given up.
        copy(work.iterate.whole, batch.iterates[row])
        is_at_horizon = counters[arrays.STEPS] >= work.data.scalars[arrays.MOST_STEPS]
        if is_at_horizon or _is_for_the_driver(work, settings, error, delta, weight):
            counters[arrays.ENDING] = arrays.FOR_THE_DRIVER
            break
    copy(work.best.whole, batch.points[row])
    return count
