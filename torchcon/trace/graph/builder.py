"""Runs the kernels on one graph: it allocates their workspaces, and reads their results."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from torchcon.kernels.compilation import compiled
from torchcon.trace.graph.interpreter import COMPUTED, LOADED, Instructions, allocate, mark_uses
from torchcon.trace.graph.nodes import (
    CURVED,
    NONE,
    PARAMETERS,
    VARIABLES,
    WEIGHTS,
    GraphFull,
    Unrolled,
    add_inputs,
    empty_graph,
    simplify,
    size_of,
)
from torchcon.trace.graph.operations import ABS, FLAT, INPUT, ONE, ZERO
from torchcon.trace.graph.program import Program
from torchcon.trace.graph.sweeps import Adjoints, Entries, Tangents, forward, reverse
from torchcon.trace.ragged import ragged_range

_REVERSE_WORK = 12
"""A Jacobian's reverse sweep gives way to a forward one after this many terms for each node."""
_ALL_KINDS = PARAMETERS | VARIABLES | WEIGHTS
_STAGES = (0b111, 0b011, 0b110, 0b010, 0b100)
"""The order of the code, by who needs it: the values (the lowest bit), the first derivatives, or the second. Within a
stage, what the second derivatives share comes first, so that their own program can skip the rest."""


