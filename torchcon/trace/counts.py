"""Finds a count of entries on the tape, such as ``(x.abs() > 0).sum()``, which needs integer variables."""

import torch

from torchcon.trace.replay import slots_in, steps_for
from torchcon.trace.tape import Tape

_TOTALS = ("sum", "mean", "dot", "mv")


def constraints_count(tape: Tape) -> bool:
    """Whether an output after the objective rests on a total of comparisons, or on the number of nonzero entries."""
    truths = set()
    for step in map(tape.steps.__getitem__, steps_for(tape.steps, slots_in(tape.outputs[1:]))):
        of_truths = any(slot.buffer in truths for slot in slots_in(step.args))
        is_zero_norm = step.name == "linalg_vector_norm" and step.args[1:2] == [0]
        if step.name == "count_nonzero" or is_zero_norm or (of_truths and step.name in _TOTALS):
            return True
        is_cast = of_truths and step.name == "_to_copy"
        truths |= {slot.buffer for slot in step.outputs if is_cast or slot.dtype == torch.bool}
    return False
