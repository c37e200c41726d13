"""The map between the user's nested tensors and one flat vector."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """The entries of nested dicts, lists and tuples, each with its subscript."""
    if type(tree) is Tensor or tree is None:
        yield path, tree
    elif isinstance(tree, Mapping):
        for key, value in tree.items():
            yield from leaves(value, f"{path}[{key!r}]")
    elif isinstance(tree, list | tuple):
        for index, value in enumerate(tree):
            yield from leaves(value, f"{path}[{index}]")
    else:
        yield path, tree


def tensors_of(tree: Any) -> list[Tensor]:
    """The entries of a nesting of tensors, without any None."""
    return [leaf for _, leaf in leaves(tree) if leaf is not None]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """The same nesting, with ``function`` applied to each entry."""
    if type(tree) is Tensor or tree is None:
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: map_leaves(function, value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        mapped = [map_leaves(function, value) for value in tree]
        return mapped if isinstance(tree, list) else tuple(mapped)
    return function(tree)


def rows_of(tree: Any, rows: Tensor | slice | int) -> Any:
    """Each tensor of a nesting, indexed along its first dimension. None stays None."""
    return map_leaves(lambda leaf: None if leaf is None else leaf[rows], tree)


def zip_leaves(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """The nesting of ``first``, with ``function`` applied to the matching entries of all the trees."""
    entries = zip(*([leaf for _, leaf in leaves(tree)] for tree in (first, *others)), strict=True)
    return map_leaves(lambda _: function(*next(entries)), first)


class Layout:
    """The nesting and shapes of one instance's variables or constraint values."""

    def __init__(self, name: str, example: Any, batch_dims: int = 0) -> None:
        self.name = name
        self.shapes = {path: leaf.shape[batch_dims:] for path, leaf in leaves(example)}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(self.sizes)
        self._nesting = map_leaves(lambda _: None, example)
        are_vectors = {len(shape) for shape in self.shapes.values()} == {1}
        self._is_list_of_vectors = are_vectors and self._nesting == [None] * len(self.sizes)
        """A loop over time steps makes long ones, so they have a quick way."""

    def flatten(self, tree: Any, like: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        """The entries of ``tree`` as ``[*batch, size]``, in the dtype of ``like``."""
        if self._is_list_of_vectors and type(tree) is list and _are_vectors(tree, self.sizes, like, batch):
            return torch.cat(tree, -1)
        found = dict(leaves(tree))
        expected = {path: (*batch, *shape) for path, shape in self.shapes.items()}
        shapes = {path: tuple(getattr(leaf, "shape", ())) for path, leaf in found.items()}
        if shapes != expected:
            raise ValueError(
                f"{self.name} must keep one structure and size: expected {_describe(expected)}, "
                f"but found {_describe(shapes)}."
            )
        parts = []
        for path, size in zip(self.shapes, self.sizes, strict=True):
            leaf = found[path]
            if not (isinstance(leaf, Tensor) and leaf.dtype is like.dtype and leaf.device == like.device):
                leaf = torch.as_tensor(leaf, dtype=like.dtype, device=like.device)
            parts.append(leaf if len(self.shapes[path]) == 1 else leaf.reshape(*batch, size))
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, -1) if parts else like.new_zeros((*batch, 0))

    def unflatten(self, flat: Tensor) -> Any:
        """The user's structure, from ``[..., size]``."""
        batch, pieces = flat.shape[:-1], flat.split_with_sizes(self.sizes, -1) if len(self.sizes) > 1 else [flat]
        if self._is_list_of_vectors:
            return list(pieces)
        parts = zip(pieces, self.shapes.values(), strict=False)
        shaped = (piece if len(shape) == 1 else piece.reshape((*batch, *shape)) for piece, shape in parts)
        return map_leaves(lambda _: next(shaped), self._nesting)

    def label(self, index: int) -> str:
        """The user's name for one flat entry, such as ``inequality['stress'][2]``."""
        for (path, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            if index < size:
                place = ", ".join(str(i) for i in np.unravel_index(index, shape)) if shape else ""
                return f"{self.name}{path}" + (f"[{place}]" if place else "")
            index -= size
        raise IndexError(index)


def _are_vectors(entries: list[Any], sizes: list[int], like: Tensor, batch: tuple[int, ...]) -> bool:
    dtype, shapes = like.dtype, [(*batch, size) for size in sizes]
    found = [each.shape if type(each) is Tensor and each.dtype is dtype and each.is_cpu else None for each in entries]
    return like.is_cpu and found == shapes


def _describe(shapes: dict[str, tuple[int, ...]]) -> str:
    return ", ".join(f"{path} shape {list(shape)}".strip() for path, shape in shapes.items()) or "nothing"
