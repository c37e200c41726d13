"""The labels in each buffer of a tape. Views and writes act on them as they did on the real memory."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from torchcon.trace.algebra import Algebra, Unsupported
from torchcon.trace.graph.operations import ZERO
from torchcon.trace.lowering.values import Complex, Dense, Real, Sparse
from torchcon.trace.tape import Slot

_BYTES = 4


class Memory:
    """A complex entry takes two places, as it does in torch."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self._buffers: dict[int, Any] = {}
        self._changing: set[int] = set()
        """The buffers that are written in place. The others may share their labels."""

    def __contains__(self, buffer: int) -> bool:
        return buffer in self._buffers

    def read(self, slot: Slot) -> Dense | Sparse:
        buffer = self._buffers[slot.buffer]
        if slot.strides is None:
            return buffer
        if slot.dtype.is_complex:
            value: Dense = Complex(self._part(slot, 0), self._part(slot, 1))
        elif not slot.shape:
            value = Real(self._algebra, buffer if type(buffer) is int else int(buffer[slot.offset]))
        else:
            value = self._part(slot, 0)
        return _signed(slot, value)

    def write(self, slot: Slot, value: Any) -> None:
        if slot.strides is None:
            if not isinstance(value, Sparse):
                raise Unsupported("with a sparse result")
            self._buffers[slot.buffer] = value
            return
        if isinstance(value, Sparse):
            value = value.to_dense()
        if slot.buffer not in self._buffers:
            if type(value) is Real and slot.offset == 0 and not slot.dtype.is_complex:
                labels = value.labels
                if not slot.shape:
                    self._buffers[slot.buffer] = int(labels)
                    return
                if np.shape(labels) == slot.shape and slot.strides == _contiguous(slot.shape):
                    self._buffers[slot.buffer] = np.ascontiguousarray(labels, np.int32).reshape(-1)
                    return
            last = slot.offset + sum((size - 1) * stride for size, stride in zip(slot.shape, slot.strides, strict=True))
            self._buffers[slot.buffer] = np.full(max(last + 1, 0) * (1 + slot.dtype.is_complex), ZERO, np.int32)
        elif slot.buffer not in self._changing:
            self._buffers[slot.buffer] = np.array(self._buffers[slot.buffer], np.int32, ndmin=1)
            self._changing.add(slot.buffer)
        value = _signed(slot, value)
        if slot.dtype.is_complex:
            value = value.as_complex()
            self._view(slot, 0)[...], self._view(slot, 1)[...] = value.real.labels, value.imag.labels
        else:
            self._view(slot, 0)[...] = value.labels

    def _part(self, slot: Slot, part: int) -> Real:
        view = self._view(slot, part)
        return Real(self._algebra, view.copy() if slot.buffer in self._changing else view)

    def _view(self, slot: Slot, part: int) -> np.ndarray:
        buffer, width = self._buffers[slot.buffer], _BYTES * (1 + slot.dtype.is_complex)
        if 0 in slot.shape:
            return np.zeros(slot.shape, np.int32)
        if type(buffer) is int:
            buffer = np.array([buffer], np.int32)
        strides = [width * stride for stride in slot.strides or ()]
        return np.ndarray(slot.shape, np.int32, buffer, width * slot.offset + _BYTES * part, strides)


def _signed(slot: Slot, value: Dense) -> Dense:
    """torch conjugates and negates lazily, by flags on a view."""
    if slot.conjugated:
        value = value.conj()
    return -value if slot.negated else value


@lru_cache(1024)
def _contiguous(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
