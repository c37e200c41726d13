"""A path's functions of ``x / factors``."""

from typing import Any, Self

from torch import Tensor

from torchcon.batch.sparse import Matrix, Pattern, with_scaled_columns, with_scaled_sides
from torchcon.derivatives.path import Linearisation, Path, Residuals
from torchcon.derivatives.products import Directional, Products
from torchcon.trace.tape import Untraceable


class SizedProducts(Products):
    def __init__(self, x: Tensor, base: Products, factors: Tensor) -> None:
        self.x, self.objective, self.constraints = x, base.objective, base.constraints
        self._base, self._factors = base, factors

    def gradient(self) -> Tensor:
        return self._factors * self._base.gradient()

    def pullback(self, multipliers: Tensor) -> Tensor:
        return self._factors * self._base.pullback(multipliers)

    def weighted_gradient(self, weight: Tensor, multipliers: Tensor) -> Tensor:
        return self._factors * self._base.weighted_gradient(weight, multipliers)

    def directional(self, weight: Tensor, multipliers: Tensor) -> Directional:
        along, factors = self._base.directional(weight, multipliers), self._factors

        def sized(vector: Tensor) -> tuple[Tensor, Tensor]:
            image, slopes = along(factors * vector)
            return factors * image, slopes

        return sized


class SizedPath(Path[SizedProducts]):
    def __init__(self, base: Path[Any], factors: Tensor) -> None:
        super().__init__(base.rows)
        self.base, self.factors = base, factors

    @property
    def unsized(self) -> Path[Any]:
        return self.base

    @property
    def has_hessian(self) -> bool:
        return self.base.has_hessian

    @property
    def lacks_hessian(self) -> bool:
        return self.base.lacks_hessian

    @property
    def activations(self) -> int:
        return self.base.activations

    def with_parameters(self, params: Any) -> Self:
        return type(self)(self.base.with_parameters(params), self.factors)

    def values(self, x: Tensor) -> Tensor:
        return self.base.values(x * self.factors)

    def constraints(self, x: Tensor) -> Tensor:
        return self.base.constraints(x * self.factors)

    def linearize(self, x: Tensor, sparse: bool) -> Linearisation:
        own = self.base.linearize(x * self.factors, sparse)
        return own._replace(
            gradient=own.gradient * self.factors, jacobian=with_scaled_columns(own.jacobian, self.factors)
        )

    def hessian(self, x: Tensor, weights: Tensor, sparse: bool) -> Matrix:
        return with_scaled_sides(self.base.hessian(x * self.factors, weights, sparse), self.factors)

    @property
    def residual_count(self) -> int:
        return self.base.residual_count

    def residuals(self, x: Tensor) -> Tensor:
        return self.base.residuals(x * self.factors)

    def linearize_residuals(self, x: Tensor, sparse: bool) -> Residuals:
        own = self.base.linearize_residuals(x * self.factors, sparse)
        return own.replace(jacobian=with_scaled_columns(own.jacobian, self.factors))

    @property
    def has_costly_hessian(self) -> bool:
        return self.base.has_costly_hessian

    def _products(self, x: Tensor) -> SizedProducts:
        return SizedProducts(x, self.base.products(x * self.factors), self.factors)

    def patterns(self, forced: bool) -> tuple[Pattern, Pattern] | Untraceable:
        return self.base.patterns(forced)

    def needs_confirmation(self, sparse: bool) -> bool:
        return self.base.needs_confirmation(sparse)

    def joined(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.joined(x * self.factors, params, weights)
        return values, gradient * self.factors

    def notes(self, structures: set[str]) -> list[str]:
        return self.base.notes(structures)