class GraphBuilder:
    """A simplified graph whose ``outputs`` are functions of ``variables`` and ``parameters``.

    Any step raises ``GraphFull`` if it would need more than ``capacity`` nodes.
    """

    def __init__(self, unrolled: Unrolled, outputs: np.ndarray, n: int, capacity: int, is_compiled: bool) -> None:
        """The first ``n`` inputs of ``unrolled`` are the variables."""
        self.graph, self.capacity, self.is_compiled = empty_graph(capacity, is_compiled), capacity, is_compiled
        inputs = np.flatnonzero(unrolled.op == INPUT)
        self.variables = add_inputs(self.graph, n, VARIABLES)
        self.parameters = add_inputs(self.graph, len(inputs) - n, PARAMETERS)
        nodes = np.empty(len(unrolled.op), np.int32)
        nodes[inputs] = np.concatenate([self.variables, self.parameters])
        self._run(simplify, self.graph, unrolled, nodes)
        self.outputs = nodes[outputs]
        self._written = size_of(self.graph)

    def weights(self, count: int) -> np.ndarray:
        """New inputs with which to seed a sweep."""
        return add_inputs(self.graph, count, WEIGHTS)

    def gradient(self, outputs: np.ndarray, weights: np.ndarray, kind: int = VARIABLES) -> np.ndarray:
        """The gradient of ``weights . outputs`` by the variables, or by the parameters."""
        inputs = self.variables if kind & VARIABLES else self.parameters
        found = self._reverse(Entries(np.zeros_like(outputs), outputs, weights), kind, self.capacity)
        gradient = np.full_like(inputs, ZERO)
        gradient[found.columns - inputs[:1]] = found.nodes
        return gradient

    def jacobian(self, outputs: np.ndarray) -> Entries:
        """By rows. Reverse mode is tried first: it fails only if many outputs share much of the graph."""
        rows = np.arange(len(outputs), dtype=np.int32)
        work = min(self.capacity, _REVERSE_WORK * (self._written + len(outputs)))
        try:
            found = self._reverse(Entries(rows, outputs, np.full_like(rows, ONE)), VARIABLES, work)
        except GraphFull:
            return self._forward(outputs, np.full_like(outputs, self.variables[-1]))
        order = np.argsort(found.rows[::-1], kind="stable")
        return Entries(*(column[::-1][order] for column in found._replace(columns=found.columns - self.variables[0])))

    def hessian(self, outputs: np.ndarray, weights: np.ndarray) -> Entries:
        """The lower triangle of that of ``weights . outputs``."""
        return self._forward(self.gradient(outputs, weights, VARIABLES | CURVED), self.variables)

    def parameter_terms(self, outputs: np.ndarray) -> np.ndarray:
        """The nodes that depend on the parameters alone, and on which the rest of the work for ``outputs`` rests."""
        if len(self.parameters) == 0:
            return self.parameters
        marks = self._marks(VARIABLES | WEIGHTS, outputs)
        given = np.flatnonzero((marks > 0) & (marks < COMPUTED)).astype(np.int32)
        return given[self.graph.depends[given] & _ALL_KINDS == PARAMETERS]

    def are_constant(self, derivatives: np.ndarray) -> bool:
        """Whether these nodes are free of the variables, and no operation without a derivative hides a change."""
        if (self.graph.depends[derivatives] & VARIABLES).any():
            return False
        op, depends = self.graph.op[: self._written], self.graph.depends[: self._written]
        return not (((op == ABS) | (op >= FLAT.start)) & (depends & VARIABLES > 0)).any()

    def program(self, inputs: list[np.ndarray], outputs: np.ndarray) -> Program:
        """The code that computes the ``outputs`` from the ``inputs``."""
        marks = self._marks(_ALL_KINDS, outputs)
        return self._written_out(inputs, outputs, marks, np.flatnonzero(marks & COMPUTED))

    def nested_programs(
        self, inputs: list[np.ndarray], values: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> tuple[Program, Program, Program, Instructions]:
        """The programs for three lists of outputs, on one set of registers. ``first`` includes the ``values``.

        The program for ``first`` begins with that for the ``values``. The last result is the code that goes on from its
        end to the ``second`` ones. All that depends on the parameters alone must be among the ``inputs``.
        """
        marks = self._marks(VARIABLES | WEIGHTS, values, first, second)
        stages = [np.flatnonzero(marks == COMPUTED + uses) for uses in _STAGES]
        whole = self._written_out(inputs, np.concatenate([values, first, second]), marks, np.concatenate(stages))
        ends = [0, *itertools.accumulate(map(len, stages))]
        parts, middle = [slice(*pair) for pair in itertools.pairwise(ends)], len(values) + len(first)
        return (
            whole.part([slice(ends[2])], slice(len(values))),
            whole.part([slice(ends[4])], slice(len(values), middle)),
            whole.part(parts[::2], slice(middle, None)),
            Instructions(*(column[parts[4]] for column in whole.code)),
        )

    def _written_out(
        self, inputs: list[np.ndarray], outputs: np.ndarray, marks: np.ndarray, computed: np.ndarray
    ) -> Program:
        graph, constants, computed = self.graph, np.flatnonzero(marks >= LOADED), computed.astype(np.int32)
        given = np.concatenate([*inputs, constants])
        register, last_use = np.empty((2, size_of(graph)), np.int32)
        register[given] = np.arange(len(given))
        code = Instructions(np.empty(len(computed), np.uint8), *np.empty((3, len(computed)), np.uint32))
        count = self._run(allocate, graph, computed, outputs, last_use, register, len(given), code)
        first_constant, places = len(given) - len(constants), register[outputs].astype(np.uint32)
        return Program(code, graph.value[constants], first_constant, count, places, self.is_compiled)

    def _marks(self, kinds: int, *outputs: np.ndarray) -> np.ndarray:
        marks = np.zeros(max(each.max(initial=ZERO) for each in outputs) + 1, np.uint8)
        for bit, each in enumerate(outputs):
            marks[each] |= 1 << bit
        self._run(mark_uses, self.graph, kinds, marks)
        return marks

    def _reverse(self, seeds: Entries, kind: int, cells: int) -> Entries:
        first, waiting = (np.full(each.max(initial=0) + 1, NONE, np.int32) for each in (seeds.columns, seeds.rows))
        following, row, term, *found = (np.empty(cells, np.int32) for _ in range(6))
        work = Adjoints(first, following, row, term, waiting, counters=np.array([-2, 0], np.int32))
        count = self._run(reverse, self.graph, seeds, kind, work, Entries(*found))
        return Entries(*(column[:count] for column in found))

    def _forward(self, outputs: np.ndarray, last_columns: np.ndarray) -> Entries:
        wanted = np.full(outputs.max(initial=ZERO) + 1, NONE, np.int32)
        wanted[outputs] = last_columns  # These never fall, so a node that is listed twice gets the greater.
        work = Tangents(*(np.empty(size, np.int32) for size in (len(wanted),) * 2 + (self.capacity,) * 2))
        self._run(forward, self.graph, wanted, work)
        counts = work.end[outputs] - work.start[outputs]
        if counts.sum() > self.capacity:
            raise GraphFull
        rows, places = np.arange(len(outputs), dtype=np.int32).repeat(counts), ragged_range(work.start[outputs], counts)
        kept = work.column[places] <= last_columns[rows]
        return Entries(rows[kept], work.column[places[kept]] - self.variables[0], work.slope[places[kept]])

    def _run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return (compiled(kernel) if self.is_compiled else kernel)(*arguments)
