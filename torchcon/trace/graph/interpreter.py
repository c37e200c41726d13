"""From a graph to instructions on reused registers, and the loop that runs them."""

from typing import NamedTuple

from torchcon.kernels.compilation import Addresses, Bytes, FloatRows, Floats, Integers, helper, kernel
from torchcon.kernels.lanes import (
    Numbers,
)
from torchcon.trace.graph.nodes import NONE, Graph
from torchcon.trace.graph.operations import CONSTANT, INPUT, apply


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
def interpret(code: Instructions, registers: Numbers) -> None:
    ops, left, right, result = code
    for index in range(len(ops)):
        registers[result[index]] = apply(ops[index], registers[left[index]], registers[right[index]])


@kernel
def run_rows(code: Instructions, registers: Floats, inputs: FloatRows, outputs: Addresses, results: FloatRows) -> None:
    """For each row: load the inputs into the first registers, run the code, and read the ``outputs``."""
    for row in range(len(inputs)):
        for index in range(inputs.shape[1]):
            registers[index] = inputs[row, index]
        interpret(code, registers)
        for index in range(len(outputs)):
            results[row, index] = registers[outputs[index]]
