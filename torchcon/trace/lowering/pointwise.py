"""Rules for pointwise operations. At a kink, each takes the side that autograd takes."""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from torchcon.trace.algebra import Unsupported
from torchcon.trace.graph import operations as ops
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Complex, Dense, Known, Real, Sparse, polar, where
from torchcon.trace.tape import Step

_MULTIPLIED_OUT = 16
"""Whole powers up to this one become products."""

_PRIMITIVES = "sigmoid expm1 log1p asin acos atan asinh acosh atanh floor erf erfc erfinv lgamma".split()
for _name in _PRIMITIVES:
    rule(_name)(operator.methodcaller("apply", getattr(ops, _name.upper())))


def _is_infinite(x: Real) -> Real:
    return abs(x).equals(math.inf)


def _ceiling(x: Real) -> Real:
    return -(-x).apply(ops.FLOOR)


def _truncated(x: Real) -> Real:
    return where(x < 0, _ceiling(x), x.apply(ops.FLOOR))


def _remainder(a: Any, b: Any, quotient: Real) -> Real:
    """An infinite divisor leaves ``a`` as it is."""
    return a - (quotient * b).masked(quotient)


def _truth(x: Any) -> Any:
    return ~x.equals(0) if isinstance(x, Real | Complex) else bool(x)


def _trigonometric(x: Dense, op: int, of_complex: Callable[[Complex], Complex]) -> Dense:
    return of_complex(x) if isinstance(x, Complex) else x.apply(op)


def _odd(z: Complex) -> Complex:
    """sinh z."""
    return Complex(z.real.apply(ops.SINH) * z.imag.apply(ops.COS), z.real.apply(ops.COSH) * z.imag.apply(ops.SIN))


def _even(z: Complex) -> Complex:
    """cosh z."""
    return Complex(z.real.apply(ops.COSH) * z.imag.apply(ops.COS), z.real.apply(ops.SINH) * z.imag.apply(ops.SIN))


def _entropy(x: Real) -> Real:
    return where(x < 0, -math.inf, -_times_logarithm(x, x, Real.log))


_REAL_OR_COMPLEX: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "sin": lambda x: _trigonometric(x, ops.SIN, lambda z: _odd(1j * z) / 1j),
    "cos": lambda x: _trigonometric(x, ops.COS, lambda z: _even(1j * z)),
    "tan": lambda x: _trigonometric(x, ops.TAN, lambda z: _odd(1j * z) / _even(1j * z) / 1j),
    "sinh": lambda x: _trigonometric(x, ops.SINH, _odd),
    "cosh": lambda x: _trigonometric(x, ops.COSH, _even),
    "tanh": lambda x: _trigonometric(x, ops.TANH, lambda z: _odd(z) / _even(z)),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp": lambda x: x.exp(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log": lambda x: x.log(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "sqrt": lambda x: x.sqrt(),
    "rsqrt": lambda x: 1 / x.sqrt(),
    "abs": abs,
    "angle": lambda x: x.angle() if isinstance(x, Complex) else (x < 0) * math.pi,
    "_conj_physical conj_physical": lambda x: x.conj(),
    "complex": Complex,
    "polar": polar,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "eq": lambda a, b: (a - b).equals(0) if isinstance(b, Complex | complex) else a.equals(b),
    "ne": lambda a, b: ~((a - b).equals(0) if isinstance(b, Complex | complex) else a.equals(b)),
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda start, end, weight: start + (end - start) * weight,
    "fill": lambda x, value: x.like(value),
    "zero": lambda x: x.like(0),
}
_REAL: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "logical_not": operator.invert,
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: ~(~a * ~b),
    "logical_xor": lambda a, b: ~(~a).equals(~b),
    "isnan": lambda x: ~x.equals(x),
    "signbit": lambda x: x < 0,
    "isinf": _is_infinite,
    "ceil": _ceiling,
    "trunc": _truncated,
    "frac": lambda x: x - _truncated(x),
    "round": lambda x, decimals=0: (x * 10.0**decimals).apply(ops.ROUND) / 10.0**decimals,
    "sign sgn": lambda x: x.apply(ops.SIGN),
    "floor_divide": lambda a, b: (a / b).apply(ops.FLOOR),
    "remainder": lambda a, b: _remainder(a, b, (a / b).apply(ops.FLOOR)),
    "fmod": lambda a, b: _remainder(a, b, _truncated(a / b)),
    "copysign": lambda a, b: abs(a) * (1 - 2 * (a.like(b) < 0)),
    "atan2": lambda a, b: a.apply(ops.ATAN2, b),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "digamma": lambda x: x.apply(ops.POLYGAMMA, 0),
    "polygamma": lambda order, x: x.apply(ops.POLYGAMMA, order),
    "xlogy": lambda x, y: _times_logarithm(x, y, Real.log),
    "special_xlog1py": lambda x, y: _times_logarithm(x, y, Real.log1p),
    "special_entr": _entropy,
    "relu": lambda x: x.masked(~(x <= 0)),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x.masked(~(x > 0)) * slope),
    "hardtanh": lambda x, low=-1, high=1: where(x <= low, low, where(x >= high, high, x)),
    "hardsigmoid": lambda x: where(x <= -3, 0, where(x >= 3, 1, x / 6 + 0.5)),
    "hardswish": lambda x: where(x <= -3, 0, where(x >= 3, x, x * (x / 6 + 0.5))),
    "hardshrink": lambda x, width=0.5: x.masked(~(abs(x) <= width)),
    "softshrink": lambda x, width=0.5: (x - x.apply(ops.SIGN) * width).masked(~(abs(x) <= width)),
    "silu": lambda x: x * x.apply(ops.SIGMOID),
    "fmax": lambda a, b: where(~((a < b) + ~a.equals(a)) + ~b.equals(b), a, b),
    "fmin": lambda a, b: where(~((a > b) + ~a.equals(a)) + ~b.equals(b), a, b),
}
for _names, _function in _REAL_OR_COMPLEX.items():
    rule(_names, complex=True)(_function)
