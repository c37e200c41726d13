"""The kernels. One advances row after row, and the other several rows at once."""

from torchcon.driver.advance import NEEDS_STEP, SOLUTION, UNFINISHED, UNSTARTED
from torchcon.kernels.compilation import FloatRows, helper, inlined, large_kernel
from torchcon.kernels.lanes import WIDTH, Numbers, any_lane, lane_of, where, width_of, with_lane
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import ENDING, STEPS, Batch, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.functions import linearize, load_terms
from torchcon.methods.interior.compiled.residuals import measure
from torchcon.methods.interior.compiled.steps import examine, iterate, start


@helper
def _gather(rows: FloatRows, first: int, numbers: Numbers, count: int) -> None:
    """Load the rows from the ``first`` on into the lanes. The last row also fills those that are left over."""
    for index in range(count):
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
def _advance_group(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch, first: int) -> None:
    """Advance the rows from the ``first`` on, and store all but their counters and their history."""
    data, counters, n, width = work.data, work.counters, len(work.iterate.x), width_of(work.counters[0])
    is_new, rows = batch.counters[first, ENDING] == UNSTARTED, min(width, len(batch.data) - first)
    _gather(batch.data, first, data.whole, len(data.terms) + 3 * n if is_new else len(data.whole))
    _gather(
        batch.iterates, first, work.iterate.whole, n + len(data.constraint_sizes) if is_new else len(work.kept_iterate)
    )
    _gather(batch.counters, first, counters, len(counters))
    load_terms(work)
    if is_new:
        is_finite = start(shape, work, system, settings)
        for lane in range(rows):
            offset = _scatter(work.first_x, lane, batch.points, first + lane, len(work.best.whole))
            offset = _scatter(data.units, lane, batch.points, first + lane, offset)
            _scatter(data.constraint_sizes, lane, batch.points, first + lane, offset)
    else:
        _gather(batch.points, first, work.best.whole, len(work.best.whole))
        is_finite = linearize(shape, work)
        counters[arrays.GRADIENTS] -= 1  # It only repeats the last one.
        measure(shape.m_eq, work, settings)
    ending = iterate(shape, work, system, settings, is_finite, len(work.trail))
    if width > 1:  # The step may only have needed a restoration, which is left to the other kernel.
        ending = where(ending == NEEDS_STEP, UNFINISHED, ending)
    for lane in range(rows):
        _scatter(work.kept_iterate, lane, batch.iterates, first + lane, 0)
        if lane_of(ending, lane) == UNFINISHED:
            _scatter(data.whole, lane, batch.data, first + lane, 0)
    inner_steps = work.kept_iterate[len(work.kept_iterate) - 1]
    if any_lane(ending == SOLUTION):
        ending = examine(shape, work, system, settings, ending)
    counters[ENDING], counters[arrays.INNER_STEPS] = ending, inner_steps
    for lane in range(rows):
        _scatter(work.best.whole, lane, batch.points, first + lane, 0)


@helper
def _advance_rows(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    count, width = 0, width_of(work.counters[0])
    for first in range(0, len(batch.data), width):
        if count + width * len(work.trail) > len(batch.records) or count >= settings.steps_at_once:
            break
        if batch.counters[first, ENDING] <= (UNFINISHED if width == 1 else UNSTARTED):
            _advance_group(shape, work, system, settings, batch, first)
            for row in range(first, min(first + width, len(batch.data))):
                steps = int(lane_of(work.counters[STEPS], row - first) - batch.counters[row, STEPS])
                _scatter(work.counters, row - first, batch.counters, row, 0)
                for line in range(steps):
                    _scatter(work.trail[line], row - first, batch.records, count + line, 0)
                    batch.records[count + line, 0] = row
                count += steps
    return count


@large_kernel(width=1)
def advance(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """Work on the unfinished rows, until the steps or the records of one call are used up. It counts the records."""
    return _advance_rows(shape, work, system, settings, batch)


@large_kernel(width=WIDTH)
def advance_in_lanes(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """The same for rows that have not started, and without restoration."""
    return _advance_rows(shape, work, system, settings, batch)
