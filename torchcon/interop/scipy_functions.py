"""SciPy's objective and constraints as one stacked function with derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

from torchcon.core.clock import check_time
from torchcon.derivatives.differences import differentiate, relative_noise
from torchcon.interop.sparse_hessian import DifferencedHessian
from torchcon.trace.tape import Untraceable

Array = np.ndarray

_EPSILON = float(np.finfo(float).eps)
_LEAST_SPARSE_ORDER = 200
"""Smaller matrices are quicker when dense."""
_ORDINARY_VALUE, _WIDEST = 1e4, 1e-2
"""A value above the former widens the differences, up to the latter relative width."""


def as_matrix(matrix: Any, columns: int) -> Any:
    """An array or a linear operator as a 2-D array, and a sparse matrix in compressed rows."""
    if scipy.sparse.issparse(matrix):
        if matrix.shape[-1] == columns and matrix.ndim == 2:
            return scipy.sparse.csr_matrix(matrix, dtype=float)
        matrix = matrix.toarray()
    elif hasattr(matrix, "matvec"):
        matrix = matrix @ np.eye(columns)
    array = np.asarray(matrix, dtype=float)
    if array.size % columns or (array.ndim == 2 and array.shape[1] != columns and array.size != columns):
        raise ValueError(f"A derivative has shape {array.shape}, but there are {columns} variables.")
    return array.reshape(-1, columns)


def dense(matrix: Any) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@dataclass
class Part:
    """The objective or one constraint, ``low <= fun(x) <= high``. Its last value is remembered."""

    name: str
    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any] | None
    hess: Callable[[Array, Array], Any] | None
    """It may return None for a matrix of zeros."""
    low: Any = -np.inf
    high: Any = np.inf
    sizes: Array = field(default_factory=lambda: np.ones(1))
    """The variables' typical sizes."""
    calls: int = 0
    precision: float = _EPSILON
    _last: tuple[Array, Array] | None = field(default=None, repr=False)

    def __call__(self, x: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], x):
            value = self.evaluate(x)
            if self._last is not None and len(value) != len(self._last[1]):
                raise ValueError(f"{self.name} changed its size from {len(self._last[1])} to {len(value)}.")
            self._last = x.copy(), value
        return self._last[1]

    def evaluate(self, x: Array) -> Array:
        check_time()
        self.calls += 1
        value = np.asarray(self.fun(x.copy()))
        if value.dtype.kind not in "fiu":
            found = "a comparison; return the difference of its sides" if value.dtype == bool else repr(value)
            raise TypeError(f"{self.name} must return real numbers, but it returned {found}.")
        return value.astype(float).ravel()

    def jacobian(self, x: Array, lower: Array, upper: Array) -> Any:
        value = self(x)
        if self.jac is None:
            return self._differences(x, lower, upper)
        matrix = self.given_jacobian(x)
        if matrix.shape[0] != len(value):
            raise ValueError(f"The jac of {self.name} has {matrix.shape[0]} rows, but it returns {len(value)} values.")
        return matrix

    def given_jacobian(self, x: Array) -> Any:
        assert self.jac is not None
        check_time()
        return as_matrix(self.jac(x.copy()), len(x))

    def measure_precision(self, x: Array, lower: Array, upper: Array) -> None:
        """Find out whether the values are coarser than float64, as they are if any step computes in float32."""
        if self.jac is None:
            self.precision = relative_noise(self._at, *_rows(x, lower, upper))

    def doubt(self, x: Array, lower: Array, upper: Array) -> Array:
        """The error of each value's differenced derivative times the sizes, from rounding and from a wide step."""
        value = self(x)
        if self.jac is not None:
            return np.zeros_like(value)
        rounding = self.precision * np.abs(value) / (self._width(x) * max(1, np.abs(x / self.sizes).min()))
        if self.precision == _EPSILON:
            return rounding
        wide, narrow = (self._differences(x, lower, upper, share) for share in (1, 1 / 2))
        return rounding + np.abs((wide - narrow) * self.sizes).max(1)

    def _differences(self, x: Array, lower: Array, upper: Array, share: float = 1) -> Array:
        start, value, low, high, sizes = _rows(x, self(x), lower, upper, self.sizes)
        return differentiate(self._at, start, value, (low, high), share * self._width(x), sizes=sizes)[0].T.numpy()

    def _at(self, _: Tensor, points: Tensor) -> Tensor:
        return torch.from_numpy(np.stack([self.evaluate(point) for point in points.numpy()]))

    def _width(self, x: Array) -> float:
        """A relative width that balances truncation against rounding, which grows with a large value."""
        size = np.nan_to_num(np.abs(self(x)).max(initial=0))
        return float(min((self.precision * max(1, size / _ORDINARY_VALUE)) ** (1 / 3), _WIDEST))


def _rows(*vectors: Array) -> list[Tensor]:
    return [torch.tensor(vector[None], device="cpu") for vector in vectors]


def _given(function: Any, args: tuple[Any, ...] = ()) -> Any:
    """A callable with its extra arguments bound; None for a difference scheme or an update strategy."""
    return (lambda *leading: function(*leading, *args)) if callable(function) else None


