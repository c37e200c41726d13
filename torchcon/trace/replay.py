"""Runs a tape's steps again as torch operations: in float64, without writing in place, and so under ``vmap`` too."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchcon.trace.tape import Constant, Slot, Step, Tape, Untraceable

OBJECTIVE, EQUALITY, INEQUALITY = ALL_ROLES = (0, 1, 2)
"""The places of the functions in ``outputs_by_role``."""
MISFITS = (Untraceable, RuntimeError, TypeError, ValueError, IndexError, AttributeError, ZeroDivisionError)
"""What a run raises, if an operation or a rule does not take the form in which it was recorded."""
_WIDER = {torch.float16: torch.float64, torch.bfloat16: torch.float64, torch.float32: torch.float64}
_WIDER |= {torch.complex64: torch.complex128}


def _with_alpha(plain: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b, alpha=1: plain(a, b if alpha == 1 else alpha * b)


_SPELLINGS: dict[str, Callable[..., Any]] = {
    # Either operand of these may be a number.
    "add": _with_alpha(operator.add),
    "sub": _with_alpha(operator.sub),
    "mul": operator.mul,
    "pow": operator.pow,
    "div": lambda a, b, rounding_mode=None: torch.div(a, b, rounding_mode=rounding_mode) if rounding_mode else a / b,
    # These have no derivative in their functional form.
    "copy": lambda target, source, non_blocking=False: source.to(target.dtype).expand(target.shape),
    "fill": lambda target, value: torch.zeros_like(target) + value,
    "zero": torch.zeros_like,
    # A derivative needs the vectors, which the recorded call may have skipped.
    "_linalg_eigh": lambda matrix, UPLO="L", compute_v=True: (
        tuple(torch.linalg.eigh(matrix, UPLO)) if compute_v else (torch.linalg.eigvalsh(matrix, UPLO), None)
    ),
    "_linalg_svd": lambda matrix, full_matrices=False, compute_uv=True, driver=None: (
        tuple(torch.linalg.svd(matrix, full_matrices)) if compute_uv else (None, torch.linalg.svdvals(matrix), None)
    ),
}


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(_WIDER[tensor.dtype]) if tensor.dtype in _WIDER else tensor


def slots_in(value: Any) -> Iterator[Slot]:
    """Those among some arguments, which may be nested."""
    if type(value) is Slot:
        yield value
    elif isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from slots_in(each)


def steps_for(steps: list[Step], wanted: Iterable[Slot]) -> list[int]:
    """The places of the steps on which the ``wanted`` tensors rest."""
    live, places = {slot.buffer for slot in wanted}, []
    for place in reversed(range(len(steps))):
        if any(slot.buffer in live for slot in steps[place].outputs):
            live.update(slot.buffer for slot in slots_in([steps[place].args, steps[place].kwargs]))
            places.append(place)
    return places[::-1]


def operation(step: Step) -> Callable[..., Any]:
    return _SPELLINGS.get(step.name, step.op)


def outputs_by_role(tape: Tape, leaf_counts: Sequence[int]) -> list[list[Any]]:
    """``leaf_counts`` says how many of the tape's outputs belong to each function."""
    ends = [0, *itertools.accumulate(leaf_counts)]
    return [tape.outputs[start:end] for start, end in itertools.pairwise(ends)]


def flat_outputs(outputs: Sequence[Tensor | float], like: Tensor) -> Tensor:
    parts = [each if isinstance(each, Tensor) else torch.tensor(each, dtype=like.dtype) for each in outputs]
    return torch.cat([each.to(like.device, like.dtype).reshape(-1) for each in parts] or [like[:0]])


