"""Teaches Numba the numbers and masks of ``lanes``, as LLVM's vectors. Importing this module imports Numba."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, make_concrete_template

from torchcon.kernels.lanes import (
    WIDTH,
    any_lane,
    fused,
    lane_of,
    lanes_at,
    put_lanes,
    where,
    width_of,
    with_lane,
    zero_like,
)
from torchcon.kernels.spans import Span, place_in

_DOUBLES, _BITS, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH), ir.IntType(32)
_ALIGNMENT = 8
"""That of a single double."""


class _Vector(types.Type):
    """A plain value converts to one that has it in every lane."""

    def __init__(self) -> None:
        super().__init__(type(self).__name__)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        takes = (types.Boolean, types.Number, Masks) if isinstance(self, Lanes) else types.Boolean
        return Conversion.safe if isinstance(other, takes) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


class Lanes(_Vector):
    pass


class Masks(_Vector):
    pass


LANES, MASKS = Lanes(), Masks()


@extending.register_model(Lanes)
@extending.register_model(Masks)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _DOUBLES if isinstance(kind, Lanes) else _BITS)


def _in_every_lane(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, _INDEX(0)), empty, ir.VectorType(_INDEX, WIDTH)(None)
    )


@extending.lower_cast(types.Number, Lanes)
@extending.lower_cast(types.Boolean, Lanes)
@extending.lower_cast(types.IntegerLiteral, Lanes)
def _spread_number(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return _in_every_lane(builder, context.cast(builder, value, kind, types.float64))


@extending.lower_cast(types.Boolean, Masks)
@extending.lower_cast(types.BooleanLiteral, Masks)
def _spread_truth(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return _in_every_lane(builder, context.cast(builder, value, kind, types.boolean))


@extending.lower_cast(Masks, Lanes)
def _count(context: Any, builder: Any, *arguments: Any) -> Any:
    return builder.uitofp(arguments[-1], _DOUBLES)


def _define(function: Any, signature: Any, emit: Callable[..., Any], plain: Any = None) -> None:
    """Calls with a vector among their arguments get the ``signature``, and the others the ``plain`` one, if any."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            if len(arguments) != len(signature.args):
                return None
            return (
                signature
                if any(isinstance(each, _Vector) for each in arguments)
                else None
                if plain is None
                else plain[0]
            )

    infer_global(function, types.Function(Template))
    for own, write in [(signature, emit), *([] if plain is None else [plain])]:
        extending.lower_builtin(function, *own.args)(partial(_lowered, write))


def _lowered(emit: Callable[..., Any], context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return emit(builder, *arguments)


def _intrinsic(name: str, builder: Any, *arguments: Any) -> Any:
    own = arguments[0].type
    kind, name = ir.FunctionType(own, [own] * len(arguments)), f"llvm.{name}.{f'v{WIDTH}' * (own == _DOUBLES)}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _arithmetic(name: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, name)(a, b, flags=("contract",))


def _compare(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


def _extreme(sign: str, builder: Any, *values: Any) -> Any:
    """Like Python's ``max`` and ``min``, it keeps a NaN only in the first place."""
    return reduce(lambda kept, value: builder.select(builder.fcmp_ordered(sign, value, kept), value, kept), values)


def _compare_size(sign: str, builder: Any, value: Any) -> Any:
    return builder.fcmp_ordered(
        sign, _intrinsic("fabs", builder, value), _in_every_lane(builder, ir.DoubleType()(math.inf))
    )


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _define_blocks() -> None:
    span = Span(types.float64[::1])

    def address(builder: Any, vector: Any, index: Any) -> Any:
        return builder.bitcast(place_in(builder, vector, index), _DOUBLES.as_pointer())

    def load(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(address(builder, *given), align=_ALIGNMENT)

    def store(context: Any, builder: Any, _: Any, given: Any) -> Any:
        builder.store(given[2], address(builder, *given[:2]), align=_ALIGNMENT)
        return context.get_dummy_value()

    forms = (lanes_at, LANES(span, types.int64), load), (put_lanes, types.none(span, types.int64, LANES), store)
    for function, signature, emit in forms:
        infer_global(function, types.Function(make_concrete_template(function.__name__, function, [signature])))
        extending.lower_builtin(function, *signature.args)(emit)


def _define_all() -> None:
    unary, binary, number, index = LANES(LANES), LANES(LANES, LANES), types.float64, types.int64
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            _define(function, binary, partial(_arithmetic, instruction))
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define(getattr(operator, name), MASKS(LANES, LANES), partial(_compare, sign))
    for function in (operator.and_, operator.iand):
        _define(function, MASKS(MASKS, MASKS), ir.IRBuilder.and_)
    for function in (operator.or_, operator.ior):
        _define(function, MASKS(MASKS, MASKS), ir.IRBuilder.or_)
    _define(operator.invert, MASKS(MASKS), ir.IRBuilder.not_)
    _define(operator.neg, unary, ir.IRBuilder.fneg)
    _define(operator.pow, binary, partial(_intrinsic, "pow"))
    intrinsics: dict[Any, str] = {abs: "fabs", math.sqrt: "sqrt", math.log: "log", math.log2: "log2", np.floor: "floor"}
    for function, name in intrinsics.items():
        _define(function, unary, partial(_intrinsic, name))
    _define(math.isfinite, MASKS(LANES), partial(_compare_size, "<"))
    _define(math.isinf, MASKS(LANES), partial(_compare_size, "=="))
    _define(math.isnan, MASKS(LANES), lambda builder, value: builder.fcmp_unordered("uno", value, value))
    for count in (2, 3):
        _define(max, LANES(*[LANES] * count), partial(_extreme, ">"))
        _define(min, LANES(*[LANES] * count), partial(_extreme, "<"))

    select, size = ir.IRBuilder.select, ir.IntType(64)
    _define(where, LANES(MASKS, LANES, LANES), select, (number(types.boolean, number, number), select))
    fma = partial(_intrinsic, "fma")
    _define(fused, LANES(LANES, LANES, LANES), fma, (number(number, number, number), fma))
    _define(any_lane, types.boolean(MASKS), _any, (types.boolean(types.boolean), lambda _, mask: mask))
    _define(width_of, index(LANES), lambda *_: size(WIDTH), (index(number), lambda *_: size(1)))
    _define(zero_like, unary, lambda *_: _DOUBLES(None), (number(number), lambda *_: ir.DoubleType()(0)))
    plain = number(number, index), lambda _, value, lane: value
    _define(lane_of, number(LANES, index), ir.IRBuilder.extract_element, plain)
    insert = lambda builder, value, lane, entry: builder.insert_element(value, entry, lane)  # noqa: E731
    _define(with_lane, LANES(LANES, index, number), insert, (number(number, index, number), lambda *given: given[-1]))


_define_all()
_define_blocks()
