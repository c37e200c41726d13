"""Other spellings of the few torch functions that autograd does not differentiate in full."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcon.trace.replay import slots_in
from torchcon.trace.tape import Tape

_MOST_DIFFERENCES = 10**7
"""Beyond so many, their memory counts for more than second derivatives."""


def _pairwise_distances(input: Tensor, p: float = 2) -> Tensor:
    """torch's own have no second derivatives."""
    if len(input) * input.numel() > 2 * _MOST_DIFFERENCES:
        return torch.pdist(input, p)
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return torch.linalg.vector_norm(input[first] - input[second], p, 1)


def _as_real(input: Tensor) -> Tensor:
    """The view's backward pass fails on a gradient that begins at an odd place in memory, as after ``cat``."""
    return 1 * torch.view_as_real(input)


_SPELLINGS: dict[Any, Any] = {torch.pdist: _pairwise_distances, torch.view_as_real: _as_real}


class Respelled(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _SPELLINGS.get(function, function)(*args, **(kwargs or {}))


def needs_respelling(tape: Tape) -> bool:
    """Code that writes in place may rely on a view."""
    buffers = {slot.buffer for step in tape.steps for slot in step.outputs if slot.dtype.is_complex}
    read = slots_in([tape.outputs, *(step.args for step in tape.steps)]) if buffers else ()
    real = (slot for slot in read if slot.buffer in buffers and not slot.dtype.is_complex)
    is_needed = any(1 in (slot.strides or ()) for slot in real) or any(
        step.name == "_pdist_forward" for step in tape.steps
    )
    return is_needed and not tape.may_write_in_place()
