"""The graph's arrays, and the one way to add a node: it folds constants and shares subexpressions."""

import math
from types import SimpleNamespace
from typing import Annotated, Any, NamedTuple

import numpy as np

from torchcon.kernels.compilation import Bytes, Floats, Integers, helper, kernel
from torchcon.trace.graph.operations import (
    ADD,
    CONSTANT,
    COS,
    DIV,
    INPUT,
    KEEP,
    LOOKUP,
    MUL,
    NEG,
    ONE,
    POW,
    SIN,
    SQRT,
    SUB,
    ZERO,
    apply,
)

PARAMETERS, VARIABLES, WEIGHTS, MASKS, CURVED = 1, 2, 4, 8, 16
"""The bits that say on what a node depends. Weights are the multipliers and cotangents that seed a sweep. A curved node
is not affine in the variables."""
NONE = -1
MINUS_ONE = 2
"""The node after ``ZERO`` and ``ONE``."""

_SEARCHED_USERS = 12
"""How many of a node's latest users are compared with a new one. The bound keeps building linear in time."""
_SIZE, _CACHED_CONSTANTS = 0, 1021


class GraphFull(Exception):
    """The graph, or the workspace of a sweep, has no room left."""


class Unrolled(NamedTuple):
    """Scalar operations as they were written. Operands come before their users."""

    op: Bytes
    left: Integers
    right: Integers
    value: Floats
    """Those of the constants. A constant's ``left`` is the first one that has its value."""


_NODE = np.dtype(
    [
        ("op", np.uint8),
        ("depends", np.uint8),
        ("left", np.int32),
        ("right", np.int32),
        # These two form linked lists in which each node stands under its later operand. They take the place of
        # a hash table, and touch only recent memory.
        ("latest_user", np.int32),
        ("earlier_user", np.int32),
        # The first records also hold a direct-mapped cache from values to constants, and in record 0 the size.
        ("cached", np.int32),
        ("value", np.float64),
    ],
    align=True,
)
Graph = Annotated[Any, _NODE, 1]
"""Simplified scalar operations, with room for more. It is one array, since kernels pass it in every call."""


def empty_graph(capacity: int, is_compiled: bool) -> Graph:
    """The nodes ``ZERO``, ``ONE`` and ``MINUS_ONE``. Room that is never used takes no physical memory."""
    records = np.empty(capacity, _NODE)
    # Plain Python reads the same fields more quickly as attributes of a namespace.
    graph = (
        records.view(np.recarray)
        if is_compiled
        else SimpleNamespace(**{name: records[name] for name in _NODE.names or ()})
    )
    graph.cached[: 1 + _CACHED_CONSTANTS] = 0
    _add_leaves(graph, 3, CONSTANT, 0)
    graph.value[:3] = 0, 1, -1
    return graph


def size_of(graph: Graph) -> int:
    return int(graph.cached[_SIZE])


def add_inputs(graph: Graph, count: int, kind: int) -> np.ndarray:
    """New input nodes, which are ``PARAMETERS``, ``VARIABLES`` or ``WEIGHTS``."""
    return _add_leaves(graph, count, INPUT, kind)


def _add_leaves(graph: Graph, count: int, op: int, depends: int) -> np.ndarray:
    start = size_of(graph)
    if start + count > len(graph.op):
        raise GraphFull
    new = slice(start, start + count)
    graph.op[new], graph.depends[new], graph.latest_user[new] = op, depends, NONE
    graph.left[new] = graph.right[new] = ZERO
    graph.cached[_SIZE] += count
    return np.arange(start, start + count, dtype=np.int32)


@kernel
def simplify(graph: Graph, unrolled: Unrolled, nodes: Integers) -> None:
    """Add the unrolled operations to the graph. ``nodes`` maps them to its nodes, and is given for the inputs."""
    for index in range(len(unrolled.op)):
        op = int(unrolled.op[index])
        if op == CONSTANT:
            first = unrolled.left[index]
            nodes[index] = constant(graph, unrolled.value[index]) if first == index else nodes[first]
        elif op != INPUT:
            nodes[index] = emit(graph, op, nodes[unrolled.left[index]], nodes[unrolled.right[index]])


@helper
def constant(graph: Graph, value: float) -> int:
    if value == 0:
        return ZERO
    if abs(value) == 1:
        return ONE if value > 0 else MINUS_ONE
    place = 1
    if math.isfinite(value):
        mantissa, exponent = math.frexp(value)
        place = 1 + (int(mantissa * 2.0**53) + exponent) % _CACHED_CONSTANTS
    if graph.value[graph.cached[place]] != value:
        graph.cached[place] = _append(graph, CONSTANT, ZERO, ZERO)
        graph.value[graph.cached[place]] = value
    return graph.cached[place]


@helper
def emit(graph: Graph, op: int, a: int, b: int) -> int:
    """The node for ``op(a, b)``. A constant zero annihilates a product, whatever the other factor may be."""
    if (op in (MUL, KEEP) and (a == ZERO or b == ZERO)) or (op == DIV and a == ZERO and b != ZERO):
        return ZERO
    if op == LOOKUP and graph.op[a] == CONSTANT:  # The graph lacks the table, so the node must pass for a varying one.
        node = _append(graph, op, a, b)
        graph.depends[node] = VARIABLES
        return node
    if graph.op[a] == CONSTANT and graph.op[b] == CONSTANT:
        return constant(graph, apply(op, graph.value[a], graph.value[b]))
    if op in (MUL, DIV):
        return _product(graph, op, a, b)
    if op in (ADD, SUB, NEG):
        return _sum(graph, SUB, ZERO, a) if op == NEG else _sum(graph, op, a, b)
    if op in (SIN, COS) and graph.op[a] == NEG:
        return _signed(graph, _shared(graph, op, graph.left[a], ZERO), op == SIN)
    if op == KEEP and graph.op[a] == CONSTANT:
        return b
    if op == POW and graph.op[b] == CONSTANT:
        if b in (ZERO, ONE):
            return ONE if b == ZERO else a
        if graph.value[b] == 2:
            return _product(graph, MUL, a, a)
    return _shared(graph, op, a, b)


