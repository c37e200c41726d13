"""Watches the Python state that the user's functions read, so that a recording of them is never used once it is stale.

From the functions and the globals that their code names, references are followed through closures, containers, and
the attributes that this code mentions. Each place that is passed can be looked at again in a few dozen nanoseconds.
"""

import enum
import numbers
import operator
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from functools import partial
from pathlib import PurePath
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.tensors import have_same_values
from torchcon.trace.reads import Reads, is_library, names_in
from torchcon.trace.recorder import memory_of

Route = tuple[Hashable, ...]
"""The names and keys by which a place is reached. They stay the same when an object on the way is replaced."""

_MOST_PLACES, _LARGEST_ARRAY = 20_000, 10**7
"""Beyond so many references, or so many entries in an array, recording the functions again is the cheaper check."""
_STATELESS = frozenset(
    """torch numpy torchcon builtins math cmath operator _operator functools _functools itertools collections typing
    contextlib copy dataclasses numbers enum abc warnings _warnings""".split()
)
"""The results of these packages' functions depend on their arguments alone."""
_BY_VALUE = (numbers.Number, str, bytes, np.number, np.bool_)
_IMMUTABLE = (*_BY_VALUE, type(None), type(...), slice, range, frozenset, enum.Enum, PurePath, CodeType)
_IMMUTABLE += (np.dtype, np.ufunc, torch.dtype, torch.device, torch.layout)  # type: ignore[assignment]
_TRANSPARENT = frozenset([object, dict, list, tuple, deque, OrderedDict, defaultdict, SimpleNamespace, ModuleType])
"""Classes written in C, all of whose state is in sight."""
_HEAP_TYPE = 1 << 9
_MISSING = object()


class TensorPlace(NamedTuple):
    """Where a tensor is kept whose entries the functions read, and what it was."""

    route: Route
    fetch: Callable[[], Any]
    tensor: Tensor
    requires_grad: bool
    entries: Tensor

    def holds(self, tensor: Any) -> bool:
        """By value too, since a write through ``.data`` or NumPy leaves no other trace."""
        is_same = tensor is self.tensor and tensor.requires_grad == self.requires_grad
        return is_same and have_same_values(tensor, self.entries)

    def fits(self, tensor: Any) -> bool:
        """Whether it differs in its entries alone."""
        return isinstance(tensor, Tensor) and _form(tensor) == _form(self.entries)


