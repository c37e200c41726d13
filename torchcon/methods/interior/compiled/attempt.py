"""Takes a row from its start to what seems a solution, without the driver. It gives up at any sign of trouble."""

import math

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.derivatives.graph.compilation import helper, inlined
from torchcon.driver import termination
from torchcon.driver.start import BOUND_PUSH
from torchcon.linalg.compiled_ldl import fill, write
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import ERROR, Batch, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.functions import linearize
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.methods.interior.compiled.method import step
from torchcon.methods.interior.compiled.polishing import polish
from torchcon.methods.interior.compiled.residuals import measure, record
from torchcon.methods.interior.compiled.scaling import find_scales, find_units
from torchcon.methods.interior.compiled.state import cold_start, interior, lay_out, warm_start

_LEVEL = 0.9
"""An error that keeps more than this share of the last one has stopped falling."""
_CRAWL = 10
"""An attempt ends after so many iterations with large multipliers in which the error fails to halve."""
_LARGE_WEIGHT, _HUGE_WEIGHT = 1e2, 1e4
"""The factors by which a constraint's force exceeds the objective's gradient. The driver examines a crawl with the
first along the feasible set. One with the second is a dead end."""


@inlined
def _start(shape: Shape, work: Work, system: System, settings: Settings) -> bool:
    """What ``Solver`` and ``InteriorPoint`` do before the first step. It returns whether all is finite."""
    data, iterate = work.data, work.iterate
    lay_out(shape, data)
    fill(data.scales, 1.0)
    fill(iterate.scalars, 0.0)
    if not settings.is_warm:
        for variable in range(len(iterate.x)):
            iterate.x[variable] = interior(data, variable, iterate.x[variable], BOUND_PUSH)
    if not linearize(shape, work):
        return False
    find_units(shape, work, settings)
    if settings.scales and find_scales(shape, work):
        for row in range(len(iterate.multipliers)):
            iterate.multipliers[row] *= data.scales[0] / data.scales[1 + row]
        linearize(shape, work)
        work.tallies[arrays.GRADIENTS] -= 1  # It only repeats the last one.
    data.scalars[arrays.LEAST_MU] = min(data.units[0] * data.scales[0], 1.0) * settings.least_mu
    if settings.is_warm:
        return warm_start(shape, work, settings)
    cold_start(shape, work, system, settings, settings.mu0)
    return True


@inlined
def _iterate(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch, row: int, count: int) -> int:
    """Step and record, and return the ending."""
    scalars, least_error, crawl = work.judged.scalars, math.inf, 0
    largest_x = termination.GROWTH**2 * max(infinity_norm(work.iterate.x), 1.0)
    measure(shape.m_eq, work, settings)
    while scalars[ERROR] > settings.tol:
        if work.tallies[arrays.STEPS] == settings.attempt_steps:
            return arrays.DEAD_END
        error = scalars[ERROR]
        if not step(shape, work, system, settings):
            return arrays.DEAD_END if work.iterate.scalars[arrays.RESTORATIONS] else arrays.FOR_THE_DRIVER
        work.tallies[arrays.STEPS] += 1
        measure(shape.m_eq, work, settings)
        record(shape.m_eq, work, settings, row, batch.records[count + work.tallies[arrays.STEPS] - 1])
        if infinity_norm(work.iterate.x) > largest_x:
            return arrays.FOR_THE_DRIVER
        # The judge may put what is left of the error down to rounding.
        if _LEVEL * error < scalars[ERROR] and max(error, scalars[ERROR]) <= ROUNDING_MARGIN * settings.tol:
            break
        is_feasible = scalars[arrays.VIOLATION] ** 2 <= settings.tol
        is_large = scalars[arrays.WEIGHT] > (_LARGE_WEIGHT if is_feasible else _HUGE_WEIGHT)
        is_crawling = is_large and scalars[ERROR] > least_error / 2
        crawl, least_error = (crawl + 1, least_error) if is_crawling else (0, scalars[ERROR])
        if crawl == _CRAWL:
            return arrays.DEAD_END if scalars[arrays.WEIGHT] > _HUGE_WEIGHT else arrays.FOR_THE_DRIVER
    return arrays.SOLUTION


@helper
def attempt_row(
    shape: Shape, work: Work, system: System, settings: Settings, batch: Batch, row: int, count: int
) -> int:
    """It is given the number of records so far, and returns the new one. Only a solution's records are kept."""
    data, tallies, point = work.data, work.tallies, batch.points[row]
    tallies[arrays.ENDING] = arrays.FOR_THE_DRIVER
    if _start(shape, work, system, settings):
        offset = write(work.iterate.x, point, len(work.iterate.x) + len(work.iterate.multipliers))
        write(data.constraint_sizes, point, write(data.units, point, offset))
        tallies[arrays.ENDING] = _iterate(shape, work, system, settings, batch, row, count)
    if tallies[arrays.ENDING] != arrays.SOLUTION:
        return count
    tallies[arrays.INNER_STEPS] = work.iterate.scalars[arrays.INNER_ITERATIONS]
    tallies[arrays.ENDING] = polish(shape, work, system, settings, point)
    return count + tallies[arrays.STEPS]
