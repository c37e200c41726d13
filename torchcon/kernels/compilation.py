"""Kernels are plain Python functions. Numba compiles them at first need, once for an installation.

Nothing is compiled for a problem, and a small graph runs the same kernels without compiling them. Kernels allocate
nothing: their callers hand them every array.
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
from typing import Annotated, Any, TypeVar

import numpy as np

from torchcon.core.clock import off_the_clock
from torchcon.core.host import collection_paused
from torchcon.kernels.sources import are_as_imported

Bytes = Annotated[np.ndarray, "uint8", 1]
Integers = Annotated[np.ndarray, "int32", 1]
Addresses = Annotated[np.ndarray, "uint32", 1]
"""Unsigned, which spares compiled code the test for a negative index."""
Floats = Annotated[np.ndarray, "float64", 1]
FloatRows = Annotated[np.ndarray, "float64", 2]

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_NOTICE = "torchcon is compiling its kernels. This happens once for an installation, and takes under a minute."
_EXTENSIONS = ("references.py", "spans.py", "lanes.py", "vectors.py", "numba_functions.py")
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
    _helpers.setdefault(function, function)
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
        with off_the_clock(), _lock, collection_paused():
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
    import filelock
    from numba.core.event import install_listener

    from torchcon.kernels import numba_functions

    # Once a source has changed, the files no longer describe what this process runs, and neither does the cache.
    sources = _sources(large)
    key = _digest(large, sources) if are_as_imported(sources) else None
    with ExitStack() as stack:
        # The lock only saves workers from repeating the work.
        lock = Path(tempfile.gettempdir()) / f"torchcon-{getattr(os, 'getuid', int)()}-{key}.lock"
        with suppress(OSError):
            stack.enter_context(filelock.FileLock(lock, timeout=_LONGEST_WAIT))
        stack.enter_context(install_listener("numba:compile", numba_functions.BeforeCompiling(_prepare_to_compile)))
        for function in large or _entries:
            _compiled[function] = numba_functions.machine_code(function, _widths.get(function), key)


def _prepare_to_compile() -> None:
    from torchcon.kernels.numba_functions import declare

    _give_notice()
    for function, for_one in _helpers.items():
        declare(function, for_one, _in_lanes.get(function, for_one), function in _inlined, frozenset(_referenced))


@cache
def _give_notice() -> None:
    print(_NOTICE, file=sys.stderr, flush=True)


def _sources(large: tuple[Any, ...]) -> list[str]:
    """A large kernel counts only among its own, since its module may or may not have been imported."""
    files = map(inspect.getfile, [*_helpers, *_entries, *large, compiled, *_referenced])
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