class Buffers:
    """The tensors of one run. A buffer holds a tensor, and the slot that says how it lies in memory."""

    def __init__(self, inputs: list[Slot], tensors: Sequence[Tensor], kept: dict[Any, Tensor]) -> None:
        """``kept`` holds widened constants and indices from run to run. The run is on x's device, which is first."""
        self._kept, own = kept, (widened(each.to(tensors[0].device)) for each in tensors)
        self._buffers = {slot.buffer: (slot, each) for slot, each in zip(inputs, own, strict=True)}

    def read(self, value: Any) -> Any:
        kind = type(value)
        if kind is Slot:
            return self._view(value)
        if kind is Constant:
            if id(value) not in self._kept:
                self._kept[id(value)] = widened(value.value)
            return self._kept[id(value)]
        if kind is list:
            return [self.read(each) for each in value]
        if kind is dict:
            return {key: self.read(each) for key, each in value.items()}
        return _WIDER.get(value, value) if kind is torch.dtype else value

    def run(self, step: Step) -> Any:
        """What the step returns. It is not yet written."""
        return operation(step)(*self.read(step.args), **self.read(step.kwargs))

    def write_outputs(self, step: Step, results: Any) -> None:
        for slot, each in zip(step.outputs, results if isinstance(results, tuple | list) else [results], strict=True):
            if each is not None:
                self.write(slot, each)

    def write(self, slot: Slot, tensor: Tensor) -> None:
        dtype = _WIDER.get(slot.dtype, slot.dtype)
        tensor = tensor if tensor.dtype is dtype else tensor.to(dtype)
        if slot.buffer in self._buffers and self._buffers[slot.buffer][0] != slot:
            whole, flat = self._flat(slot)
            tensor = flat.index_put((self._places(slot, flat.device).flatten(),), tensor.expand(slot.shape).flatten())
            slot = whole
        self._buffers[slot.buffer] = slot, tensor if tensor.shape == slot.shape else tensor.expand(slot.shape)

    def _view(self, slot: Slot) -> Tensor:
        if slot.buffer not in self._buffers:
            raise Untraceable("it reads an auxiliary output, such as a factorisation")
        own, tensor = self._buffers[slot.buffer]
        if own == slot:
            return tensor
        tensor = self._flat(slot)[1]
        if (views := _views(slot.offset, slot.shape, slot.strides, len(tensor))) is None:
            tensor = tensor[self._places(slot, tensor.device)]
        for method, arguments in views or ():
            tensor = method(tensor, *arguments)
        tensor = tensor.conj() if slot.conjugated else tensor
        return -tensor if slot.negated else tensor

    def _flat(self, slot: Slot) -> tuple[Slot, Tensor]:
        """A buffer's entries in the order of memory, as the real or complex numbers that the ``slot`` takes."""
        own, tensor = self._buffers[slot.buffer]
        if own.strides != (1,) or own.offset:
            if own.strides is None or own.offset or not _is_packed(own, axes := _axes_in_memory(own)):
                raise Untraceable("it takes a view of a tensor that is sparse, or has gaps in memory")
            others = [axis for axis in range(len(own.shape)) if axis not in axes]
            tensor = tensor.permute([*axes, *others]).reshape(-1)
            self._buffers[slot.buffer] = own._replace(shape=tensor.shape, strides=(1,)), tensor
        if slot.dtype.is_complex != own.dtype.is_complex:
            is_split = own.dtype.is_complex
            # The product gives the view's backward pass the aligned gradient that it needs.
            tensor = 1 * torch.view_as_real(tensor).flatten() if is_split else torch.complex(tensor[::2], tensor[1::2])
        return Slot(slot.buffer, 0, tensor.shape, (1,), slot.dtype), tensor

    def _places(self, slot: Slot, device: torch.device) -> Tensor:
        if (key := (slot.offset, slot.shape, slot.strides)) not in self._kept:
            places = torch.tensor(slot.offset, device=device)
            for size, stride in zip(slot.shape, slot.strides or (), strict=True):
                places = places.unsqueeze(-1) + stride * torch.arange(size, device=device)
            self._kept[key] = places
        return self._kept[key]


@lru_cache(4096)
def _views(
    offset: int, shape: tuple[int, ...], strides: tuple[int, ...] | None, length: int
) -> list[tuple[Callable[..., Tensor], tuple[Any, ...]]] | None:
    """The fewest that take a flat buffer of this ``length`` to a slot; None if the slot has gaps."""
    slot = Slot(0, offset, shape, strides, torch.float64)
    if not _is_packed(slot, axes := _axes_in_memory(slot)):
        return None
    sizes, order = [shape[axis] for axis in axes], sorted(range(len(axes)), key=axes.__getitem__)
    count, unexpanded = math.prod(sizes), tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    is_permuted = order != sorted(order)
    candidates: list[tuple[bool, Callable[..., Tensor], tuple[Any, ...]]] = [
        (count != length, Tensor.narrow, (0, min(offset, length), count)),
        (is_permuted, Tensor.reshape, (sizes,)),
        (is_permuted, Tensor.permute, (order,)),
        (len(axes) != len(shape) if is_permuted else unexpanded != (count,), Tensor.reshape, (unexpanded,)),
        (unexpanded != shape, Tensor.expand, (shape,)),
    ]
    return [(method, arguments) for is_needed, method, arguments in candidates if is_needed]


def _axes_in_memory(slot: Slot) -> list[int]:
    """Those along which the entries differ, from the longest stride to the shortest."""
    strides = slot.strides or ()
    return sorted(
        (axis for axis, size in enumerate(slot.shape) if size != 1 and strides[axis]), key=lambda axis: -strides[axis]
    )


def _is_packed(slot: Slot, axes: list[int]) -> bool:
    strides = slot.strides or ()
    return all(
        strides[axis] == math.prod(slot.shape[later] for later in axes[place + 1 :]) for place, axis in enumerate(axes)
    )
