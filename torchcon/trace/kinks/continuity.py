"""Tells the index of a piece in an interpolation from a real jump."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcon.trace.replay import Buffers
from torchcon.trace.tape import Slot, Step, Tape

_OPERAND = {"searchsorted": 1, "bucketize": 0, "floor": 0}
"""For each step that picks a piece, the place of the argument that varies."""
_AGREEMENT = 1e-5
"""Relative to the greatest output. A table may have been computed in float32."""


def are_pieces_joined(tape: Tape, places: Sequence[int], inputs: Sequence[Tensor]) -> bool:
    """Whether the outputs are the same in the pieces on either side of a knot, with each of these steps on one."""
    if tape.obstacle is not None or any(tape.steps[place].name not in _OPERAND for place in places):
        return False
    left, right = (_on_knots(tape, set(places), inputs, side) for side in (0, 1))
    return all(
        bool(((a - b).abs() <= _AGREEMENT * a.abs().max()).all()) for a, b in zip(left, right, strict=True) if a.numel()
    )


def _on_knots(tape: Tape, places: set[int], inputs: Sequence[Tensor], side: int) -> list[Tensor]:
    buffers = Buffers(tape.inputs, inputs, {})
    for place, step in enumerate(tape.steps):
        if place in places:
            knots, index = _nearest_knots(step, buffers.read(step.args))
            buffers.write(step.args[_OPERAND[step.name]], knots)
        buffers.write_outputs(step, index + side if place in places else buffers.run(step))
    return [buffers.read(output).double() for output in tape.outputs if type(output) is Slot]


def _nearest_knots(step: Step, args: list[Tensor]) -> tuple[Tensor, Tensor]:
    """They are inner ones. With them comes the step's result just to their left."""
    x = args[_OPERAND[step.name]]
    if step.name == "floor":
        return x.floor().clamp_min(1), x.floor().clamp_min(1) - 1
    table = args[1 - _OPERAND[step.name]]
    index = torch.searchsorted(table, x.contiguous()).clamp(min(1, len(table) - 1), max(len(table) - 2, 0))
    return table[index], index
