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
_lock = threading.Lock()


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
    """A kernel's machine code."""
    if function not in _compiled:
        with off_the_clock(), _lock:
            if function not in _compiled:
                _load_group(function)
    return _compiled[function]


def _load_group(function: Any) -> None:
    """The small kernels are needed together, so they are loaded or compiled together."""
    large = (function,) if function in _widths else ()
    names = {each: f"{each.__name__}_{_source_digest(*large)}" for each in large or _entries}
    files = {each: machine_code.cached(name) for each, name in names.items()}
    for each, file in (files if all(files.values()) else _compile_all(names)).items():
        assert file is not None
        _compiled[each] = machine_code.load(file, names[each])


def _compile_all(names: dict[Any, str]) -> dict[Any, machine_code.ObjectFile]:
    import filelock

    lock = Path(tempfile.gettempdir()) / f"torchcon-{getattr(os, 'getuid', int)()}-{_source_digest()}.lock"
    with ExitStack() as stack:
        # Files are replaced atomically, so the lock only saves workers from repeating the work.
        with suppress(OSError):
            stack.enter_context(filelock.FileLock(lock, timeout=_LONGEST_WAIT))
        stack.enter_context(collection_paused())
        return {function: machine_code.cached(name) or _compile(function, name) for function, name in names.items()}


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
        file = object_file(function, _signature(function, _widths.get(function, 1)), name)
    machine_code.keep(file, name)
    return file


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


@cache
def _source_digest(*large: Any) -> str:
    """That of the kernels' files, and of those whose constants they read.

    A large kernel counts only in its own digest, since its module may or may not have been imported.
    """
    functions = [*_helpers, *_entries, *large, _compile]
    files = {
        *map(inspect.getfile, [*functions, *_referenced]),
        *(str(Path(__file__).with_name(name)) for name in _EXTENSIONS),
    }
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(files)))
    for function in functions:
        names, scope = function.__code__.co_names, function.__globals__
        modules = [
            vars(scope[name])
            for name in names
            if str(getattr(scope.get(name), "__package__", "")).startswith("torchcon")
        ]
        read = [each.get(name) for each in (scope, *modules) for name in names]
        digest.update(repr([value for value in read if isinstance(value, int | float)]).encode())
    return digest.hexdigest()[:12]
