"""The L-BFGS approximation of an inverse Hessian, in its compact form.

R. H. Byrd, J. Nocedal and R. B. Schnabel, "Representations of quasi-Newton matrices and their use in limited memory
methods", Mathematical Programming 63, 1994.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import dot, per_row
from torchcon.inner.quasi_newton import curvature_threshold

PAIRS = 6
"""Ten would save about one step in thirty, which is less than reading them costs."""


@dataclass
class InverseHessian(Rows):
    """``scale I + V' M V``, where the rows of V are the latest steps s and then their changes of gradient y.

    A new pair overwrites the oldest one in place, so the matrix from which an update starts cannot be used again.
    """

    vectors: Tensor
    """V."""
    sy: Tensor
    """The products of each s with the y of its own pair and of every later one. The other entries are zero."""
    yy: Tensor
    is_used: Tensor
    """Whether each pair counts."""
    oldest: Tensor
    scale: Tensor

    @staticmethod
    def multiple_of_identity(scale: Tensor, like: Tensor) -> "InverseHessian":
        vectors = like.new_zeros(len(like), 2 * PAIRS, like.shape[1])
        products = scale.new_zeros(len(like), PAIRS, PAIRS)
        is_used = like.new_zeros(len(like), PAIRS, dtype=torch.bool)
        return InverseHessian(vectors, products, products, is_used, per_row(like, 0, torch.long), scale)

    @property
    def next_places(self) -> Tensor:
        """The two rows of V that the next pair takes."""
        return torch.stack([self.oldest, self.oldest + PAIRS], 1)

    def middle(self) -> Tensor:
        """M."""
        is_used, scale = self.is_used.unsqueeze(1) & self.is_used.unsqueeze(2), self.scale.view(-1, 1, 1)
        sy = self.sy.where(is_used, torch.diag_embed((~self.is_used).double()))
        inverse = torch.linalg.inv_ex(sy).inverse * is_used
        corner = inverse.mT @ (torch.diag_embed(sy.diagonal(0, 1, 2)) + scale * self.yy.where(is_used, 0)) @ inverse
        side = -scale * inverse
        return torch.cat([torch.cat([corner, side.mT], 2), torch.cat([side, torch.zeros_like(side)], 2)], 1)

    def updated(self, s: Tensor, y: Tensor, products: Tensor) -> "InverseHessian":
        """With a new pair, which counts only if it has curvature. ``products`` is ``V y``.

        The scale moves halfway to the usual ``s'y / y'y`` in its logarithm, because a steady scale overshoots less.
        """
        ss, sy, yy = (dot(a, b).double() for a, b in ((s, s), (s, y), (y, y)))
        has_curvature = sy > curvature_threshold(ss.sqrt(), yy.sqrt(), s)
        scale = torch.where(self.is_used.any(1), (self.scale * sy / yy).sqrt(), sy / yy)

        places = self.next_places + 2 * PAIRS * torch.arange(len(s), device=s.device).unsqueeze(1)
        self.vectors.view(-1, s.shape[1]).index_copy_(0, places[:, 0], s).index_copy_(0, places[:, 1], y)
        with_s, with_y = products.scatter(1, self.next_places, torch.stack([sy, yy], 1)).chunk(2, 1)
        is_new = torch.arange(PAIRS, device=s.device) == self.oldest.unsqueeze(1)
        in_row, in_column = is_new.unsqueeze(2), is_new.unsqueeze(1)
        return self.replace(
            sy=with_s.unsqueeze(2).where(in_column, self.sy.masked_fill(in_row, 0)),
            yy=with_y.unsqueeze(2).where(in_column, with_y.unsqueeze(1).where(in_row, self.yy)),
            is_used=has_curvature.unsqueeze(1).where(is_new, self.is_used),
            oldest=(self.oldest + 1) % PAIRS,
            scale=scale.where(has_curvature, self.scale),
        )

    def forgotten(self, rows: Tensor) -> "InverseHessian":
        return self.replace(is_used=self.is_used & ~rows.unsqueeze(1))
