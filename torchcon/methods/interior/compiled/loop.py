"""The kernels. One takes row after row through an advance or an attempt; the other attempts several rows at once."""

from torchcon.kernels.compilation import FloatRows, helper, inlined, large_kernel
from torchcon.kernels.lanes import WIDTH, Numbers, lane_of, width_of, with_lane
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import ENDING, STEPS, UNFINISHED, Batch, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.attempt import attempt
from torchcon.methods.interior.compiled.functions import load_terms
from torchcon.methods.interior.compiled.steps import advance_row


@helper
def _gather(rows: FloatRows, first: int, numbers: Numbers) -> None:
    """Load the rows from the ``first`` on into the lanes. The last row also fills those that are left over."""
    for index in range(rows.shape[1]):
        number = numbers[index]
        for lane in range(width_of(number)):
            number = with_lane(number, lane, rows[min(first + lane, len(rows) - 1), index])
        numbers[index] = number


@inlined
def _scatter(numbers: Numbers, lane: int, rows: FloatRows, row: int, offset: int) -> int:
    """Write one lane into a row from an ``offset`` on, and return the offset that follows."""
    for index in range(len(numbers)):
        rows[row, offset + index] = lane_of(numbers[index], lane)
    return offset + len(numbers)


@helper
def _load(work: Work, batch: Batch, first: int) -> None:
    _gather(batch.data, first, work.data.whole)
    _gather(batch.iterates, first, work.iterate.whole)
    _gather(batch.counters, first, work.counters)
    load_terms(work)


@helper
def _store_attempt(work: Work, lane: int, batch: Batch, row: int, count: int) -> int:
    """It is given the number of records so far, and returns the new one. Only a solution's records are kept."""
    _scatter(work.counters, lane, batch.counters, row, 0)
    if batch.counters[row, ENDING] < arrays.SOLUTION:
        return count
    offset = 0
    for part in (work.best.x, work.best.multipliers, work.first_x, work.data.units, work.data.constraint_sizes):
        offset = _scatter(part, lane, batch.points, row, offset)
    steps = int(batch.counters[row, STEPS])
    for line in range(steps):
        _scatter(work.trail[line], lane, batch.records, count + line, 0)
        batch.records[count + line, 0] = row
    return count + steps


@helper
def _attempt_rows(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    count, steps, width = 0, 0.0, width_of(work.counters[0])
    for first in range(0, len(batch.data), width):
        if count + width * settings.attempt_steps > len(batch.records) or steps >= settings.steps_at_once:
            break
        if batch.counters[first, ENDING] == UNFINISHED:
            _load(work, batch, first)
            attempt(shape, work, system, settings)
            for row in range(first, min(first + width, len(batch.data))):
                count = _store_attempt(work, row - first, batch, row, count)
                steps += batch.counters[row, STEPS]
    return count


@helper
def _advance_rows(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    count, steps = 0, 0.0
    for row in range(len(batch.data)):
        if count >= len(batch.records) or steps >= settings.steps_at_once:
            break
        if batch.counters[row, ENDING] == UNFINISHED:
            _load(work, batch, row)
            count = advance_row(shape, work, system, settings, batch, row, count)
            steps += work.counters[STEPS] - batch.counters[row, STEPS]
            _scatter(work.counters, 0, batch.counters, row, 0)
    return count


@large_kernel(width=1)
def advance(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """Work on the unfinished rows, until the steps or the records of one call are used up. It counts the records."""
    if settings.attempt_steps:
        return _attempt_rows(shape, work, system, settings, batch)
    return _advance_rows(shape, work, system, settings, batch)


@large_kernel(width=WIDTH)
def advance_in_lanes(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """The same for attempts alone, and without restoration."""
    return _attempt_rows(shape, work, system, settings, batch)
