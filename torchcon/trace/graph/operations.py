"""The scalar operations of the graph, and their values. An operation of one operand ignores the second.

Uncompiled, ``apply`` also takes arrays, and so evaluates all the rows of a batch at once.
"""

import math

import numpy as np

from torchcon.kernels.compilation import compiled_as, helper, in_lanes, inlined
from torchcon.kernels.lanes import (
    Number,
    lane_of,
    where,
    width_of,
    with_lane,
)
from torchcon.trace.graph.trigonometry import sine

CONSTANT, INPUT = range(2)
ADD, SUB, MUL, DIV, NEG, KEEP, POW, ATAN2, ABS = range(2, 11)
"""``KEEP(mask, value)`` is the value where the mask is not zero. Elsewhere it is zero, even if the value is NaN."""
SQRT, EXP, LOG, SIN, COS, TAN, TANH, SIGMOID, EXPM1, LOG1P = range(11, 21)
ASIN, ACOS, ATAN, SINH, COSH, ASINH, ACOSH, ATANH = range(21, 29)
LESS, LESS_EQUAL, EQUAL, SIGN, FLOOR, ROUND, GREATEST = FLAT = range(29, 36)
"""Operations without a derivative. ``GREATEST`` is a maximum that counts as a constant."""
ERF, ERFC, ERFINV, LGAMMA, POLYGAMMA, LOOKUP = SPECIAL = range(36, 42)
"""These run only compiled, since NumPy lacks them. ``POLYGAMMA(x, order)`` has a constant order.
``LOOKUP(index, start)`` reads a constant table, and so only the interpreter applies it."""

ZERO, ONE = 0, 1
"""The first two nodes of every graph."""

_SIGNS = np.array([0.0, 0.0, 1.0, -1.0, 0.0])
"""That of the second operand in a sum, for each operation up to ``MUL``."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ASYMPTOTIC_FROM = 20.0
"""From here on, the polygamma functions' asymptotic series is exact to rounding with the terms above."""
_LONGEST_RECURRENCE = 1e6
_NEWTON_STEPS = 60


@compiled_as(lambda mask, value: where(mask != 0, value, 0.0))
def _keep(mask: Number, value: Number) -> Number:
    return np.where(mask, value, 0.0)[()]  # type: ignore[return-value]


@compiled_as(lambda truth: 1.0 if truth else 0.0)
def _number(truth: bool) -> float:
    return np.float64(truth)


@inlined
@compiled_as(lambda op, a, b: where(_SIGNS[op] == 0, a * b, a + _SIGNS[op] * b))
def _arithmetic(op: int, a: Number, b: Number) -> Number:
    """No processor can predict which of these comes next. Compiled code has no branch, which makes it twice as fast."""
    return a * b if op == MUL else a + b if op == ADD else a - b


@inlined
def apply(op: int, a: Number, b: Number) -> Number:
    if op <= MUL:
        return _arithmetic(op, a, b)
    if op == NEG:
        return -a
    if op == DIV:
        return a / b
    if op == KEEP:
        return _keep(a, b)
    return _function(op, a, b)


def _function_in_lanes(op: int, a: Number, b: Number) -> Number:
    if SIN <= op <= COS:
        return sine(a, op == COS)
    for lane in range(width_of(a)):
        a = with_lane(a, lane, _function(op, lane_of(a, lane), lane_of(b, lane)))
    return a


@inlined
@in_lanes(_function_in_lanes)
def _function(op: int, a: Number, b: Number) -> Number:
    if op < LESS:
        return _elementary(op, a, b)
    return _flat(op, a, b) if op < ERF else _special(op, a, b)


@helper
def _elementary(op: int, a: float, b: float) -> float:
    if op == SIN:
        return np.sin(a)
    if op == COS:
        return np.cos(a)
    if op == EXP:
        return np.exp(a)
    if op == LOG:
        return np.log(a)
    if op == SQRT:
        return np.sqrt(a)
    if op == POW:
        return np.power(a, b)
    if op == ABS:
        return np.abs(a)
    if op == TANH:
        return np.tanh(a)
    if op == SIGMOID:
        return 1 / (1 + np.exp(-a))
    if op == EXPM1:
        return np.expm1(a)
    if op == LOG1P:
        return np.log1p(a)
    if op == TAN:
        return np.tan(a)
    if op == ATAN2:
        return np.arctan2(a, b)
    if op == ASIN:
        return np.arcsin(a)
    if op == ACOS:
        return np.arccos(a)
    if op == ATAN:
        return np.arctan(a)
    if op == SINH:
        return np.sinh(a)
    if op == COSH:
        return np.cosh(a)
    if op == ASINH:
        return np.arcsinh(a)
    if op == ACOSH:
        return np.arccosh(a)
    return np.arctanh(a)


@helper
def _flat(op: int, a: float, b: float) -> float:
    if op == LESS:
        return _number(a < b)
    if op == LESS_EQUAL:
        return _number(a <= b)
    if op == EQUAL:
        return _number(a == b)
    if op == SIGN:
        return _number(a > 0) - _number(a < 0)
    if op == FLOOR:
        return np.floor(a)
    if op == ROUND:
        return np.rint(a)
    return np.maximum(a, b)


@helper
def _special(op: int, a: float, b: float) -> float:
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == ERFINV:
        return _inverse_erf(a)
    if op == LGAMMA:
        return math.lgamma(a)
    return _polygamma(a, b)


@helper
def _inverse_erf(y: float) -> float:
    """Newton's method from zero, on erf in the middle and on log erfc in the tails."""
    size = abs(y)
    if not size < 1:
        return y * math.inf if size == 1 else math.nan
    x = 0.0
    for _ in range(_NEWTON_STEPS):
        slope, tail = 2 / math.sqrt(math.pi) * math.exp(-x * x), math.erfc(x)
        step = (size - math.erf(x)) / slope if size < 0.5 else math.log(tail / (1 - size)) * tail / slope
        x = min(x + step, 6.0)  # No float below 1 has a larger inverse.
        if abs(step) <= 1e-15 * x:
            break
    return math.copysign(x, y)


@helper
def _polygamma(x: float, order: float) -> float:
    """The recurrence 6.4.6 of Abramowitz and Stegun up to a large x, then their series 6.3.18 and 6.4.11."""
    if not x > -_LONGEST_RECURRENCE:
        return math.nan
    factorial, total = math.gamma(order + 1), 0.0
    while x < _ASYMPTOTIC_FROM:
        total += factorial * x ** -(order + 1)
        x += 1
    total += (factorial / order * x**-order if order > 0 else -math.log(x)) + factorial / 2 * x ** -(order + 1)
    for index in range(len(_BERNOULLI)):
        power = 2.0 * (index + 1)
        total += _BERNOULLI[index] * math.gamma(power + order) / math.gamma(power + 1) * x ** -(power + order)
    return total if order % 2 == 1 else -total
