"""Reads the constraints that a ``ConstrainedLoss`` is called with, and names the mistakes in them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves

KINDS = ("equality", "inequality")

Shapes = list[dict[str, tuple[int, ...]]]
"""For each kind, the shape of each tensor by its name, without the batch dimension."""


def flattened(constraints: Sequence[Any], batch: tuple[int, ...], dtype: torch.dtype) -> tuple[Tensor, Shapes]:
    """The ``constraints`` of both kinds as ``[*batch, m]``, and their shapes."""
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
    parts = [_as_rows(leaf, batch, dtype) for each in found for leaf in each.values()]
    if not parts:
        raise ValueError("Give equality, inequality or both.")
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1), shapes


def flattened_masks(masks: Sequence[Any], shapes: Shapes, values: Tensor) -> Tensor | None:
    """Shaped like the flat ``values``, or None if there is no mask."""
    if masks[0] is None and masks[1] is None:
        return None
    found = {name: leaf for kind, tree in zip(KINDS, masks, strict=True) for name, leaf in leaves(tree, kind)}
    batch, parts = values.shape[:-1], []
    for name, shape in (shapes[0] | shapes[1]).items():
        mask, wanted = found.pop(name, None), (*batch, *shape)
        if mask is None or isinstance(mask, bool):
            mask = values.new_full((), mask is not False, dtype=torch.bool)
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            raise TypeError(f"The mask of {name} must be a Boolean tensor, such as counts > 0.")
        if mask.ndim and mask.shape != wanted:
            raise ValueError(f"{name} has shape {list(wanted)}, but its mask has shape {list(mask.shape)}.")
        parts.append(mask.to(values.device, non_blocking=mask.is_cpu).expand(wanted).reshape(*batch, -1))
    if unknown := [name for name, mask in found.items() if mask is not None]:
        raise ValueError(f"There is a mask for {unknown[0]}, but the constraints are {list(shapes[0] | shapes[1])}.")
    return torch.cat(parts, -1)


def require_same(expected: Shapes, found: Shapes) -> None:
    if found == expected:
        return
    old, new = expected[0] | expected[1], found[0] | found[1]
    advice = "Take a mean over the batch, or give each sample its own multipliers with samples and index."
    if old.keys() != new.keys():
        advice = "Give the same constraints as in the first call or the checkpoint, or make a new ConstrainedLoss."
    raise ValueError(f"The constraints had the shapes {old}, but now they or their surrogates have {new}. {advice}")


def nestings(constraints: Sequence[Any]) -> list[Any]:
    """Their lists and dicts, without the tensors."""
    return [[] if tree is None else map_leaves(lambda _: 0, tree) for tree in constraints]


def layouts(nestings: list[Any], shapes: Shapes) -> list[Layout]:
    examples = (torch.empty(shape, device="meta") for kind in shapes for shape in kind.values())
    return [
        Layout(kind, map_leaves(lambda _: next(examples), tree)) for kind, tree in zip(KINDS, nestings, strict=True)
    ]


def _as_rows(leaf: Tensor, batch: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Flat behind the batch dimension. A needless view would cost a node in every backward pass."""
    flat = leaf if leaf.ndim == len(batch) + 1 else leaf.reshape(*batch, -1)
    return flat if flat.dtype == dtype else flat.to(dtype)
