"""Teaches Numba a vector that is only an address and a length. Importing this module imports Numba.

An access to one of its own arrays takes some forty instructions before they are optimised, and so most of the time to
compile. A span can only be indexed by an integer that is not negative, and asked for its length.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global


class Span(types.Type):
    def __init__(self, array: Any) -> None:
        self.array, self.entry = array, array.dtype
        super().__init__(f"span({array.dtype})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.array else None


def lightened(kind: Any) -> Any:
    """A span in the place of a vector of numbers. Any other type stays as it is."""
    is_vector = isinstance(kind, types.Array) and kind.ndim == 1 and not isinstance(kind.dtype, types.Record)
    return Span(kind) if is_vector else kind


@extending.register_model(Span)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        address = manager.lookup(kind.entry).get_data_type().as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([address, ir.IntType(64)]))


@extending.lower_cast(types.Array, Span)
def _from_array(context: Any, builder: Any, array: Any, span: Span, value: Any) -> Any:
    position = context.data_model_manager[array].get_field_position
    address, length = (builder.extract_value(value, position(name)) for name in ("data", "nitems"))
    return builder.insert_value(builder.insert_value(context.get_value_type(span)(ir.Undefined), address, 0), length, 1)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.int64(*arguments) if isinstance(arguments[0], Span) else None


@infer_global(operator.getitem)
class _Reading(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        span, index = arguments
        return span.entry(span, types.int64) if isinstance(span, Span) and isinstance(index, types.Integer) else None


@infer_global(operator.setitem)
class _Writing(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        span, index, _ = arguments
        is_ours = isinstance(span, Span) and isinstance(index, types.Integer)
        return types.none(span, types.int64, span.entry) if is_ours else None


def place_in(builder: Any, span: Any, index: Any) -> Any:
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


@extending.lower_builtin(len, Span)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@extending.lower_builtin(operator.getitem, Span, types.Integer)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(place_in(builder, *arguments))


@extending.lower_builtin(operator.setitem, Span, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, index, value = arguments
    builder.store(value, place_in(builder, span, index))
    return context.get_dummy_value()
