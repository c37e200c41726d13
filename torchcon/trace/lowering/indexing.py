"""Rules for operations that move entries, or add them up at given places."""

import functools
import math
from typing import Any

import numpy as np
import torch

from torchcon.trace.algebra import Unsupported
from torchcon.trace.graph import operations as ops
from torchcon.trace.lowering.reductions import places_along
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Complex, Dense, Known, Real, index_of, joined, rearranged, where
from torchcon.trace.tape import Step

_MOVES = """flip roll repeat tril triu diag_embed block_diag take masked_select masked_scatter index_copy index_fill
    select_scatter slice_scatter diagonal_scatter as_strided_scatter constant_pad_nd reflection_pad1d reflection_pad2d
    reflection_pad3d replication_pad1d replication_pad2d replication_pad3d upsample_nearest1d upsample_nearest2d
    upsample_nearest3d im2col pixel_shuffle pixel_unshuffle embedding diagonal_copy select_backward slice_backward
    diagonal_backward"""
_INDICES = {"index", "indices", "mask"}
_MOST_CHOICES = 64
"""An index that varies may choose among any number of constants, or among this many other entries."""


@rule(_MOVES, complex=True, step=True)
def _move(step: Step, *args: Any, **kwargs: Any) -> Dense:
    """Run the operation itself on labels, which float64 holds exactly. The entries that it makes up are ``ZERO``."""
    schema = getattr(step.op, "_schema", None)
    if schema is None:
        raise Unsupported("in this form")
    named = dict(zip((argument.name for argument in schema.arguments), args, strict=False)) | kwargs
    data: list[Dense] = []

    def collect(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [collect(name, each) for each in value]
        if name in _INDICES and value is not None and not isinstance(value, int):
            return index_of(value)
        if isinstance(value, Real | Complex) or name == "value":
            data.append(data[0].like(value) if data else value)
            return _Operand(len(data) - 1, is_number=not isinstance(value, Real | Complex))
        return value

    collected = [collect(name, value) for name, value in named.items()]

    def move(*arrays: np.ndarray) -> np.ndarray:
        filled = [_filled(value, arrays) for value in collected]
        keywords = dict(zip(kwargs, filled[len(args) :], strict=True))
        return step.op(*filled[: len(args)], **keywords).numpy().astype(np.int32)

    return rearranged(move, *data)


class _Operand:
    def __init__(self, position: int, is_number: bool) -> None:
        self.position, self.is_number = position, is_number


def _filled(value: Any, arrays: tuple[np.ndarray, ...]) -> Any:
    if isinstance(value, _Operand):
        labels = arrays[value.position].astype(np.float64, order="C")
        return float(labels) if value.is_number else torch.from_numpy(labels)
    return [_filled(each, arrays) for each in value] if isinstance(value, list) else value


@rule("cat", complex=True)
def _concatenate(tensors: list[Dense], dim: int = 0) -> Dense:
    """As in torch, an empty vector may stand among tensors of any shape."""
    return joined([tensor for tensor in tensors if tensor.shape != (0,)] or tensors, dim)


@rule("stack", complex=True)
def _stack(tensors: list[Dense], dim: int = 0) -> Dense:
    return rearranged(lambda *arrays: np.array(arrays) if dim == 0 else np.stack(arrays, dim), *tensors)


def _places(shape: tuple[int, ...]) -> torch.Tensor:
    return torch.from_numpy(np.arange(math.prod(shape)).reshape(shape))


def _varies(index: Any) -> bool:
    return index is not None and not isinstance(index, Known)


def _chosen(x: Dense, dim: int, index: Real) -> Dense:
    """``x.gather(dim, index)``. Both have the same number of dimensions."""
    dim %= len(x.shape)
    if x.shape[dim] > _MOST_CHOICES and not isinstance(x, Known):
        index_of(index)
    index = index + (index < 0) * x.shape[dim]
    if isinstance(x, Known):
        tables = x.tensor.double().unsqueeze(-1).transpose(dim, -1).numpy(force=True)
        return Real(x.algebra, x.algebra.look_up(tables, index.array))
    choices = x.moved(lambda labels: np.expand_dims(labels, dim))
    index = index.moved(lambda labels: np.expand_dims(labels, dim + 1))
    return choices.masked(index.equals(places_along(choices, dim + 1))).sum(dim + 1)


@rule("gather", complex=True, step=True)
def _gather(step: Step, x: Dense, dim: int, index: Real, sparse_grad: bool = False) -> Dense:
    if not (_varies(index) and x.shape):
        return _move(step, x, dim, index)
    corner = tuple(slice(None if axis == dim % len(x.shape) else size) for axis, size in enumerate(index.shape))
    return _chosen(Known(x.algebra, x.tensor[corner]) if isinstance(x, Known) else x[corner], dim, index)


@rule("index_select", complex=True)
def _select(x: Dense, dim: int, index: Real) -> Dense:
    if not (_varies(index) and x.shape):
        places = index_of(index).numpy().reshape(-1)
        return x.moved(lambda labels: labels.take(places, dim)) if x.shape else x
    shape = [-1 if axis == dim % len(x.shape) else 1 for axis in range(len(x.shape))]
    return _chosen(x, dim, index.moved(lambda labels: labels.reshape(shape)))


@rule("index _unsafe_index", complex=True, step=True)
def _index(step: Step, x: Dense, indices: list[Any]) -> Dense:
    *leading, index = indices
    if _varies(index) and all(each is None for each in leading) and step.args[1][-1].dtype is not torch.bool:
        return _select(x, len(leading), index).moved(lambda labels: labels.reshape(step.outputs[0].shape))
    if any(map(_varies, indices)) and all(each is not None and each.dtype is not torch.bool for each in step.args[1]):
        flat = functools.reduce(_appended, zip(indices, x.shape, strict=False), x.like(0))
        shape = -1, *x.shape[len(indices) :]
        rows = (
            Known(x.algebra, x.tensor.reshape(shape))
            if isinstance(x, Known)
            else x.moved(lambda labels: labels.reshape(shape))
        )
        return _select(rows, 0, flat).moved(lambda labels: labels.reshape(step.outputs[0].shape))
    return _move(step, x, indices)


def _appended(flat: Real, axis: tuple[Real, int]) -> Real:
    """The flat index after one more axis."""
    index, size = axis
    return flat * size + index + (index < 0) * size


@rule("index_put _unsafe_index_put", complex=True, step=True)
def _put(step: Step, x: Dense, indices: list[Any], values: Dense, accumulate: bool = False, *_: Any) -> Dense:
    if len(indices) == 1 and _varies(indices[0]) and step.args[1][0].dtype is torch.bool and values.shape == ():
        mask = indices[0].moved(lambda labels: labels.reshape(labels.shape + (1,) * (len(x.shape) - labels.ndim)))
        return where(mask, x + values if accumulate else values, x)
    places = _places(x.shape)[tuple(slice(None) if each is None else index_of(each) for each in indices)].numpy()
    # torch lets the values have more leading dimensions of size 1 than the places.
    values = values.moved(lambda labels: labels.reshape(labels.shape[max(labels.ndim - places.ndim, 0) :]))
    return x + values.accumulated(places, x.shape) if accumulate else _overwritten(x, places, values)


def _overwritten(x: Dense, places: np.ndarray, values: Dense) -> Dense:
    def write(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        labels = old.flatten()
        labels[places] = new
        return labels.reshape(old.shape)

    return rearranged(write, x, values)


@rule("index_add", complex=True)
def _add_at_indices(x: Dense, dim: int, index: Real, source: Dense, alpha: Any = 1) -> Dense:
    places = _places(x.shape).index_select(dim, index_of(index)).numpy()
    return x + (source if alpha == 1 else source * alpha).accumulated(places, x.shape)


def _scattered(x: Dense, dim: int, index: Real, source: Any) -> tuple[np.ndarray, Dense]:
    """The flat places to which ``scatter`` sends entries, and those entries."""
    source = x.like(source)
    places = _places(x.shape).gather(dim, index_of(index)).numpy()
    return places, source[tuple(slice(size) for size in index.shape)] if source.shape else source


@rule("scatter", complex=True)
def _scatter(x: Dense, dim: int, index: Real, source: Any, reduce: str | None = None) -> Dense:
    if reduce is not None:
        return _scatter_reduce(x, dim, index, source, "sum" if reduce == "add" else "prod")
    return _overwritten(x, *_scattered(x, dim, index, source))


@rule("scatter_add", complex=True)
def _scatter_add(x: Dense, dim: int, index: Real, source: Dense) -> Dense:
    places, entries = _scattered(x, dim, index, source)
    return x + entries.accumulated(places, x.shape)


@rule("scatter_reduce")
def _scatter_reduce(x: Real, dim: int, index: Real, source: Any, reduce: str, include_self: bool = True) -> Real:
    if isinstance(x, Complex):
        raise Unsupported("of complex tensors")
    places, entries = _scattered(x, dim, index, source)
    entries = entries.moved(lambda labels: np.broadcast_to(labels, places.shape).reshape(-1))
    own = np.arange(math.prod(x.shape))
    own = own if include_self else np.setdiff1d(own, places)
    places, terms = np.concatenate([places.reshape(-1), own]), joined([entries, x.moved(np.ravel)[own]], 0)
    if reduce in ("amax", "amin"):
        signed = terms if reduce == "amax" else -terms
        ties = signed.equals(signed.accumulated(places, x.shape, ops.GREATEST).moved(np.ravel)[places])
        return terms.masked(ties).accumulated(places, x.shape) / ties.accumulated(places, x.shape)
    total = terms.accumulated(places, x.shape, ops.MUL if reduce == "prod" else ops.ADD)
    return total / x.like(np.bincount(places).reshape(x.shape)) if reduce == "mean" else total


@rule("index_reduce")
def _index_reduce(x: Real, dim: int, index: Real, source: Real, reduce: str, include_self: bool = True) -> Real:
    shape = [-1 if axis == dim % len(x.shape) else 1 for axis in range(len(x.shape))]
    spread = Known(x.algebra, index_of(index).long().view(shape).expand(source.shape))
    return _scatter_reduce(x, dim, spread, source, reduce, include_self)


@rule("sort")
def _sort(x: Real, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Real, Real]:
    """Each entry's rank is the number of those that come before it. Equal entries keep their order."""
    if not x.shape or x.shape[dim] > _MOST_CHOICES:
        raise Unsupported(f"of more than {_MOST_CHOICES} entries")
    x = x.moved(lambda labels: labels.swapaxes(dim, -1))
    keys, places = where(x.equals(x), x, math.inf) * (-1 if descending else 1), x.like(np.arange(x.shape[-1]))
    own, others = keys[..., :, None], keys[..., None, :]
    ranks = ((others < own) + others.equals(own) * (places[None, :] < places[:, None])).sum(-1)
    chosen = ranks[..., None, :].equals(places[:, None])
    values, indices = x[..., None, :].masked(chosen).sum(-1), (chosen * places).sum(-1)
    return values.moved(lambda labels: labels.swapaxes(dim, -1)), indices.moved(lambda labels: labels.swapaxes(dim, -1))


@rule("topk")
def _top(x: Real, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> tuple[Real, ...]:
    return tuple(each.moved(lambda labels: labels.take(range(k), dim)) for each in _sort(x, dim, largest))
