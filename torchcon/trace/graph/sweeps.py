"""Sparse reverse and forward sweeps, which add a graph's derivatives to the graph. The patterns fall out."""

from typing import NamedTuple

from torchcon.kernels.compilation import Integers, helper, inlined, kernel
from torchcon.trace.graph.nodes import CURVED, MASKS, NONE, VARIABLES, Graph, GraphFull, emit
from torchcon.trace.graph.operations import ADD, CONSTANT, INPUT, KEEP, MUL, ONE, ZERO
from torchcon.trace.graph.partials import LEFT, RIGHT, chain, partial


class Entries(NamedTuple):
    """A sparse matrix of nodes."""

    rows: Integers
    columns: Integers
    nodes: Integers


class Adjoints(NamedTuple):
    """The workspace of a reverse sweep: for each node, a linked list of terms that add up to its adjoints."""

    first: Integers
    """For each node, its list's first cell."""
    cells: Integers
    """Each has the next cell's place, a row and a term side by side, since cells are visited in no order."""
    waiting: Integers
    """For each row, the cell of a term that has no partner yet."""
    counters: Integers
    """The first free cell, and the room of all that were taken so far."""


class Tangents(NamedTuple):
    """The workspace of a forward sweep: node k's gradient stands, by rising column, at ``start[k]:end[k]``."""

    start: Integers
    end: Integers
    column: Integers
    slope: Integers


_FREE, _TAKEN = 0, 1
_FOLLOWING, _ROW, _TERM, CELL = range(4)


@kernel
def reverse(graph: Graph, seeds: Entries, kind: int, work: Adjoints, found: Entries) -> int:
    """Pull back adjoints to the inputs of one ``kind``, and return how many entries were ``found``.

    A seed gives the node in its column an adjoint in its row. The columns of the result are input nodes. The
    sweep gives up when it has handled as many terms as the workspace has cells. If the ``kind`` includes ``CURVED``,
    terms that add only a constant to the gradient are left out, as a Hessian does not need them.
    """
    is_whole, kind = kind & CURVED == 0, kind & ~CURVED
    for index in range(len(seeds.rows)):
        if graph.depends[seeds.columns[index]] & (kind if is_whole else CURVED):
            _push(work, seeds.columns[index], seeds.rows[index], seeds.nodes[index])
    count = 0
    for node in range(len(work.first) - 1, ONE, -1):
        cell = work.first[node]
        if cell == NONE:
            continue
        if work.cells[cell + _FOLLOWING] != NONE:
            _add_up(graph, work, cell)
        is_input = graph.op[node] == INPUT
        a, b = graph.left[node], graph.right[node]
        # A square takes one term with twice the adjoint, which all the squares of a sum then share.
        is_square = graph.op[node] == MUL and a == b
        by_a = partial(graph, node, LEFT) if graph.depends[a] & kind else ZERO
        by_b = partial(graph, node, RIGHT) if graph.depends[b] & kind and not is_square else ZERO
        while cell != NONE:
            row, adjoint, following = work.cells[cell + _ROW], work.cells[cell + _TERM], work.cells[cell + _FOLLOWING]
            work.cells[cell + _FOLLOWING], work.counters[_FREE] = work.counters[_FREE], cell
            if adjoint != ZERO:
                if is_input:
                    found.rows[count], found.columns[count], found.nodes[count] = row, node, adjoint
                    count += 1
                varies = is_whole or graph.depends[adjoint] & VARIABLES != 0
                if is_square:
                    adjoint = emit(graph, ADD, adjoint, adjoint)
                if varies or graph.depends[a] & CURVED or graph.depends[by_a] & VARIABLES:
                    _push(work, a, row, chain(graph, node, by_a, adjoint))
                if varies or graph.depends[b] & CURVED or graph.depends[by_b] & VARIABLES:
                    _push(work, b, row, chain(graph, node, by_b, adjoint))
            cell = following
    return count


