"""From a graph to instructions on reused registers, and the loop that runs them."""

import math
from typing import NamedTuple

from torchcon.kernels.compilation import Addresses, Bytes, FloatRows, Floats, Integers, helper, kernel
from torchcon.kernels.lanes import Number, Numbers, lane_of, width_of, with_lane
from torchcon.trace.graph.nodes import NONE, Graph
from torchcon.trace.graph.operations import CONSTANT, INPUT, LOOKUP, apply


class Instructions(NamedTuple):
    """Each sets ``registers[result] = op(registers[left], registers[right])``."""

    op: Bytes
    left: Addresses
    right: Addresses
    result: Addresses


COMPUTED, LOADED = 16, 32
"""The four low bits of a node's mark say which lists of outputs need it. These say that an instruction computes it,
or that it is a constant."""


@kernel
def mark_uses(graph: Graph, kinds: int, marks: Bytes) -> None:
    """Mark each node that is needed, given the outputs' ``marks``.

    A node that depends on none of the ``kinds`` is taken as given, and its operands are not needed.
    """
    for node in range(len(marks) - 1, -1, -1):
        uses = marks[node]
        if uses and graph.op[node] == CONSTANT:
            marks[node] = uses | LOADED
        elif uses and graph.op[node] != INPUT and graph.depends[node] & kinds:
            marks[graph.left[node]] |= uses
            marks[graph.right[node]] |= uses
            marks[node] = uses | COMPUTED


@kernel
def allocate(
    graph: Graph,
    nodes: Integers,
    outputs: Integers,
    last_use: Integers,
    register: Integers,
    given: int,
    code: Instructions,
) -> int:
    """Write the code for ``nodes``, and return the number of registers. The first ``given`` ones are never reused."""
    for index in range(len(nodes)):
        last_use[graph.left[nodes[index]]] = last_use[graph.right[nodes[index]]] = nodes[index]
    for index in range(len(outputs)):
        last_use[outputs[index]] = NONE
    count, freed = given, NONE
    for index in range(len(nodes)):
        node = nodes[index]
        a, b = graph.left[node], graph.right[node]
        code.op[index], code.left[index], code.right[index] = graph.op[node], register[a], register[b]
        # Dead nodes form a stack, linked through their own entries of ``last_use``.
        for operand in (a, b):
            if last_use[operand] == node and register[operand] >= given:
                last_use[operand], freed = freed, operand
        if freed == NONE:
            register[node] = count
            count += 1
        else:
            register[node], freed = register[freed], last_use[freed]
        code.result[index] = register[node]
    return count


@helper
def _looked_up(registers: Numbers, index: Number, start: Number) -> Number:
    """The tables stand backwards in the last registers, each after its length. Outside a table the result is NaN."""
    first = len(registers) - 1 - int(lane_of(start, 0))
    for lane in range(width_of(index)):
        own, entry = lane_of(index, lane), math.nan
        if 0 <= own < lane_of(registers[first], 0):
            entry = lane_of(registers[first - 1 - int(own)], 0)
        index = with_lane(index, lane, entry)
    return index


@helper
def interpret(code: Instructions, registers: Numbers) -> None:
    ops, left, right, result = code
    for index in range(len(ops)):
        op, a, b = ops[index], registers[left[index]], registers[right[index]]
        registers[result[index]] = _looked_up(registers, a, b) if op == LOOKUP else apply(op, a, b)


@kernel
def run_rows(code: Instructions, registers: Floats, inputs: FloatRows, outputs: Addresses, results: FloatRows) -> None:
    """For each row: load the inputs into the first registers, run the code, and read the ``outputs``."""
    for row in range(len(inputs)):
        for index in range(inputs.shape[1]):
            registers[index] = inputs[row, index]
        interpret(code, registers)
        for index in range(len(outputs)):
            results[row, index] = registers[outputs[index]]
