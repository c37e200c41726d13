"""The algebra whose labels are the nodes of a scalar graph."""

import numpy as np

from torchcon.trace.algebra import Algebra, Labels
from torchcon.trace.graph.nodes import Unrolled
from torchcon.trace.graph.operations import ADD, CONSTANT, INPUT, LOOKUP, MUL, ONE, ZERO
from torchcon.trace.tape import Untraceable

_FIRST_ROOM = 1024
_MANY_ENTRIES = 256
"""From this size on, an operation is searched for constant zeros, so that sparse matrices stay sparse."""
_DENSE_TERMS, _DENSE_SHARE = 8, 0.1
"""A matrix product counts as dense if its entries have at least this many terms on average, and this
share of those that BLAS would compute."""
_FEW_SUMS = 4
"""A product with no more entries, such as an inner product, gains no more from BLAS than any sum does."""


class Unrolling(Algebra):
    """Writes the operations down as they come. A kernel simplifies them afterwards."""

    has_opaque = False

    def __init__(self, budget: int, dense_budget: float) -> None:
        """The budgets limit all the operations, and the terms of dense matrix products."""
        super().__init__(budget)
        self._dense_budget = dense_budget
        self._op, self._value = np.empty(_FIRST_ROOM, np.uint8), np.empty(_FIRST_ROOM)
        self._left, self._right = np.empty(_FIRST_ROOM, np.int32), np.empty(_FIRST_ROOM, np.int32)
        self._size = 0
        self._numbers: dict[float, int] = {}
        self.tables = np.empty(0)
        """Each is preceded by its length."""
        self._table_starts: dict[tuple[int, bytes], np.ndarray] = {}
        assert (self.number(0.0), self.number(1.0)) == (ZERO, ONE)

    def unrolled(self) -> Unrolled:
        constants = np.flatnonzero(self._op[: self._size] == CONSTANT)
        _, first, kinds = np.unique(self._value[constants], return_index=True, return_inverse=True)
        self._left[constants] = constants[first[kinds]]
        return Unrolled(*(column[: self._size] for column in (self._op, self._left, self._right, self._value)))

    def variables(self, count: int) -> np.ndarray:
        return self._leaves(INPUT, count)

    def parameters(self, count: int) -> np.ndarray:
        return self._leaves(INPUT, count)

    def constants(self, values: np.ndarray) -> np.ndarray:
        # A dense matrix is refused by its product, so its entries must cost little until then.
        labels, others = (values == 1).astype(np.int32), (values != 0) & (values != 1)
        labels[others] = nodes = self._leaves(CONSTANT, int(np.count_nonzero(others)))
        self._value[self._size - len(nodes) : self._size] = values[others]
        return labels

    def number(self, value: float) -> int:
        if value not in self._numbers:
            node = self._numbers[value] = self._reserve(1)
            self._op[node], self._value[node] = CONSTANT, value
        return self._numbers[value]

    def apply(self, op: int, a: Labels, b: Labels = ZERO) -> Labels:
        if type(a) is not np.ndarray and type(b) is not np.ndarray:
            node = self._reserve(1)
            self._op[node], self._left[node], self._right[node] = op, a, b
            return node
        both = np.broadcast(a, b)
        if both.size < _MANY_ENTRIES or op not in (ADD, MUL) or (np.all(a) and np.all(b)):
            return self._block(op, a, b, both.shape, both.size)
        a, b = np.broadcast_arrays(np.asarray(a, np.int32), np.asarray(b, np.int32))
        labels, real = np.minimum(a, b) if op == MUL else np.maximum(a, b), (a != ZERO) & (b != ZERO)
        count = int(np.count_nonzero(real))
        labels[real] = self._block(op, a[real], b[real], (count,), count)
        return labels

    def look_up(self, tables: np.ndarray, index: Labels) -> Labels:
        *shape, length = tables.shape
        if (key := (length, tables.tobytes())) not in self._table_starts:
            listed = np.pad(tables.reshape(-1, length), ((0, 0), (1, 0)), constant_values=length)
            self._table_starts[key] = self.constants(len(self.tables) + (length + 1.0) * np.arange(len(listed)))
            self.tables = np.append(self.tables, listed)
        return self.apply(LOOKUP, index, self._table_starts[key].reshape(shape))

    def afford_product(self, terms: int, left_shape: tuple[int, ...], width: int) -> None:
        batch, height, depth = left_shape
        if height * width > _FEW_SUMS and terms >= batch * height * width * max(_DENSE_TERMS, _DENSE_SHARE * depth):
            self._dense_budget -= terms
            if self._dense_budget < 0:
                raise Untraceable("its dense matrix products are quicker as tensors")
        self.afford(self._size + 2 * terms)

    def _block(self, op: int, a: Labels, b: Labels, shape: tuple[int, ...], count: int) -> np.ndarray:
        start = self._reserve(count)
        new = slice(start, start + count)
        self._op[new] = op
        self._left[new].reshape(shape)[...] = a
        self._right[new].reshape(shape)[...] = b
        return np.arange(start, start + count, dtype=np.int32).reshape(shape)

    def _leaves(self, op: int, count: int) -> np.ndarray:
        start = self._reserve(count)
        self._op[start : start + count] = op
        return np.arange(start, start + count, dtype=np.int32)

    def _reserve(self, count: int) -> int:
        start = self._size
        self._size += count
        if self._size > len(self._op):
            self.afford(self._size)
            room = min(4 * self._size, self.budget)
            self._op, self._left, self._right, self._value = (
                _grown(column, start, room) for column in (self._op, self._left, self._right, self._value)
            )
        return start


def _grown(column: np.ndarray, used: int, room: int) -> np.ndarray:
    larger = np.empty(room, column.dtype)
    larger[:used] = column[:used]
    return larger
