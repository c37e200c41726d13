"""Arithmetic on unevaluated sums of two floats, a high and a low part, which carry some 32 digits (Dekker 1971)."""

from torchcon.kernels.compilation import inlined
from torchcon.kernels.lanes import Number, fused


@inlined
def normalised(a: Number, b: Number) -> tuple[Number, Number]:
    """The rounded sum, and its error (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inlined
def product(a: Number, a_low: Number, b: Number, b_low: Number) -> tuple[Number, Number]:
    """A plain ``a * b`` might be fused into the sums that follow, and their errors would then not be the true ones."""
    high = fused(a, b, 0.0)
    return high, fused(a, b, -high) + (a * b_low + a_low * b)


@inlined
def less_product(
    total: Number, low: Number, a: Number, a_low: Number, b: Number, b_low: Number
) -> tuple[Number, Number]:
    """``total - a * b``. The parts may overlap, until they are ``normalised``."""
    term, term_low = product(a, a_low, b, b_low)
    total, error = normalised(total, -term)
    return total, low + (error - term_low)


@inlined
def reciprocal(a: Number, a_low: Number) -> tuple[Number, Number]:
    high = 1 / a
    return high, high * (fused(-high, a, 1.0) - high * a_low)
