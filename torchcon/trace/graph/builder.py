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
from torchcon.trace.graph.operations import ABS, CONSTANT, FLAT, INPUT, ONE, ZERO
from torchcon.trace.graph.program import Program
from torchcon.trace.graph.squares import pull_back, weigh_squares
from torchcon.trace.graph.sweeps import CELL, Adjoints, Entries, Tangents, forward, reverse
from torchcon.trace.ragged import ragged_range

_REVERSE_WORK = 12
"""A Jacobian's reverse sweep gives way to a forward one after this many terms for each node."""
_ALL_KINDS = PARAMETERS | VARIABLES | WEIGHTS
_LEVELS = 4
"""The code comes in levels, by who needs it first: the values, the first derivatives, the residuals' derivatives, or
the second derivatives. Within a level, what the last share comes first, so that their own program can skip the rest."""


class GraphBuilder:
    """A simplified graph whose ``outputs`` are functions of ``variables`` and ``parameters``.

    Any step raises ``GraphFull`` if it would need more than ``capacity`` nodes.
    """

    def __init__(
        self, unrolled: Unrolled, tables: np.ndarray, outputs: np.ndarray, n: int, capacity: int, is_compiled: bool
    ) -> None:
        """The first ``n`` inputs of ``unrolled`` are the variables."""
        self.graph, self.capacity, self.is_compiled = empty_graph(capacity, is_compiled), capacity, is_compiled
        inputs = np.flatnonzero(unrolled.op == INPUT)
        self.variables = add_inputs(self.graph, n, VARIABLES)
        self.parameters = add_inputs(self.graph, len(inputs) - n, PARAMETERS)
        nodes = np.empty(len(unrolled.op), np.int32)
        nodes[inputs] = np.concatenate([self.variables, self.parameters])
        self._run(simplify, self.graph, unrolled, nodes)
        self.outputs = nodes[outputs]
        self._written, self._tables = size_of(self.graph), tables

    @property
    def size(self) -> int:
        return size_of(self.graph)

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
            return self.forward_jacobian(outputs)
        order = np.argsort(found.rows[::-1], kind="stable")
        return Entries(*(column[::-1][order] for column in found._replace(columns=found.columns - self.variables[0])))

    def forward_jacobian(self, outputs: np.ndarray) -> Entries:
        """Its nodes are some of those of a Hessian."""
        return self._forward(outputs, np.full_like(outputs, self.variables[-1]))

    def hessian(self, outputs: np.ndarray, weights: np.ndarray) -> Entries:
        """The lower triangle of that of ``weights . outputs``."""
        return self._forward(self.gradient(outputs, weights, VARIABLES | CURVED), self.variables)

    def squares(self, objective: int) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their weights; none unless the ``objective`` is a sum of squares, with a nonlinear one."""
        adjoints, weights = np.full((2, max(objective + 1, self.variables[-1])), ZERO, np.int32)
        is_sum = self._run(weigh_squares, self.graph, objective, adjoints, weights)
        residuals = np.flatnonzero(weights != ZERO).astype(np.int32)
        own = weights[residuals]
        is_sum = is_sum and not (self.graph.value[own[self.graph.op[own] == CONSTANT]] < 0).any()
        count = len(residuals) if is_sum and (self.graph.depends[residuals] & CURVED).any() else 0
        return residuals[:count], own[:count]

    def gradient_of_squares(self, residuals: np.ndarray, weights: np.ndarray, jacobian: Entries) -> np.ndarray:
        gradient = np.full_like(self.variables, ZERO)
        self._run(pull_back, self.graph, residuals, weights, jacobian, gradient)
        return gradient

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
        self, inputs: list[np.ndarray], *outputs: np.ndarray
    ) -> tuple[list[Program], list[Instructions]]:
        """The programs for the ``outputs`` of each level, on one set of registers; and each level's own code.

        All that depends on the parameters alone must be among the ``inputs``.
        """
        marks = self._marks(VARIABLES | WEIGHTS, *outputs)
        computed, last = np.flatnonzero(marks & COMPUTED > 0).astype(np.int32), 1 << (_LEVELS - 1)
        stage_of = [2 * ((uses & -uses).bit_length() - 1) + (not uses & last) for uses in range(2 * COMPUTED)]
        stages = np.array(stage_of, np.int8)[marks[computed]]
        parts = [computed[stages == stage] for stage in range(2 * _LEVELS)]
        whole = self._written_out(inputs, np.concatenate(outputs), marks, np.concatenate(parts))
        ends = [0, *itertools.accumulate(map(len, parts))]
        shared = [slice(*pair) for pair in itertools.pairwise(ends)][::2]
        stretches = [*([slice(end)] for end in ends[2:-2:2]), shared]
        places = itertools.pairwise([0, *itertools.accumulate(map(len, outputs))])
        programs = [whole.part(own, slice(*pair)) for own, pair in zip(stretches, places, strict=True)]
        levels = [slice(*pair) for pair in itertools.pairwise(ends[::2])]
        return programs, [Instructions(*(column[level] for column in whole.code)) for level in levels]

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
        return Program(code, graph.value[constants], first_constant, count, self._tables, places, self.is_compiled)

    def _marks(self, kinds: int, *outputs: np.ndarray) -> np.ndarray:
        marks = np.zeros(max(each.max(initial=ZERO) for each in outputs) + 1, np.uint8)
        for bit, each in enumerate(outputs):
            marks[each] |= 1 << bit
        self._run(mark_uses, self.graph, kinds, marks)
        return marks

    def _reverse(self, seeds: Entries, kind: int, cells: int) -> Entries:
        first, waiting = (np.full(each.max(initial=0) + 1, NONE, np.int32) for each in (seeds.columns, seeds.rows))
        found = [np.empty(cells, np.int32) for _ in Entries._fields]
        work = Adjoints(first, np.empty(CELL * cells, np.int32), waiting, counters=np.array([-2, 0], np.int32))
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
