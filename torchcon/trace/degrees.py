"""Each output's degree as a polynomial in x, which tells which of its derivatives are constant."""

import numpy as np

from torchcon.trace.algebra import Algebra, Labels
from torchcon.trace.graph.operations import ADD, DIV, KEEP, MUL, NEG, ONE, SUB, ZERO
from torchcon.trace.lowering import lower
from torchcon.trace.tape import Tape

LINEAR, QUADRATIC, GENERAL = 2, 3, 4
"""With ``ZERO``, and ``ONE`` for anything else that is free of x, these are the labels."""


def find_degrees(tape: Tape, budget: int) -> np.ndarray:
    """A label for each output. It may overstate the degree, but never understates it."""
    return lower(tape, _Degrees(budget))


class _Degrees(Algebra):
    def variables(self, count: int) -> np.ndarray:
        return np.full(count, LINEAR, np.int32)

    def apply(self, op: int, a: Labels, b: Labels = ZERO) -> Labels:
        a, b = np.asarray(a, np.int32), np.asarray(b, np.int32)
        if op in (ADD, SUB, NEG):
            return np.maximum(a, b)
        if op == MUL:
            return np.minimum(a + b - ONE, GENERAL) * (np.minimum(a, b) != ZERO)
        if op == DIV:
            return np.where(b <= ONE, a, GENERAL)
        if op == KEEP:
            return np.where(a <= ONE, b, GENERAL)
        return np.where(np.maximum(a, b) <= ONE, np.int32(ONE), np.int32(GENERAL))

    def opaque(self, operands: np.ndarray) -> np.ndarray:
        return np.where(operands.max(1) <= ONE, np.int32(ONE), np.int32(GENERAL))

    def reduce(self, op: int, rows: np.ndarray) -> np.ndarray:
        return rows.max(1) if op == ADD else super().reduce(op, rows)

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.summarised_product(left, right) if left.size else super().product(left, right)
