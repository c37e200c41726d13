"""Notices functions with side effects, which must be called for real at every point."""

import dis
import inspect
import io
import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, TypeVar

from torchcon.trace.reads import is_library

_WRITES = {"STORE_GLOBAL", "STORE_ATTR"}
_OUTLETS = (logging, warnings, time, time.sleep, warnings.warn)
_KINDS_OF_OUTLET = (logging.Logger, io.IOBase, Iterator)
"""Code that names one of these acts on the outside. An iterator is used up."""
_DEPTH = 4
"""How many references are followed from each function."""

T = TypeVar("T")


def find_side_effect(functions: Iterable[Any], call: Callable[[], T]) -> tuple[str | None, T]:
    """The first side effect that is noticed, if any, and the result of ``call``, which calls the functions.

    Noticed are code within reach that prints or assigns to the outside, an outlet such as a logger or a file that the
    code names, and a change to a container within reach.
    """
    reached = _reached(functions)
    containers = [each for each in reached if isinstance(each, list | dict | set)]
    before, returned = [_contents(each) for each in containers], call()
    effects = [_inspect(each.__code__)[0] for each in reached if isinstance(each, FunctionType)]
    effects += [f"it uses {getattr(each, '__name__', type(each).__name__)}" for each in reached if _is_outlet(each)]
    for container, contents in zip(containers, before, strict=True):
        if _contents(container) != contents:
            effects.append(f"a call changes a {type(container).__name__} outside it")
    return next(filter(None, effects), None), returned


def _is_outlet(each: Any) -> bool:
    return isinstance(each, _KINDS_OF_OUTLET) or any(each is outlet for outlet in _OUTLETS)


def _contents(container: Any) -> list[int]:
    return [id(each) for each in (container.values() if isinstance(container, dict) else container)]


@lru_cache(1024)
def _inspect(code: CodeType) -> tuple[str | None, frozenset[str]]:
    """How the code first acts on the outside, if it does, and the names that it reads."""
    inner = [_inspect(each) for each in code.co_consts if isinstance(each, CodeType)]
    effects = [*(_effect(code, each) for each in dis.get_instructions(code)), *(each[0] for each in inner)]
    return next(filter(None, effects), None), frozenset(code.co_names).union(*(each[1] for each in inner))


def _effect(code: CodeType, instruction: dis.Instruction) -> str | None:
    name, operation = instruction.argval, instruction.opname
    if operation in _WRITES or (operation == "STORE_DEREF" and name in code.co_freevars):
        verb = "assigns to"
    elif operation == "LOAD_GLOBAL" and name == "print":
        verb = "uses"
    else:
        return None
    return f"it {verb} {name} at {Path(code.co_filename).name}:{getattr(instruction.positions, 'lineno', '?')}"


def _reached(functions: Iterable[Any]) -> list[Any]:
    """Level by level, since the code of one level names the attributes that are followed in the next."""
    found: dict[int, Any] = {}
    level, names = list(functions), {"__call__", "forward"}
    for _ in range(_DEPTH + 1):
        level = [inspect.unwrap(each) if _is_library_function(each) else each for each in level]
        found |= {id(each): each for each in level if not _is_library_function(each)}
        names.update(*(_inspect(each.__code__)[1] for each in found.values() if isinstance(each, FunctionType)))
        level = [own for each in found.values() for own in _referents(each, names) if id(own) not in found]
        if not level:
            break
    return list(found.values())


def _is_library_function(each: Any) -> bool:
    """A wrapper, such as that of ``torch.compile``, takes the user's module name, but keeps its own globals."""
    return isinstance(each, FunctionType) and is_library(each.__globals__.get("__name__") or "")


def _referents(each: Any, names: set[str]) -> list[Any]:
    if isinstance(each, FunctionType):
        cells = [cell.cell_contents for cell in each.__closure__ or () if _is_filled(cell)]
        own = _inspect(each.__code__)[1] & each.__globals__.keys()
        return [*cells, *(each.__defaults__ or ()), *(each.__globals__[name] for name in own)]
    if isinstance(each, MethodType):
        return [each.__func__, each.__self__]
    if isinstance(each, partial):
        return [each.func, *each.args, *each.keywords.values()]
    if hasattr(each, "__dict__") and not (isinstance(each, type) or _is_outlet(each) or inspect.ismodule(each)):
        tables = [vars(kind) for kind in type(each).__mro__ if not is_library(kind.__module__)]
        methods = [own for table in tables for name, own in table.items() if name in names]
        return [*methods, vars(each), *(own for name, own in vars(each).items() if name in names)]
    return []


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:
        return False
