"""Products with a few long vectors, which are the rows of a tensor of shape ``[batch, k, n]``."""

import torch
from torch import Tensor

_BLOCK = 2**16
"""Sums run over blocks of this length, since one sum of a million terms in float32 keeps only four digits."""


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """``rows @ others'``, in float64."""
    blocks = [a @ b.mT for a, b in zip(rows.split(_BLOCK, 2), others.split(_BLOCK, 2), strict=True)]
    return torch.stack(blocks).sum(0, dtype=torch.float64)


def products_with(rows: Tensor, vector: Tensor) -> Tensor:
    """``rows @ vector``, in float64."""
    return inner_products(vector.unsqueeze(1), rows).squeeze(1)


def plus_combination(vector: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
    """``vector + rows' weights``, in the precision of the rows."""
    return vector.unsqueeze(1).baddbmm(weights.to(rows).unsqueeze(1), rows).squeeze(1)
