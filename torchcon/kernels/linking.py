"""Compiles each helper once, as far as LLVM's form, and links it into the kernels that call it.

Numba's own way makes machine code of every function, and optimises it again with each caller above it. Importing
this module imports Numba.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from numba import extending, types
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import infer_global, make_concrete_template

_linked: "WeakKeyDictionary[Any, dict[_Form, None]]" = WeakKeyDictionary()
"""The helpers that each library calls, directly or not."""
_own_libraries: set[Any] = set()


class _Form(NamedTuple):
    signature: Any
    implementation: Callable[..., Any]
    is_inlined: bool


def declare(function: Any, implementations: dict[Any, Callable[..., Any]], is_inlined: bool) -> None:
    """Let compiled code call a ``function``, which has an implementation for each of its signatures."""
    infer_global(function, types.Function(make_concrete_template(function.__name__, function, list(implementations))))
    for signature, implementation in implementations.items():
        extending.lower_builtin(function, *signature.args)(_caller(_Form(signature, implementation, is_inlined)))


def flags_for_kernels() -> Any:
    """Division by zero gives infinity, arrays are passed without counting references, and no machine code is made."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.nrt = "numpy", False
    return flags


def _caller(form: _Form) -> Callable[..., Any]:
    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        description, library = _lowered(form)
        _link(context.active_code_library, [*_linked.get(library, ()), form])
        return context.call_internal(builder, description, form.signature, arguments)

    return call


@cache
def _lowered(form: _Form) -> tuple[Any, Any]:
    """The function's description, and a library that holds it and is never finished."""
    context, flags = cpu_target.target_context, flags_for_kernels()
    flags.forceinline = form.is_inlined
    flags.fastmath = {"contract"}  # Only fused multiply-adds, which keep the rules for NaN and infinity.
    library = context.codegen().create_library(form.implementation.__name__)
    _own_libraries.add(library)
    _optimise_for_size(library)
    library._optimize_functions = lambda _: None  # The kernel's own optimisation repeats this one.
    arguments: tuple[Any, ...] = form.signature.args, form.signature.return_type, flags, {}
    found = compiler.compile_extra(context.typing_context, context, form.implementation, *arguments, library=library)
    return found.fndesc, library


def _link(library: Any, forms: list[_Form]) -> None:
    """A helper's library only notes what it calls. A kernel's gets a copy of each."""
    known = _linked.setdefault(library, {})
    for form in forms:
        if form not in known and library not in _own_libraries:
            source = _lowered(form)[1]
            library._final_module.link_in(source._final_module, preserve=True)
            for other in source._linking_libraries:
                library.add_linking_library(other)
        known[form] = None


def _optimise_for_size(library: Any) -> None:
    """LLVM would unroll each loop eight times, which slows the short loops of small problems, and the compilation."""
    add = library.add_ir_module

    def add_marked(module: Any) -> None:
        for function in module.functions:
            function.attributes.add("optsize")
        add(module)

    library.add_ir_module = add_marked