for _names, _function in _REAL.items():
    rule(_names)(_function)


@rule("clone alias detach _coalesce", complex=True, sparse=True)
def _same(x: Any, **_: Any) -> Any:
    return x


@rule("add", complex=True, sparse=True, step=True)
def _add(step: Step, a: Any, b: Any, alpha: Any = 1) -> Any:
    if type(a) is Sparse or type(b) is Sparse:
        return Sparse.sum(a, _multiply(b, alpha))
    total = a + b if alpha == 1 else a + b * alpha
    return _truth(total) if step.outputs[0].dtype is torch.bool else total


@rule("sub", complex=True, sparse=True)
def _subtract(a: Any, b: Any, alpha: Any = 1) -> Any:
    if type(a) is Sparse or type(b) is Sparse:
        return Sparse.sum(a, _multiply(b, -alpha))
    return a - b if alpha == 1 else a - b * alpha


@rule("rsub", complex=True)
def _subtract_from(a: Dense, b: Any, alpha: Any = 1) -> Dense:
    return _subtract(b, a, alpha)


@rule("mul", complex=True, sparse=True)
def _multiply(a: Any, b: Any) -> Any:
    return a.scaled(b) if type(a) is Sparse else b.scaled(a) if type(b) is Sparse else a * b


@rule("div", complex=True, sparse=True)
def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is None:
        return a.scaled(1 / b) if type(a) is Sparse else a / b
    return (a / b).apply(ops.FLOOR) if rounding_mode == "floor" else _truncated(a / b)


@rule("pow", complex=True)
def power(base: Any, exponent: Any) -> Dense:
    if isinstance(exponent, Known) and exponent.shape == ():
        exponent = float(exponent.tensor)
    if isinstance(exponent, int | float):
        if abs(exponent) == 0.5:
            return base.sqrt() if exponent > 0 else 1 / base.sqrt()
        if abs(exponent) <= _MULTIPLIED_OUT and exponent == int(exponent):
            whole = _whole_power(base, abs(int(exponent)))
            return whole if exponent >= 0 else 1 / whole
    base = base if isinstance(base, Real | Complex) else exponent.like(base)
    if isinstance(base, Complex) or isinstance(exponent, Complex | complex):
        return (base.as_complex().log() * exponent).exp()
    return base.apply(ops.POW, exponent)


def _whole_power(base: Dense, exponent: int) -> Dense:
    if exponent <= 1:
        return base if exponent else base.like(1)
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


@rule("_to_copy", complex=True, sparse=True, step=True)
def _convert(step: Step, x: Any, **_: Any) -> Any:
    return x if isinstance(x, Sparse) else _cast(x, step.args[0].dtype, step.outputs[0].dtype)


@rule("copy", complex=True, step=True)
def _copy(step: Step, target: Dense, source: Any, non_blocking: bool = False) -> Dense:
    return _cast(target.like(source), getattr(step.args[1], "dtype", torch.float64), step.outputs[0].dtype)


