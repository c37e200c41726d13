"""Reads the constraints that a ``ConstrainedLoss`` is called with, and names the mistakes in them."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import leaves

KINDS = ("equality", "inequality")

Shapes = list[dict[str, tuple[int, ...]]]
"""For each kind, the shape of each tensor by its name, without the batch dimension."""


def flattened(
    constraints: Sequence[Any], batch: tuple[int, ...], dtype: torch.dtype, expected: Shapes | None
) -> tuple[Tensor, Shapes]:
    """The ``constraints`` of both kinds as ``[*batch, m]``, and their shapes, which must be the ``expected`` ones."""
    found = [{} if tree is None else dict(leaves(tree, kind)) for kind, tree in zip(KINDS, constraints, strict=True)]
    for name, leaf in (found[0] | found[1]).items():
        if not isinstance(leaf, Tensor) and not isinstance(leaf, bool):
            raise TypeError(f"{name} must be a real tensor, but is a {type(leaf).__name__}. Leave out any .item().")
        if isinstance(leaf, bool) or leaf.dtype == torch.bool or leaf.is_complex():
            raise TypeError(f"{name} must be a real tensor. For a <= b or a == b, give a - b.")
        if leaf.shape[: len(batch)] != batch:
            raise ValueError(
                f"{name} has shape {list(leaf.shape)}, but must lead with the {batch[0]} entries of index."
            )
    shapes = [{name: tuple(leaf.shape[len(batch) :]) for name, leaf in each.items()} for each in found]
    if expected is not None and shapes != expected:
        raise _changed_shapes(expected[0] | expected[1], shapes[0] | shapes[1])
    parts = [_as_rows(leaf, batch, dtype) for each in found for leaf in each.values()]
    if not parts:
        raise ValueError("Give equality, inequality or both.")
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1), shapes


def _changed_shapes(old: dict[str, tuple[int, ...]], new: dict[str, tuple[int, ...]]) -> ValueError:
    advice = "Take a mean over the batch, or give each sample its own multipliers with samples and index."
    if old.keys() != new.keys():
        advice = "Give the same constraints as in the first call or the checkpoint, or make a new ConstrainedLoss."
    return ValueError(f"The constraints had the shapes {old}, but now they or their surrogates have {new}. {advice}")


def warn_of_missing_gradients(constraints: list[Any]) -> None:
    """It is no error, since a constraint may depend on layers that are frozen at first."""
    for kind, tree in zip(KINDS, constraints, strict=True):
        for name, leaf in leaves(tree, kind):
            if leaf is not None and not leaf.requires_grad:
                warnings.warn(
                    f"torchcon: {name} has no gradient, so training cannot meet it. Leave out any .detach(), or for "
                    f"a count or a rate, give a smooth stand-in as {kind}_surrogate.",
                    stacklevel=2,
                )


def _as_rows(leaf: Tensor, batch: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Flat behind the batch dimension. A needless view would cost a node in every backward pass."""
    flat = leaf if leaf.ndim == len(batch) + 1 else leaf.reshape(*batch, -1)
    return flat if flat.dtype == dtype else flat.to(dtype)
