"""The inverse of ``R' R`` along the active constraints, for a batch of dense matrices with columns of unit length."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcon.batch.decompositions import decomposed
from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import identity
from torchcon.linalg.dense import cholesky
from torchcon.linalg.null_space import orthonormal_basis

_WELL_CONDITIONED = 1e6
"""Up to this trace of the inverse, the normal equations leave ten digits. Beyond, R itself is decomposed."""
_LEAST_PART = 1e-6
"""A quantity is undetermined if more than this share of its gradient lies along directions that change no residual."""


@dataclass
class DenseInverse(Rows):
    root: Tensor
    """The inverse is ``root @ root.mT``, apart from the directions in ``null``."""
    null: Tensor
    rank: Tensor

    @staticmethod
    def of(jacobian: Tensor, normals: Tensor, free: Tensor, least: float) -> "DenseInverse":
        """The ``normals`` of inactive constraints are zero. A singular value below the ``least`` counts as zero."""
        tangents = torch.diag_embed(free.to(jacobian))
        if normals.shape[1]:
            tangents = orthonormal_basis(torch.cat([normals, torch.diag_embed(~free).to(jacobian)], 1))
            tangents = tangents * free.unsqueeze(2)
        is_tangent, reduced = (tangents != 0).any(1), jacobian @ tangents
        others = torch.diag_embed(~is_tangent).to(jacobian)
        factor, has_failed = cholesky(reduced.mT @ reduced + others)
        inverse = torch.linalg.solve_triangular(factor, identity(tangents[:, 0]), upper=False)
        found = DenseInverse(tangents @ inverse.mT, torch.zeros_like(tangents), is_tangent.sum(1))
        is_poor = has_failed | ~(inverse.square().sum((1, 2)) <= _WELL_CONDITIONED)
        return on_rows(
            is_poor, _by_singular_values, found, torch.cat([reduced, others], 1), tangents, found.rank, least
        )

    def diagonal(self) -> Tensor:
        return self.root.square().sum(2).masked_fill(self.null.square().sum(2) > _LEAST_PART**2, torch.inf)

    def matrix(self) -> Tensor:
        return self.root @ self.root.mT

    def along(self, gradients: Tensor) -> Tensor:
        """``g' inverse g`` for each row g of ``[batch, k, n]``."""
        is_open = (gradients @ self.null).square().sum(2) > _LEAST_PART**2 * gradients.square().sum(2)
        return (gradients @ self.root).square().sum(2).masked_fill(is_open, torch.inf)


def _by_singular_values(matrix: Tensor, tangents: Tensor, dimension: Tensor, least: float) -> DenseInverse:
    _, values, right = decomposed(partial(torch.linalg.svd, full_matrices=False), torch.linalg.qr(matrix, "r")[1])
    directions, is_null = tangents @ right.mT, (values <= least).unsqueeze(1)
    root = (directions / values.unsqueeze(1)).masked_fill(is_null, 0)
    return DenseInverse(root, directions * is_null, dimension - is_null.sum((1, 2)))
