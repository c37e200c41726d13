"""The user's start, parameters and bounds as tensors, or an error that names what is wrong."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves
from torchcon.batch.tensors import ROUNDING, epsilon
from torchcon.core.memory import HELD_VECTORS, require_vectors

_RESULT_VECTORS = 20
"""A result, with what leads up to it, holds about so many vectors as long as x."""


def _tensor(name: str, value: Any, device: torch.device | str) -> Tensor:
    """A private copy of ``value``, in its graph if gradients are enabled. Anything but a tensor goes to ``device``."""
    if isinstance(value, Tensor):
        tensor = value.clone(memory_format=torch.contiguous_format)
    else:
        try:
            tensor = torch.as_tensor(np.array(value), device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, a number, a rectangular list of numbers or an array, "
                f"or a dict of those; got {type(value).__name__} ({error})"
            ) from None
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Split it into real parts with torch.view_as_real.")
    return tensor


def _is_finite(tensor: Tensor) -> bool:
    """The sum answers at once, unless it overflows."""
    return math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def _convert(name: str, tree: Any, convert: Any) -> Any:
    if isinstance(tree, Mapping):
        return {key: _convert(f"{name}[{key!r}]", value, convert) for key, value in tree.items()}
    return convert(name, tree)


def read_start(x0: Any, batched: bool) -> tuple[Layout, Tensor]:
    """The layout of the variables, and the start as ``[batch, n]``."""

    def convert(name: str, value: Any) -> Tensor:
        tensor = _tensor(name, value, "cpu").detach()
        if not isinstance(value, Tensor) or not tensor.is_floating_point():
            tensor = tensor.double()
        if tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} is {tensor.dtype}; half precision is too coarse. Use float32 or float64.")
        if not _is_finite(tensor):
            raise ValueError(f"{name} contains NaN or infinity; the start must be finite.")
        return tensor

    if isinstance(x0, Iterator):
        raise TypeError("x0 is an iterator. To solve for a module's parameters, give the module itself as x0.")
    _require_room(x0, batched)
    tree = _convert("x0", x0, convert)
    found = dict(leaves(tree, "x0"))
    if sum(leaf.numel() for leaf in found.values()) == 0:
        raise ValueError("x0 is empty; there must be at least one variable.")
    first_name, first = next(iter(found.items()))
    for name, leaf in found.items():
        _require_alike(name, leaf, first_name, first)
        if batched:
            _require_batch(name, leaf, first_name, len(first) if first.ndim else 0)
    layout = Layout("x", tree, int(batched))
    flat = layout.flatten(tree, first, (len(first),) if batched else ())
    return layout, flat if batched else flat.unsqueeze(0)


def _require_room(x0: Any, batched: bool) -> None:
    """Before anything is copied. A batch is solved in chunks, so only its results are held for all the rows."""
    arrays = [
        each for each in (x0.values() if isinstance(x0, Mapping) else [x0]) if isinstance(each, Tensor | np.ndarray)
    ]
    if arrays:
        first, count = arrays[0], sum(math.prod(each.shape) for each in arrays)
        rows = max(len(first), 1) if batched and first.ndim else 1
        vectors, device = max(HELD_VECTORS / rows, _RESULT_VECTORS), first.device if isinstance(first, Tensor) else None
        require_vectors(vectors * count * first.itemsize, count, "variables", device)


def read_params(params: Any, x: Tensor, batched: bool) -> Any:
    """The parameters with a leading batch dimension."""

    def convert(name: str, value: Any) -> Tensor:
        tensor = _tensor(name, value, x.device)
        if not isinstance(value, Tensor) and tensor.is_floating_point():
            tensor = tensor.to(x.dtype)
        _require_alike(name, tensor, "x0", x)
        if not batched:
            return tensor.unsqueeze(0)
        _require_batch(name, tensor, "x0", len(x))
        return tensor

    return None if params is None else _convert("params", params, convert)


def read_bounds(lower: Any, upper: Any, layout: Layout, x: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
    """Both bounds as ``[batch, n]``."""
    if lower is None and upper is None:
        return torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
    shaped = layout.unflatten(x if batched else x[0])
    batch = (len(x),) if batched else ()
    low, high = (
        layout.flatten(_bound(name, bound, shaped, default), x, batch).reshape(x.shape)
        for name, bound, default in (("lower", lower, -torch.inf), ("upper", upper, torch.inf))
    )
    crossed = (low > high) | (low == torch.inf) | (high == -torch.inf)
    if crossed.any():
        row, column = crossed.nonzero()[0].tolist()
        raise ValueError(
            f"The bounds are crossed: no value of {layout.label(column)}"
            f"{f' in row {row}' if batched else ''} lies between lower = {low[row, column]:g} "
            f"and upper = {high[row, column]:g}."
        )
    return low, high


def read_sizes(x_scale: Any, layout: Layout, x: Tensor, batched: bool) -> Tensor | None:
    """The typical sizes as ``[batch, n]``, with NaN for those that are left open."""
    if x_scale is None:
        return None
    shaped, batch = layout.unflatten(x if batched else x[0]), (len(x),) if batched else ()
    sizes = layout.flatten(_bound("x_scale", x_scale, shaped, torch.inf), x, batch).reshape(x.shape).detach()
    if (sizes <= 0).any():
        row, column = (sizes <= 0).nonzero()[0].tolist()
        raise ValueError(
            f"x_scale must be positive, but that of {layout.label(column)} is {sizes[row, column]:g} in {x.dtype}. "
            "Use None for a size that should be found automatically."
        )
    return sizes.where(sizes.isfinite(), torch.nan)


def read_integers(integer: Any, layout: Layout, x: Tensor, batched: bool) -> Tensor:
    """Which variables are integers, as ``[n]``. All the rows of a batch share that."""

    def convert(name: str, value: Any) -> Tensor:
        mask = _tensor(name, False if value is None else value, "cpu")
        if mask.dtype != torch.bool:
            raise TypeError(f"{name} must be True, False or a Boolean mask, and not indices or other numbers.")
        return mask.to(x)

    shaped, batch = layout.unflatten(x if batched else x[0]), (len(x),) if batched else ()
    masks = layout.flatten(_bound("integer", _convert("integer", integer, convert), shaped, 0), x, batch).reshape(
        x.shape
    )
    if (masks != masks[0]).any():
        raise ValueError("integer must be the same in every row of a batch.")
    return masks[0] > 0


def whole_bounds(lower: Tensor, upper: Tensor, is_integer: Tensor) -> tuple[Tensor, Tensor]:
    """An integer's are moved inwards, unless they miss a whole number by rounding alone. They may then cross."""

    def raised(bound: Tensor) -> Tensor:
        is_whole = (bound - bound.round()).abs() <= ROUNDING * epsilon(bound) * bound.abs()
        return bound.round().where(is_whole, bound.ceil()).where(is_integer, bound)

    return raised(lower), -raised(-upper)


