"""A dense program in the null space of its equalities. The steps ``particular + basis @ w`` satisfy those."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchcon.batch.rows import indices
from torchcon.batch.tensors import dot, epsilon, euclidean_norm, infinity_norm, times, transpose_times
from torchcon.inner.predictor_corrector import Iterate, PredictorCorrector
from torchcon.linalg.fill import Fill
from torchcon.linalg.normal_equations import NormalEquations
from torchcon.methods.interior.constants import NEAR_BOUND
from torchcon.methods.quadratic.run import Reduced
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.scaled import STEEP

_INDEPENDENT_POWER = 0.4
"""Equalities of unit length count as independent if their pivots exceed this power of the machine precision."""


@dataclass
class Eliminated(Reduced):
    """The rows of A are those of the basic variables that have a bound, and then the inequalities, of unit length."""

    origin: Tensor
    basis: Tensor
    reactions: Tensor
    """The equalities' multipliers are this matrix times 1, x, and the forces on the rows of A."""
    count: int
    """That of the inequalities."""

    def restored(self, at: Iterate) -> tuple[Tensor, Tensor]:
        n, own = at.x.shape[1], slice(at.w.shape[1] - self.count, None)
        of_equalities = times(self.reactions, torch.cat([torch.ones_like(at.x[:, :1]), at.x, at.forces[:, n:]], 1))
        of_inequalities = at.forces[:, own] / self.to_violation[:, own] / self.scale.unsqueeze(1)
        return self.origin + times(self.basis, at.x), torch.cat([of_equalities, of_inequalities], 1)


def eliminated(model: Model, point: Point, tol: float) -> tuple[Eliminated, Iterate]:
    """The program, and its first iterate."""
    given = model.dense_hessian(point.x, torch.zeros_like(point.constraints)), *vars(point).values()
    hessian, x, objective, constraints, gradient, jacobian = (each.double() for each in given)
    lengths, (n, m_eq, m), every = euclidean_norm(jacobian), (model.n, model.m_eq, model.m), torch.arange
    lengths = lengths.where(lengths > 0, 1.0)
    normals, room = jacobian / lengths.unsqueeze(2), -constraints / lengths
    order, dependence, inverse, least_pivot = _null_space(normals[:, :m_eq])
    basis, inverse = order[:, :, :m_eq] @ dependence + order[:, :, m_eq:], order[:, :, :m_eq] @ inverse
    step, variables = times(inverse, room[:, :m_eq]), order.argmax(1)
    slope, images, normals = gradient + times(hessian, step), hessian @ basis, normals[:, m_eq:]
    curvature, linear = basis.mT @ images, transpose_times(basis, slope)
    size = torch.maximum(infinity_norm(curvature.diagonal(dim1=1, dim2=2)), infinity_norm(linear) / STEEP)
    size = size.where(size > 0, 1.0).unsqueeze(1)

    lower, upper = ((bound - x - step).gather(1, variables) for bound in (model.lower, model.upper))
    bounded = indices((lower.isfinite() | upper.isfinite())[:, :m_eq].any(0))
    entries, room = torch.cat([every(m_eq, n, device=x.device), bounded]), room[:, m_eq:] - times(normals, step)
    limits = torch.cat([lower[:, entries], room - torch.inf], 1), torch.cat([upper[:, entries], room], 1)
    matrices = curvature / size.unsqueeze(2), torch.cat([dependence[:, bounded], normals @ basis], 1)
    method = PredictorCorrector(NormalEquations(*matrices), *matrices, linear / size, limits)

    of_rows = torch.cat([order[:, :, bounded], normals.mT], 2) * size.unsqueeze(2)
    reactions = -(inverse / lengths[:, None, :m_eq]).mT @ torch.cat([slope.unsqueeze(2), images, of_rows], 2)
    owners = torch.nn.functional.pad(every(m_eq, m, device=x.device), (len(entries), 0), value=m).expand(len(x), -1)
    program = Eliminated(
        method,
        is_regular=(least_pivot > epsilon(point.x) ** _INDEPENDENT_POWER) & (model.lower < model.upper).all(1),
        cost=Fill.when_dense(n - m_eq).multiplications + m * (n - m_eq) ** 2,
        scale=1 / size[:, 0],
        offset=objective + dot(step, gradient + slope) / 2,
        to_gradient=size,
        to_violation=torch.nn.functional.pad(lengths[:, m_eq:], (len(entries), 0), value=1.0),
        variables=variables[:, m_eq:],
        owners=owners,
        origin=x + step,
        basis=basis,
        reactions=reactions,
        count=m - m_eq,
    )
    if model.warm is None:
        return program, method.cold_start(torch.zeros_like(linear))
    pressure = -model.lagrangian_gradient(point, model.warm).gather(1, variables)
    pressure = pressure * (torch.where(pressure > 0, upper, -lower) < NEAR_BOUND)
    forces = torch.cat([pressure[:, entries], model.warm[:, m_eq:] * lengths[:, m_eq:]], 1) / size
    return program, method.warm_start(torch.zeros_like(linear), forces, tol)


def _null_space(normals: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From an LU factorisation of their transpose, whose permutation puts the basic variables first.

    It returns the permutation, how the basic variables follow the others, the inverse of their columns, and the least
    pivot.
    """
    batch, m, n = normals.shape
    factors, pivots, _ = torch.linalg.lu_factor_ex(normals.mT)
    unit, top = torch.eye(n, dtype=normals.dtype, device=normals.device).expand(batch, n, n), factors[:, :m]
    right = torch.cat([-factors[:, m:].mT, solve_triangular(top.mT, unit[:, :m, :m], upper=False)], 2)
    both = solve_triangular(top.mT, right, upper=True, unitriangular=True)
    sizes = torch.nn.functional.pad(top.diagonal(dim1=1, dim2=2).abs(), (0, 1), value=1.0)
    order = torch.lu_unpack(factors, pivots, unpack_data=False)[0] if m else unit
    return order, both[:, :, : n - m], both[:, :, n - m :], sizes.amin(1)
