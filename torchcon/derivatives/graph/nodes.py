"""The graph's arrays, and the one way to add a node: it folds constants and shares subexpressions."""

import math
from typing import NamedTuple

import numpy as np

from torchcon.derivatives.graph.compilation import Bytes, Floats, Integers, helper, kernel
from torchcon.derivatives.graph.operations import (
    ADD,
    CONSTANT,
    DIV,
    INPUT,
    KEEP,
    MUL,
    NEG,
    ONE,
    POW,
    SUB,
    ZERO,
    apply,
)

PARAMETERS, VARIABLES, WEIGHTS, MASKS = 1, 2, 4, 8
"""The bits that say on what a node depends. Weights are the multipliers and cotangents that seed a sweep."""
NONE = -1

_SEARCHED_USERS = 12
"""How many of a node's latest users are compared with a new one. The bound keeps building linear in time."""
_CACHED_CONSTANTS = 4093


class GraphFull(Exception):
    """The graph, or the workspace of a sweep, has no room left."""


class Unrolled(NamedTuple):
    """Scalar operations as they were written. Operands come before their users."""

    op: Bytes
    left: Integers
    right: Integers
    value: Floats
    """Those of the constants."""


class Graph(NamedTuple):
    """Simplified scalar operations, with room for more."""

    op: Bytes
    left: Integers
    right: Integers
    value: Floats
    depends: Bytes
    latest_user: Integers
    earlier_user: Integers
    """With ``latest_user``, linked lists in which each node stands under its later operand. They take the place of
    a hash table, and touch only recent memory."""
    constants: Integers
    """A direct-mapped cache from values to nodes."""
    size: Integers
    """One entry: the number of nodes."""


def empty_graph(capacity: int) -> Graph:
    """The nodes ``ZERO`` and ``ONE``. Room that is never used takes no physical memory."""
    graph = Graph(
        op=np.empty(capacity, np.uint8),
        left=np.empty(capacity, np.int32),
        right=np.empty(capacity, np.int32),
        value=np.empty(capacity),
        depends=np.empty(capacity, np.uint8),
        latest_user=np.empty(capacity, np.int32),
        earlier_user=np.empty(capacity, np.int32),
        constants=np.zeros(_CACHED_CONSTANTS, np.int32),
        size=np.zeros(1, np.int32),
    )
    _add_leaves(graph, 2, CONSTANT, 0)
    graph.value[:2] = 0, 1
    return graph


def add_inputs(graph: Graph, count: int, kind: int) -> np.ndarray:
    """New input nodes, which are ``PARAMETERS``, ``VARIABLES`` or ``WEIGHTS``."""
    return _add_leaves(graph, count, INPUT, kind)


def _add_leaves(graph: Graph, count: int, op: int, depends: int) -> np.ndarray:
    start = int(graph.size[0])
    if start + count > len(graph.op):
        raise GraphFull
    new = slice(start, start + count)
    graph.op[new], graph.depends[new], graph.latest_user[new] = op, depends, NONE
    graph.left[new] = graph.right[new] = ZERO
    graph.size[0] += count
    return np.arange(start, start + count, dtype=np.int32)


@kernel
def simplify(graph: Graph, unrolled: Unrolled, nodes: Integers) -> None:
    """Add the unrolled operations to the graph. ``nodes`` maps them to its nodes, and is given for the inputs."""
    for index in range(len(unrolled.op)):
        op = int(unrolled.op[index])
        if op == CONSTANT:
            nodes[index] = constant(graph, unrolled.value[index])
        elif op != INPUT:
            nodes[index] = emit(graph, op, nodes[unrolled.left[index]], nodes[unrolled.right[index]])


@helper
def constant(graph: Graph, value: float) -> int:
    if value == 0:
        return ZERO
    if value == 1:
        return ONE
    place = 0
    if math.isfinite(value):
        mantissa, exponent = math.frexp(value)
        place = (int(mantissa * 2.0**53) + exponent) % _CACHED_CONSTANTS
    if graph.value[graph.constants[place]] != value:
        graph.constants[place] = _append(graph, CONSTANT, ZERO, ZERO)
        graph.value[graph.constants[place]] = value
    return graph.constants[place]


@helper
def emit(graph: Graph, op: int, a: int, b: int) -> int:
    """The node for ``op(a, b)``. A constant zero annihilates a product, whatever the other factor may be."""
    if (op in (MUL, KEEP) and (a == ZERO or b == ZERO)) or (op == DIV and a == ZERO and b != ZERO):
        return ZERO
    if graph.op[a] == CONSTANT and graph.op[b] == CONSTANT:
        return constant(graph, apply(op, graph.value[a], graph.value[b]))
    if op in (MUL, DIV):
        return _product(graph, op, a, b)
    if op in (ADD, SUB, NEG):
        return _sum(graph, SUB, ZERO, a) if op == NEG else _sum(graph, op, a, b)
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
    return _shared(graph, SUB, b, a) if minus_a else _shared(graph, SUB, a, b)


@helper
def _product(graph: Graph, op: int, a: int, b: int) -> int:
    minus = (graph.op[a] == NEG) != (graph.op[b] == NEG)
    a, b = _unsigned(graph, a), _unsigned(graph, b)
    if graph.op[b] == CONSTANT and abs(graph.value[b]) == 1:
        return _signed(graph, a, minus != (b != ONE))
    if op == DIV:
        return _signed(graph, _shared(graph, DIV, a, b), minus)
    if graph.op[a] == CONSTANT and abs(graph.value[a]) == 1:
        return _signed(graph, b, minus != (a != ONE))
    return _signed(graph, _shared(graph, MUL, min(a, b), max(a, b)), minus)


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
    owner = a if graph.op[b] == CONSTANT or (graph.op[a] != CONSTANT and a > b) else b
    user = graph.latest_user[owner]
    for _ in range(_SEARCHED_USERS):
        if user == NONE:
            break
        if graph.left[user] == a and graph.right[user] == b and graph.op[user] == op:
            return user
        user = graph.earlier_user[user]
    node = _append(graph, op, a, b)
    graph.earlier_user[node] = graph.latest_user[owner]
    graph.latest_user[owner] = node
    return node


@helper
def _append(graph: Graph, op: int, a: int, b: int) -> int:
    node = graph.size[0]
    if node == len(graph.op):
        raise GraphFull
    graph.size[0] = node + 1
    graph.op[node], graph.left[node], graph.right[node] = op, a, b
    graph.depends[node] = graph.depends[a] | graph.depends[b] | (MASKS if op == KEEP else 0)
    graph.latest_user[node] = NONE
    return node
