"""What every model of the user's own problem does, whatever computes its derivatives."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchcon.batch.layout import Layout
from torchcon.batch.rows import on_rows
from torchcon.batch.sparse import Matrix, SparseMatrix
from torchcon.batch.tensors import epsilon, finite, non_finite_to_zero, per_row, random_step
from torchcon.derivatives.semidefinite import MatrixLayout
from torchcon.model.base import Model
from torchcon.model.differenced_hessian import differenced_hessian
from torchcon.model.meter import Meter
from torchcon.model.points import Point, Values
from torchcon.result import Result

_DIFFERENCED = 500
"""Up to this many variables, differences stand in for second derivatives that are nowhere finite."""
_LINEAR_ALGEBRA = {
    "compiled loop": "Interior-point steps ran in compiled code, with a sparse LDL' factorisation.",
    "quadratic": "As a convex quadratic program, it took predictor-corrector steps without a line search.",
    "sparse": "Linear systems were solved by a sparse LDL' factorisation.",
    "dense": "Linear algebra ran on dense matrices.",
    "matrix_free": "The method worked matrix-free, on gradients and products with vectors.",
}


class UserModel(Model):
    """Knows the user's structure and names, counts evaluations, and remembers the last linearisation."""

    def __init__(
        self,
        variables: Layout,
        equality: Layout,
        inequality: Layout,
        bounds: tuple[Tensor, Tensor],
        meter: Meter,
        matrices: MatrixLayout | None = None,
    ) -> None:
        rows = torch.arange(len(bounds[0]), device=bounds[0].device)
        self.matrices, scalars = matrices or MatrixLayout(), equality.size + inequality.size
        super().__init__(*bounds, equality.size, scalars + self.matrices.size, rows, meter)
        self.cones = self.matrices.cones(scalars)
        self.variables, self.equality, self.inequality = variables, equality, inequality
        self.groups = list(variables.sizes)
        """The lengths of the runs of variables that are of one kind, such as the entries of one tensor."""
        self.structures: set[str] = set()
        """Those in which derivatives have been computed, and the special solvers that ran. They select the notes."""
        self.x_scale: Tensor | None = None
        """The sizes that the user gave, in the user's units, with NaN for those that are left open."""
        self._as_written: dict[str, Tensor] = {}
        """The user's values of the attributes that ``sized`` has changed."""
        self._last: tuple[Tensor, Point] | None = None

    def row_data(self) -> list[Tensor]:
        """The tensors in which the rows' problems may differ."""
        return [self.lower, self.upper] if self.is_bounded else []

    def given_sizes(self) -> Tensor | None:
        """``x_scale`` in this model's variables."""
        return (
            self.x_scale if self.x_scale is None or self.variable_scale is None else self.x_scale / self.variable_scale
        )

    def with_sizes(self, sizes: Tensor) -> Self:
        """The same model, with these as the typical sizes of its variables."""
        return self.replace(variable_size=sizes, _last=None if self.has_differences else self._last)

    def sized(self) -> Self:
        """The model in variables of size 1: the user's, divided by their ``variable_size``."""
        if bool((self.variable_size == 1).all()):
            return self
        assert self.variable_scale is None
        scale, start = self.variable_size.expand_as(self.lower), self.given_start
        sized = self._in_variables(scale).replace(
            lower=_inward_quotient(self.lower, scale),
            upper=-_inward_quotient(-self.upper, scale),
            variable_scale=scale,
            variable_size=torch.ones_like(scale[:, :1]),
            _as_written={"lower": self.lower, "upper": self.upper} | ({} if start is None else {"given_start": start}),
            _last=None,
        )
        return sized if start is None else sized.replace(given_start=sized.own_x(start))

    def users_x(self, x: Tensor) -> Tensor:
        """A variable on a bound, or at its start, gets the user's very number."""
        users = super().users_x(x)
        for name, written in self._as_written.items():
            users = torch.where(x == getattr(self, name), written, users)
        return users

    def own_x(self, x: Tensor) -> Tensor:
        """The user's ``x`` in this model's variables. Rounding takes no entry past a bound."""
        if self.variable_scale is None:
            return x
        own, is_inside = x / self.variable_scale, (self._as_written["lower"] <= x) & (x <= self._as_written["upper"])
        return self.project(own).where(is_inside, own)

    def _in_variables(self, scale: Tensor) -> Self:
        """With whatever else must change for the derivatives to be those by ``x / scale``."""
        return self

    def evaluate(self, x: Tensor) -> Values:
        self.meter.count("values", self.rows)
        return self._evaluate(x)

    def linearize(self, x: Tensor) -> Point:
        if self._last is None or self._last[0] is not self.rows or not _is_known_to_equal(self._last[1].x, x):
            self.meter.count("gradients", self.rows)
            self.structures.add(self.structure)
            self._last = self.rows, self._linearize(x)
        return self._last[1]

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Matrix:
        """A term without a finite second derivative at x, such as a norm at zero, does not spoil the others.

        Where it has left an entry that is not finite, that entry is taken from a point close by, or from differences.
        """
        return self.checked_hessian(x, multipliers, weight)[0]

    def checked_hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> tuple[Matrix, Tensor]:
        """The same, and the rows that needed no mending."""
        self.meter.count("hessians", self.rows)
        weight = per_row(x, 1.0) if weight is None else weight
        weights = torch.cat([weight.unsqueeze(1), multipliers], 1)
        matrix = self._hessian(x, weights)
        is_finite = finite(matrix)
        return on_rows(~is_finite, UserModel._mended, matrix, self, x, weights, matrix), is_finite

    def beside(self, x: Tensor) -> Tensor:
        """A point in general position so close to x that a continuous second derivative is as good as the same."""
        return self.nudged(x, random_step(x, epsilon(x) ** 0.5))

    def _mended(self, x: Tensor, weights: Tensor, matrix: Matrix) -> Matrix:
        matrix = _where_finite(matrix, self._hessian(self.beside(x), weights))
        if isinstance(matrix, Tensor) and self.n <= _DIFFERENCED and not finite(matrix)[finite(weights)].all():
            point = self.replace().linearize(x)
            matrix = _where_finite(matrix, differenced_hessian(self, point, weights[:, 1:], weights[:, 0], True))
        return matrix.nan_to_num(0.0, 0.0, 0.0)

    @property
    def lacks_hessian(self) -> bool:
        """Whether second derivatives were asked about, and are missing."""
        return not self.has_hessian

    @property
    def has_black_box(self) -> bool:
        return False

    @property
    def took_quasi_newton(self) -> bool:
        return self.lacks_hessian and not self.choices.takes_gauss_newton

    def notes(self) -> list[str]:
        """Sentences that say how the derivatives were computed and held."""
        used = [sentence for structure, sentence in _LINEAR_ALGEBRA.items() if structure in self.structures]
        return [*self.choices.notes(), *used]

    def label(self, index: int) -> str:
        """The user's name for a constraint."""
        if index >= (scalars := self.m - self.matrices.size):
            return self.matrices.label(index - scalars)
        return self.equality.label(index) if index < self.m_eq else self.inequality.label(index - self.m_eq)

    def split(self, multipliers: Any, shown: Callable[[Any], Tensor] = lambda each: each) -> dict[str, Any]:
        """Stacked multipliers as the fields of a ``Result``. ``shown`` makes a tensor of each part."""
        scalars = self.m - self.matrices.size
        return {
            "eq_multipliers": self.equality.unflatten(shown(multipliers[..., : self.m_eq])),
            "ineq_multipliers": self.inequality.unflatten(shown(multipliers[..., self.m_eq : scalars])),
            "semidefinite_multipliers": self.matrices.unflatten(shown(multipliers[..., scalars:]))
            if self.matrices.shapes
            else None,
        }

    def read_multipliers(self, earlier: Result) -> Tensor:
        """An earlier result's multipliers, stacked. Those of one instance may serve a whole batch."""
        if not isinstance(earlier, Result):
            raise TypeError(f"warm_start must be an earlier Result, not {type(earlier).__name__}.")
        batch = tuple(earlier.objective.shape)
        if batch not in ((), (len(self.rows),)):
            raise ValueError(f"warm_start has batch size {batch[0]}, but this solve has {len(self.rows)}.")
        try:
            parts = [
                self.equality.flatten(earlier.eq_multipliers, self.lower, batch),
                self.inequality.flatten(earlier.ineq_multipliers, self.lower, batch),
                self.matrices.flatten(earlier.semidefinite_multipliers, self.lower, batch),
            ]
        except ValueError as error:
            raise ValueError(f"The multipliers of warm_start do not fit this problem: {error}") from None
        return self.signed(non_finite_to_zero(torch.cat(parts, -1).detach())).expand(len(self.rows), self.m)

    def _evaluate(self, x: Tensor) -> Values:
        raise NotImplementedError

    def _linearize(self, x: Tensor) -> Point:
        raise NotImplementedError

    def _hessian(self, x: Tensor, weights: Tensor) -> Matrix:
        """The Hessian of ``weights . (f, c)``."""
        raise NotImplementedError


def _inward_quotient(lower: Tensor, scale: Tensor) -> Tensor:
    """``lower / scale``, rounded so that multiplying back never passes the bound."""
    quotient = lower / scale
    return quotient.where(quotient.double() * scale >= lower, quotient.nextafter(torch.full_like(lower, torch.inf)))


def _is_known_to_equal(x: Tensor, other: Tensor) -> bool:
    """Comparing entries would make a device wait."""
    return x is other or (x.is_cpu and x.dtype is other.dtype and torch.equal(x, other))


def _where_finite(matrix: Any, substitute: Any) -> Matrix:
    if isinstance(matrix, SparseMatrix):
        # A pattern that has grown in between has its new entries at the end.
        return matrix.replace(values=_where_finite(matrix.values, substitute.values[:, : matrix.values.shape[1]]))
    return matrix.where(matrix.isfinite(), substitute)
