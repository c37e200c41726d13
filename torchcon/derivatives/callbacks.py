"""Values and derivatives from NumPy callbacks, which are called row by row, on the CPU."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchcon.clock import check_time


class ArrayFunctions(Protocol):
    """The stacked functions ``(f, h, g)`` of one flat float64 vector."""

    m_eq: int
    m: int
    has_hessian: bool

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their derivatives as ``[1 + m, n]``."""

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian of ``weights . values``."""

    def label(self, index: int) -> str:
        """The user's name for a constraint."""


def values_at(functions: ArrayFunctions, x: Tensor) -> Tensor:
    return _stacked([functions.values(row) for row in _arrays(x)], x)


def jacobian_at(functions: ArrayFunctions, x: Tensor) -> tuple[Tensor, Tensor]:
    values, matrices = zip(*(functions.jacobian(row) for row in _arrays(x)), strict=True)
    return _stacked(list(values), x), _stacked(list(matrices), x)


def hessian_at(functions: ArrayFunctions, x: Tensor, weights: Tensor) -> Tensor:
    return _stacked([functions.hessian(*row) for row in zip(_arrays(x), _arrays(weights), strict=True)], x)


def _arrays(tensor: Tensor) -> Iterator[np.ndarray]:
    for row in tensor.cpu().numpy().astype(np.float64):
        check_time()
        yield row


def _stacked(arrays: list[np.ndarray], like: Tensor) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).to(like)
