"""Reformulations that leave a method only the kinds of constraint that it knows."""

import torch
from torch import Tensor

from torchcon.batch.rows import indices
from torchcon.batch.tensors import identity
from torchcon.model.base import Model, Reformulation
from torchcon.model.points import Point, Values
from torchcon.model.user import UserModel

LEAST_SQUARED_SLACK = 0.01
"""A squared slack starts with at least this value, since no descent method moves one from exactly zero."""
_CLEARLY_INACTIVE = 1e3
"""An inequality is inactive if its slack exceeds 1, and its multiplier by this factor."""
_CLOSED = 10
"""A slack is closed if it is this many times below where it belongs."""


class BoundsAsConstraints(Reformulation):
    """Free variables, with the constraints ``(fixed variables, h; g, lower - x, x - upper)``."""

    shared = (*Reformulation.shared, "columns", "signs")

    def __init__(self, base: Model) -> None:
        fixed = (base.lower == base.upper).any(0)
        below, above = (
            indices((bound.isfinite() & (base.lower < base.upper)).any(0)) for bound in (base.lower, base.upper)
        )
        self.fixed = int(fixed.sum())
        self.columns = torch.cat([indices(fixed), below, above])
        self.signs = base.lower.new_ones(len(self.columns))
        self.signs[self.fixed : self.fixed + len(below)] = -1
        self.limits = torch.where(self.signs > 0, base.upper[:, self.columns], base.lower[:, self.columns])
        is_equality = torch.arange(len(self.columns), device=self.columns.device) < self.fixed
        self.real = self.limits.isfinite() & ((base.lower == base.upper)[:, self.columns] == is_equality)
        self.placeholders = (-1.0 * ~is_equality).to(self.limits).expand_as(self.limits)
        free = torch.full_like(base.lower, torch.inf)
        super().__init__(base, -free, free, base.m_eq + self.fixed, base.m + len(self.columns))
        if base.warm is not None:
            self.warm = self._surround(base.warm, torch.zeros_like(self.limits))

    def evaluate(self, x: Tensor) -> Values:
        values = self.base.evaluate(x)
        return values.replace(constraints=self._constraints(values))

    def linearize(self, x: Tensor) -> Point:
        point = self.base.linearize(x)
        rows = identity(x)[:, self.columns] * (self.signs * self.real).unsqueeze(2)
        return point.replace(constraints=self._constraints(point), jacobian=self._surround(point.dense_jacobian, rows))

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        return self.base.dense_hessian(x, self._own(multipliers), weight)

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        point = point.replace(constraints=self._own(point.constraints), jacobian=self._own(point.dense_jacobian))
        return self.base.restore(point, self._own(multipliers))

    def labels(self, base: UserModel) -> list[str]:
        """The user's names for all the constraints."""
        kinds = [
            "fixed" if index < self.fixed else "upper" if sign > 0 else "lower"
            for index, sign in enumerate(self.signs.tolist())
        ]
        names = [
            f"{kind} {base.variables.label(column)}" for kind, column in zip(kinds, self.columns.tolist(), strict=True)
        ]
        return [*names[: self.fixed], *map(base.label, range(base.m)), *names[self.fixed :]]

    def on_bounds(self, multipliers: Tensor) -> Tensor:
        """Each variable's upper multiplier minus its lower one."""
        added = torch.cat([multipliers[:, : self.fixed], multipliers[:, self.fixed + self.base.m :]], 1)
        return torch.zeros_like(self.lower).index_add(1, self.columns, added * self.signs)

    def _constraints(self, values: Values) -> Tensor:
        # A row that lacks a bound which other rows have gets a constraint that always holds.
        gaps = (self.signs * (values.x[:, self.columns] - self.limits)).where(self.real, self.placeholders)
        return self._surround(values.constraints, gaps)

    def _surround(self, own: Tensor, added: Tensor) -> Tensor:
        return torch.cat([added[:, : self.fixed], own, added[:, self.fixed :]], 1)

    def _own(self, stacked: Tensor) -> Tensor:
        return stacked[:, self.fixed : self.fixed + self.base.m]


