"""CUTEst problems, in the S2MPJ translation (Gratton and Toint) that ``optiprofiler`` ships."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.model.callbacks import ArrayProblem

_INFINITE = 1e20


def load(name: str) -> tuple[ArrayProblem, Tensor]:
    """The problem of that name at its default size, and its start. Needs the ``cutest`` extra."""
    try:
        from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem
    except ImportError:
        raise ImportError('CUTEst problems need optiprofiler. In a clone, run: pip install ".[cutest]"') from None
    try:
        native = getattr(_import_native_problem(name), name)()
    except ModuleNotFoundError:
        raise ValueError(f"CUTEst has no problem {name!r}. Names are in capitals, such as HS71.") from None
    lower, upper = (np.ravel(bound).astype(float) for bound in (native.xlower, native.xupper))
    lower[lower <= -_INFINITE], upper[upper >= _INFINITE] = -np.inf, np.inf
    start = torch.from_numpy(np.ravel(native.x0).astype(float))
    return ArrayProblem(lower=lower, upper=upper, functions=GroupFunctions(native)), start


@dataclass
class _Element:
    function: Any
    index: int
    variables: np.ndarray


class GroupFunctions:
    """Evaluates a problem from its SIF structure, many times faster than S2MPJ's own general routines.

    A group is a function of a linear form plus a weighted sum of elements, each of a few variables.
    The objective is a sum of groups, and each constraint is one group.
    """

    has_hessian, is_sparse, is_differenced = True, False, False

    def __init__(self, native: Any) -> None:
        native.getglobs()
        self._native, n, self.sizes = native, native.n, np.ones(native.n)
        objective, constraints = (np.asarray(getattr(native, key, []), int) for key in ("objgrps", "congrps"))
        groups = int(np.concatenate([objective, constraints, [-1]]).max()) + 1

        def entry(table: str, group: int, default: Any) -> Any:
            values = getattr(native, table, ())
            return default if group >= len(values) or values[group] is None else values[group]

        self._linear = np.zeros((groups, n))
        if hasattr(native, "A"):
            matrix = native.A.toarray()[:groups]
            self._linear[: len(matrix), : matrix.shape[1]] = matrix
        self._constants = np.array([np.ravel(entry("gconst", group, 0.0))[0] for group in range(groups)], float)
        scales = np.array([np.ravel(entry("gscale", group, 1.0))[0] for group in range(groups)], float)
        self._scales = np.where(np.abs(scales) > 1e-15, scales, 1.0)
        kinds = {group: entry("grftype", group, "TRIVIAL") for group in range(groups)}
        self._outer = {group: getattr(native, kind) for group, kind in kinds.items() if kind != "TRIVIAL"}
        self._quadratic = native.H.toarray() if hasattr(native, "H") else None

        used = sorted({int(index) for group in range(groups) for index in entry("grelt", group, [])})
        place = {index: column for column, index in enumerate(used)}
        self._elements = [
            _Element(getattr(native, native.elftype[index]), index, np.array(native.elvar[index], int))
            for index in used
        ]
        self._weights = np.zeros((groups, len(used)))
        for group in range(groups):
            members = entry("grelt", group, [])
            for index, weight in zip(members, entry("grelw", group, np.ones(len(members))), strict=False):
                self._weights[group, place[int(index)]] += np.ravel(weight)[0]

        low, high = (np.ravel(getattr(native, key, [])).astype(float) for key in ("clower", "cupper"))
        equal = low == high
        parts = [(equal, 1, high), (~equal & (high < _INFINITE), 1, high), (~equal & (low > -_INFINITE), -1, low)]
        rows = [
            (group, sign, limit)
            for mask, sign, limits in parts
            for group, limit in zip(constraints[mask], limits[mask], strict=True)
        ]
        names = dict(zip(constraints, getattr(native, "cnames", []), strict=False))
        self._labels = [str(names.get(group, f"group {group}")) for group, _, _ in rows]
        self.m_eq, self.m = int(equal.sum()), len(rows)
        self._outputs, self._offsets = np.zeros((1 + self.m, groups)), np.zeros(1 + self.m)
        self._outputs[0, objective] = 1
        for row, (group, sign, limit) in enumerate(rows, 1):
            self._outputs[row, group], self._offsets[row] = sign, sign * limit

    def label(self, index: int) -> str:
        return self._labels[index]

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
        native, column = self._native, x.reshape(-1, 1)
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
            arguments = self._linear @ x - self._constants + self._weights @ values
            outer = np.stack([arguments, np.ones_like(arguments), np.zeros_like(arguments)], 1)
            for group, function in self._outer.items():
                outer[group, : order + 1] = np.concatenate(_called(function, native, order, arguments[group], group, 1))
            outer /= self._scales[:, None]
            outputs = self._outputs @ outer[:, 0] - self._offsets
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
