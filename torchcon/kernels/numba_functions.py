"""Turns annotated helpers and kernels into Numba's functions. Importing this module imports Numba."""

import inspect
import os
import pickle
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any, get_args, get_origin, get_type_hints
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba import extending, types
from numba.core import compiler, event
from numba.core.typing.templates import infer_global, make_concrete_template

from torchcon.kernels.lanes import MASK, NUMBER, WIDTH
from torchcon.kernels.references import passed_as
from torchcon.kernels.vectors import LANES, MASKS

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
"""Division by zero gives infinity, and arrays are passed without counting references."""
_helpers_in: "WeakKeyDictionary[Any, dict[Any, Any]]" = WeakKeyDictionary()


class BeforeCompiling(event.Listener):
    """Calls a function when a kernel turns out not to be in the cache."""

    def __init__(self, prepare: Callable[[], None]) -> None:
        self._prepare = prepare

    def on_start(self, event: Any) -> None:
        self._prepare()

    def on_end(self, event: Any) -> None:
        pass


def machine_code(function: Any, width: int | None, key: str | None) -> Any:
    """A kernel as a function that Python can call. It is cached under the ``key``, if there is one.

    Only a large kernel has a ``width``.
    """
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    named, own = FunctionType(function.__code__, function.__globals__), signature(function, width or 1)
    named.__qualname__ = f"{function.__name__}_{key}"  # Numba itself notices changes only in the kernel's own file.
    folder, config.CACHE_DIR = config.CACHE_DIR, os.environ.get("TORCHCON_CACHE_DIR") or config.CACHE_DIR
    try:
        dispatcher = numba.njit(named, cache=key is not None, nogil=True, **_OPTIONS)
    finally:
        config.CACHE_DIR = folder
    try:
        entry = dispatcher.compile(own)
    except (pickle.UnpicklingError, EOFError):
        dispatcher.recompile()  # This empties the damaged cache.
        entry = dispatcher.compile(own)
    dispatcher.disable_compile()
    # The dispatcher checks the arguments' types, which takes long for a large kernel, and fails for lanes.
    return entry if width else dispatcher


@cache
def declare(function: Any, for_one: Any, in_lanes: Any, is_inlined: bool, referenced: frozenset[type]) -> None:
    """Let compiled code call a helper. Unlike ``register_jitable``, this compiles it once for each width."""
    forms: dict[Any, Callable[..., Any]] = {}
    for width, implementation in ((1, for_one), (WIDTH, in_lanes)):
        own = signature(function, width)
        forms.setdefault(own.return_type(*(passed_as(each, referenced) for each in own.args)), implementation)
    infer_global(function, types.Function(make_concrete_template(function.__name__, function, list(forms))))
    for form, implementation in forms.items():
        extending.lower_builtin(function, *form.args)(partial(_call, form, implementation, is_inlined))


def _call(form: Any, implementation: Any, is_inlined: bool, context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    """The helper goes into the kernel's own library, which is optimised once.

    In one of its own, it would be optimised again with each caller above it, and compiling would take thrice as long.
    """
    library = context.active_code_library
    known = _helpers_in.setdefault(library, {})
    if (form, implementation) not in known:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.nrt, flags.forceinline = "numpy", False, is_inlined
        flags.fastmath = {"contract"}  # Only fused multiply-adds, which keep the rules for NaN and infinity.
        given = context.typing_context, context, implementation, form.args, form.return_type, flags
        known[form, implementation] = compiler.compile_extra(*given, {}, library=library).fndesc
    return context.call_internal(builder, known[form, implementation], form, arguments)


def signature(function: Any, width: int) -> Any:
    hints = get_type_hints(function, include_extras=True)
    arguments = (_numba_type(hints[name], width) for name in inspect.signature(function).parameters)
    return _numba_type(hints["return"], width)(*arguments)


@cache
def _numba_type(hint: Any, width: int) -> Any:
    scalars = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
    if hint in scalars:
        return scalars[hint]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(member, width) for member in get_args(hint)])
    if not hasattr(hint, "__metadata__"):
        members = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(member, width) for member in members], hint)
    name, *dimensions = hint.__metadata__
    entry = (
        _lane_type(name, width)
        if isinstance(name, str) and name in (NUMBER, MASK)
        else numba.from_dtype(np.dtype(name))
    )
    return types.Array(entry, *dimensions, "C") if dimensions else entry


def _lane_type(name: str, width: int) -> Any:
    if width == 1:
        return types.float64 if name == NUMBER else types.boolean
    return LANES if name == NUMBER else MASKS