class Slacks(Reformulation):
    """Equalities only: ``g + s = 0`` with ``s >= 0``, or ``g + s^2 = 0``. The variables are ``(x, s)``."""

    def __init__(self, base: Model, squared: bool) -> None:
        self.squared, self.count = squared, base.m - base.m_eq
        pad = torch.nn.functional.pad
        lower = pad(base.lower, (0, self.count), value=-torch.inf if squared else 0.0)
        super().__init__(base, lower, pad(base.upper, (0, self.count), value=torch.inf), base.m, base.m)
        self.constraint_scale, self.constraint_unit, self.warm = base.constraint_scale, base.constraint_unit, base.warm

    def start(self, x: Tensor, least: float) -> Tensor:
        """x with slacks that close the inequalities, each worth at least ``least``."""
        gaps = (-self.base.linearize(x).constraints[:, self.base.m_eq :]).clamp_min(least)
        return torch.cat([x, gaps.sqrt() if self.squared else gaps], 1)

    def evaluate(self, x: Tensor) -> Values:
        values = self.base.evaluate(x[:, : self.base.n])
        return Values(x, values.objective, values.constraints + self._added(x))

    def linearize(self, x: Tensor) -> Point:
        point, slacks = self.base.linearize(x[:, : self.base.n]), x[:, self.base.n :]
        block = torch.diag_embed(2 * slacks) if self.squared else identity(slacks)
        block = torch.cat([block.new_zeros(len(x), self.base.m_eq, self.count), block], 1)
        jacobian = torch.cat([point.dense_jacobian, block], 2)
        gradient = torch.nn.functional.pad(point.gradient, (0, self.count))
        return Point(x, point.objective, point.constraints + self._added(x), gradient, jacobian)

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        n = self.base.n
        matrix = torch.nn.functional.pad(self.base.dense_hessian(x[:, :n], multipliers, weight), (0, self.count) * 2)
        if self.squared:
            matrix[:, n:, n:] = torch.diag_embed(2 * multipliers[:, self.base.m_eq :])
        return matrix

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        n = self.base.n
        constraints = point.constraints - self._added(point.x)
        own = Point(point.x[:, :n], point.objective, constraints, point.gradient[:, :n], point.dense_jacobian[:, :, :n])
        # An inequality with room to spare has no multiplier; what is left there is the method's error.
        return self.base.restore(
            own, multipliers.masked_fill(self._added(point.x) > (_CLEARLY_INACTIVE * multipliers).clamp_min(1), 0)
        )

    def reopen(self, x: Tensor, multipliers: Tensor, penalty: Tensor) -> Tensor:
        """x with each closed squared slack moved off zero if its multiplier is negative.

        Zero is a stationary point of ``multiplier s^2 + penalty s^4``, which no descent method leaves.
        """
        slacks = x[:, self.base.n :]
        wanted = (-multipliers[:, self.base.m_eq :] / (2 * penalty.unsqueeze(1))).clamp_min(0).sqrt()
        return torch.cat([x[:, : self.base.n], torch.where(slacks.abs() < wanted / _CLOSED, wanted, slacks)], 1)

    def _added(self, x: Tensor) -> Tensor:
        slacks = x[:, self.base.n :]
        return torch.nn.functional.pad(slacks.square() if self.squared else slacks, (self.base.m_eq, 0))


def without_bounds(model: Model) -> Model:
    """The model with any bounds written as constraints."""
    return BoundsAsConstraints(model) if model.is_bounded else model


def equalities_only(model: Model, x: Tensor) -> tuple[Model, Tensor]:
    """A model with free variables and equalities, by squared slacks, and the start in it."""
    model = without_bounds(model)
    if model.m_eq == model.m:
        return model, x
    slacks = Slacks(model, squared=True)
    return slacks, slacks.start(x, least=LEAST_SQUARED_SLACK)
