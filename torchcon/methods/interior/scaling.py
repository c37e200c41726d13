"""The scaling of Nesterov and Todd: a congruence R under which ``R^-1 S R^-T`` and ``R' Z R`` are one diagonal matrix.

The vectors here are laid out like a model's constraints, with zeros for the equalities.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.cones import Cones, Spectrum, symmetrised
from torchcon.batch.decompositions import decomposed
from torchcon.batch.rows import Rows, indices
from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import outer

_PAIR = 300
"""BLAS does so many multiplications in the time of gathering and summing one pair of the Jacobian's entries."""


def log_determinant(cones: Cones, slacks: Tensor) -> Tensor:
    """The sum over the blocks. It is NaN unless all are positive definite."""
    return 2 * torch.cat(
        [_factors(each).diagonal(0, -2, -1).flatten(1) for each in cones.matrices(slacks)], 1
    ).log().sum(1)


def _factors(matrices: Tensor) -> Tensor:
    factors, failures = torch.linalg.cholesky_ex(matrices)
    return factors.masked_fill((failures != 0)[..., None, None], torch.nan)


@dataclass
class Scaling(Rows):
    cones: Cones
    inverses: Tensor
    """Each block's ``R^-1``."""
    point: Tensor
    """The diagonal matrices."""

    @staticmethod
    def of(cones: Cones, slacks: Tensor, duals: Tensor) -> "Scaling":
        inverses, points = [], []
        for slack, dual in zip(cones.matrices(slacks), cones.matrices(duals), strict=True):
            left = _factors(dual).mT
            vectors, values, _ = decomposed(torch.linalg.svd, (left @ _factors(slack)).flatten(0, 1))
            values = values.view(left.shape[:-1])
            inverses.append(vectors.view_as(left).mT @ left / values.sqrt().unsqueeze(-1))
            points.append(values.diag_embed())
        return Scaling(cones, *(cones.replaced(torch.zeros_like(slacks), each) for each in (inverses, points)))

    @property
    def identity(self) -> Tensor:
        return self.point.sign()

    def of_slacks(self, change: Tensor) -> Tensor:
        pairs = zip(self.cones.matrices(self.inverses), self.cones.matrices(change), strict=True)
        return self._joined([symmetrised(inverse @ own @ inverse.mT) for inverse, own in pairs])

    def to_duals(self, scaled: Tensor) -> Tensor:
        """It is the transpose of ``of_slacks``."""
        pairs = zip(self.cones.matrices(self.inverses), self.cones.matrices(scaled), strict=True)
        return self._joined([symmetrised(inverse.mT @ own @ inverse) for inverse, own in pairs])

    def columns(self, jacobian: Tensor) -> Tensor:
        """``of_slacks`` for each column. One triangle of each block stands for both, and has their length."""
        (batch, _, n), parts = jacobian.shape, []
        for group, inverse in zip(self.cones.groups, self.cones.matrices(self.inverses), strict=True):
            order, own = group.order, jacobian[:, group.start : group.end]
            half = inverse @ own.reshape(batch, group.size, order, order * n)
            scaled = inverse.unsqueeze(2) @ half.view(batch, group.size, order, order, n)
            rows, columns = torch.tril_indices(order, order, device=own.device)
            weights = (2.0 - (rows == columns).to(own)).sqrt().unsqueeze(1)
            parts.append(scaled.flatten(2, 3).index_select(2, rows * order + columns).mul_(weights).flatten(1, 2))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def gram(self, jacobian: SparseMatrix) -> Tensor:
        """That of the ``columns``, from each pair of entries in a block (Fujisawa, Kojima and Nakata 1997)."""
        (batch, _, n), rows = jacobian.shape, jacobian.pattern.rows
        gram = jacobian.values.new_zeros(batch, n, n)
        for group, inverse in zip(self.cones.groups, self.cones.matrices(self.inverses), strict=True):
            own, order, weights = indices((rows >= group.start) & (rows < group.end)), group.order, inverse.mT @ inverse
            places, variables, values = rows[own] - group.start, jacobian.pattern.columns[own], jacobian.values[:, own]
            blocks, sides = (places // order**2).unsqueeze(1), (places // order % order, places % order)
            left, right = (weights[:, blocks, each.unsqueeze(1), each] for each in sides)
            terms = left * right * outer(values, values) * (blocks == blocks.T)
            gram.index_add_(2, variables, terms.new_zeros(batch, n, len(own)).index_add_(1, variables, terms))
        return gram

    def sparse_form(self, jacobian: Tensor) -> SparseMatrix | None:
        """None unless its ``gram`` costs less than the ``columns``."""
        pattern, work = jacobian.any(0), sum(group.size * group.order**3 for group in self.cones.groups)
        if _PAIR * int(pattern.count_nonzero()) ** 2 > 2 * jacobian.shape[2] * work:
            return None
        rows, columns = pattern.nonzero().T.contiguous()
        return SparseMatrix(
            jacobian[:, rows, columns], Pattern(rows, columns, (len(pattern), jacobian.shape[2]), False)
        )

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """The symmetrised product of each pair of blocks."""
        return self._joined([symmetrised(x @ y) for x, y in zip(*map(self.cones.matrices, (a, b)), strict=True)])

    def sum_of_steps(self, target: Tensor) -> Tensor:
        """That of the scaled steps of the slacks and the duals whose ``product`` is, to first order, the ``target``."""
        pairs = zip(self.cones.matrices(target), self._diagonals(), strict=True)
        return self._joined([2 * own / (each.unsqueeze(-1) + each.unsqueeze(-2)) for own, each in pairs]) - self.point

    def relative_change(self, scaled: Tensor) -> Tensor:
        """The derivative of the ``log_determinant`` along a scaled step."""
        return (scaled / self.point).where(self.point > 0, 0.0).sum(1)

    def longest_step(self, scaled: Tensor, fraction: Tensor) -> Tensor:
        """At most 1, and at most this ``fraction`` of the way to the boundary."""
        pairs = zip(self.cones.matrices(scaled), self._diagonals(), strict=True)
        relative = (own / (each.unsqueeze(-1) * each.unsqueeze(-2)).sqrt() for own, each in pairs)
        least = torch.cat([Spectrum.of(each).values[..., 0] for each in relative], 1).amin(1)
        return (fraction / (-least).clamp_min(0)).clamp_max(1)

    def _diagonals(self) -> list[Tensor]:
        return [each.diagonal(0, -2, -1) for each in self.cones.matrices(self.point)]

    def _joined(self, matrices: list[Tensor]) -> Tensor:
        return self.cones.replaced(torch.zeros_like(self.point), matrices)
