"""Notices functions with side effects, which must be called for real at every point."""

import dis
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

_WRITES = {"STORE_GLOBAL", "STORE_ATTR"}
_ACTS = {"print", "sleep", "next", "warn", "info", "debug", "write"}


def has_side_effects(functions: Iterable[Any], call: Callable[[], object]) -> bool:
    """Whether the functions print, wait or assign to the outside, or ``call`` changes a container within reach."""
    reached = list(_reach(functions, set(), 4))
    if any(isinstance(each, FunctionType) and _inspect(each.__code__)[0] for each in reached):
        return True
    containers = [each for each in reached if isinstance(each, list | dict | set)]
    before = [_contents(each) for each in containers]
    call()
    return before != [_contents(each) for each in containers]


def _contents(container: Any) -> list[int]:
    return [id(each) for each in (container.values() if isinstance(container, dict) else container)]


@lru_cache(1024)
def _inspect(code: CodeType) -> tuple[bool, frozenset[str]]:
    """Whether the code acts on the outside, and the names that it reads."""
    acts = bool(_ACTS.intersection(code.co_names)) or any(
        each.opname in _WRITES or (each.opname == "STORE_DEREF" and each.argval in code.co_freevars)
        for each in dis.get_instructions(code)
    )
    inner = [_inspect(each) for each in code.co_consts if isinstance(each, CodeType)]
    return acts or any(each[0] for each in inner), frozenset(code.co_names).union(*(each[1] for each in inner))


def _reach(objects: Iterable[Any], seen: set[int], depth: int) -> Iterator[Any]:
    for each in objects:
        if id(each) in seen or str(getattr(each, "__module__", "")).split(".")[0] in ("torch", "numpy"):
            continue
        seen.add(id(each))
        yield each
        if depth:
            yield from _reach(_referents(each), seen, depth - 1)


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
