"""Rules for convolution and pooling, as products and reductions over sliding windows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchcon.trace.graph.operations import ZERO
from torchcon.trace.lowering.reductions import maximum_with_place
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Dense, Real
from torchcon.trace.tape import Step

_MANY_FILTERS = 4
"""With fewer filters a convolution is a stencil, and does not count as a dense product that BLAS does better."""


def _each_axis(setting: Any, count: int) -> list[int]:
    listed = [setting] if isinstance(setting, int) else list(setting)
    return listed * count if len(listed) == 1 else listed


def _windows(
    labels: np.ndarray,
    shape: Sequence[int],
    kernel: Sequence[int],
    stride: Any,
    padding: Any,
    dilation: Any,
    outside: int = ZERO,
) -> np.ndarray:
    """``[..., *shape, entries of a window]``, where ``shape`` counts the windows along the last axes."""
    count = len(shape)
    settings = zip(shape, kernel, *(_each_axis(each, count) for each in (stride, padding, dilation)), strict=True)
    indices = []
    for axis, (windows, width, step, margin, spacing) in enumerate(settings):
        places = np.arange(windows)[:, None] * step + np.arange(width) * spacing - margin
        places[(places < 0) | (places >= labels.shape[axis - count])] = -1
        sizes = [1] * (2 * count)
        sizes[axis], sizes[count + axis] = windows, width
        indices.append(places.reshape(sizes))
    padded = np.pad(labels, [(0, 0)] * (labels.ndim - count) + [(0, 1)] * count, constant_values=outside)
    return padded[(..., *indices)].reshape(*labels.shape[:-count], *shape, math.prod(kernel))


@rule("convolution", complex=True, step=True)
def _convolution(
    step: Step,
    x: Dense,
    weight: Dense,
    bias: Dense | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Dense:
    batch, channels, *shape = step.outputs[0].shape
    kernel, count = weight.shape[2:], len(shape)
    x.algebra.afford(batch * x.shape[1] * math.prod(shape) * math.prod(kernel))
    if transposed:
        # It equals a convolution, with the kernel reversed, of the input with zeros between its entries.
        x, weight = x.moved(lambda labels: _spread(labels, stride)), weight.moved(lambda w: _reversed(w, groups))
        sizes = zip(kernel, _each_axis(dilation, count), _each_axis(padding, count), strict=True)
        stride, padding = [1], [spacing * (width - 1) - margin for width, spacing, margin in sizes]

    def columns(labels: np.ndarray) -> np.ndarray:
        windows = _windows(labels, shape, kernel, stride, padding, dilation)
        grouped = windows.reshape(batch, groups, -1, math.prod(shape), math.prod(kernel))
        return grouped.transpose(1, 2, 4, 0, 3).reshape(groups, -1, batch * math.prod(shape))

    filters, patches = weight.moved(lambda labels: labels.reshape(groups, channels // groups, -1)), x.moved(columns)
    is_stencil = channels // groups < _MANY_FILTERS
    product = (filters[..., None] * patches[:, None]).sum(2) if is_stencil else filters @ patches
    output = product.moved(lambda labels: labels.reshape(channels, batch, *shape).swapaxes(0, 1))
    return output if bias is None else output + bias[(slice(None), *[None] * count)]


def _spread(labels: np.ndarray, stride: list[int]) -> np.ndarray:
    steps = [1, 1, *_each_axis(stride, labels.ndim - 2)]
    spread = np.full([(size - 1) * step + 1 for size, step in zip(labels.shape, steps, strict=True)], ZERO, np.int32)
    spread[tuple(slice(None, None, step) for step in steps)] = labels
    return spread


def _reversed(weight: np.ndarray, groups: int) -> np.ndarray:
    inputs, outputs, *kernel = weight.shape
    swapped = weight.reshape(groups, inputs // groups, outputs, -1).swapaxes(1, 2)[..., ::-1]
    return swapped.reshape(groups * outputs, inputs // groups, *kernel)


def _pooled(step: Step, kernel: Any, stride: Any) -> tuple[tuple[int, ...], list[int], Any]:
    """The shape of the pooled axes, the kernel along each, and the stride."""
    count = 3 if "3d" in step.name else 2
    return step.outputs[0].shape[-count:], _each_axis(kernel, count), stride or kernel


@rule("avg_pool2d avg_pool3d", step=True)
def _average(step: Step, x: Real, kernel: Any, stride: Any = (), padding: Any = 0, *options: Any) -> Real:
    def sums(labels: np.ndarray) -> np.ndarray:
        return _windows(labels, *_pooled(step, kernel, stride), padding, 1)

    # The options decide each window's divisor, which the operation itself reveals on a tensor of ones.
    ones = np.ones(x.shape)
    means = step.op(torch.from_numpy(ones), kernel, stride, padding, *options).numpy()
    return x.moved(sums).sum(-1) * x.like(means / sums(ones).sum(-1))


@rule("max_pool2d_with_indices max_pool3d_with_indices", step=True)
def _greatest(
    step: Step, x: Real, kernel: Any, stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil_mode: bool = False
) -> tuple[Real, None]:
    outside = x.algebra.number(-math.inf)
    windows = x.moved(lambda labels: _windows(labels, *_pooled(step, kernel, stride), padding, dilation, outside))
    return maximum_with_place(windows, -1)[0], None


@rule("_adaptive_avg_pool2d _adaptive_avg_pool3d")
def _adaptive_average(x: Real, shape: list[int]) -> Real:
    for axis, count in enumerate(shape, len(x.shape) - len(shape)):
        size, windows = x.shape[axis], np.arange(count)[:, None]
        inside = (np.arange(size) >= windows * size // count) & (np.arange(size) < -(-(windows + 1) * size // count))
        moved = x.moved(lambda labels, axis=axis: np.moveaxis(labels, axis, -1))  # type: ignore[misc]
        means = moved.moved(lambda labels: labels.reshape(1, -1, labels.shape[-1])) @ x.like(
            (inside.T / inside.sum(1))[None]
        )
        x = Real(x.algebra, np.moveaxis(means.array.reshape(*moved.shape[:-1], count), -1, axis))
    return x
