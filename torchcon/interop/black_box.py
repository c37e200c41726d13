"""A NumPy function or a simulator as a torch function, with differences for its first derivatives."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.core.clock import check_time, running_clock
from torchcon.core.options import require_between
from torchcon.derivatives.adaptive_difference import adaptive_slope
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.derivatives.functions import RECORDED_FUNCTIONS


def black_box(function: Callable[..., Any] | None = None, *, precision: float | None = None) -> Callable[..., Any]:
    """Wrap a ``function`` of NumPy arrays, so that a problem's functions can call it with tensors.

    Each tensor argument arrives as an array, in float64 if it holds floating-point numbers, and any other argument as
    it is. The result becomes one tensor. A Jacobian takes about two calls for each entry of the arguments that depend
    on x. There are no second derivatives.

    Args:
        function (default None): returns a number or a real array. Without it, the result is a decorator.
        precision (default None): the relative accuracy of that result, such as an integrator's tolerance. None means
            that of its dtype, unless the differences show more noise.

    Returns:
        The function of tensors.

    Raises:
        TypeError: if ``function`` cannot be called, and later if it returns anything but real numbers.
    """
    if function is None:
        return partial(black_box, precision=precision)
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
        if (functions := RECORDED_FUNCTIONS.get()) is not None:
            functions.has_black_box = True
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

        def at(key: Any, place: int, entry: float) -> np.ndarray:
            moved = arrays[key].copy()
            moved.flat[place] = entry
            try:
                return self._evaluated(arrays | {key: moved})[0].numpy().ravel()
            except UNDEFINED:
                return np.full(len(value), np.nan)

        entries = [(key, place, float(entry)) for key in keys for place, entry in enumerate(arrays[key].flat)]
        slopes = [adaptive_slope(partial(at, key, place), x, value.numpy(), precision) for key, place, x in entries]
        return torch.from_numpy(np.reshape(slopes, (len(entries), len(value))))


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
