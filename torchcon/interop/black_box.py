"""A NumPy function or a simulator as a torch function, with differences for its first derivatives."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.tensors import infinity_norm
from torchcon.core.clock import check_time, running_clock
from torchcon.core.options import require_between
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.derivatives.differences import differentiate

_GROWTH = 1e3
"""A step is relative to its argument. It grows by this factor while the outputs change by that much less."""
_NOISE_MARGIN = 10


def black_box(function: Callable[..., Any], *, precision: float | None = None) -> Callable[..., Tensor]:
    """Wrap a ``function`` of NumPy arrays, so that a problem's functions can call it with tensors.

    Each tensor argument arrives as an array, in float64 if it holds floating-point numbers, and any other argument as
    it is. The result becomes one tensor. A Jacobian takes two calls for each entry of the arguments that depend on x.
    There are no second derivatives.

    Args:
        function: returns a number or a real array.
        precision (default None): the relative accuracy of that result, such as an integrator's tolerance. It sets the
            length of the differences. None means that of its dtype.

    Returns:
        The function of tensors.

    Raises:
        TypeError: if ``function`` cannot be called, and later if it returns anything but real numbers.
    """
    if not callable(function):
        raise TypeError(f"black_box takes a function, not {type(function).__name__}.")
    if precision is not None:
        require_between("precision", precision, 0, 1)
    return update_wrapper(_BlackBox(function, precision), function, updated=())


class _BlackBox:
    def __init__(self, function: Callable[..., Any], precision: float | None) -> None:
        self._function, self._precision = function, precision
        self._last: tuple[Any, Tensor, Tensor] | None = None
        """The latest Jacobian, with the solve and the numbers that it belongs to."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __call__(self, *arguments: Any, **keywords: Any) -> Tensor:
        given = dict(enumerate(arguments)) | keywords
        tensors = {key: each for key, each in given.items() if isinstance(each, Tensor) and each.is_floating_point()}
        if not tensors:
            raise TypeError("A black box needs a tensor as an argument of its own, not inside a list or a dict.")
        arrays = {key: _array(each) if isinstance(each, Tensor) else each for key, each in given.items()}
        like, (value, precision) = next(iter(tensors.values())), self._evaluated(arrays)
        varying = {key: each for key, each in tensors.items() if each.requires_grad and torch.is_grad_enabled()}
        if not varying:
            return value.to(like)

        def jacobian() -> Tensor:
            numbers = torch.cat([value.flatten(), *(torch.from_numpy(arrays[key]).flatten() for key in tensors)])
            owner, last = (running_clock(), list(varying)), self._last
            if owner[0] is None or last is None or last[0] != owner or not torch.equal(last[1], numbers):
                self._last = last = owner, numbers, self._differenced(arrays, list(varying), value.flatten(), precision)
            return last[2]

        flat = torch.cat([each.reshape(-1) for each in varying.values()])
        return _Linearised.apply(flat, _WithoutCurvature.apply(flat), value.to(like), jacobian)

    def _evaluated(self, arrays: dict[Any, Any]) -> tuple[Tensor, float]:
        check_time()
        copies = {key: each.copy() if isinstance(each, np.ndarray) else each for key, each in arrays.items()}
        keywords = {key: copies.pop(key) for key in arrays if isinstance(key, str)}
        value = np.array(returned := self._function(*copies.values(), **keywords))
        if value.dtype.kind not in "fiu":
            found = f"{value.dtype} numbers" if value.dtype.kind in "cb" else type(returned).__name__
            raise TypeError(f"A black box must return real numbers, but it returned {found}.")
        own = np.finfo(value.dtype if value.dtype.kind == "f" else float).eps
        return torch.from_numpy(value.astype(float)), self._precision or float(own)

    def _differenced(self, arrays: dict[Any, Any], keys: list[Any], value: Tensor, precision: float) -> Tensor:
        """``[entries, outputs]``."""
        x, width = torch.cat([torch.from_numpy(arrays[key]).flatten() for key in keys]), precision ** (1 / 3)

        def at(point: Tensor) -> Tensor:
            pieces = zip(keys, point.split([arrays[key].size for key in keys]), strict=True)
            try:
                return self._evaluated(arrays | {key: each.numpy().reshape(arrays[key].shape) for key, each in pieces})[
                    0
                ].flatten()
            except UNDEFINED:
                return torch.full_like(value, torch.nan)

        def slopes(sizes: Tensor, wanted: Tensor) -> Tensor:
            bounds = x.masked_fill(wanted, -torch.inf)[None], x.masked_fill(wanted, torch.inf)[None]
            return differentiate(
                lambda _, points: torch.stack(list(map(at, points))), x[None], value[None], bounds, width, sizes=sizes
            )[0]

        sizes, level = x.abs().where(x != 0, 1.0), infinity_norm(value)
        found = slopes(sizes, may_grow := torch.ones_like(x, dtype=torch.bool))
        while (may_grow := may_grow & (sizes < 1) & (_GROWTH * infinity_norm(found) * sizes <= level)).any():
            noise, sizes = _NOISE_MARGIN * precision * level / (width * sizes), (_GROWTH * sizes).clamp_max(1)
            longer = slopes(sizes, may_grow)
            may_grow &= (infinity_norm(longer - found) <= noise) | (level == 0)
            found = longer.where(may_grow.unsqueeze(1), found)
        return found


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor.double() if tensor.is_floating_point() else tensor).detach().cpu().numpy().copy()


class _Linearised(torch.autograd.Function):
    """Gives a value its Jacobian, which is found when it is first needed."""

    @staticmethod
    def forward(context: Any, flat: Tensor, zero: Tensor, value: Tensor, jacobian: Callable[[], Tensor]) -> Tensor:
        context.find, context.jacobian = jacobian, None
        context.save_for_backward(zero)
        return value.clone()

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (zero,) = context.saved_tensors
        if context.jacobian is None:
            with torch.no_grad():
                context.jacobian = context.find().to(zero)
        return context.jacobian @ cotangents[0].reshape(-1).to(zero) + zero, None, None, None


class _WithoutCurvature(torch.autograd.Function):
    """A zero that makes a second derivative raise, where it would otherwise lack the black box's part."""

    @staticmethod
    def forward(context: Any, flat: Tensor) -> Tensor:
        context.set_materialize_grads(False)
        return flat.new_zeros(())

    @staticmethod
    def backward(context: Any, *cotangents: Tensor | None) -> None:
        if cotangents[0] is not None:
            raise RuntimeError("A black box has no second derivatives.")
