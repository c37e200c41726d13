"""Kernels are plain Python functions. Numba compiles them at first need, once for an installation.

Nothing is compiled for a problem, and a small graph runs the same kernels without compiling them. On Linux, cached
kernels usually load without importing Numba. Kernels allocate nothing: their callers hand them every array.
"""

import hashlib
import inspect
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from torchcon.clock import off_the_clock
from torchcon.host import collection_paused
from torchcon.kernels import machine_code
from torchcon.kernels.lanes import MASK, NUMBER, WIDTH
from torchcon.kernels.sources import are_as_imported

Bytes = Annotated[np.ndarray, "uint8", 1]
Integers = Annotated[np.ndarray, "int32", 1]
Addresses = Annotated[np.ndarray, "uint32", 1]
"""Unsigned, which spares compiled code the test for a negative index."""
Floats = Annotated[np.ndarray, "float64", 1]
FloatRows = Annotated[np.ndarray, "float64", 2]

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_NOTICE = "torchcon is compiling its kernels. This happens once for an installation, and usually takes 10 to 30 s."
_EXTENSIONS = ("references.py", "spans.py", "lanes.py", "vectors.py", "linking.py", "entry.py")
_LONGEST_WAIT = 120
"""The seconds for which a process waits for another one's compilation before it starts its own."""

_helpers: dict[Any, Any] = {}
_in_lanes: dict[Any, Any] = {}
_inlined: set[Any] = set()
_referenced: set[type] = set()
_entries: list[Any] = []
_widths: dict[Any, int] = {}
"""Those of the large kernels."""
_compiled: dict[Any, Any] = {}
_failures: dict[tuple[Any, ...], str] = {}
_lock = threading.Lock()


class CompilationError(BaseException):
    """Like ``OutOfTime``, it passes through code that tries something. The solve then begins again without kernels."""


def inlined(function: F) -> F:
    """Mark a helper that is small, hot and passed many arrays."""
    _inlined.add(function)
    return helper(function)


def helper(function: F) -> F:
    """Mark a function that kernels call. Its annotations give its signature, for one row and in lanes."""
    _helpers[function] = function
    return function


def compiled_as(implementation: Callable[..., Any]) -> Callable[[F], F]:
    """Mark a helper that is written for arrays, and give its form for the single numbers of compiled code."""

    def register(function: F) -> F:
        _helpers[function] = implementation
        return function

    return register


def in_lanes(implementation: Callable[..., Any]) -> Callable[[F], F]:
    """Mark a helper that is written for one row, and give what takes its place in lanes."""

    def register(function: F) -> F:
        _in_lanes[function] = implementation
        return helper(function)

    return register


def by_reference(kind: type[T]) -> type[T]:
    """Mark a named tuple with many arrays. Helpers get its address, and can only read its fields by name."""
    _referenced.add(kind)
    return kind


def kernel(function: F) -> F:
    """Mark a function that Python calls. It is annotated like a helper."""
    _entries.append(function)
    return function


def large_kernel(width: int) -> Callable[[F], F]:
    """Mark a kernel whose numbers have so many lanes. It is compiled only when it is itself needed."""

    def register(function: F) -> F:
        _widths[function] = width
        return function

    return register


def compiled(function: F) -> F:
    """A kernel's machine code. It raises a ``CompilationError`` if there is none, and at once if that is known."""
    if function not in _compiled:
        large = (function,) if function in _widths else ()
        with off_the_clock(), _lock:
            try:
                if function not in _compiled and large not in _failures:
                    _load_group(large)
            except Exception as error:
                _failures[large] = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
                raise CompilationError(_failures[large]) from error
        if function not in _compiled:
            raise CompilationError(_failures[large])
    return _compiled[function]