@inlined
def _push(work: Adjoints, node: int, row: int, term: int) -> None:
    if term == ZERO:
        return
    work.counters[_TAKEN] += CELL
    if work.counters[_TAKEN] >= len(work.cells):
        raise GraphFull
    cell = work.counters[_FREE]
    # A free cell that is not negative was used before. The others, -2, -3 and so on, stand for the new ones.
    if cell >= 0:
        work.counters[_FREE] = work.cells[cell + _FOLLOWING]
    else:
        work.counters[_FREE], cell = cell - 1, CELL * (-2 - cell)
    work.cells[cell + _ROW], work.cells[cell + _TERM], work.cells[cell + _FOLLOWING] = row, term, work.first[node]
    work.first[node] = cell


@inlined
def _add_up(graph: Graph, work: Adjoints, first: int) -> None:
    """Leave one term for each row in a list, and ``ZERO`` in the other cells.

    Terms are added in pairs, round after round. A running sum would make a later forward sweep quadratic.
    """
    merging = True
    while merging:
        merging, cell = False, first
        while cell != NONE:
            row = work.cells[cell + _ROW]
            if work.cells[cell + _TERM] != ZERO:
                partner = work.waiting[row]
                work.waiting[row] = cell if partner == NONE else NONE
                if partner != NONE:
                    work.cells[partner + _TERM] = emit(
                        graph, ADD, work.cells[partner + _TERM], work.cells[cell + _TERM]
                    )
                    work.cells[cell + _TERM], merging = ZERO, True
            cell = work.cells[cell + _FOLLOWING]
        cell = first
        while cell != NONE:
            work.waiting[work.cells[cell + _ROW]] = NONE
            cell = work.cells[cell + _FOLLOWING]


@kernel
def forward(graph: Graph, last_column: Integers, work: Tangents) -> None:
    """Find gradients by the variables, whose nodes serve as the columns.

    ``last_column`` says, for each wanted node, up to which column its gradient is wanted, and is ``NONE`` for the
    others. That is how only one triangle of a Hessian is built.
    """
    for node in range(len(last_column) - 1, ONE, -1):
        if last_column[node] != NONE and graph.depends[node] & VARIABLES:
            a, b = graph.left[node], graph.right[node]
            last_column[b] = max(last_column[b], last_column[node])
            if graph.op[node] != KEEP:
                last_column[a] = max(last_column[a], last_column[node])
    used = 0
    for node in range(len(last_column)):
        work.start[node] = used
        if last_column[node] != NONE and graph.depends[node] & VARIABLES:
            if graph.op[node] != INPUT:
                used = _merge(graph, work, node, last_column[node], used)
            elif used < len(work.column):
                work.column[used], work.slope[used] = node, ONE
                used += 1
            else:
                raise GraphFull
        work.end[node] = used


@inlined
def _merge(graph: Graph, work: Tangents, node: int, last_column: int, used: int) -> int:
    """Store a node's gradient, merged from those of its operands, and return the new number of stored entries."""
    a, b = graph.left[node], graph.right[node]
    i, j, a_end, b_end = work.start[a], work.start[b], work.end[a], work.end[b]
    if used + (a_end - i) + (b_end - j) > len(work.column):
        raise GraphFull
    by_a = partial(graph, node, LEFT) if i < a_end else ZERO
    by_b = partial(graph, node, RIGHT) if j < b_end else ZERO
    while True:
        a_column = work.column[i] if i < a_end else last_column + 1
        b_column = work.column[j] if j < b_end else last_column + 1
        column, slope = min(a_column, b_column), ZERO
        if column > last_column:
            return used
        if a_column == column:
            slope = _carried(graph, node, by_a, work.slope[i])
            i += 1
        if b_column == column:
            term = _carried(graph, node, by_b, work.slope[j])
            slope = term if slope == ZERO else emit(graph, ADD, slope, term)
            j += 1
        if slope != ZERO:
            work.column[used], work.slope[used] = column, slope
            used += 1


@helper
def _carried(graph: Graph, node: int, factor: int, tangent: int) -> int:
    """In reverse mode, a mask stops an infinite derivative that comes after it, as in ``relu(x).sqrt()``.

    To agree with that, a tangent that a mask has set to zero stays zero.
    """
    product = chain(graph, node, factor, tangent)
    if graph.depends[tangent] & MASKS and graph.op[factor] != CONSTANT and graph.op[node] != KEEP:
        return emit(graph, KEEP, tangent, product)
    return product
