"""A CUTEst problem evaluated in NumPy, with the derivatives that S2MPJ has for its elements and groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcon.problems.cutest.groups import Groups


@dataclass
class _Element:
    function: Any
    index: int
    variables: np.ndarray


class GroupFunctions:
    """It is many times faster than S2MPJ's own general routines."""

    has_hessian, is_sparse, is_differenced = True, False, False

    def __init__(self, groups: Groups) -> None:
        self._groups, native = groups, groups.native
        self.sizes, self.m_eq, self.m = np.ones(groups.n), groups.m_eq, groups.m
        self._linear, self._weights = groups.linear.toarray(), groups.weights.toarray()
        self._outputs = groups.outputs.toarray()
        self._quadratic = None if groups.quadratic is None else groups.quadratic.toarray()
        self._outer = {group: getattr(native, kind) for group, kind in groups.outer.items()}
        self._elements = [
            _Element(getattr(native, native.elftype[index]), index, groups.variables_of(index))
            for index in groups.elements.tolist()
        ]

    def label(self, index: int) -> str:
        return self._groups.labels[index]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(x, 0)[0]

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, outer, inner, _ = self._evaluate(x, 1)
        with np.errstate(all="ignore"):
            matrix = self._outputs @ (outer[:, 1:2] * inner)
        if self._quadratic is not None:
            matrix[0] += self._quadratic @ x
        return values, matrix

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        _, outer, inner, blocks = self._evaluate(x, 2)
        with np.errstate(all="ignore"):
            by_group = weights @ self._outputs
            matrix = (inner.T * (by_group * outer[:, 2])) @ inner
            for element, weight, block in zip(
                self._elements, (by_group * outer[:, 1]) @ self._weights, blocks, strict=True
            ):
                np.add.at(matrix, (element.variables[:, None], element.variables), weight * block)
        return matrix if self._quadratic is None else matrix + weights[0] * self._quadratic

    def _evaluate(self, x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        """The outputs; each group function's derivatives; its argument's gradient; the elements' Hessians."""
        native, column = self._groups.native, x.reshape(-1, 1)
        values, slopes = np.zeros(len(self._elements)), np.zeros((len(self._elements) if order else 0, len(x)))
        blocks = []
        with np.errstate(all="ignore"):
            for row, element in enumerate(self._elements):
                size = len(element.variables)
                parts = _called(element.function, native, order, column[element.variables], element.index, size)
                values[row] = parts[0][0]
                if order:
                    np.add.at(slopes[row], element.variables, parts[1][:size])
                if order == 2:
                    blocks.append(parts[2].reshape(size, size))
            arguments = self._linear @ x - self._groups.constants + self._weights @ values
            outer = np.stack([arguments, np.ones_like(arguments), np.zeros_like(arguments)], 1)
            for group, function in self._outer.items():
                outer[group, : order + 1] = np.concatenate(_called(function, native, order, arguments[group], group, 1))
            outer /= self._groups.scales[:, None]
            outputs = self._outputs @ outer[:, 0] - self._groups.offsets
            inner = self._linear + self._weights @ slopes if order else self._linear
        if self._quadratic is not None:
            outputs[0] += x @ self._quadratic @ x / 2
        return outputs, outer, inner, blocks


def _called(function: Any, native: Any, order: int, argument: Any, index: int, size: int) -> list[np.ndarray]:
    """A function's value and derivatives as flat arrays; NaN where it is undefined."""
    try:
        result = function(native, order + 1, argument, index)
        return [np.asarray(part).ravel().astype(float, casting="same_kind") for part in (result if order else [result])]
    except (ArithmeticError, ValueError, TypeError):
        return [np.full(size**power, np.nan) for power in range(order + 1)]
