"""The partial derivatives of the scalar operations, as nodes. They follow autograd's conventions."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.trace.graph import operations as ops
from torchcon.trace.graph.nodes import MINUS_ONE, VARIABLES, Graph, constant, emit
from torchcon.trace.graph.operations import ADD, DIV, KEEP, MUL, NEG, ONE, SUB, ZERO

LEFT, RIGHT = 0, 1


@helper
def partial(graph: Graph, node: int, side: int) -> int:
    """The derivative of a node by one operand. That of ``KEEP`` is its mask, which ``chain`` applies as one."""
    op, a, b = int(graph.op[node]), graph.left[node], graph.right[node]
    if op == MUL:
        return b if side == LEFT else a
    if op == ADD or (op == SUB and side == LEFT):
        return ONE
    if op in (SUB, NEG):
        return MINUS_ONE
    if op == DIV:
        return emit(graph, DIV, ONE if side == LEFT else emit(graph, NEG, node, ZERO), b)
    if op == KEEP:
        return ZERO if side == LEFT else a
    if op == ops.POW:
        return _of_power(graph, node, side)
    if op == ops.ATAN2:
        squares = emit(graph, ADD, emit(graph, MUL, a, a), emit(graph, MUL, b, b))
        numerator = b if side == LEFT else emit(graph, NEG, a, ZERO)
        return emit(graph, MUL, numerator, emit(graph, KEEP, squares, emit(graph, DIV, ONE, squares)))
    return ZERO if ops.LESS <= op <= ops.GREATEST or op == ops.LOOKUP else _of_function(graph, op, a, node)


@inlined
def chain(graph: Graph, node: int, factor: int, carried: int) -> int:
    """A tangent or an adjoint, carried through a node whose ``partial`` is ``factor``."""
    if factor in (ZERO, ONE):
        return ZERO if factor == ZERO else carried
    return emit(graph, KEEP if graph.op[node] == KEEP else MUL, factor, carried)


@helper
def _of_power(graph: Graph, node: int, side: int) -> int:
    base, exponent = graph.left[node], graph.right[node]
    if side == LEFT:
        # At a zero exponent the derivative is zero. If the exponent varies, its mixed derivative is not.
        mask = exponent
        if graph.depends[exponent] & VARIABLES:
            mask = emit(graph, ADD, emit(graph, ops.ABS, exponent, ZERO), emit(graph, ops.ABS, base, ZERO))
        lower = emit(graph, ops.POW, base, emit(graph, SUB, exponent, ONE))
        return emit(graph, KEEP, mask, emit(graph, MUL, exponent, lower))
    vanishes = emit(graph, MUL, emit(graph, ops.EQUAL, base, ZERO), emit(graph, ops.LESS_EQUAL, ZERO, exponent))
    slope = emit(graph, MUL, node, emit(graph, ops.LOG, base, ZERO))
    return emit(graph, KEEP, emit(graph, SUB, ONE, vanishes), slope)


@helper
def _of_function(graph: Graph, op: int, x: int, y: int) -> int:
    """dy/dx for ``y = op(x)``."""
    if op == ops.SIN:
        return emit(graph, ops.COS, x, ZERO)
    if op == ops.COS:
        return emit(graph, NEG, emit(graph, ops.SIN, x, ZERO), ZERO)
    if op == ops.EXP:
        return y
    if op == ops.EXPM1:
        return emit(graph, ADD, y, ONE)
    if op in (ops.LOG, ops.LOG1P):
        return emit(graph, DIV, ONE, x if op == ops.LOG else emit(graph, ADD, x, ONE))
    if op == ops.SQRT:
        return emit(graph, DIV, constant(graph, 0.5), y)
    if op == ops.ABS:
        return emit(graph, ops.SIGN, x, ZERO)
    if op in (ops.TAN, ops.TANH):
        return emit(graph, ADD if op == ops.TAN else SUB, ONE, emit(graph, MUL, y, y))
    if op == ops.SIGMOID:
        return emit(graph, MUL, y, emit(graph, SUB, ONE, y))
    if op in (ops.SINH, ops.COSH):
        return emit(graph, ops.COSH if op == ops.SINH else ops.SINH, x, ZERO)
    if op in (ops.LGAMMA, ops.POLYGAMMA):
        return emit(graph, ops.POLYGAMMA, x, ZERO if op == ops.LGAMMA else emit(graph, ADD, graph.right[y], ONE))
    if op == ops.ERFINV:
        growth = emit(graph, ops.EXP, emit(graph, MUL, y, y), ZERO)
        return emit(graph, MUL, constant(graph, math.sqrt(math.pi) / 2), growth)
    square = emit(graph, MUL, x, x)
    if op in (ops.ERF, ops.ERFC):
        bell = emit(graph, ops.EXP, emit(graph, NEG, square, ZERO), ZERO)
        return emit(graph, MUL, constant(graph, (2 if op == ops.ERF else -2) / math.sqrt(math.pi)), bell)
    if op in (ops.ATAN, ops.ATANH):
        return emit(graph, DIV, ONE, emit(graph, ADD if op == ops.ATAN else SUB, ONE, square))
    if op in (ops.ASINH, ops.ACOSH):
        radicand = emit(graph, ADD if op == ops.ASINH else SUB, square, ONE)
    else:
        radicand = emit(graph, SUB, ONE, square)
    return emit(graph, DIV, constant(graph, -1.0 if op == ops.ACOS else 1.0), emit(graph, ops.SQRT, radicand, ZERO))