def _cast(x: Dense, old: torch.dtype, new: torch.dtype) -> Dense:
    if new is torch.bool:
        return _truth(x)
    if isinstance(x, Complex) and not new.is_complex:
        x = x.real
    is_whole = not (new.is_floating_point or new.is_complex)
    return _truncated(x) if is_whole and (old.is_floating_point or old.is_complex) else x


@rule("bitwise_not bitwise_and bitwise_or bitwise_xor", step=True)
def _bitwise(step: Step, a: Real, *others: Any) -> Real:
    if step.outputs[0].dtype is not torch.bool:
        raise Unsupported("of integers")
    return _REAL[step.name.replace("bitwise", "logical")](a, *map(a.like, others))


@rule("maximum")
def maximum(a: Real, b: Real) -> Real:
    """A tie shares the derivative equally."""
    return (a.masked(~(a < b)) + b.masked(~(b < a))) * (1 - a.equals(b) / 2)


@rule("minimum")
def minimum(a: Real, b: Real) -> Real:
    return (a.masked(~(b < a)) + b.masked(~(a < b))) * (1 - a.equals(b) / 2)


@rule("clamp clamp_min")
def clamp(x: Real, min: Any = None, max: Any = None) -> Real:
    """x keeps the whole derivative at a bound. If either is NaN, so is the result, and it has no derivative."""
    if min is not None:
        x = where(x >= min, x, where(x < min, min, math.nan))
    return x if max is None else where(x <= max, x, where(x > max, max, math.nan))


@rule("clamp_max")
def _clamp_above(x: Real, max: Any) -> Real:
    return clamp(x, None, max)


@rule("nan_to_num", step=True)
def _finite(step: Step, x: Real, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Real:
    if not step.outputs[0].dtype.is_floating_point:
        return x
    greatest = torch.finfo(step.outputs[0].dtype).max
    x = where(x.equals(math.inf), greatest if posinf is None else posinf, where(x.equals(x), x, nan or 0))
    return where(x.equals(-math.inf), -greatest if neginf is None else neginf, x)


@rule("elu")
def _elu(x: Real, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Real:
    negative = where(x < 0, (x.masked(x < 0) * input_scale).apply(ops.EXPM1), x * input_scale)
    return where(x > 0, x, negative * alpha) * scale


@rule("softplus")
def _softplus(x: Real, beta: float = 1, threshold: float = 20) -> Real:
    linear = x * beta > threshold
    return where(linear, x, (x * beta).masked(~linear).exp().log1p() / beta)


@rule("gelu")
def _gelu(x: Real, approximate: str = "none") -> Real:
    if approximate == "tanh":
        return x / 2 * (1 + ((x + 0.044715 * x * x * x) * math.sqrt(2 / math.pi)).apply(ops.TANH))
    return x / 2 * (x * -math.sqrt(0.5)).apply(ops.ERFC)


@rule("logit")
def _logit(x: Real, eps: float | None = None) -> Real:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return (x / (1 - x)).log()


@rule("sinc")
def _sinc(x: Real) -> Real:
    """Near zero the quotient's derivatives cancel badly, so its series takes over."""
    near = abs(x) < 1e-3
    small, far = x.masked(near) * math.pi, where(near, 1, x) * math.pi
    return where(near, 1 - small * small / 6 * (1 - small * small / 20), far.apply(ops.SIN) / far)


@rule("logaddexp")
def log_add_exp(a: Real, b: Real) -> Real:
    high, low = where(a < b, b, a), where(a < b, a, b)
    return high + (low - high).masked(~(a.equals(b) * _is_infinite(a))).exp().log1p()


def _times_logarithm(x: Any, y: Any, logarithm: Callable[[Real], Real]) -> Real:
    """Zero where x is, even if the logarithm is not finite."""
    x, y = (x, x.like(y)) if isinstance(x, Real) else (y.like(x), y)
    spared = ~x * y.equals(y) * ~(abs(logarithm(y)) < math.inf)
    return x * logarithm(where(spared, 1, y)).masked(~spared)


rule("mish")(lambda x: x * _softplus(x).apply(ops.TANH))
rule("celu")(lambda x, alpha=1.0: _elu(x, alpha, 1, 1 / alpha))
rule("log_sigmoid_forward")(lambda x: (-log_add_exp(x.like(0), -x), None))
rule("logaddexp2")(lambda a, b: log_add_exp(a * math.log(2), b * math.log(2)) / math.log(2))
