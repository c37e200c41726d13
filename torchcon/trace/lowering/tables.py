"""Rules for searching a sorted table, and for sampling a volume."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcon.trace.algebra import Unsupported
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Known, Real

_LINEAR_MODE, _ZERO_PADDING, _BORDER_PADDING = 0, 0, 1
"""The codes of ``grid_sample``'s options."""


@rule("searchsorted")
def _searched(
    table: Real, x: Any, *, right: bool = False, side: str | None = None, sorter: Any = None, **_: Any
) -> Real:
    """The number of entries that come before each x."""
    x = table.like(x)
    if sorter is not None:
        raise Unsupported("with a sorter")

    def is_before(entries: Real, own: Real) -> Real:
        return entries <= own if right or side == "right" else entries < own

    if not isinstance(table, Known):
        return is_before(table if len(table.shape) == 1 else table[..., None, :], x[..., None]).sum(-1)
    # A bisection. No x comes after the NaNs that fill the table up to a power of two.
    length, count = table.shape[-1], table.like(0)
    padded = pad(table.tensor.double(), (0, 2 ** length.bit_length() - length), value=math.nan).numpy(force=True)
    for power in reversed(range(length.bit_length())):
        entries = table.algebra.look_up(
            padded if padded.ndim == 1 else padded[..., None, :], (count + (2**power - 1)).array
        )
        count = count + is_before(Real(table.algebra, entries), x) * 2**power
    return count if length else x * 0


@rule("bucketize")
def _bucket(x: Any, boundaries: Real, **options: Any) -> Real:
    return _searched(boundaries, x, **options)


def trilinear(volume: Tensor, grid: Tensor, mode: int, padding: int, aligns_corners: bool) -> Tensor:
    """``grid_sample`` in three dimensions, as a weighted sum over the corners of each cell."""
    if mode != _LINEAR_MODE or padding not in (_ZERO_PADDING, _BORDER_PADDING):
        raise Unsupported
    sides = []
    for size, own in zip(volume.shape[2:], reversed(grid.unsqueeze(1).unbind(-1)), strict=True):
        place = (own + 1) * ((size - 1) / 2) if aligns_corners else (own + 1) * (size / 2) - 0.5
        place = place.clamp(0, size - 1) if padding == _BORDER_PADDING else place
        low = place.floor()
        ends = (low, low + 1 - place), (low + 1, place - low)
        sides.append([(end.clamp(0, size - 1).long(), share * (end >= 0) * (end < size)) for end, share in ends])
    images, channels = torch.arange(len(volume)).view(-1, 1, 1, 1, 1), torch.arange(volume.shape[1]).view(-1, 1, 1, 1)
    corners = itertools.product(*sides)
    return torch.stack([volume[images, channels, i, j, k] * (a * b * c) for (i, a), (j, b), (k, c) in corners]).sum(0)
