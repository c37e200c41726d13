"""The kernel: it takes one row after another through a leap or an attempt."""

from torchcon.derivatives.graph.compilation import helper, kernel
from torchcon.linalg.compiled_ldl import copy
from torchcon.methods.interior.compiled.arrays import ENDING, STEPS, UNFINISHED, Batch, Settings, Shape, System, Work
from torchcon.methods.interior.compiled.attempt import attempt_row
from torchcon.methods.interior.compiled.functions import load_terms
from torchcon.methods.interior.compiled.leap import leap_row


@helper
def _advance_rows(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    count = steps = 0
    for row in range(len(batch.data)):
        if count + settings.attempt_steps >= len(batch.records) or steps >= settings.steps_at_once:
            break
        if batch.tallies[row, ENDING] != UNFINISHED:
            continue
        copy(batch.data[row], work.data.whole)
        copy(batch.iterates[row], work.iterate.whole)
        load_terms(work)
        for column in range(len(work.tallies)):
            work.tallies[column] = batch.tallies[row, column]
        if settings.attempt_steps:
            count = attempt_row(shape, work, system, settings, batch, row, count)
        else:
            count = leap_row(shape, work, system, settings, batch, row, count)
        steps += work.tallies[STEPS] - batch.tallies[row, STEPS]
        for column in range(len(work.tallies)):
            batch.tallies[row, column] = work.tallies[column]
    return count


@kernel
def advance(shape: Shape, work: Work, system: System, settings: Settings, batch: Batch) -> int:
    """Work on the unfinished rows, until the steps or the records of one call are used up. It counts the records."""
    return _advance_rows(shape, work, system, settings, batch)
