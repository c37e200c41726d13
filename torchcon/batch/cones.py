"""The cone of positive semidefinite matrices, on some stretches of a vector of constraints or multipliers.

Each symmetric block is stored whole, row by row, so that the dot product of two vectors holds the blocks' inner
products. A block of constraints must be negative semidefinite, as an inequality must be negative, and a block of
multipliers positive semidefinite. Each function here leaves the entries outside the blocks as they are.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.decompositions import eigh

Operator = Callable[[Tensor], Tensor]

_KEPT_SPECTRA = 4


class Blocks(NamedTuple):
    """So many matrices of one order, which follow one another from a place in the vector."""

    start: int
    size: int
    order: int

    @property
    def end(self) -> int:
        return self.start + self.size * self.order**2

    def of(self, vector: Tensor) -> Tensor:
        """A view of ``[..., entries]`` as ``[..., size, order, order]``."""
        _, size, order = self
        return vector.narrow(-1, self.start, size * order * order).view(*vector.shape[:-1], size, order, order)


class Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor

    @staticmethod
    def of(matrices: Tensor) -> "Spectrum":
        """A matrix with an entry that is not finite has NaN for its eigenvalues."""
        values, vectors = eigh(matrices.flatten(0, -3))
        return Spectrum(values.view(matrices.shape[:-1]) + 0 * matrices.sum(-1), vectors.view(matrices.shape))

    def with_values(self, values: Tensor) -> Tensor:
        return symmetrised((self.vectors * values.unsqueeze(-2)) @ self.vectors.mT)


def symmetrised(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


def as_real(matrices: Tensor) -> Tensor:
    """A Hermitian A + iB becomes [[A, -B], [B, A]], which has each of its eigenvalues twice."""
    if not matrices.is_complex():
        return matrices
    return torch.cat(
        [torch.cat([matrices.real, -matrices.imag], -1), torch.cat([matrices.imag, matrices.real], -1)], -2
    )


class Cones:
    """It is false if it has no blocks."""

    def __init__(self, groups: Iterable[Blocks] = ()) -> None:
        self.groups: list[Blocks] = []
        for own in (each for each in groups if each.end > each.start):
            if self.groups and (last := self.groups[-1]).end == own.start and last.order == own.order:
                own = self.groups.pop()._replace(size=last.size + own.size)
            self.groups.append(own)
        self._latest: list[tuple[Tensor, list[Spectrum]]] = []

    def __bool__(self) -> bool:
        return bool(self.groups)

    def shifted(self, offset: int) -> "Cones":
        return Cones(each._replace(start=each.start + offset) for each in self.groups) if offset and self else self

    def matrices(self, vector: Tensor) -> list[Tensor]:
        return [each.of(vector) for each in self.groups]

    def replaced(self, vector: Tensor, matrices: Iterable[Tensor | float]) -> Tensor:
        """The ``vector`` with these in its groups of blocks, to which they broadcast."""
        vector = vector.clone(memory_format=torch.contiguous_format) if self else vector
        for group, own in zip(self.groups, matrices, strict=False):
            group.of(vector)[...] = own
        return vector

    def filled(self, vector: Tensor, value: float) -> Tensor:
        return self.replaced(vector, [value] * len(self.groups))

    def with_identities(self, vector: Tensor) -> Tensor:
        """Each block keeps only its diagonal."""
        return self.replaced(vector, (each.diagonal(0, -2, -1).diag_embed() for each in self.matrices(vector)))

    def pooled(self, sizes: Tensor) -> Tensor:
        """Each block's greatest entry in all its places. Only a factor on a whole block keeps it in the cone."""
        return self.replaced(sizes, (each.amax((-2, -1), keepdim=True) for each in self.matrices(sizes)))

    def sizes(self, vector: Tensor) -> Tensor:
        """Each block's Frobenius norm in all its places, but at least 1. It is 1 outside the blocks."""
        norms = (torch.linalg.matrix_norm(each, keepdim=True).clamp_min(1) for each in self.matrices(vector))
        return self.replaced(torch.ones_like(vector), norms)

    def spectra(self, vector: Tensor) -> list[Spectrum]:
        """The last ones are kept, since a value, its gradient and its curvature all need them."""
        for known, spectra in self._latest:
            if known.dtype is vector.dtype and torch.equal(known, vector):
                return spectra
        spectra = [Spectrum.of(each) for each in self.matrices(vector)]
        self._latest = [(vector.clone(), spectra), *self._latest[: _KEPT_SPECTRA - 1]]
        return spectra

    def clamped(self, vector: Tensor, others: Tensor, ceiling: Tensor | None = None) -> Tensor:
        """``others`` with the projections of ``vector``'s blocks onto the cone, and below a ``ceiling`` on each."""
        spectra = self.spectra(vector)
        values = [each.values.clamp_min(0) for each in spectra]
        if ceiling is not None:
            values = [own.minimum(most[..., 0]) for own, most in zip(values, self.matrices(ceiling), strict=True)]
        return self.replaced(others, map(Spectrum.with_values, spectra, values))

    def excess(self, constraints: Tensor, others: Tensor) -> Tensor:
        """``others`` with the positive eigenvalues of each block on its diagonal."""
        return self.replaced(others, (each.values.clamp_min(0).diag_embed() for each in self.spectra(constraints)))

    def averaged(self, products: Tensor) -> Tensor:
        """Each block's sum, shared out over its diagonal. It stands for the products of pairs of eigenvalues."""
        means = (each.sum(-1).mean(-1, keepdim=True).expand(each.shape[:-1]) for each in self.matrices(products))
        return self.replaced(products, map(torch.diag_embed, means))

    def projection_derivative(self, vector: Tensor, factors: Tensor) -> Operator:
        """That at ``vector``, times each block's ``factors``; and the ``factors`` alone on the other entries.

        In the eigenvectors' basis it multiplies each entry by a divided difference of max(0, .) (Sun and Sun 2002).
        The operator takes ``[batch, entries]``, or ``[batch, count, entries]``.
        """
        derivatives = [_derivative(*pair) for pair in zip(self.spectra(vector), self.matrices(factors), strict=True)]

        def apply(change: Tensor) -> Tensor:
            own = change if change.ndim == 3 else change.unsqueeze(1)
            images = (derivative(block) for derivative, block in zip(derivatives, self.matrices(own), strict=True))
            return self.replaced(own * factors.unsqueeze(1), images).view_as(change)

        return apply


def _derivative(spectrum: Spectrum, factors: Tensor) -> Operator:
    """Only the eigenvectors of one sign enter, whichever are fewer (Zhao, Sun and Toh 2010)."""
    values, basis = spectrum.values, spectrum.vectors.unsqueeze(1)
    order, positive, negative = values.shape[-1], int((values > 0).sum(-1).max()), int((values <= 0).sum(-1).max())
    sums = (each.unsqueeze(-1) + each.unsqueeze(-2) for each in (values.clamp_min(0), values.abs()))
    weights, is_complement = torch.div(*sums).nan_to_num(0.0), negative < positive
    side = slice(negative) if is_complement else slice(order - positive, None)
    weights = (factors * (weights - 1 if is_complement else weights))[..., side, :].unsqueeze(1)
    weights[..., side] /= 2
    few = basis[..., side]

    def apply(change: Tensor) -> Tensor:
        half = few @ ((weights * (few.mT @ change @ basis)) @ basis.mT)
        return (half + half.mT).addcmul_(factors.unsqueeze(1), change) if is_complement else half + half.mT

    return apply