def _load_group(large: tuple[Any, ...]) -> None:
    """One large kernel, or else all the small ones, which are needed together."""
    # Once a source has changed, the files no longer describe what this process runs, and neither does the cache.
    sources = _sources(large)
    digest = _digest(large, sources) if are_as_imported(sources) else None
    names = {each: f"{each.__name__}_{digest}" for each in large or _entries}
    files = {each: digest and machine_code.cached(name) for each, name in names.items()}
    with ExitStack() as stack:
        if not all(files.values()):
            import filelock

            # Files are replaced atomically, so the lock only saves workers from repeating the work.
            lock = Path(tempfile.gettempdir()) / f"torchcon-{getattr(os, 'getuid', int)()}-{digest}.lock"
            with suppress(OSError):
                stack.enter_context(filelock.FileLock(lock, timeout=_LONGEST_WAIT))
            stack.enter_context(collection_paused())
        for each, name in names.items():
            if not (file := files[each] or (digest and machine_code.cached(name))):
                file = _compile(each, name)
                if digest and are_as_imported(sources):
                    machine_code.keep(file, name)
            _compiled[each] = machine_code.load(file, name)


@cache
def _give_notice() -> None:
    print(_NOTICE, file=sys.stderr, flush=True)


@cache
def _register(function: Any) -> None:
    """Unlike ``register_jitable``, this compiles a helper once for a width, not for each mix of integer types."""
    from torchcon.kernels import linking, vectors  # noqa: F401
    from torchcon.kernels.references import passed_as

    forms: dict[Any, Callable[..., Any]] = {}
    for width, implementation in ((1, _helpers[function]), (WIDTH, _in_lanes.get(function, _helpers[function]))):
        own = _signature(function, width)
        forms.setdefault(
            own.return_type(*(passed_as(each, frozenset(_referenced)) for each in own.args)), implementation
        )
    linking.declare(function, forms, function in _inlined)


def _compile(function: Any, name: str) -> machine_code.ObjectFile:
    _give_notice()
    from numba.core.compiler_lock import global_compiler_lock

    from torchcon.kernels.entry import object_file

    with global_compiler_lock:
        for each in _helpers:
            _register(each)
        return object_file(function, _signature(function, _widths.get(function, 1)), name)


def _signature(function: Any, width: int) -> Any:
    hints = get_type_hints(function, include_extras=True)
    arguments = (_numba_type(hints[name], width) for name in inspect.signature(function).parameters)
    return _numba_type(hints["return"], width)(*arguments)


@cache
def _numba_type(hint: Any, width: int) -> Any:
    from numba import from_dtype, types

    scalars = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
    if hint in scalars:
        return scalars[hint]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(member, width) for member in get_args(hint)])
    if not hasattr(hint, "__metadata__"):
        members = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(member, width) for member in members], hint)
    name, *dimensions = hint.__metadata__
    entry = _lane_type(name, width) if isinstance(name, str) and name in (NUMBER, MASK) else from_dtype(np.dtype(name))
    return types.Array(entry, *dimensions, "C") if dimensions else entry


def _lane_type(name: str, width: int) -> Any:
    from numba import types

    if width == 1:
        return types.float64 if name == NUMBER else types.boolean
    from torchcon.kernels.vectors import LANES, MASKS

    return LANES if name == NUMBER else MASKS


def _sources(large: tuple[Any, ...]) -> list[str]:
    """A large kernel counts only among its own, since its module may or may not have been imported."""
    files = map(inspect.getfile, [*_helpers, *_entries, *large, _compile, *_referenced])
    return sorted({*files, *(str(Path(__file__).with_name(name)) for name in _EXTENSIONS)})


def _digest(large: tuple[Any, ...], sources: list[str]) -> str:
    """That of the kernels' files, and of the constants that they read from others."""
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in sources))
    for function in [*_helpers, *_entries, *large]:
        names, scope = function.__code__.co_names, function.__globals__
        modules = [
            vars(scope[name])
            for name in names
            if str(getattr(scope.get(name), "__package__", "")).startswith("torchcon")
        ]
        read = [each.get(name) for each in (scope, *modules) for name in names]
        digest.update(repr([value for value in read if isinstance(value, int | float)]).encode())
    return digest.hexdigest()[:12]
