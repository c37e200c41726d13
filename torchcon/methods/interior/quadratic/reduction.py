"""A quadratic program in the null space of its equalities: minimise w'Hw / 2 + g'w with Gw <= h."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import ROUNDING, euclidean_norm, infinity_norm, times, transpose_times
from torchcon.methods.interior.iterate import Gaps

_INDEPENDENT_POWER = 0.4
"""Equalities of unit length count as independent if their pivots exceed this power of the machine precision."""


@dataclass
class Elimination(Rows):
    """The steps ``particular + basis @ w`` satisfy the equalities. It rests on an LU factorisation of A'."""

    particular: Tensor
    basis: Tensor
    inverse: Tensor
    """A right inverse of A."""
    is_regular: Tensor

    @staticmethod
    def of(jacobian: Tensor, residual: Tensor, eps: float) -> "Elimination":
        m, n = jacobian.shape[1:]
        lengths = euclidean_norm(jacobian).clamp_min(torch.finfo(jacobian.dtype).tiny).unsqueeze(1)
        factors, pivots, _ = torch.linalg.lu_factor_ex(jacobian.mT / lengths)
        order, top = torch.lu_unpack(factors, pivots, unpack_data=False)[0], factors[:, :m]
        # One solve gives both the basic variables' share of the basis, and the inverse.
        unit = torch.diag_embed(1 / lengths.squeeze(1))
        right = torch.cat([-factors[:, m:].mT, solve_triangular(top.mT, unit, upper=False)], 2)
        both = order[:, :, :m] @ solve_triangular(top.mT, right, upper=True, unitriangular=True)
        basis, inverse = both[:, :, : n - m] + order[:, :, m:], both[:, :, n - m :]
        is_regular = top.diagonal(dim1=1, dim2=2).abs().amin(1) > eps**_INDEPENDENT_POWER
        return Elimination(-times(inverse, residual), basis, inverse, is_regular)


@dataclass
class Reduced(Rows):
    """The rows of G are those of the bounds, as in ``Gaps``, and then those of the inequalities, of unit length."""

    hessian: Tensor
    gradient: Tensor
    normals: Tensor
    """The inequalities' rows of G."""
    basis: Tensor | None
    layout: Gaps
    limits: Tensor

    def times(self, w: Tensor) -> Tensor:
        """``G w``."""
        product, layout = times(self.normals, w), self.layout
        if not layout.bounds:
            return product
        step = w if self.basis is None else times(self.basis, w)
        return torch.cat([-layout.signs * step[:, layout.columns], product], 1) * layout.real

    def transpose_times(self, z: Tensor) -> Tensor:
        product = transpose_times(self.normals, z[:, self.layout.bounds :])
        if not self.layout.bounds:
            return product
        force = self._on_variables(-z, signed=True)
        return product + (force if self.basis is None else transpose_times(self.basis, force))

    def condensed(self, weights: Tensor) -> Tensor:
        """``H + G' diag(weights) G``."""
        matrix = self.hessian.baddbmm(self.normals.mT, weights[:, self.layout.bounds :, None] * self.normals)
        if not self.layout.bounds:
            return matrix
        diagonal = self._on_variables(weights, signed=False)
        if self.basis is None:
            return matrix + torch.diag_embed(diagonal)
        return matrix.baddbmm(self.basis.mT, diagonal.unsqueeze(2) * self.basis)

    def is_convex(self, eps: float) -> Tensor:
        noise = (ROUNDING * eps * infinity_norm(self.hessian.flatten(1))).clamp_min(eps * eps)
        shifted = self.hessian + torch.diag_embed(noise.unsqueeze(1).expand_as(self.gradient))
        return torch.linalg.cholesky_ex(shifted)[1] == 0

    def _on_variables(self, entries: Tensor, signed: bool) -> Tensor:
        n = self.gradient.shape[1] if self.basis is None else self.basis.shape[1]
        return self.layout.on_variables(entries.new_zeros(len(entries), n), entries * self.layout.real, signed)
