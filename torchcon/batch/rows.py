"""Batches whose rows advance on their own: selecting, merging and looping over rows.

Reading a mask is free on the CPU, and saves work. On another device it waits for all queued work, so it is avoided.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchcon.core.clock import check_time
from torchcon.core.options import unknown


class Rows:
    """An object whose tensors all lead with the batch dimension.

    Attributes may be tensors, other ``Rows``, or dicts of those. Any other attribute, and any
    that ``shared`` names, belongs to the whole batch. Only ``write`` works in place.
    """

    shared: ClassVar[tuple[str, ...]] = ()

    def replace(self, **changes: Any) -> Self:
        """A shallow copy with some attributes changed. Raises a ``TypeError`` for one that the object lacks."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        if len(new.__dict__) != len(self.__dict__):
            for name in changes.keys() - self.__dict__.keys():
                if not hasattr(type(self), name) or callable(getattr(type(self), name)):
                    raise TypeError(unknown(f"{type(self).__name__} field", name, self.__dict__))
        return new

    def take(self, rows: Tensor) -> Self:
        """A copy with just the ``rows`` of the given indices, which may repeat."""
        return _combine(lambda tensor: tensor.index_select(0, rows), self)

    def put(self, rows: Tensor, part: Self) -> Self:
        """A copy in which ``part`` stands at the indices ``rows``."""
        return _combine(lambda whole, new: whole.index_copy(0, rows, new), self, part)

    def write(self, rows: Tensor, part: Self) -> None:
        """Like ``put(rows, part)``, but in place: for buffers that the caller owns."""
        _combine(lambda whole, new: whole.index_copy_(0, rows, new), self, part)


_BATCHED = (Tensor, Rows, dict)
C = TypeVar("C", bound=Rows)
T = TypeVar("T", bound=Rows | Tensor)


def _combine(operation: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    if isinstance(first, Rows):
        new = first.replace()
        for name, value in first.__dict__.items():
            if isinstance(value, _BATCHED) and name not in first.shared:
                new.__dict__[name] = _combine(operation, value, *[other.__dict__[name] for other in others])
        return new
    if isinstance(first, dict):
        return {key: _combine(operation, first[key], *[other[key] for other in others]) for key in first}
    return operation(first, *others) if isinstance(first, Tensor) else first


def concatenate(parts: Sequence[C]) -> C:
    """The rows of all the parts, in order."""
    return _combine(lambda *tensors: torch.cat(tensors), *parts)


def detached(rows: C) -> C:
    return _combine(lambda tensor: tensor.detach() if tensor.requires_grad else tensor, rows)


def in_float64(rows: C) -> C:
    return _combine(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor, rows)


def _count(mask: Tensor) -> int:
    return int(mask.item() if len(mask) == 1 else mask.count_nonzero())


def indices(mask: Tensor) -> Tensor:
    """The indices of the true rows."""
    return mask.nonzero().squeeze(1)


def choose(mask: Tensor, chosen: T, other: T) -> T:
    """``chosen`` in the rows where ``mask`` holds, and ``other`` in the rest."""
    count = _count(mask) if mask.is_cpu else None
    if count == len(mask):
        return chosen
    if count == 0:
        return other
    return _combine(lambda a, b: torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def maybe_any(mask: Tensor) -> bool:
    """For skipping work that would change nothing: False only if no row is true, and that is free to find out."""
    return not mask.is_cpu or bool(mask.any())


def on_most_rows(mask: Tensor, function: Callable[..., T], default: T, *arguments: Any) -> T:
    """``on_rows`` for a function that is harmless in the other rows, and cheap or usually wanted in all."""
    return on_rows(mask, function, default, *arguments) if mask.is_cpu else choose(mask, function(*arguments), default)


def on_rows(mask: Tensor, function: Callable[..., T], default: T, *arguments: Any) -> T:
    """``function(*arguments)`` computed only in the masked rows; the rest keep ``default``."""
    count = _count(mask)
    if count == 0:
        return default
    if count == len(mask):
        return function(*arguments)
    rows = indices(mask)
    part = function(*(_combine(lambda tensor: tensor.index_select(0, rows), each) for each in arguments))
    return _combine(lambda whole, new: whole.index_copy(0, rows, new), default, part)


class Finishing(Protocol):
    """Rows that know when they are finished."""

    done: Tensor

    def take(self, rows: Tensor) -> Self: ...


F = TypeVar("F", bound=Finishing)


def until_done(step: Callable[[C, F], F], context: C, state: F, limit: int) -> F:
    """Apply ``step`` at most ``limit`` times, dropping each row once ``state.done`` holds for it."""
    levels: list[tuple[Any, Tensor]] = []
    for _ in range(limit):
        count = _count(state.done)
        if count == len(state.done):
            break
        if count:
            staying = indices(~state.done)
            levels.append((state, staying))
            context, state = context.take(staying), state.take(staying)
        check_time()
        state = step(context, state)
    for whole, staying in reversed(levels):
        state = whole.put(staying, state)
    return state
