"""The quadratic program of a step, which is solved for the few multipliers and not for the many variables."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, indices, maybe_any
from torchcon.batch.tensors import dot, identity, non_finite_to_zero, times, transpose_times
from torchcon.inner.quasi_newton import powell_damping
from torchcon.linalg.box import BoxQuadratic
from torchcon.methods.limited_memory_sqp.inverse_hessian import InverseHessian
from torchcon.methods.limited_memory_sqp.long_vectors import inner_products, plus_combination, products_with
from torchcon.model.base import Model, constraint_gradient
from torchcon.model.points import Point

_REGULARISATION = 1e-5
"""This share of its diagonal is added to the dual program's matrix, which dependent constraints make singular."""


@dataclass
class Gradient(Rows):
    """A gradient r of the Lagrangian, or a change of it, with its products with the Jacobian J and the pairs V."""

    vector: Tensor
    with_jacobian: Tensor
    with_pairs: Tensor

    def minus(self, other: "Gradient") -> "Gradient":
        return Gradient(*map(torch.sub, vars(self).values(), vars(other).values()))

    def negated(self) -> "Gradient":
        return Gradient(*map(torch.neg, vars(self).values()))

    def towards(self, other: "Gradient", share: Tensor) -> "Gradient":
        if not maybe_any(share != 1):
            return other
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Gradient(*(own.lerp(end, share.to(own).unsqueeze(1)) for own, end in parts))


@dataclass
class Proposal(Rows):
    """The solution of the quadratic program."""

    direction: Tensor
    multipliers: Tensor
    gradient: Gradient
    """With these multipliers, as far as J tells."""
    slopes: Tensor
    """``J direction``."""
    curvature: Tensor
    """``direction . H^-1 direction``."""
    compliance: Tensor
    """The diagonal of ``J H J'``, which says how far each constraint yields to a unit of its multiplier."""


@dataclass
class QuadraticModel(Rows):
    """The Lagrangian's gradient r, its inverse Hessian H, and a Jacobian J whose rows come from earlier points.

    The products among these long vectors are kept, so that a step reads J and the pairs only twice. Like the pairs,
    J is overwritten in place.
    """

    gradient: Gradient
    inverse: InverseHessian
    jacobian: Tensor
    gram: Tensor
    """``J J'``."""
    cross: Tensor
    """``J V'``."""

    @staticmethod
    def first(gradient: Tensor, m: int, scale: Tensor) -> "QuadraticModel":
        inverse = InverseHessian.multiple_of_identity(scale, gradient)
        (batch, k, n), zeros = inverse.vectors.shape, scale.new_zeros
        first = Gradient(gradient, zeros(batch, m), zeros(batch, k))
        return QuadraticModel(first, inverse, gradient.new_zeros(batch, m, n), zeros(batch, m, m), zeros(batch, m, k))

    def with_fresh_rows(self, model: Model, point: Point, is_due: Tensor) -> "QuadraticModel":
        """With the gradients at ``point`` of the masked constraints, which take one backward pass each."""
        jacobian = self.jacobian
        for index in indices(is_due.any(0)).tolist():
            jacobian[:, index] = choose(is_due[:, index], constraint_gradient(model, point, index), jacobian[:, index])
        return self.replace(
            gradient=self.gradient.replace(with_jacobian=products_with(jacobian, self.gradient.vector)),
            gram=inner_products(jacobian, jacobian),
            cross=inner_products(jacobian, self.inverse.vectors) if maybe_any(self.inverse.is_used) else self.cross,
        )

    def solved(self, constraints: Tensor, multipliers: Tensor, is_equality: Tensor) -> Proposal:
        """If the multipliers change by z, the direction is ``-H (r + J' z)``. The dual program gives z."""
        middle, scale, old = self.inverse.middle(), self.inverse.scale.unsqueeze(1), self.gradient
        weighted = self.cross @ middle
        schur_complement = scale.unsqueeze(2) * self.gram + weighted @ self.cross.mT
        free_slopes = -scale * old.with_jacobian - times(weighted, old.with_pairs)
        least = (-multipliers.double()).masked_fill(is_equality, -torch.inf)
        change = _dual_step(schur_complement, -constraints - free_slopes, least)

        gradient = Gradient(
            plus_combination(old.vector, change, self.jacobian),
            old.with_jacobian + times(self.gram, change),
            old.with_pairs + transpose_times(self.cross, change),
        )
        direction = plus_combination(gradient.vector, times(middle, gradient.with_pairs) / scale, self.inverse.vectors)
        direction *= -scale.to(direction)
        return Proposal(
            direction,
            (multipliers + change).to(multipliers),
            gradient,
            slopes=free_slopes - times(schur_complement, change),
            curvature=-dot(gradient.vector, direction).double(),
            compliance=schur_complement.diagonal(0, 1, 2),
        )

    def moved(self, proposal: Proposal, t: Tensor, gradient: Tensor) -> "QuadraticModel":
        """After x and the multipliers have gone the share t of the way, to a point with this ``gradient``.

        A step of zero clears the pairs.
        """
        new = Gradient(gradient, products_with(self.jacobian, gradient), products_with(self.inverse.vectors, gradient))
        s = t.to(gradient).unsqueeze(1) * proposal.direction
        y = new.minus(self.gradient.towards(proposal.gradient, t))
        # The step taken is the full step of the Hessian divided by t. Damping towards that keeps a short step short.
        damping = powell_damping(t * proposal.curvature, dot(s, y.vector).double())
        if maybe_any(damping < 1):
            y = proposal.gradient.negated().towards(y, damping)

        places = self.inverse.next_places
        inverse = self.inverse.updated(s, y.vector, y.with_pairs)
        newest = torch.stack([dot(s, gradient), dot(y.vector, gradient)], 1).double()
        columns = torch.stack([t.unsqueeze(1) * proposal.slopes, y.with_jacobian], 2)
        return self.replace(
            gradient=new.replace(with_pairs=new.with_pairs.scatter(1, places, newest)),
            inverse=inverse.forgotten(t == 0),
            cross=self.cross.scatter(2, places.unsqueeze(1).expand_as(columns), columns),
        )


def _dual_step(matrix: Tensor, slope: Tensor, least: Tensor) -> Tensor:
    """Minimise ``z . matrix z / 2 + slope . z`` over ``z >= least``, with z = 0 where the diagonal is zero."""
    units = non_finite_to_zero(matrix.diagonal(0, 1, 2).rsqrt())
    scaled = units.unsqueeze(2) * matrix * units.unsqueeze(1) + _REGULARISATION * identity(units)
    lower, upper = torch.where(units > 0, least / units, -torch.inf), torch.full_like(least, torch.inf)
    no_hinges = scaled[:, :0], slope[:, :0], slope[:, :0]
    found = BoxQuadratic(scaled, units * slope, lower, upper, *no_hinges).minimise()
    return torch.where(found <= lower, least, units * found)