class Watch:
    """The state that ``reads`` shows some functions to depend on. Objects are held, so that no id is used again."""

    def __init__(self, functions: list[Any], reads: Reads) -> None:
        self.is_complete = not reads.is_indirect
        """False if something that the functions may read cannot be watched."""
        self.tensors: list[TensorPlace] = []
        self._reads, self._names = reads, {name for code in reads.scopes for name in code.co_names}
        self._fetches: list[Callable[[], Any]] = []
        self._found: list[Any] = []
        self._containers: list[Collection[Any]] = []
        self._dicts: list[dict[Any, Any]] = []
        self._arrays: list[np.ndarray] = []
        self._reached_code: set[CodeType] = set()
        self._follow_all(functions)
        self._lengths, self._keys = list(map(len, self._containers)), list(map(tuple, self._dicts))
        self.accept_arrays()

    def accept_arrays(self) -> None:
        """Take their present entries for the recorded ones, after calls that may have counted themselves in one."""
        self._array_states = list(map(_array_state, self._arrays))

    def is_unchanged(self) -> bool:
        """Whether all but the ``tensors`` is as it was. A changed number only makes the watch incomplete.

        The functions may not read it at all, as with a counter in a dict of settings. A new recording shows that.
        """
        try:
            found = list(map(operator.call, self._fetches))
        except (IndexError, ValueError):  # A list has shrunk, or a closure's variable has been deleted.
            return False
        if list(map(len, self._containers)) != self._lengths or list(map(tuple, self._dicts)) != self._keys:
            return False
        if list(map(_array_state, self._arrays)) != self._array_states:
            return False
        if all(map(operator.is_, found, self._found)):
            return True
        changes = [(new, old) for new, old in zip(found, self._found, strict=True) if new is not old]
        if not all(type(new) is type(old) and isinstance(new, _BY_VALUE) for new, old in changes):
            return False
        if not all(new == old for new, old in changes):
            self.is_complete = False  # A number may choose what else is read.
        self._found = found
        return True

    def _follow_all(self, functions: list[Any]) -> None:
        scopes, seen = self._reads.scopes, set()
        pending: deque[tuple[Route, Callable[[], Any]]] = deque(_items((), functions))
        for scope in {id(each): each for each in scopes.values()}.values():
            names = {name for code, own in scopes.items() if own is scope for name in names_in(code, "LOAD_GLOBAL")}
            pending += [((scope.get("__name__"), name), partial(scope.get, name, _MISSING)) for name in sorted(names)]
        while pending and len(self._found) + len(pending) <= _MOST_PLACES:
            route, fetch = pending.popleft()
            value = fetch()
            if isinstance(value, Tensor):
                own = self._names.intersection(["requires_grad", "grad", *vars(value)])
                pending += [((*route, name), partial(_attribute_of, fetch, name)) for name in sorted(own)]
            if isinstance(value, Tensor) and memory_of(value) in self._reads.memories:
                self.tensors.append(TensorPlace(route, fetch, value, value.requires_grad, value.detach().clone()))
                continue
            self._fetches.append(fetch)
            self._found.append(value)
            if not (id(value) in seen or value is _MISSING or isinstance(value, (Tensor, *_IMMUTABLE))):
                seen.add(id(value))
                pending += self._places_in(route, value)
        # Code that ran, and is neither reached nor part of other code that ran, has a closure that is out of sight.
        nested = {each for code in scopes for each in code.co_consts if isinstance(each, CodeType)}
        is_all_code = all(code in self._reached_code or code in nested for code in scopes)
        is_all_data = self._reads.memories <= {memory_of(place.tensor) for place in self.tensors}
        self.is_complete &= is_all_code and is_all_data and not pending

    def _places_in(self, route: Route, value: Any) -> Iterator[tuple[Route, Callable[[], Any]]]:
        if isinstance(value, np.ndarray):
            is_plain = value.size <= _LARGEST_ARRAY and not value.dtype.hasobject
            self._arrays += [value] * is_plain
            self.is_complete &= is_plain
        elif isinstance(value, FunctionType):
            yield from self._places_in_function(route, value)
        elif isinstance(value, MethodType):
            yield from _attributes(route, value, ["__func__", "__self__"])
        elif isinstance(value, partial):
            yield from _attributes(route, value, ["func", "args", "keywords"])
        elif isinstance(value, BuiltinFunctionType) and not isinstance(value.__self__, ModuleType | type | None):
            yield from _attributes(route, value, ["__self__"])
        elif isinstance(value, set):
            self._containers.append(value)
            yield from (((*route, each), partial(value.__contains__, each)) for each in value)
        elif not (isinstance(value, ModuleType | type | BuiltinFunctionType) and _package(value) in _STATELESS):
            yield from self._places_in_object(route, value)

    def _places_in_function(self, route: Route, function: Any) -> Iterator[tuple[Route, Callable[[], Any]]]:
        """A library's function may be a wrapper that closes over the user's."""
        code, module = function.__code__, function.__globals__.get("__name__") or ""
        if is_library(module):
            self.is_complete &= module.partition(".")[0] in _STATELESS
        elif code not in self._reads.scopes:
            return
        self._reached_code.add(code)
        yield from _attributes(route, function, ["__code__", "__defaults__", "__kwdefaults__"])
        yield from _entries(route, [vars(function)], self._names)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            yield (*route, name), partial(getattr, cell, "cell_contents") if _is_filled(cell) else lambda: _MISSING

    def _places_in_object(self, route: Route, value: Any) -> Iterator[tuple[Route, Callable[[], Any]]]:
        classes = value.__mro__ if isinstance(value, type) else type(value).__mro__
        if isinstance(value, BuiltinFunctionType) or any(map(_is_opaque, classes)):
            self.is_complete &= callable(value) and _package(value) == "numpy"
            return
        if isinstance(value, dict | list | tuple | deque):
            if len(value) > _MOST_PLACES:
                self.is_complete = False
                return
            (self._dicts if isinstance(value, dict) else self._containers).append(value)  # type: ignore[arg-type]
            yield from _items(route, value)
        own = [] if isinstance(value, type) or not hasattr(value, "__dict__") else [vars(value)]
        tables = [vars(each) for each in classes if not is_library(each.__module__)]
        ran = {name for table in tables for name, each in table.items() if _code_of(each) in self._reads.scopes}
        slots = [name for table in tables for name, each in table.items() if isinstance(each, MemberDescriptorType)]
        names = self._names | ran
        is_module = isinstance(value, torch.nn.Module)
        if id(value) in self._reads.handed_over or (is_library(type(value).__module__) and not is_module):
            names |= self._reads.library_names
        if id(value) in self._reads.exposed:
            names = names.union(*own, slots)
            self._containers += own
        if is_module:  # TorchScript keeps these in C.
            members = [each for each in (value._parameters, value._buffers, value._modules) if isinstance(each, dict)]
            own, self.is_complete = own + members, self.is_complete and bool(members)
        yield from _attributes(route, value, [name for name in slots if name in names])
        yield from _entries(route, own + tables, names.difference(slots))


