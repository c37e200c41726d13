"""Recognises a sum of squares in the scalar graph. ``trace/squares.py`` does the same on tensors."""

from torchcon.kernels.compilation import Integers, helper, kernel
from torchcon.trace.graph import operations as ops
from torchcon.trace.graph.nodes import MASKS, MINUS_ONE, NONE, VARIABLES, Graph, emit
from torchcon.trace.graph.operations import ABS, ADD, CONSTANT, DIV, KEEP, MUL, NEG, ONE, SQRT, SUB, ZERO
from torchcon.trace.graph.partials import LEFT, RIGHT, chain, partial
from torchcon.trace.graph.sweeps import Entries


@kernel
def weigh_squares(graph: Graph, objective: int, adjoints: Integers, weights: Integers) -> bool:
    """Whether every way from the ``objective`` to a variable meets a square, after linear and increasing steps only.

    Each squared node then gets twice the objective's derivative by its square among the ``weights``. Both arrays
    start as ``ZERO``.
    """
    adjoints[objective] = emit(graph, ADD, ONE, ONE)
    for node in range(objective, MINUS_ONE, -1):
        adjoint, op, a, b = adjoints[node], int(graph.op[node]), graph.left[node], graph.right[node]
        if adjoint == ZERO or not _varies(graph, node):
            continue
        if op == MUL and _varies(graph, a) and _varies(graph, b):
            base, weight = _unscaled(graph, a), emit(graph, MUL, _factor(graph, a), _factor(graph, b))
            if base != _unscaled(graph, b):
                return False
            own = adjoints if graph.op[base] == SQRT else weights
            base = graph.left[base] if graph.op[base] in (SQRT, ABS) else base
            own[base] = emit(graph, ADD, own[base], emit(graph, MUL, adjoint, weight))
        elif op == ABS and graph.depends[adjoint] & MASKS and _varies(graph, adjoint):  # The arm of Huber's loss.
            slope = emit(graph, DIV, adjoint, emit(graph, ADD, node, node))
            weights[a] = emit(graph, ADD, weights[a], emit(graph, KEEP, adjoint, slope))
        elif _is_monotone(graph, op, b):
            adjoints[a] = emit(graph, ADD, adjoints[a], _pulled(graph, node, LEFT, adjoint))
            adjoints[b] = emit(graph, ADD, adjoints[b], _pulled(graph, node, RIGHT, adjoint))
        else:
            return False
    return True


@kernel
def pull_back(graph: Graph, residuals: Integers, weights: Integers, jacobian: Entries, gradient: Integers) -> None:
    """Add ``R' W r`` to the objective's ``gradient``."""
    row, force = NONE, ZERO
    for entry in range(len(jacobian.rows)):
        if jacobian.rows[entry] != row:
            row = jacobian.rows[entry]
            force = emit(graph, MUL, weights[row], residuals[row])
        column = jacobian.columns[entry]
        gradient[column] = emit(graph, ADD, gradient[column], emit(graph, MUL, force, jacobian.nodes[entry]))


@helper
def _varies(graph: Graph, node: int) -> bool:
    return graph.depends[node] & VARIABLES != 0


@helper
def _is_monotone(graph: Graph, op: int, right: int) -> bool:
    if op == ops.POW:
        return graph.op[right] == CONSTANT and graph.value[right] < 1
    return op in (ADD, SUB, NEG, MUL, KEEP, SQRT, ops.LOG, ops.LOG1P, ops.EXPM1) or (
        op == DIV and not _varies(graph, right)
    )


@helper
def _pulled(graph: Graph, node: int, side: int, adjoint: int) -> int:
    operand = graph.left[node] if side == LEFT else graph.right[node]
    return chain(graph, node, partial(graph, node, side), adjoint) if _varies(graph, operand) else ZERO


@helper
def _scaled_operand(graph: Graph, node: int) -> int:
    """The operand of which a node is a multiple that is free of the variables, or else the node itself."""
    op, a, b = graph.op[node], graph.left[node], graph.right[node]
    if op in (MUL, DIV, NEG) and not _varies(graph, b):
        return a
    return b if op == MUL and not _varies(graph, a) else node


@helper
def _unscaled(graph: Graph, node: int) -> int:
    while _scaled_operand(graph, node) != node:
        node = _scaled_operand(graph, node)
    return node


@helper
def _factor(graph: Graph, node: int) -> int:
    """The node over ``_unscaled(node)``."""
    factor = ONE
    while _scaled_operand(graph, node) != node:
        inner = _scaled_operand(graph, node)
        factor, node = (
            emit(graph, MUL, factor, partial(graph, node, LEFT if inner == graph.left[node] else RIGHT)),
            inner,
        )
    return factor