@helper
def _sum(graph: Graph, op: int, a: int, b: int) -> int:
    """Negations move outwards, where a later sum or product absorbs them."""
    minus_a, minus_b = graph.op[a] == NEG, (graph.op[b] == NEG) != (op == SUB)
    a, b = _unsigned(graph, a), _unsigned(graph, b)
    if a == ZERO:
        return _signed(graph, b, minus_b)
    if b == ZERO:
        return _signed(graph, a, minus_a)
    if minus_a == minus_b:
        return _signed(graph, _shared(graph, ADD, min(a, b), max(a, b)), minus_a)
    if minus_a:
        a, b = b, a
    opposite = _existing(graph, SUB, b, a) if a != b else NONE
    return _shared(graph, SUB, a, b) if opposite == NONE else _signed(graph, opposite, True)


@helper
def _product(graph: Graph, op: int, a: int, b: int) -> int:
    minus = (graph.op[a] == NEG) != (graph.op[b] == NEG)
    a, b = _unsigned(graph, a), _unsigned(graph, b)
    if b in (ONE, MINUS_ONE):
        return _signed(graph, a, minus != (b != ONE))
    if op == DIV:
        return _signed(graph, _shared(graph, DIV, a, b), minus)
    if a in (ONE, MINUS_ONE):
        return _signed(graph, b, minus != (a != ONE))
    norm = _norm_in(graph, a)
    if norm != NONE and norm == _norm_in(graph, b):
        return _signed(graph, _squared_norm(graph, norm, _factor_on(graph, a) * _factor_on(graph, b)), minus)
    return _signed(graph, _shared(graph, MUL, min(a, b), max(a, b)), minus)


@helper
def _norm_in(graph: Graph, node: int) -> int:
    """The norm of which a node is a constant multiple, or ``NONE``. Only norms take the form ``SQRT(KEEP(s, s))``."""
    if graph.op[node] in (MUL, DIV) and graph.op[graph.right[node]] == CONSTANT:
        node = graph.left[node]
    elif graph.op[node] == MUL and graph.op[graph.left[node]] == CONSTANT:
        node = graph.right[node]
    if graph.op[node] != SQRT:
        return NONE
    guard = graph.left[node]
    return node if graph.op[guard] == KEEP and graph.left[guard] == graph.right[guard] else NONE


@helper
def _factor_on(graph: Graph, multiple: int) -> float:
    a, b = graph.left[multiple], graph.right[multiple]
    if graph.op[multiple] == SQRT:
        return 1.0
    value = graph.value[a if graph.op[a] == CONSTANT else b]
    return 1 / value if graph.op[multiple] == DIV else value


@helper
def _squared_norm(graph: Graph, norm: int, factor: float) -> int:
    """A multiple of the sum of squares. Through the root, its Hessian would look dense, and be undefined at zero."""
    squares = graph.left[graph.left[norm]]
    return squares if factor == 1 else _shared(graph, MUL, squares, constant(graph, factor))


@helper
def _unsigned(graph: Graph, node: int) -> int:
    return graph.left[node] if graph.op[node] == NEG else node


@helper
def _signed(graph: Graph, node: int, minus: bool) -> int:
    if not minus:
        return node
    return constant(graph, -graph.value[node]) if graph.op[node] == CONSTANT else _shared(graph, NEG, node, ZERO)


@helper
def _shared(graph: Graph, op: int, a: int, b: int) -> int:
    """An existing node that does the same, or else a new one."""
    node = _existing(graph, op, a, b)
    if node == NONE:
        node, owner = _append(graph, op, a, b), _owner(graph, a, b)
        graph.earlier_user[node] = graph.latest_user[owner]
        graph.latest_user[owner] = node
    return node


@helper
def _existing(graph: Graph, op: int, a: int, b: int) -> int:
    user = graph.latest_user[_owner(graph, a, b)]
    for _ in range(_SEARCHED_USERS):
        if user == NONE or (graph.left[user] == a and graph.right[user] == b and graph.op[user] == op):
            return user
        user = graph.earlier_user[user]
    return NONE


@helper
def _owner(graph: Graph, a: int, b: int) -> int:
    """The operand under which a node is listed. It is no constant, since those can have very many users."""
    return a if graph.op[b] == CONSTANT or (graph.op[a] != CONSTANT and a > b) else b


@helper
def _append(graph: Graph, op: int, a: int, b: int) -> int:
    node = graph.cached[_SIZE]
    if node == len(graph.op):
        raise GraphFull
    graph.cached[_SIZE] = node + 1
    graph.op[node], graph.left[node], graph.right[node] = op, a, b
    left, right = np.int64(graph.depends[a]), np.int64(graph.depends[b])
    curving = left & right if op == MUL else right if op == DIV else 0 if op <= NEG else left | right
    graph.depends[node] = left | right | (MASKS if op == KEEP else 0) | (CURVED if curving & VARIABLES else 0)
    graph.latest_user[node] = NONE
    return node
