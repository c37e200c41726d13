"""KKT systems with a positive definite Hessian, by two batched Cholesky factorisations in float64.

This is the Schur-complement method of Nocedal and Wright, Section 16.2.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchcon.batch.tensors import epsilon, restrict, times, transpose_times, true_first
from torchcon.linalg.dense import cholesky, cholesky_solve
from torchcon.linalg.factors import SMALL_PIVOT_POWER

_LEAST_PIVOT = 1e-5
"""The two factors' least relative pivots must have at least this product, or the method loses too many digits."""


@dataclass
class RangeSpace:
    factor: Tensor
    """L, with L L' = H."""
    images: Tensor
    """The inverse of L, times the gradients of the ``picked`` constraints."""
    complement: Tensor
    """The Cholesky factor of ``images' images``."""
    free: Tensor
    picked: Tensor
    is_used: Tensor
    is_sound: Tensor
    """The rows that this method can solve."""

    @staticmethod
    def of(hessian: Tensor, jacobian: Tensor, free: Tensor, used: Tensor) -> "RangeSpace":
        """Only the ``free`` variables and the ``used`` constraints take part."""
        picked = true_first(used)
        is_used, eps = used.gather(1, picked), epsilon(hessian)
        normals = jacobian.gather(1, picked.unsqueeze(2).expand(-1, -1, free.shape[1])).double()
        normals.mul_(is_used.unsqueeze(2))
        if not free.all():
            hessian, normals = restrict(hessian, free), normals * free.unsqueeze(1)
        factor, first = _cholesky(hessian.double())
        images = solve_triangular(factor, normals.mT, upper=False)
        gram = images.mT @ images
        gram.diagonal(dim1=1, dim2=2).add_(~is_used)
        complement, second = _cholesky(gram)
        is_sound = first * second > max(_LEAST_PIVOT, eps**SMALL_PIVOT_POWER)
        return RangeSpace(factor, images, complement, free, picked, is_used, is_sound)

    def solve(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """(u, v) with H u + J'v = a and J u = b."""
        half = _substituted(self.factor, a.where(self.free, 0.0).double(), upper=False)
        right = transpose_times(self.images, half) - b.gather(1, self.picked).where(self.is_used, 0.0)
        v = cholesky_solve(self.complement, right)
        u = _substituted(self.factor.mT, half - times(self.images, v), upper=True)
        return u.to(a.dtype), torch.zeros_like(b).scatter(1, self.picked, v.to(b.dtype))


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, and the least pivot relative to its diagonal entry; that is zero if there is no factor."""
    factor, has_failed = cholesky(matrix)
    pivots = factor.diagonal(dim1=1, dim2=2).square() / matrix.diagonal(dim1=1, dim2=2)
    return factor, torch.nn.functional.pad(pivots, (0, 1), value=1.0).amin(1).where(~has_failed, 0.0)


def _substituted(triangle: Tensor, vector: Tensor, upper: bool) -> Tensor:
    return solve_triangular(triangle, vector.unsqueeze(2), upper=upper).squeeze(2)