def _bound(name: str, bound: Any, x: Any, default: float) -> Any:
    if isinstance(x, dict):
        given = bound if isinstance(bound, Mapping) else dict.fromkeys(x, bound)
        if strays := [key for key in given if key not in x]:
            raise ValueError(f"{name} has the keys {strays}, which x0 lacks; x0 has {list(x)}.")
        return {key: _bound(f"{name}[{key!r}]", given.get(key), x[key], default) for key in x}
    if isinstance(bound, Mapping):
        raise TypeError(f"{name} is a dict, but its variable is a tensor.")
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    tensor = _tensor(name, default if bound is None else bound, x.device)
    if tensor.ndim and tensor.device != x.device:
        raise ValueError(f"{name} is on {tensor.device}, but x0 is on {x.device}. Use one device.")
    if tensor.isnan().any():
        raise ValueError(f"{name} contains NaN. Use {default} or None where there is none.")
    try:
        return tensor.to(x).expand(x.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, which does not broadcast to x0's shape {list(x.shape)}."
        ) from None


def _require_alike(name: str, tensor: Tensor, other_name: str, other: Tensor) -> None:
    if tensor.is_floating_point() and tensor.dtype != other.dtype:
        raise TypeError(f"{name} has dtype {tensor.dtype}, but {other_name} has {other.dtype}. Use one dtype.")
    if tensor.device != other.device:
        raise ValueError(f"{name} is on {tensor.device}, but {other_name} is on {other.device}. Use one device.")


def _require_batch(name: str, tensor: Tensor, other_name: str, size: int) -> None:
    if tensor.ndim == 0:
        raise ValueError(f"With batched=True, {name} needs a leading batch dimension, but it is a scalar.")
    if len(tensor) != size:
        raise ValueError(
            f"With batched=True, {name} has batch size {len(tensor)}, but {other_name} has {size}. "
            "Expand it, or let the functions capture data that all instances share."
        )


def repeated_params(params: Any, x: Tensor, count: int) -> Any:
    """The parameters of the one instance ``x``, for a batch of ``count`` rows."""
    return map_leaves(lambda leaf: leaf.expand(count, *leaf.shape[1:]), read_params(params, x, False))
