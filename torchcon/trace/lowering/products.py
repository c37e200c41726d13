"""Rules for matrix products, dense and sparse."""

import math
from typing import Any

import numpy as np
import torch

from torchcon.trace.algebra import Unsupported
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Complex, Dense, Real, Sparse, index_of
from torchcon.trace.replay import Buffers, operation
from torchcon.trace.tape import Slot, Step


@rule("mm mv dot bmm _sparse_mm", complex=True, sparse=True)
def matrix_product(a: Any, b: Any) -> Dense:
    """Of two vectors, a matrix and a vector, two matrices, or two batches of matrices."""
    if isinstance(a, Sparse) and len(a.shape) == 2 and not isinstance(b, Sparse):
        return _sparse_product(a, b)
    if isinstance(b, Sparse) and len(b.shape) == 2 and not isinstance(a, Sparse):
        return _sparse_product(_transposed(b), a.moved(np.transpose)).moved(np.transpose)
    a, b = (factor.to_dense() if isinstance(factor, Sparse) else factor for factor in (a, b))
    if len(a.shape) == 3:
        return a @ b
    rows, columns = a[(None,) * (3 - len(a.shape))], b[None, :, None] if len(b.shape) == 1 else b[None]
    return (rows @ columns).moved(lambda labels: labels.reshape(a.shape[:-1] + b.shape[1:]))


def as_matrix_product(step: Step, args: list[Any]) -> Dense:
    """A step that is linear in its one varying operand. Its matrix comes from running it on unit vectors."""
    ((place, slot),) = ((place, each) for place, each in enumerate(step.args) if type(each) is Slot)
    output, operand = step.outputs[0], args[place]
    labels = np.stack([operand.real.array, operand.imag.array], -1) if slot.dtype.is_complex else operand.array
    used, height = np.flatnonzero(labels), math.prod(output.shape) * (1 + output.dtype.is_complex)
    operand.algebra.afford(len(used) * height)
    matrix, buffers = np.empty((len(used), height)), Buffers([], [], {})
    constants = buffers.read([None if each is slot else each for each in step.args])
    for row, entry in enumerate(used):
        unit = torch.zeros(labels.shape, dtype=torch.float64, device="cpu")
        unit.view(-1)[entry] = 1
        constants[place] = torch.view_as_complex(unit) if slot.dtype.is_complex else unit
        image = operation(step)(*constants, **buffers.read(step.kwargs))
        image = image[0] if isinstance(image, tuple) else image
        matrix[row] = (torch.view_as_real(image.resolve_conj()) if image.is_complex() else image).flatten()
    vector = Real(operand.algebra, labels.reshape(-1)[used])
    found = matrix_product(vector, vector.like(matrix)).moved(lambda each: each.reshape(*output.shape, -1))
    return Complex(found[..., 0], found[..., 1]) if output.dtype.is_complex else found[..., 0]


def _sparse_product(matrix: Sparse, other: Dense) -> Dense:
    rows, columns = matrix.indices
    width = other.shape[1] if len(other.shape) == 2 else 1
    other.algebra.afford(len(rows) * width)
    terms = matrix.entries[:, None] * other.moved(lambda labels: labels.reshape(len(labels), width)[columns])
    return terms.accumulated(rows[:, None] * width + np.arange(width), (matrix.shape[0], *other.shape[1:]))


@rule("vdot", complex=True)
def _inner_product(a: Dense, b: Dense) -> Dense:
    return matrix_product(a.conj(), b)


@rule("addmm addmv baddbmm _sparse_addmm", complex=True, sparse=True)
def _affine(base: Any, a: Any, b: Any, beta: Any = 1, alpha: Any = 1) -> Dense:
    product = matrix_product(a, b)
    product = product if alpha == 1 else product * alpha
    base = base.to_dense() if isinstance(base, Sparse) else base
    return product if beta == 0 else product + (base if beta == 1 else base * beta)


@rule("addbmm", complex=True)
def _summed_products(base: Dense, a: Dense, b: Dense, beta: Any = 1, alpha: Any = 1) -> Dense:
    return base * beta + (a @ b).sum(0) * alpha


@rule("_trilinear")
def _trilinear(a: Real, b: Real, c: Real, new_a: Any, new_b: Any, new_c: Any, dims: Any, unroll_dim: int = 1) -> Real:
    """The product of three tensors, each with some new axes, summed over ``dims``. ``bilinear`` is one."""
    a, b, c = (Real(x.algebra, np.expand_dims(x.array, axes)) for x, axes in ((a, new_a), (b, new_b), (c, new_c)))
    return (a * b * c).sum(dims)


@rule("addr", complex=True)
def _rank_one_update(base: Dense, a: Dense, b: Dense, beta: Any = 1, alpha: Any = 1) -> Dense:
    return _affine(base, a[:, None], b[None, :], beta, alpha)


@rule("linalg_cross", complex=True)
def _cross(a: Dense, b: Dense, dim: int = -1) -> Dense:
    def turned(x: Dense, places: int) -> Dense:
        return x.moved(lambda labels: np.roll(labels, -places, dim))

    return turned(a, 1) * turned(b, 2) - turned(a, 2) * turned(b, 1)


@rule("_sparse_coo_tensor_with_dims_and_tensors", complex=True)
def _from_coordinates(sparse_dim: int, dense_dim: int, size: Any, indices: Real, values: Dense, **_: Any) -> Sparse:
    if dense_dim:
        raise Unsupported("with dense dimensions")
    return Sparse(index_of(indices).numpy(), values, tuple(size))


@rule("sparse_compressed_tensor", complex=True)
def _from_compressed(starts: Real, places: Real, values: Dense, size: Any = (), layout: Any = None, **_: Any) -> Sparse:
    if len(size) != 2 or len(values.shape) != 1:
        raise Unsupported("other than a plain matrix of a given size")
    counts = np.diff(index_of(starts).numpy())
    indices = np.stack([np.arange(len(counts)).repeat(counts), index_of(places).numpy()])
    return Sparse(indices[::-1] if "csc" in str(layout) else indices, values, tuple(size))


@rule("_to_dense", complex=True)
def _to_dense(x: Dense, *_: Any, **__: Any) -> Dense:
    return x


@rule("t transpose", complex=True, sparse=True)
def _transposed(x: Sparse, first: int = 0, second: int = -1) -> Sparse:
    """Only a sparse tensor's transpose is a step; that of a dense one is a view."""
    order = list(range(len(x.shape)))
    order[first], order[second] = order[second], order[first]
    return Sparse(x.indices[order], x.entries, tuple(x.shape[axis] for axis in order))