def objective_part(fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> Part:
    def hessian(x: Array, weight: Array) -> Any:
        matrix = hess(x, *args) if callable(hess) else np.stack([hessp(x, axis, *args) for axis in np.eye(len(x))])
        return weight[0] * as_matrix(matrix, len(x))

    return Part("fun", _given(fun, args), _given(jac, args), hessian if callable(hess) or callable(hessp) else None)


def constraint_part(index: int, constraint: Any, n: int) -> Part:
    name = f"constraints[{index}]"
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        matrix = as_matrix(constraint.A, n)
        return Part(name, matrix.dot, lambda _: matrix, lambda *_: None, constraint.lb, constraint.ub)
    if isinstance(constraint, scipy.optimize.NonlinearConstraint):
        return Part(name, constraint.fun, _given(constraint.jac), _given(constraint.hess), constraint.lb, constraint.ub)
    if not isinstance(constraint, Mapping):
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {constraint!r}.")
    kind, args = str(constraint.get("type")).lower(), tuple(constraint.get("args", ()))
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function under 'fun'.")
    high = 0 if kind == "eq" else np.inf
    return Part(name, _given(constraint["fun"], args), _given(constraint.get("jac"), args), None, 0, high)


class SciPyFunctions:
    """Stacks ``(f, h, g)``. Each output is ``sign * (an entry of a part - its limit)``."""

    def __init__(self, parts: list[Part], x: Array, lower: Array, upper: Array) -> None:
        self.parts, self._bounds, self.sizes = parts, (lower, upper), np.ones_like(x)
        for part in parts:
            part.sizes = self.sizes
        self.has_hessian = all(part.hess is not None for part in parts)
        self.is_differenced = any(part.jac is None for part in parts)
        sizes = [len(part(x)) for part in parts]
        if sizes[0] != 1:
            raise ValueError(f"fun must return a scalar, but it returned {sizes[0]} values.")
        for part in parts:
            part.measure_precision(x, lower, upper)
        self._ends = np.cumsum(sizes)
        equalities = [(0, 1, 0.0)]
        inequalities: list[tuple[int, int, float]] = []
        of_mixed: list[tuple[int, int, float]] = []
        for part, size, end in zip(parts[1:], sizes[1:], self._ends[1:], strict=True):
            try:
                low, high = (np.broadcast_to(np.asarray(side, float).ravel(), size) for side in (part.low, part.high))
            except ValueError:
                raise ValueError(f"lb and ub of {part.name} do not fit its {size} values.") from None
            if not (low <= high).all():
                raise ValueError(f"{part.name} has an lb that is NaN or above its ub.")
            entries = list(zip(range(end - size, end), low, high, strict=True))
            equalities += [(entry, 1, lb) for entry, lb, ub in entries if lb == ub]
            own = of_mixed if (low == high).any() else inequalities
            own += [(entry, -1, lb) for entry, lb, ub in entries if -np.inf < lb < ub]
            own += [(entry, 1, ub) for entry, lb, ub in entries if lb < ub < np.inf]
        inequalities += of_mixed  # This is the order of SLSQP's multipliers.
        self.m_eq, self.m = len(equalities) - 1, len(equalities) - 1 + len(inequalities)
        self._entries, self._signs, self._limits = map(np.array, zip(*equalities, *inequalities, strict=True))
        self.is_sparse = (
            len(x) + self.m >= _LEAST_SPARSE_ORDER and self._has_sparse_matrix(x) and self._find_hessians(x)
        )
        self.has_hessian |= self.is_sparse

    def _find_hessians(self, x: Array) -> bool:
        """Differences stand in for those that are missing, if all of them are sparse. BFGS would be dense."""
        lacking = [part for part in self.parts if part.hess is None]
        if any(part.jac is None for part in lacking):
            return False
        try:
            found = [DifferencedHessian(part.given_jacobian, x, *self._bounds, self.sizes) for part in lacking]
        except Untraceable:
            return False
        for part, hessian in zip(lacking, found, strict=True):
            part.hess = hessian
        return True

    def _has_sparse_matrix(self, x: Array) -> bool:
        jacobians = (part.jac(x.copy()) for part in self.parts[1:] if part.jac)
        hessians = (part.hess(x.copy(), np.ones(len(part(x)))) for part in self.parts if part.hess)
        return any(map(scipy.sparse.issparse, chain(jacobians, hessians)))

    def values(self, x: Array) -> Array:
        return self._signs * (np.concatenate([part(x) for part in self.parts])[self._entries] - self._limits)

    def jacobian(self, x: Array) -> tuple[Array, Any]:
        matrices = [part.jacobian(x, *self._bounds) for part in self.parts]
        if self.is_sparse:
            matrix = scipy.sparse.vstack([scipy.sparse.csr_matrix(each) for each in matrices], "csr")
            return self.values(x), scipy.sparse.diags(self._signs, dtype=float) @ matrix[self._entries]
        return self.values(x), self._signs[:, None] * np.vstack([dense(each) for each in matrices])[self._entries]

    def hessian(self, x: Array, weights: Array) -> Any:
        pairs = zip(self.parts, self.by_part(weights), strict=True)
        given = [part.hess(x.copy(), own) for part, own in pairs if part.hess]
        stored = scipy.sparse.csr_matrix if self.is_sparse else dense
        return sum(stored(as_matrix(each, len(x))) for each in given if each is not None)

    def by_part(self, weights: Array) -> list[Array]:
        """Weights on the outputs, as weights on each part's own values."""
        return np.split(np.bincount(self._entries, self._signs * weights, self._ends[-1]), self._ends[:-1])

    def label(self, index: int) -> str:
        entry = self._entries[1 + index]
        part = int(np.searchsorted(self._ends, entry, "right"))
        return f"{self.parts[part].name}[{entry - self._ends[part - 1]}]"
