"""What a tape is lowered to: scalar operations on arrays of integer labels.

A subclass decides what a label stands for: a node of the scalar graph, a set of variables, or a polynomial degree.
In each, ``ZERO`` labels a constant zero. There are a few NumPy calls for each tensor operation, and no Python work
for each scalar.
"""

from typing import Any

import numpy as np

from torchcon.trace.graph.operations import ADD, FLOOR, MUL, ONE, ZERO
from torchcon.trace.ragged import ragged_range
from torchcon.trace.tape import Untraceable

Labels = Any
"""An int32 array, or a single integer."""

_FEW_TERMS = 256
"""In a product of at most this many terms, looking for zeros costs more than it saves."""


class Unsupported(Exception):
    """An operation has no scalar form. A message, if there is one, says which use of it has none."""


class Algebra:
    has_opaque = True
    """Whether a label can stand for an unknown function."""

    def __init__(self, budget: int) -> None:
        self.budget = budget

    def variables(self, count: int) -> np.ndarray:
        """The entries of x. They are asked for first."""
        raise NotImplementedError

    def parameters(self, count: int) -> np.ndarray:
        """By default, what does not depend on x is told only from zero."""
        return np.full(count, ONE, np.int32)

    def constants(self, values: np.ndarray) -> np.ndarray:
        return (values != 0).astype(np.int32)

    def number(self, value: float) -> int:
        return ZERO if value == 0 else ONE

    def apply(self, op: int, a: Labels, b: Labels = ZERO) -> Labels:
        """One scalar operation, with broadcasting."""
        raise NotImplementedError

    def opaque(self, operands: np.ndarray) -> np.ndarray:
        """For each row, an unknown function of that row's entries."""
        raise NotImplementedError

    def look_up(self, tables: np.ndarray, index: Labels) -> Labels:
        """The entries of constant ``tables`` along their last axis. The others broadcast with the ``index``.

        By default, only what they depend on is of interest.
        """
        return np.broadcast_to(self.apply(FLOOR, index), np.broadcast_shapes(tables.shape[:-1], np.shape(index)))

    def afford(self, entries: float) -> None:
        if entries > self.budget:
            raise Untraceable(f"it has more than the {self.budget:,} scalar operations that would pay")

    def reduce(self, op: int, rows: np.ndarray) -> np.ndarray:
        """Combine the entries of each row, of which there is at least one, in a balanced tree."""
        while rows.shape[1] > 1:
            half = rows.shape[1] // 2
            paired = self.apply(op, rows[:, :half], rows[:, half : 2 * half])
            rows = np.concatenate([paired, rows[:, -1:]], 1) if rows.shape[1] % 2 else paired
        return rows[:, 0]

    def accumulate(self, terms: np.ndarray, targets: np.ndarray, count: int, op: int = ADD) -> np.ndarray:
        """For each of ``count`` targets, its terms combined in a balanced tree; ``ZERO`` if it has none."""
        order = np.argsort(targets, kind="stable")
        terms, sizes = terms[order], np.bincount(targets, minlength=count)
        totals, unfinished = np.full(count, ZERO, np.int32), np.flatnonzero(sizes)
        sizes = sizes[unfinished]
        starts = np.cumsum(sizes) - sizes
        while len(unfinished):
            done = sizes == 1
            totals[unfinished[done]] = terms[starts[done]]
            unfinished, starts, sizes = unfinished[~done], starts[~done], sizes[~done]
            # The last half of each target's terms is folded onto the first.
            halves = sizes // 2
            front, back = ragged_range(starts, halves), ragged_range(starts + sizes - halves, halves)
            terms[front] = self.apply(op, terms[front], terms[back])
            sizes = sizes - halves
        return totals

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix products of ``[batch, i, k]`` and ``[batch, k, j]``. Terms with a constant zero are left out."""
        (batch, height, _), width = left.shape, right.shape[2]
        if left.size * width == 0:
            return np.full((batch, height, width), ZERO, np.int32)
        if left.size * width <= _FEW_TERMS or (left.all() and right.all()):
            self.afford_product(left.size * width, left.shape, width)
            terms = self.apply(MUL, left[:, :, None, :], right.transpose(0, 2, 1)[:, None])
            return self.reduce(ADD, terms.reshape(batch * height * width, -1)).reshape(batch, height, width)
        # Each entry of the left factor meets the entries of one row of the right factor.
        lengths = np.count_nonzero(right, 2)
        self.afford_product(int((np.count_nonzero(left, 1) * lengths).sum()), left.shape, width)
        starts = np.cumsum(lengths).reshape(lengths.shape) - lengths
        matrix, i, k = np.nonzero(left)
        counts = lengths[matrix, k]
        partners = np.flatnonzero(right)[ragged_range(starts[matrix, k], counts)]
        terms = self.apply(MUL, left[matrix, i, k].repeat(counts), right.reshape(-1)[partners])
        targets = ((matrix * height + i) * width).repeat(counts) + partners % width
        return self.accumulate(terms, targets, batch * height * width).reshape(batch, height, width)

    def afford_product(self, terms: int, left_shape: tuple[int, ...], width: int) -> None:
        """``terms`` counts those without a constant zero."""
        self.afford(terms)

    def summarised_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each row's sum times each column's. It has other values than ``product``, but covers its structure."""
        rows, columns = (
            self.reduce(ADD, factor.reshape(-1, factor.shape[2])).reshape(factor.shape[:2])
            for factor in (left, right.transpose(0, 2, 1))
        )
        return self.apply(MUL, rows[:, :, None], columns[:, None, :])
