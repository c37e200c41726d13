"""Scaling of the objective and the constraints."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.cones import Operator
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import euclidean_norm, infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.path import Residuals
from torchcon.derivatives.products import Stiffness
from torchcon.model.base import Model, Reformulation, constraint_gradient
from torchcon.model.points import Point, Values
from torchcon.model.units import constraints_where_defined, linearized_nearby

STEEP = 100.0
"""A gradient above this size is scaled down to it: g_max of Wächter and Biegler (2006)."""
LEAST_FACTOR, GREATEST_FACTOR = 1e-12, 1e8
_LEAST_PROBES = 3
"""Among many constraints some look flat by chance, so the number of probes also grows as log2(m)."""
_PROBE, _PROBE_OFFSET = 1e-2, 30
"""Lengths are estimated by steps of this relative size, so many steps from the start, which may be special."""


class Scaled(Reformulation):
    """Multiplies each function by a power of two, so that mapping back is exact."""

    def __init__(self, base: Model, objective_factor: Tensor, factors: Tensor) -> None:
        super().__init__(base, base.lower, base.upper, base.m_eq, base.m)
        self.objective_factor, self.factors = objective_factor, factors
        self.objective_scale = base.objective_scale * objective_factor
        self.constraint_scale = base.constraint_scale * factors
        self.objective_unit = base.objective_unit * objective_factor
        self.greatest_unit = None if base.greatest_unit is None else base.greatest_unit * objective_factor
        self.constraint_unit = base.constraint_unit * factors
        if base.warm is not None:
            self.warm = base.warm * objective_factor.unsqueeze(1) / factors

    def evaluate(self, x: Tensor) -> Values:
        values = self.base.evaluate(x)
        return Values(x, values.objective * self.objective_factor, values.constraints * self.factors)

    def linearize(self, x: Tensor) -> Point:
        return _times(self.base.linearize(x), self.objective_factor, self.factors)

    def linearize_lagrangian(self, x: Tensor, multipliers: Callable[[Tensor], Tensor], weight: Tensor) -> Point:
        point = self.base.linearize_lagrangian(
            x, lambda c: multipliers(c * self.factors) * self.factors, weight * self.objective_factor
        )
        return point.replace(
            objective=point.objective * self.objective_factor, constraints=point.constraints * self.factors
        )

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Matrix:
        weight = self.objective_factor if weight is None else weight * self.objective_factor
        return self.base.hessian(x, multipliers * self.factors, weight)

    @property
    def residual_count(self) -> int:
        return self.base.residual_count

    @property
    def has_costly_hessian(self) -> bool:
        return self.base.has_costly_hessian

    def residuals(self, x: Tensor) -> Tensor:
        return self.base.residuals(x)

    def linearize_residuals(self, x: Tensor) -> Residuals:
        own = self.base.linearize_residuals(x)
        return own.replace(weights=own.weights * self.objective_factor.unsqueeze(1))

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        if point.matrix_free:
            return self.base.pullback(point, multipliers * self.factors)
        return super().pullback(point, multipliers)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Stiffness, weight: Tensor) -> Operator:
        squares = self.factors.square()

        def scaled(slopes: Tensor) -> Tensor:
            return stiffness(slopes) * (squares if slopes.ndim == 2 else squares.unsqueeze(1))  # type: ignore[operator]

        own = stiffness * squares if isinstance(stiffness, Tensor) else scaled
        return self.base.products(x, multipliers * self.factors, own, weight * self.objective_factor)

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        unscaled = _times(point, 1 / self.objective_factor, 1 / self.factors)
        return self.base.restore(unscaled, multipliers * self.factors / self.objective_factor.unsqueeze(1))


def scale_by_gradients(model: Model, x: Tensor, looks_nearby: bool = False) -> Model:
    """Scale down each function whose gradient at x is steep, and scale up each one whose unit is small.

    With ``looks_nearby``, a constraint that is flat at x but steep close by, as a square is, counts as steep.
    """
    with torch.no_grad():
        point = model.linearize(x)
    rows = estimated_lengths(model, x) if point.jacobian is None else infinity_norm(point.jacobian)
    if looks_nearby and (nearby := linearized_nearby(model.replace(), x)) is not None:
        rows = torch.maximum(non_finite_to_zero(rows), non_finite_to_zero(infinity_norm(nearby.formed_jacobian)))
    return _scaled(model, _wanted_factors(model, point, rows))


def with_normalised_constraints(model: Model, x: Tensor) -> Model:
    """``scale_by_gradients`` for constraints without a Jacobian, with each gradient brought to unit length.

    Of a few, one that is long near x must also be long at x for that, since a random move roughens a smooth x.
    """
    point, nearby = model.linearize(x), model.cones.pooled(estimated_lengths(model, x))
    wanted, at_x = _wanted_factors(model, point, nearby), nearby.clone()
    for index in range(0 if model.cones else model.m):
        at_x[:, index] = non_finite_to_zero(euclidean_norm(constraint_gradient(model, point, index)))
    lengths = nearby.minimum(at_x.clamp_min(1)).maximum(nearby / STEEP)
    wanted[:, 1:] = torch.where(lengths > 0, 1 / lengths.clamp_min(LEAST_FACTOR), wanted[:, 1:])
    return _scaled(model, wanted)


def _wanted_factors(model: Model, point: Point, rows: Tensor) -> Tensor:
    """For the objective and then the constraints, whose gradients have the sizes ``rows``."""
    rows = model.cones.pooled(rows)
    sizes = non_finite_to_zero(torch.cat([infinity_norm(point.gradient).unsqueeze(1), rows], 1))
    wanted = torch.where(sizes > 0, sizes.clamp_max(STEEP) / sizes, 1.0)
    if point.matrix_free:
        # A mean over many variables has a tiny gradient, which a penalty would take long to notice.
        wanted[:, 1:] = torch.where(rows > 0, non_finite_to_zero(rows.clamp(1, STEEP) / rows), 1.0)
    units = torch.cat([model.objective_unit.unsqueeze(1), model.constraint_unit], 1)
    return torch.where(units < 1, 1 / units, wanted.clamp(LEAST_FACTOR, GREATEST_FACTOR))


def with_unit_constraints(model: Model) -> Model:
    """The model with each constraint whose unit is small scaled up."""
    return _scaled(model, torch.nn.functional.pad(1 / model.constraint_unit, (1, 0), value=1.0))


def with_balanced_constraints(model: Model) -> Model:
    """The same, with each constraint that is far steeper than the flattest scaled down, lest it drown the others."""
    if model.m == 0:
        return model
    sizes = (model.constraint_size / model.constraint_unit).clamp_min(1)
    shares = (STEEP * sizes.amin(1, keepdim=True) / sizes).clamp_max(1)
    return _scaled(model, torch.nn.functional.pad(shares / model.constraint_unit, (1, 0), value=1.0))


def _scaled(model: Model, wanted: Tensor) -> Model:
    factors = wanted.log2().round().exp2()
    return model if bool((factors == 1).all()) else Scaled(model, factors[:, 0], factors[:, 1:])


def estimated_lengths(model: Model, x: Tensor) -> Tensor:
    """The Euclidean length of each constraint's gradient near x, from differences along a few random directions."""
    reach = _PROBE * x.abs().clamp_min(1)
    centre = model.interior(x + _PROBE_OFFSET * reach * seeded_random_vector(x), 2 * _PROBE)
    reach = reach.median(1, keepdim=True).values  # A variable that moved further than the others would look steeper.
    base = constraints_where_defined(model, centre)
    changes = [
        constraints_where_defined(model, model.project(centre.addcmul(reach, seeded_random_vector(x, seed)))) - base
        for seed in range(1, 1 + max(_LEAST_PROBES, model.m.bit_length()))
    ]
    return non_finite_to_zero(torch.stack(changes).square().mean(0).sqrt() / reach)


def _times(point: Point, objective_factor: Tensor, factors: Tensor) -> Point:
    return Point(
        point.x,
        point.objective * objective_factor,
        point.constraints * factors,
        point.gradient * objective_factor.unsqueeze(1),
        None if point.jacobian is None else point.jacobian * factors.unsqueeze(2),
    )
