"""torch's own decompositions, as tapes that stand in for an operation without a rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch._decomp import decomposition_table

from torchcon.batch.layout import leaves
from torchcon.core.clock import OutOfTime
from torchcon.trace.algebra import Unsupported
from torchcon.trace.lowering.tables import trilinear
from torchcon.trace.recording import OUT_OF_TIME, record
from torchcon.trace.tape import Constant, Slot, Step, Tape

_OWN = {"grid_sampler_3d": trilinear}
"""Those that torch lacks."""


class Decompositions:
    """It keeps the last tape of each operation and shape, so that a loop records a decomposition once."""

    def __init__(self) -> None:
        self._tapes: dict[Any, tuple[Any, Tape]] = {}
        self._open: set[Any] = set()

    @contextmanager
    def of(self, step: Step) -> Iterator[tuple[Tape, list[Slot]]]:
        """The tape, and the step's operands that are its inputs."""
        # A decomposition may end in the operation itself.
        if (step.op not in decomposition_table and step.name not in _OWN) or step.op in self._open:
            raise Unsupported
        operands: list[Slot] = []

        def blank(slot: Slot) -> Slot:
            if slot.strides is None:
                raise Unsupported("of sparse tensors")
            operands.append(slot)
            return Slot(0, 0, slot.shape, (), slot.dtype)

        arguments = _mapped([step.args, step.kwargs], Slot, blank)
        key = step.op, *(slot.shape for slot in operands)
        if key not in self._tapes or self._tapes[key][0] != arguments:
            self._tapes[key] = arguments, _recorded(step, arguments)
        self._open.add(step.op)
        try:
            yield self._tapes[key][1], operands
        finally:
            self._open.remove(step.op)


def _recorded(step: Step, arguments: Any) -> Tape:
    inputs = []

    def example(slot: Slot) -> torch.Tensor:
        inputs.append(torch.zeros(slot.shape, dtype=slot.dtype, device="cpu"))
        return inputs[-1]

    args, kwargs = _mapped(_mapped(arguments, Slot, example), Constant, lambda constant: constant.value.cpu().clone())
    try:
        with torch.device("cpu"):
            tape, returned = record(
                lambda: (_OWN.get(step.name) or decomposition_table[step.op])(*args, **kwargs), inputs
            )
    except Exception:  # A decomposition covers only some uses of its operation, and refuses the others in any way.
        raise Unsupported from None
    if tape.obstacle == OUT_OF_TIME:
        raise OutOfTime
    outputs = [leaf for _, leaf in leaves(returned)]
    shapes = [getattr(output, "shape", None) for output in outputs]
    if tape.obstacle or len(outputs) != len(step.outputs) or shapes[0] != step.outputs[0].shape:
        raise Unsupported
    # The further outputs are auxiliary, and their shapes may depend on the device.
    fitting = [shape == slot.shape for shape, slot in zip(shapes, step.outputs, strict=True)]
    tape.outputs = [output if fits else None for output, fits in zip(tape.outputs, fitting, strict=True)]
    return tape


def _mapped(value: Any, kind: type, function: Any) -> Any:
    if type(value) is kind:
        return function(value)
    if type(value) is list:
        return [_mapped(each, kind, function) for each in value]
    return {key: _mapped(each, kind, function) for key, each in value.items()} if type(value) is dict else value