def _items(route: Route, container: Any) -> Iterable[tuple[Route, Callable[[], Any]]]:
    if isinstance(container, dict):
        return [((*route, key), partial(dict.get, container, key, _MISSING)) for key in dict.keys(container)]
    return [((*route, index), partial(operator.getitem, container, index)) for index in range(len(container))]


def _attributes(route: Route, value: Any, names: list[str]) -> Iterator[tuple[Route, Callable[[], Any]]]:
    return (((*route, name), partial(getattr, value, name, _MISSING)) for name in names)


def _attribute_of(fetch: Callable[[], Any], name: str) -> Any:
    return getattr(fetch(), name, _MISSING)


def _entries(route: Route, tables: list[Any], names: set[str]) -> Iterator[tuple[Route, Callable[[], Any]]]:
    """Each name in the first table that has it, and in those before, where a new entry would hide that one."""
    for name in sorted(names.intersection(name for table in tables for name in table)):
        for table in tables:
            yield (*route, name), partial(table.get, name, _MISSING)
            if name in table:
                if (function := _function_of(table[name])) is not table[name]:
                    yield from _items((*route, name), [function])
                break


def _function_of(entry: Any) -> Any:
    """That of a property, or of a static or class method. Anything else stays as it is."""
    if isinstance(entry, property):
        return entry.fget
    return entry.__func__ if isinstance(entry, staticmethod | classmethod) else entry


def _code_of(entry: Any) -> CodeType | None:
    return function.__code__ if isinstance(function := _function_of(entry), FunctionType) else None


def _package(value: Any) -> str:
    """Torch's compiled functions name the class that holds them, and no module."""
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(module or getattr(getattr(value, "__self__", None), "__module__", "")).partition(".")[0]


def _is_opaque(kind: type) -> bool:
    """Whether a class is written in C, and may keep state there."""
    if kind in _TRANSPARENT or kind in (property, staticmethod, classmethod, torch.Size):
        return False
    return not kind.__flags__ & _HEAP_TYPE or isinstance(vars(kind).get("__new__"), BuiltinFunctionType)


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not _MISSING
    except ValueError:
        return False


def _array_state(array: np.ndarray) -> tuple[Any, ...]:
    return array.shape, array.dtype, array.tobytes()


def _form(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.layout
