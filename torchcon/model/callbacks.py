"""Problems whose values and derivatives come from NumPy callbacks."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchcon.layout import Layout
from torchcon.model.base import Meter, Point, Values
from torchcon.model.user import UserModel
from torchcon.problem import Problem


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


@dataclass(frozen=True, eq=False)
class ArrayProblem(Problem):
    """A problem given by ``functions`` and bounds, in place of torch code."""

    functions: ArrayFunctions | None = None


class CallbackModel(UserModel):
    """Calls the functions row by row, on the CPU."""

    def __init__(
        self, functions: ArrayFunctions, variables: Layout, bounds: tuple[Tensor, Tensor], meter: Meter
    ) -> None:
        equality = Layout("equality", bounds[0].new_empty(functions.m_eq))
        inequality = Layout("inequality", bounds[0].new_empty(functions.m - functions.m_eq))
        super().__init__(variables, equality, inequality, bounds, meter)
        self._functions = functions

    @property
    def has_hessian(self) -> bool:
        return self._functions.has_hessian

    def label(self, index: int) -> str:
        return self._functions.label(index)

    def notes(self) -> list[str]:
        return ["Derivatives came from the problem's NumPy callbacks.", *super().notes()]

    def _evaluate(self, x: Tensor) -> Values:
        values = _stacked([self._functions.values(row) for row in _arrays(x)], x)
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        results = [self._functions.jacobian(row) for row in _arrays(x)]
        values, matrix = (_stacked([result[part] for result in results], x) for part in (0, 1))
        return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])

    def _hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        return _stacked([self._functions.hessian(*row) for row in zip(_arrays(x), _arrays(weights), strict=True)], x)


def _arrays(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64)


def _stacked(arrays: list[np.ndarray], like: Tensor) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).to(like)
