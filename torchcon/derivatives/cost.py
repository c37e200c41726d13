"""Estimates of what each path costs, which decide how large a scalar graph may grow.

They depend on the problem alone. The times were measured on one core; only their ratios matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchcon.derivatives.colouring import MOST_COLOURS
from torchcon.trace.linear_steps import has_bent_product
from torchcon.trace.tape import Tape

_ITERATIONS = 15
"""The length of a typical solve, over which building the graph must pay."""
_BUILD = 80e-9
"""Seconds to build a node."""
_INSTRUCTION = 2.5e-9
"""Seconds to run a node, in each row."""
_STEP, _STEP_IN_A_ROW = 100e-6, 200e-9
"""Seconds that autograd spends on a tensor operation in all the passes of an iteration, and for each row."""
_ENTRY = 4e-9
"""Seconds that autograd spends on an entry of a tensor, for each colour and row."""
_FIXED_STEPS = 5
"""The tensor path's own work, in tensor operations."""
_HOT_BATCH = 1024
COMPILED_DENSE_ORDER = 150
"""Beyond this order, LAPACK factorises a dense matrix faster than the compiled loop does."""
ROWS_FOR_LANES, _GAIN_OF_LANES = 128, 4
"""Fewer rows would not repay the loading of the kernel for SIMD lanes, which is so many times as fast."""
FEW_CONSTRAINTS = 100
_LEAST_GROWTH, _DENSE_GROWTH, _LINEAR_GROWTH = 5, 25, 3
"""How many nodes a scalar operation brings with its derivatives: at the least, in a dense product, and in one that
enters the functions linearly."""
_FEW_VARIABLES = 20
"""With no more, the kind of a product matters less than the time to find it out."""
_LEAST_NODES, _MOST_NODES = 200_000, 60_000_000
"""A graph may always have the former, and never more than the latter, which take about 2 GB."""
_BYTES_FOR_A_NODE = 150
"""So a graph takes at most a quarter of the memory."""


class Budget(NamedTuple):
    operations: int
    """The scalar operations of one call."""
    dense_terms: float
    """The terms of its dense matrix products."""
    nodes: int
    """The nodes of the graph with its derivatives."""
    is_hot: bool = False
    """Whether the graph is run so often that even a small one is worth compiling the kernels for."""

    def within(self, memory: float) -> "Budget":
        nodes = int(min(self.nodes, memory / _BYTES_FOR_A_NODE))
        return self._replace(operations=min(self.operations, nodes), nodes=nodes)


UNLIMITED = Budget(_MOST_NODES, math.inf, _MOST_NODES)
"""Only memory limits the graph."""


def prefers_products(n: int, m: int) -> bool:
    """With very many variables and few constraints, any matrix costs more than it saves."""
    return n > 10**5 and m <= FEW_CONSTRAINTS


def graph_budget(tape: Tape, m: int, batch: int, terms: float, is_quadratic: Callable[[], bool]) -> Budget:
    """The size up to which the scalar graph is quicker than autograd, for a tape with so many ``terms`` in products."""
    n = tape.inputs[0].shape[0]
    colours = 1 if prefers_products(n, m) else min(n, MOST_COLOURS)
    node = _BUILD / _ITERATIONS + batch * _INSTRUCTION
    dispatch = (len(tape.steps) + _FIXED_STEPS) * (_STEP + batch * _STEP_IN_A_ROW)
    arithmetic = batch * colours * (tape.activations() + tape.constant_entries) * _ENTRY
    nodes = int(min(max((dispatch + arithmetic) / node, _LEAST_NODES), _MOST_NODES))
    # BLAS does a dense product at next to no cost, so unrolling it must be paid for by the dispatch that is saved.
    is_bent = n <= _FEW_VARIABLES or has_bent_product(tape)
    dense_terms = dispatch / (node * (_DENSE_GROWTH if is_bent else _LINEAR_GROWTH))
    if terms > dense_terms and n + m <= COMPILED_DENSE_ORDER and is_quadratic():
        # Its derivatives are its own matrices, and the compiled loop takes the linear algebra too.
        node = _BUILD / _ITERATIONS + batch * _INSTRUCTION / (_GAIN_OF_LANES if batch >= ROWS_FOR_LANES else 1)
        dense_terms = dispatch / (node * _LINEAR_GROWTH)
    return Budget(nodes // _LEAST_GROWTH, dense_terms, nodes, batch >= _HOT_BATCH)
