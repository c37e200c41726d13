"""Sound Jacobian and Hessian patterns for the tensor path, by carrying each entry's set of variables through a tape.

Both sides of ``where``, ``clamp`` and ``relu`` count, and an unknown operation counts as dense and
nonlinear. Only the zeros of constants are relied on. This needs no compiled code.
"""

from typing import Any

import numpy as np
import scipy.sparse

from torchcon.core.clock import check_time
from torchcon.trace.algebra import Algebra, Labels
from torchcon.trace.graph.operations import ABS, ADD, DIV, FLAT, KEEP, MUL, NEG, ONE, SUB, ZERO
from torchcon.trace.lowering import lower
from torchcon.trace.ragged import ragged_range
from torchcon.trace.tape import Tape, Untraceable

Sets = Any
"""A boolean CSR matrix with a column for each variable."""

_STORED_SETS = 10
"""All the sets on the way may have this many times as many members as the budget of the patterns."""
_EXACT_TERMS = 100_000
"""A product with more terms than this, of factors that are mostly not zero, is treated as wholly dense."""


def find_patterns(tape: Tape, budget: int) -> tuple[Sets, Sets]:
    """The patterns of the outputs' Jacobian and of any weighted sum of their Hessians."""
    algebra = _Dependence(budget)
    return algebra.sets(lower(tape, algebra)), algebra.hessian()


def find_jacobian_pattern(tape: Tape, budget: int) -> Sets:
    algebra = _FirstOrder(budget)
    return algebra.sets(lower(tape, algebra))


def _distinct(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


class _Dependence(Algebra):
    """A label is a row in a growing table of sets. ``ONE`` labels whatever is not zero and has no derivative."""

    def __init__(self, budget: int) -> None:
        super().__init__(_STORED_SETS * budget)
        self._starts, self._members, self._count = np.zeros(ONE + 2, np.int64), np.zeros(0, np.int32), ONE + 1
        self._couples = [np.zeros(0, np.int64)]
        self._n = 0

    def variables(self, count: int) -> np.ndarray:
        self._n = count
        return self._store(np.ones(count, np.int64), np.arange(count))

    def apply(self, op: int, a: Labels, b: Labels = ZERO) -> Labels:
        a, b = np.broadcast_arrays(np.asarray(a, np.int32), np.asarray(b, np.int32))
        if op in FLAT:
            return np.full_like(a, ONE)
        if op in (NEG, ABS):
            return a
        if op == KEEP:
            return b * (a != ZERO)
        if op == MUL:
            self._couple(a, b)
            a, b = a * (b != ZERO), b * (a != ZERO)
        union = self._union(np.asarray(a), np.asarray(b))
        if op in (ADD, SUB, MUL):
            return union
        self._couple(union, b if op == DIV else union)
        return union * (a != ZERO) if op == DIV else np.maximum(union, ONE)

    def opaque(self, operands: np.ndarray) -> np.ndarray:
        union = self.reduce(ADD, operands)
        self._couple(union, union)
        return np.maximum(union, ONE)

    def reduce(self, op: int, rows: np.ndarray) -> np.ndarray:
        if op != ADD or rows.shape[1] <= 2:
            return super().reduce(op, rows)
        return self.accumulate(rows.reshape(-1), np.arange(len(rows)).repeat(rows.shape[1]), len(rows))

    def accumulate(self, terms: np.ndarray, targets: np.ndarray, count: int, op: int = ADD) -> np.ndarray:
        if op != ADD:
            return super().accumulate(terms, targets, count, op)
        targets, terms = np.divmod(_distinct(targets.astype(np.int64) * self._count + terms), self._count)
        totals = np.full(count, ZERO, np.int32)
        totals[targets] = terms  # Each target gets its greatest label, which is right unless it has several sets.
        several = np.bincount(targets[terms > ONE], minlength=count) > 1
        merged = several[targets]
        totals[several] = self._merge(terms[merged], (several.cumsum() - 1)[targets[merged]], int(several.sum()))
        return totals

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        dense = all(2 * np.count_nonzero(factor) > factor.size for factor in (left, right))
        if dense and left.size * right.shape[2] > _EXACT_TERMS:
            return self.summarised_product(left, right)
        return super().product(left, right)

    def afford(self, entries: float) -> None:
        check_time()
        if entries > self.budget:
            raise Untraceable("its derivatives are too dense")

    def sets(self, labels: np.ndarray) -> Sets:
        sizes, members = self._read(labels, _STORED_SETS)
        structure = np.ones(len(members), bool), members, np.concatenate([[0], sizes.cumsum()])
        return scipy.sparse.csr_matrix(structure, shape=(len(labels), self._n))

    def hessian(self) -> Sets:
        left, right = map(self.sets, np.divmod(_distinct(np.concatenate(self._couples)), 2**32))
        self.afford(np.diff(left.indptr).astype(float) @ np.diff(right.indptr))
        half = left.T.tocsr() @ right
        self.afford(_STORED_SETS * half.nnz)
        return (half + half.T).tocsr()

    def _couple(self, a: np.ndarray, b: np.ndarray) -> None:
        """Each variable of a set in ``a`` may have a mixed derivative with each of the matching set in ``b``."""
        both = (a > ONE) & (b > ONE)
        self._couples.append(a[both].astype(np.int64) * 2**32 + b[both])

    def _union(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        union, new = np.array(np.maximum(a, b)), (np.minimum(a, b) > ONE) & (a != b)
        if new.any():
            pairs, places = np.unique(a[new].astype(np.int64) * 2**32 + b[new], return_inverse=True)
            labels = np.stack(np.divmod(pairs, 2**32), 1).reshape(-1)
            union[new] = self._merge(labels, np.arange(len(pairs)).repeat(2), len(pairs))[places]
        return union

    def _merge(self, labels: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
        sizes, members = self._read(labels)
        owners, members = np.divmod(_distinct((targets * self._n).repeat(sizes) + members), self._n)
        return self._store(np.bincount(owners, minlength=count), members)

    def _read(self, labels: np.ndarray, weight: int = 1) -> tuple[np.ndarray, np.ndarray]:
        sizes = self._starts[labels + 1] - self._starts[labels]
        self.afford(weight * sizes.sum())
        return sizes, self._members[ragged_range(self._starts[labels], sizes)]

    def _store(self, sizes: np.ndarray, members: np.ndarray) -> np.ndarray:
        first, used = self._count, self._starts[self._count]
        self.afford(used + len(members))
        self._count += len(sizes)
        self._starts = _written(self._starts, first + 1, used + sizes.cumsum())
        self._members = _written(self._members, used, members)
        return np.arange(first, self._count, dtype=np.int32)


class _FirstOrder(_Dependence):
    def _couple(self, a: np.ndarray, b: np.ndarray) -> None:
        pass


def _written(array: np.ndarray, start: int, values: np.ndarray) -> np.ndarray:
    end = start + len(values)
    if end > len(array):
        array, old = np.empty(2 * end, array.dtype), array
        array[:start] = old[:start]
    array[start:end] = values
    return array
