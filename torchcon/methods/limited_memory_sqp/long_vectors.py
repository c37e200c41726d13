"""Products with a few long vectors, which are the rows of a tensor of shape ``[batch, k, n]``."""

import torch
from torch import Tensor

_BLOCK = 2**16
"""Sums run over blocks of this length, since one sum of a million terms in float32 keeps only four digits."""


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """``rows @ others'``, in float64."""
    count, rest = divmod(rows.shape[2], _BLOCK)
    (a, last_a), (b, last_b) = (each.split([count * _BLOCK, rest], 2) for each in (rows, others))
    total = (last_a @ last_b.mT).double()
    if not count:
        return total
    a, b = (each.unflatten(2, (count, _BLOCK)).transpose(1, 2) for each in (a, b))
    blocks = [own @ other.mT for own, other in zip(a, b, strict=True)]  # One product for all rows would copy them.
    return total + torch.stack(blocks).sum(1, dtype=torch.float64)


def products_with(rows: Tensor, vector: Tensor) -> Tensor:
    """``rows @ vector``, in float64."""
    return inner_products(vector.unsqueeze(1), rows).squeeze(1)


def plus_combination(vector: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
    """``vector + rows' weights``, in the precision of the rows."""
    return vector.unsqueeze(1).baddbmm(weights.to(rows).unsqueeze(1), rows).squeeze(1)
