"""Computes once what the objective and the constraints both compute, such as the forward pass of a network."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_LEAST_SAVING = 0.1
"""Sharing goes on only if it saves this share of the entries that a call computes."""
_PLAIN_ARGUMENTS = (bool, int, float, str, torch.dtype, torch.device, type(None), type(...))


class WorkSharing:
    """Runs deterministic torch code with each repeated operation on differentiated tensors done once.

    It turns itself off for good if that saves little, or if the code changes a shared result in place.
    """

    def __init__(self, is_on: bool) -> None:
        self.is_on = is_on

    def __call__(self, work: Callable[[], T]) -> T:
        if not self.is_on:
            return work()
        with _Memo() as memo:
            outputs = work()
        is_intact = all(entry.is_intact for entry in memo.reused)
        self.is_on = is_intact and sum(entry.size for entry in memo.reused) > _LEAST_SAVING * memo.entries_computed
        return outputs if is_intact else work()


class _Entry(NamedTuple):
    result: Any
    versions: list[int]
    arguments: Any
    """They are kept alive, so that no other tensor takes their addresses."""

    @property
    def is_intact(self) -> bool:
        return self.versions == [tensor._version for tensor in _as_tuple(self.result)]

    @property
    def size(self) -> int:
        return sum(tensor.numel() for tensor in _as_tuple(self.result))


class _Memo(torch.overrides.TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._entries: dict[Hashable, _Entry] = {}
        self.reused: list[_Entry] = []
        self.entries_computed = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            key = function, _identity((args, tuple(kwargs.items()))), torch.is_grad_enabled(), _is_autocast_on()
            entry = self._entries.get(key)
        except (TypeError, RuntimeError):  # An argument has no identity that can be trusted.
            return function(*args, **kwargs)
        if entry is not None and entry.is_intact:
            self.reused.append(entry)
            return entry.result
        result = function(*args, **kwargs)
        if all(isinstance(part, Tensor) and part.grad_fn is not None for part in _as_tuple(result)):
            entry = self._entries[key] = _Entry(result, [part._version for part in _as_tuple(result)], (args, kwargs))
            self.entries_computed += entry.size
        return result


def _identity(argument: Any) -> Hashable:
    """Equal for arguments that are sure to give the same result. Two like views of the same data count as one."""
    if isinstance(argument, Tensor):
        if argument.requires_grad or argument.layout != torch.strided or argument.is_complex():
            return id(argument), argument._version
        view = argument.shape, argument.stride(), argument.dtype, argument.is_neg()
        return argument.data_ptr(), view, argument._version
    if isinstance(argument, (list, tuple)):
        return type(argument), *map(_identity, argument)
    if isinstance(argument, slice):
        return slice, _identity((argument.start, argument.stop, argument.step))
    if isinstance(argument, _PLAIN_ARGUMENTS):
        return repr(argument)
    raise TypeError(type(argument).__name__)


def _is_autocast_on() -> tuple[bool, bool]:
    return torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled("cuda")


def _as_tuple(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)
