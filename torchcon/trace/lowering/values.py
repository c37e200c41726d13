"""The tensors on which rules work: arrays of labels with the usual operators, so that a rule reads as its formula."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcon.trace.algebra import Algebra, Labels, Unsupported
from torchcon.trace.graph import operations as ops

Dims = int | Sequence[int] | None


class Real:
    """A real tensor. Integers and truth values are real numbers too, the latter 0 and 1."""

    def __init__(self, algebra: Algebra, labels: Labels) -> None:
        self.algebra, self.labels = algebra, labels

    @property
    def array(self) -> np.ndarray:
        return np.asarray(self.labels, np.int32)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.labels)

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Real":
        """The entries, rearranged by a function of arrays."""
        return Real(self.algebra, move(self.array))

    def __getitem__(self, index: Any) -> "Real":
        return Real(self.algebra, self.array[index])

    def like(self, value: Any) -> Any:
        """A number as a tensor of the same algebra. A tensor stays as it is."""
        if isinstance(value, Real | Complex):
            return value
        if isinstance(value, complex):
            return Complex(self.like(value.real), self.like(value.imag))
        if isinstance(value, np.ndarray):
            return Real(self.algebra, self.algebra.constants(value.reshape(-1).astype(float)).reshape(value.shape))
        return Real(self.algebra, self.algebra.number(float(value)))

    def apply(self, op: int, other: Any = None) -> "Real":
        if other is None:
            return Real(self.algebra, self.algebra.apply(op, self.labels))
        labels = other.labels if isinstance(other, Real) else self.algebra.number(_real_number(other))
        return Real(self.algebra, self.algebra.apply(op, self.labels, labels))

    def __add__(self, other: Any) -> Any:
        return self.as_complex() + other if isinstance(other, _COMPLEX) else self.apply(ops.ADD, other)

    def __sub__(self, other: Any) -> Any:
        return self.as_complex() - other if isinstance(other, _COMPLEX) else self.apply(ops.SUB, other)

    def __mul__(self, other: Any) -> Any:
        return self.like(other) * self if isinstance(other, _COMPLEX) else self.apply(ops.MUL, other)

    def __truediv__(self, other: Any) -> Any:
        return self.as_complex() / other if isinstance(other, _COMPLEX) else self.apply(ops.DIV, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Any:
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> Any:
        return self.like(other) / self

    def __neg__(self) -> "Real":
        return self.apply(ops.NEG)

    def __lt__(self, other: Any) -> "Real":
        return self.apply(ops.LESS, other)

    def __le__(self, other: Any) -> "Real":
        return self.apply(ops.LESS_EQUAL, other)

    def __gt__(self, other: Any) -> "Real":
        return self.like(other).apply(ops.LESS, self)

    def __ge__(self, other: Any) -> "Real":
        return self.like(other).apply(ops.LESS_EQUAL, self)

    def __invert__(self) -> "Real":
        return self.equals(0)

    def equals(self, other: Any) -> "Real":
        return self.apply(ops.EQUAL, other)

    def __abs__(self) -> "Real":
        return self.apply(ops.ABS)

    def sqrt(self) -> "Real":
        return self.apply(ops.SQRT)

    def exp(self) -> "Real":
        return self.apply(ops.EXP)

    def log(self) -> "Real":
        return self.apply(ops.LOG)

    def log1p(self) -> "Real":
        return self.apply(ops.LOG1P)

    def conj(self) -> "Real":
        return self

    def squared_size(self) -> "Real":
        return self * self

    def masked(self, mask: "Real") -> "Real":
        """Zero, with zero derivatives, wherever the mask is zero."""
        return mask.apply(ops.KEEP, self)

    def as_complex(self) -> "Complex":
        return Complex(self, Real(self.algebra, np.full(self.shape, ops.ZERO, np.int32)))

    def reduced(self, op: int, dims: Dims = None, keepdim: bool = False, empty: float = 0) -> "Real":
        """Combined along ``dims``, which stand for all dimensions if there are none, as in torch."""
        labels, axes = self.array, axes_of(dims, len(self.shape))
        kept = [axis for axis in range(labels.ndim) if axis not in axes]
        shape = [1 if axis in axes else size for axis, size in enumerate(labels.shape) if keepdim or axis in kept]
        if labels.size == 0:
            return Real(self.algebra, np.full(shape, self.algebra.number(empty), np.int32))
        rows = labels.transpose(*kept, *axes).reshape(math.prod(shape), -1)
        return Real(self.algebra, self.algebra.reduce(op, rows).reshape(shape))

    def sum(self, dims: Dims = None, keepdim: bool = False) -> "Real":
        return self.reduced(ops.ADD, dims, keepdim)

    def accumulated(self, targets: np.ndarray, shape: Sequence[int], op: int = ops.ADD) -> "Real":
        """A tensor in which the entries are combined at the flat places ``targets``, to which they broadcast."""
        terms = np.broadcast_to(self.array, targets.shape).reshape(-1)
        totals = self.algebra.accumulate(terms, targets.reshape(-1), math.prod(shape), op)
        return Real(self.algebra, totals.reshape(shape))

    def __matmul__(self, other: Any) -> Any:
        """For ``[batch, i, k]`` and ``[batch, k, j]``."""
        if isinstance(other, Complex):
            return Complex(self @ other.real, self @ other.imag)
        return Real(self.algebra, self.algebra.product(self.array, other.array))


class Known(Real):
    """A constant. It gets its labels only if it is used as more than an index."""

    def __init__(self, algebra: Algebra, tensor: Tensor) -> None:
        self.algebra, self.tensor = algebra, tensor.cpu()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @cached_property
    def labels(self) -> Labels:
        if self.tensor.ndim == 0:
            return self.algebra.number(float(self.tensor))
        return self.algebra.constants(self.tensor.double().numpy(force=True).reshape(-1)).reshape(self.shape)


class Complex:
    """A complex tensor, as two real ones of the same shape."""

    def __init__(self, real: Real, imag: Real) -> None:
        if real.shape != imag.shape:
            real, imag = (Real(real.algebra, part) for part in np.broadcast_arrays(real.array, imag.array))
        self.real, self.imag, self.algebra, self.shape, self.like = real, imag, real.algebra, real.shape, real.like

    def each(self, linear: Callable[[Real], Real]) -> "Complex":
        return Complex(linear(self.real), linear(self.imag))

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Complex":
        return self.each(lambda part: part.moved(move))

    def __getitem__(self, index: Any) -> "Complex":
        return self.each(lambda part: part[index])

    def __add__(self, other: Any) -> "Complex":
        other = self.like(other).as_complex()
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __mul__(self, other: Any) -> "Complex":
        other = self.like(other)
        if isinstance(other, Real):
            return self.each(lambda part: part * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: Any) -> "Complex":
        other = self.like(other)
        if isinstance(other, Real):
            return self.each(lambda part: part / other)
        return self * other.conj() / other.squared_size()

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __rtruediv__(self, other: Any) -> "Complex":
        return self.like(other) / self

    def __neg__(self) -> "Complex":
        return self.each(Real.__neg__)

    def __matmul__(self, other: Any) -> "Complex":
        real, imag = (self.real @ other).as_complex(), (self.imag @ other).as_complex()
        return Complex(real.real - imag.imag, real.imag + imag.real)

    def __abs__(self) -> Real:
        return guarded_root(self.squared_size())

    def equals(self, other: Any) -> Real:
        other = self.like(other).as_complex()
        return self.real.equals(other.real) * self.imag.equals(other.imag)

    def angle(self) -> Real:
        return self.imag.apply(ops.ATAN2, self.real)

    def exp(self) -> "Complex":
        return polar(self.real.exp(), self.imag)

    def log(self) -> "Complex":
        return Complex(self.squared_size().log() / 2, self.angle())

    def sqrt(self) -> "Complex":
        return polar(abs(self).sqrt(), self.angle() / 2)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def squared_size(self) -> Real:
        return self.real * self.real + self.imag * self.imag

    def masked(self, mask: Real) -> "Complex":
        return self.each(lambda part: part.masked(mask))

    def as_complex(self) -> "Complex":
        return self

    def sum(self, dims: Dims = None, keepdim: bool = False) -> "Complex":
        return self.each(lambda part: part.sum(dims, keepdim))

    def accumulated(self, targets: np.ndarray, shape: Sequence[int]) -> "Complex":
        return self.each(lambda part: part.accumulated(targets, shape))


Dense = Any
"""A ``Real`` or a ``Complex``."""
_COMPLEX = (Complex, complex)


class Sparse(NamedTuple):
    """A sparse tensor in coordinate form, with constant indices. Entries at the same place add up."""

    indices: np.ndarray
    entries: Dense
    shape: tuple[int, ...]

    def to_dense(self) -> Dense:
        self.entries.algebra.afford(math.prod(self.shape))
        return self.entries.accumulated(np.ravel_multi_index(tuple(self.indices), self.shape), self.shape)

    def scaled(self, factor: Any) -> "Sparse":
        """The entrywise product."""
        factor = factor.to_dense() if isinstance(factor, Sparse) else self.entries.like(factor)
        if np.broadcast_shapes(self.shape, factor.shape) != self.shape:
            raise Unsupported("that broadcasts a sparse tensor")
        picked = factor.moved(lambda labels: np.broadcast_to(labels, self.shape)[tuple(self.indices)])
        return self._replace(entries=self.entries * picked)

    @staticmethod
    def sum(a: Any, b: Any) -> Any:
        """It is sparse only if both terms are."""
        if isinstance(a, Sparse) and isinstance(b, Sparse):
            return Sparse(np.concatenate([a.indices, b.indices], 1), joined([a.entries, b.entries], 0), a.shape)
        return a.to_dense() + b if isinstance(a, Sparse) else a + b.to_dense()


def _real_number(value: Any) -> float:
    if not isinstance(value, int | float):
        raise Unsupported("of complex or sparse tensors")
    return float(value)


def axes_of(dims: Dims, ndim: int) -> list[int]:
    listed = [dims] if isinstance(dims, int) else dims
    return [dim % ndim for dim in listed] if listed and ndim else list(range(ndim))


def where(mask: Real, chosen: Any, other: Any) -> Dense:
    return mask.like(chosen).masked(mask) + mask.like(other).masked(~mask)


def guarded_root(squares: Real) -> Real:
    """The square root, with the zero derivative at zero that autograd gives to norms."""
    return squares.masked(squares).sqrt()


def polar(size: Real, angle: Real) -> Complex:
    return Complex(size * angle.apply(ops.COS), size * angle.apply(ops.SIN))


def rearranged(move: Callable[..., Any], *values: Dense) -> Dense:
    """The entries of several tensors, rearranged by a function of their arrays."""
    if any(isinstance(value, Complex) for value in values):
        pairs = [value.as_complex() for value in values]
        return Complex(rearranged(move, *(z.real for z in pairs)), rearranged(move, *(z.imag for z in pairs)))
    return Real(values[0].algebra, move(*(value.array for value in values)))


def joined(values: Sequence[Dense], axis: int) -> Dense:
    return rearranged(lambda *arrays: np.concatenate(arrays, axis), *values)


def index_of(value: Any) -> Tensor:
    """The values of an index or a mask, which must be constant."""
    if not isinstance(value, Known):
        raise Unsupported("with an index that depends on x or on the row's params")
    return value.tensor
