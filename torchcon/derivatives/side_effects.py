"""Notices functions with side effects, which must be called for real at every point."""

import dis
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, TypeVar

_WRITES = {"STORE_GLOBAL", "STORE_ATTR"}
_ACTS = {"print", "sleep", "next", "warn", "info", "debug", "write"}
_REWRITINGS = "torchcon.kinks."
"""Their functions only run a tape again."""
_DEPTH = 4
"""How many references are followed from each function."""

T = TypeVar("T")


def find_side_effect(functions: Iterable[Any], call: Callable[[], T]) -> tuple[str | None, T]:
    """The first side effect that is noticed, if any, and the result of ``call``, which calls the functions.

    Noticed are code within reach that prints, waits or assigns to the outside, and a change to a container
    within reach.
    """
    reached = list(_reach(functions, set(), _DEPTH))
    containers = [each for each in reached if isinstance(each, list | dict | set)]
    before, returned = [_contents(each) for each in containers], call()
    effects = [_inspect(each.__code__)[0] for each in reached if isinstance(each, FunctionType)]
    for container, contents in zip(containers, before, strict=True):
        if _contents(container) != contents:
            effects.append(f"a call changes a {type(container).__name__} outside it")
    return next(filter(None, effects), None), returned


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
    elif instruction.opcode in dis.hasname and name in _ACTS:
        verb = "uses"
    else:
        return None
    return f"it {verb} {name} at {Path(code.co_filename).name}:{getattr(instruction.positions, 'lineno', '?')}"


def _reach(objects: Iterable[Any], seen: set[int], depth: int) -> Iterator[Any]:
    for each in objects:
        each = inspect.unwrap(each) if isinstance(each, FunctionType) and _is_library(each) else each
        if id(each) in seen or _is_library(each):
            continue
        seen.add(id(each))
        yield each
        if depth:
            yield from _reach(_referents(each), seen, depth - 1)


def _is_library(each: Any) -> bool:
    """A wrapper, such as that of ``torch.compile``, takes the user's module name, but keeps its own globals."""
    module = each.__globals__.get("__name__") if isinstance(each, FunctionType) else getattr(each, "__module__", "")
    return str(module).split(".")[0] in ("torch", "numpy") or str(module).startswith(_REWRITINGS)


def _referents(each: Any) -> list[Any]:
    if isinstance(each, FunctionType):
        cells = [cell.cell_contents for cell in each.__closure__ or () if _is_filled(cell)]
        names = _inspect(each.__code__)[1] & each.__globals__.keys()
        return [*cells, *(each.__defaults__ or ()), *(each.__globals__[name] for name in names)]
    if isinstance(each, MethodType):
        return [each.__func__, each.__self__]
    if isinstance(each, partial):
        return [each.func, *each.args, *each.keywords.values()]
    if hasattr(each, "__dict__") and not isinstance(each, type) and type(each).__module__ != "builtins":
        return [
            *(getattr(type(each), name, None) for name in ("__call__", "forward")),
            vars(each),
            *vars(each).values(),
        ]
    return []


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:
        return False
