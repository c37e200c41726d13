"""Compiles a kernel to an object file that Python can call without Numba. Importing this module imports Numba.

The file's entry takes a tuple of arguments and NumPy's array type. It reads the arrays' headers in place, checks their
layout, and runs the kernel without the interpreter's lock. It returns the kernel's integer, or its pickled exception.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.registry import cpu_target

from torchcon.kernels.linking import flags_for_kernels
from torchcon.kernels.machine_code import ObjectFile

_WORD = ctypes.sizeof(ctypes.c_void_p)
_DATA, _RANK, _SHAPE, _STRIDES, _FLAGS = (object.__basicsize__ + _WORD * each for each in (0, 1, 2, 3, 6))
"""The offsets of the fields of ``PyArrayObject``, which are part of NumPy's binary interface."""
_C_CONTIGUOUS = 1
_REFUSAL = "A kernel's argument does not match its annotation."
_IN_C_LIBRARY = {"numba_gamma": "tgamma", "numba_frexp": "frexp"}
"""Numba's own versions of these would have to be imported with it."""


def object_file(function: Callable[..., Any], signature: Any, name: str) -> ObjectFile:
    context = cpu_target.target_context
    context.refresh()
    library = context.codegen().create_library(name)
    library.enable_object_caching()
    arguments: tuple[Any, ...] = function, signature.args, signature.return_type, flags_for_kernels(), {}
    found = compiler.compile_extra(context.typing_context, context, *arguments, library=library)
    module = context.create_module(name)
    _Entry(context, module, name).call(found.fndesc)
    library.add_ir_module(module)
    for each in library._final_module.functions:
        each.name = _IN_C_LIBRARY.get(each.name, each.name)
    library.finalize()
    declared = [each.name for each in library._final_module.functions if each.is_declaration]
    return ObjectFile(library._get_compiled_object(), [each for each in declared if not each.startswith("llvm.")])


class _Entry:
    def __init__(self, context: Any, module: Any, name: str) -> None:
        self.context, self.module = context, module
        pointer = context.get_argument_type(types.pyobject)
        function = ir.Function(module, ir.FunctionType(pointer, [pointer, pointer]), name)
        self.arguments, self.array_type = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.python = context.get_python_api(self.builder)
        self.refusal = function.append_basic_block()
        with self.builder.goto_block(self.refusal):
            self.python.err_clear()
            refusal = self.python.serialize_object((TypeError, (_REFUSAL,), None))
            self._return_pickled(refusal)

    def call(self, kernel: Any) -> None:
        context, builder, python = self.context, self.builder, self.python
        values = self._members(kernel.argtypes, self.arguments)
        self._require(cgutils.is_null(builder, python.err_occurred()))
        thread, callee = python.save_thread(), context.declare_function(self.module, kernel)
        status, result = context.call_conv.call_function(builder, callee, kernel.restype, kernel.argtypes, values)
        python.restore_thread(thread)
        with builder.if_then(status.is_error, likely=False):
            self._return_pickled(status.excinfoptr)
        builder.ret(python.make_none() if kernel.restype == types.none else python.long_from_longlong(result))

    def _return_pickled(self, exception: Any) -> None:
        builder, python = self.builder, self.python
        address, length = (builder.extract_value(builder.load(exception), field) for field in (0, 1))
        builder.ret(python.bytes_from_string_and_size(address, builder.sext(length, python.py_ssize_t)))

    def _require(self, condition: Any) -> None:
        following = self.builder.append_basic_block()
        self.builder.cbranch(condition, following, self.refusal)
        self.builder.position_at_end(following)

    def _equals(self, value: Any, number: int) -> Any:
        return self.builder.icmp_signed("==", value, value.type(number))

    def _members(self, kinds: Any, given: Any) -> list[Any]:
        self._require(self._equals(self.python.tuple_size(given), len(kinds)))
        return [self._read(kind, self.python.tuple_getitem(given, index)) for index, kind in enumerate(kinds)]

    def _read(self, kind: Any, given: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return self.context.make_tuple(self.builder, kind, self._members(kind.types, given))
        if isinstance(kind, types.Array):
            return self._array(kind, given)
        if kind == types.boolean:
            return self._equals(self.python.object_istrue(given), 1)
        return {types.float64: self.python.float_as_double, types.int64: self.python.long_as_longlong}[kind](given)

    def _array(self, kind: Any, given: Any) -> Any:
        builder, array = self.builder, self.context.make_array(kind)(self.context, self.builder)

        def field(offset: int, own: Any) -> Any:
            return builder.load(cgutils.pointer_add(builder, given, offset, own.as_pointer()))

        def listed(offset: int) -> list[Any]:
            first = field(offset, cgutils.intp_t.as_pointer())
            return [builder.load(cgutils.gep(builder, first, axis)) for axis in range(kind.ndim)]

        is_instance = cgutils.get_or_insert_function(
            self.module, ir.FunctionType(cgutils.int32_t, [given.type] * 2), "PyObject_IsInstance"
        )
        self._require(self._equals(builder.call(is_instance, [given, self.array_type]), 1))
        self._require(self._equals(field(_RANK, cgutils.int32_t), kind.ndim))
        flags = field(_FLAGS, cgutils.int32_t)
        self._require(self._equals(builder.and_(flags, flags.type(_C_CONTIGUOUS)), _C_CONTIGUOUS))
        shape, size = listed(_SHAPE), self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype))
        array.data, array.itemsize = field(_DATA, array.data.type), cgutils.intp_t(size)
        array.shape, strides = cgutils.pack_array(builder, shape), [array.itemsize]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array.strides, array.nitems = cgutils.pack_array(builder, strides), shape[0]
        for length in shape[1:]:
            array.nitems = builder.mul(array.nitems, length)
        # The last stride shows the size of an entry, unless there is nothing to step over.
        is_short = builder.or_(self._equals(array.nitems, 0), self._equals(shape[-1], 1))
        self._require(builder.or_(is_short, self._equals(listed(_STRIDES)[-1], size)))
        return array._getvalue()
