"""A dense KKT matrix whose constraints all have a positive e, by a batched Cholesky factorisation of the rest."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.tensors import epsilon, times, transpose_times
from torchcon.linalg.dense import cholesky, cholesky_solve
from torchcon.linalg.factors import Assembled, Factors
from torchcon.linalg.refinement import ACCURACY, refined


@dataclass
class NormalEquations(Assembled):
    """``H + diag(d) + J' diag(1 / e) J``. If that is not positive definite, the inertia has one negative too many."""

    hessian: Tensor
    jacobian: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        m, n = self.jacobian.shape[1:]
        weights = -1 / diagonal[:, n:]
        matrix = self.hessian.baddbmm(self.jacobian.mT, weights.unsqueeze(2) * self.jacobian)
        # The diagonal is raised by its own rounding, which keeps the factor of a nearly singular matrix real.
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal[:, :n]).mul_(1 + n * epsilon(matrix))
        factor, has_failed = cholesky(matrix)
        factor[:, 0, 0].masked_fill_(has_failed, torch.nan)
        return _Factors(self, factor, diagonal, weights, m + has_failed)


@dataclass
class _Factors(Factors):
    system: NormalEquations
    factor: Tensor
    diagonal: Tensor
    weights: Tensor
    negative: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        return refined(self._times, self._substitute, right, ACCURACY, 1) if refine else self._substitute(right)

    def _substitute(self, right: Tensor) -> Tensor:
        jacobian, (top, bottom) = self.system.jacobian, right.tensor_split([self.factor.shape[1]], 1)
        dx = cholesky_solve(self.factor, top + transpose_times(jacobian, self.weights * bottom))
        return torch.cat([dx, self.weights * (times(jacobian, dx) - bottom)], 1)

    def _times(self, vector: Tensor) -> Tensor:
        (dx, dy), jacobian = vector.tensor_split([self.factor.shape[1]], 1), self.system.jacobian
        images = times(self.system.hessian, dx) + transpose_times(jacobian, dy), times(jacobian, dx)
        return torch.cat(images, 1) + self.diagonal * vector
