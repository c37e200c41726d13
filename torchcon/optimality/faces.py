"""A matrix inequality near a solution, as independent scalar constraints.

At a solution the constraint C and its multiplier Y share their eigenvectors. In that basis, an entry between two of Y's
directions is an equality, and one between two of C's is inactive. Any other acts as a spring, since turning the
eigenvectors changes the eigenvalues to second order (Shapiro 1997). None of this depends on the basis that is chosen
where eigenvalues repeat.
"""

import torch
from torch import Tensor

from torchcon.batch.cones import Cones, Spectrum
from torchcon.batch.rows import Rows
from torchcon.batch.tensors import infinity_norm, per_row
from torchcon.model.base import Model
from torchcon.model.points import Point

_VAGUE = 10
"""An eigenvalue of Y - C, in relative units, may have either sign below so many square roots of the tolerance."""


class Faces(Rows):
    """Its vectors are laid out like the constraints, and hold only the lower triangle of each block."""

    def __init__(self, model: Model, point: Point, multipliers: Tensor, tol: float) -> None:
        self.cones: Cones = model.cones
        c, cones, unit = point.constraints, model.cones, model.gradient_unit(point).unsqueeze(1)
        lengths = model.constraint_size.maximum(model.constraint_unit)
        slacks = -c / cones.pooled(c.abs()).maximum(model.constraint_unit)
        duals = multipliers / cones.pooled(multipliers.abs()).maximum(unit / lengths)
        bases, compliances, rigid, used = [], [], [], []
        self.is_weak = per_row(c, False, torch.bool)
        """Whether an eigenvalue vanishes in both matrices."""
        for group in cones.groups:
            sides, basis = Spectrum.of(group.of(duals - slacks))
            y, s = ((basis * (group.of(each) @ basis)).sum(-2).abs() for each in (multipliers, c))
            y, s = y * (sides > 0), s * (sides <= 0)
            stiffness, room = (each.unsqueeze(-1) + each.unsqueeze(-2) for each in (y, s))
            bases.append(basis)
            used.append((stiffness > 0).tril())
            rigid.append(used[-1] & (room == 0))
            compliances.append((room / stiffness).where(used[-1], 0.0))
            self.is_weak |= infinity_norm((sides.abs() < _VAGUE * tol**0.5).flatten(1).to(c)) > 0
        none = torch.zeros_like(c, dtype=torch.bool)
        self.bases, self.compliances = (cones.replaced(torch.zeros_like(c), each) for each in (bases, compliances))
        self.used, self.rigid = cones.replaced(none, used), cones.replaced(none, rigid)

    def turned(self, vector: Tensor) -> Tensor:
        """Into the eigenvectors' basis. It also takes ``[batch, count, entries]``."""
        blocks = zip(self._bases(vector), self.cones.matrices(vector), strict=True)
        return self.cones.replaced(vector, (_halved(basis.mT @ own @ basis) for basis, own in blocks))

    def turned_back(self, vector: Tensor) -> Tensor:
        """It is the transpose of ``turned``."""
        blocks = zip(self._bases(vector), self.cones.matrices(vector), strict=True)
        return self.cones.replaced(vector, (basis @ _mirrored(own) @ basis.mT for basis, own in blocks))

    def _bases(self, vector: Tensor) -> list[Tensor]:
        return self.cones.matrices(self.bases if vector.ndim == 2 else self.bases.unsqueeze(1))


def _halved(matrices: Tensor) -> Tensor:
    """The lower triangle, with the length of the symmetric part."""
    return (matrices + matrices.mT).tril(-1) / 2**0.5 + matrices.tril().triu()


def _mirrored(triangles: Tensor) -> Tensor:
    below = triangles.tril(-1) / 2**0.5
    return below + below.mT + triangles.tril().triu()
