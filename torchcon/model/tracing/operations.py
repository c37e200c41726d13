"""How tensor operations map entries to entries. Both analyses of a tape are built on these."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcon.model.tracing.tape import Constant, Slot, Step

Operand = Slot | Constant

_MOVES = set(
    """alias cat clone constant_pad_nd copy detach diag_embed diagonal diagonal_copy diagonal_scatter expand
    flip gather index index_copy index_put index_select permute repeat roll select select_scatter slice slice_scatter
    split split_with_sizes squeeze stack t take transpose tril triu unbind unfold unsqueeze view
    _to_copy _unsafe_view""".split()
)


def is_move(step: Step) -> bool:
    """Whether the operation only rearranges entries, in a way that is the same for every x and parameter."""
    operands = step.operands()
    return (
        step.name in _MOVES
        and all(operand.is_float or isinstance(operand, Constant) for operand in operands)
        and operands[0].is_float
        and step.outputs[0].is_float
        and not (step.name == "index_put" and step.argument(3, "accumulate"))
        and not (step.name == "view" and isinstance(step.args[1], torch.dtype))
    )


def moved_labels(step: Step, label: Callable[[Operand], np.ndarray], fill: int = 0) -> list[np.ndarray]:
    """Run a move on integer labels in place of values. Entries that it makes up get 0, or ``fill`` if it pads."""

    def convert(value: object) -> object:
        if isinstance(value, Slot | Constant):
            if isinstance(value, Constant) and not value.is_float:
                return value.value.cpu()
            return torch.from_numpy(np.array(label(value), dtype=np.int64, order="C"))
        return [convert(each) for each in value] if isinstance(value, list) else value

    if step.name == "_to_copy":
        return [label(step.args[0])]
    args = [*map(convert, step.args[:2]), fill] if step.name == "constant_pad_nd" else map(convert, step.args)
    result = step.op(*args, **{key: convert(value) for key, value in step.kwargs.items()})
    return [each.numpy() for each in ([result] if isinstance(result, Tensor) else result)]


def places(shape: tuple[int, ...]) -> np.ndarray:
    """Each entry's flat index."""
    return np.arange(math.prod(shape)).reshape(shape)


def groups(shape: tuple[int, ...], dims: int | list[int] | None) -> np.ndarray:
    """The flat indices that a reduction over ``dims`` combines, one row for each output."""
    chosen = [dims] if isinstance(dims, int) else dims
    axes = chosen if chosen and shape else list(range(len(shape)))
    kept = len(shape) - len(axes)
    arranged = np.moveaxis(places(shape), axes, list(range(kept, len(shape))))
    return arranged.reshape(math.prod(arranged.shape[:kept]), math.prod(arranged.shape[kept:]))


def factor_places(left: tuple[int, ...], right: tuple[int, ...]) -> list[np.ndarray]:
    """The flat indices of both factors of each term of a matrix product, as ``[batch, row, column, term]`` views."""
    a, b = places(left), places(right)
    a, b = a[(None,) * (3 - a.ndim)], b[:, None][None] if b.ndim == 1 else b[(None,) * (3 - b.ndim)]
    return list(np.broadcast_arrays(a[:, :, None, :], b.transpose(0, 2, 1)[:, None]))


PRODUCTS = {"dot": 0, "mv": 0, "mm": 0, "bmm": 0, "addmv": 1, "addmm": 1}
"""The position of each matrix product's first factor."""
