"""Symmetric KKT systems

    [ H + diag(d)    J'       ] [dx]   [a]
    [ J             -diag(e)  ] [dy] = [b]

with inertia correction, regularisation of dependent constraints, and iterative refinement.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.rows import Rows, on_rows, until_done
from torchcon.sparse import SparseMatrix
from torchcon.tensors import epsilon, largest, outer, per_row, times


class Factors(Rows):
    """A factorised symmetric matrix. Another storage scheme plugs in here and in ``Assembled``."""

    negative: Tensor
    """The number of negative eigenvalues."""
    least_pivot: Tensor
    """The smallest pivot's size, after equilibration."""
    scale: Tensor
    """The factor on each row and column that equilibrated the matrix."""

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        raise NotImplementedError


class Assembled(Rows):
    """The matrix ``[[H, J'], [J, 0]]``, to which diagonals are added."""

    def factorise(self, diagonal: Tensor) -> Factors:
        raise NotImplementedError


@dataclass
class _DenseFactors(Factors):
    matrix: Tensor
    scale: Tensor
    triangle: Tensor
    pivots: Tensor
    negative: Tensor
    least_pivot: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        right = right * self.scale
        solution = self._substitute(right)
        for _ in range(2 * refine):
            residual = right - times(self.matrix, solution)
            rough = largest(residual) > 1000 * epsilon(right) * largest(right)
            if not rough.any():
                break
            solution = on_rows(
                rough, lambda own, old, miss: old + own._substitute(miss), solution, self, solution, residual
            )
        return solution * self.scale

    def _substitute(self, right: Tensor) -> Tensor:
        return torch.linalg.ldl_solve(self.triangle, self.pivots, right.unsqueeze(2)).squeeze(2)


@dataclass
class _Dense(Assembled):
    matrix: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        matrix = self.matrix.clone()
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        matrix.nan_to_num_(0.0, 0.0, 0.0)
        # Equilibration makes a small pivot mean near-singularity, and not poor scaling.
        scale = torch.ones_like(diagonal)
        for _ in range(2):
            sizes = largest(matrix)
            factor = sizes.where(sizes > 0, 1.0).rsqrt()
            matrix.mul_(factor.unsqueeze(1)).mul_(factor.unsqueeze(2))
            scale = scale * factor
        triangle, pivots, _ = torch.linalg.ldl_factor_ex(matrix)
        # Bunch and Kaufman's 2 x 2 blocks, marked by negative pivots, have one eigenvalue of each sign.
        entries, paired = triangle.diagonal(dim1=1, dim2=2), pivots < 0
        negative = ((entries < 0) & ~paired).sum(1) + paired.sum(1) // 2
        sizes = entries.abs().masked_fill(paired, 1)
        if paired.any():
            opens = (paired & (paired.cumsum(1) % 2 == 1))[:, :-1]
            sizes = torch.cat([sizes, triangle.diagonal(-1, 1, 2).abs().where(opens, 1.0)], 1)
        return _DenseFactors(matrix, scale, triangle, pivots, negative, sizes.amin(1))


def assemble(hessian: Any, jacobian: Tensor | SparseMatrix, keep: Tensor | None = None) -> Assembled:
    """The matrix, with zeros in the rows and columns outside ``keep``. A Hessian of None is zero."""
    if isinstance(jacobian, SparseMatrix):
        from torchcon.linalg.sparse_kkt import assemble_sparse  # Importing SciPy takes a while.

        return assemble_sparse(hessian, jacobian, keep)
    if hessian is None:
        hessian = jacobian.new_zeros(len(jacobian), jacobian.shape[2], jacobian.shape[2])
    lower = torch.nn.functional.pad(jacobian, (0, jacobian.shape[1]))
    matrix = torch.cat([torch.cat([hessian, jacobian.mT], 2), lower], 1)
    return _Dense(matrix if keep is None else matrix * outer(keep, keep))


@dataclass
class KKTSystem(Rows):
    """A factorised system. ``shift`` was added to d, and ``softening`` to e."""

    factors: Factors
    keep: Tensor | None
    shift: Tensor
    softening: Tensor
    done: Tensor
    """Whether the inertia is that of a minimum."""

    def solve(self, primal: Tensor, dual: Tensor, refine: bool = True) -> tuple[Tensor, Tensor]:
        """(dx, dy), which are zero for fixed variables and unused constraints."""
        right = torch.cat([primal, dual], 1)
        solution = self.factors.solve(right if self.keep is None else right * self.keep, refine)
        return solution[:, : primal.shape[1]], solution[:, primal.shape[1] :]


@dataclass
class _Correction(Rows):
    assembled: Assembled
    diagonal: Tensor
    keep: Tensor | None
    last_shift: Tensor
    least_softening: Tensor
    n: int
    correct_inertia: bool

    def attempt(self, shift: Tensor, softening: Tensor, diagonal: Tensor) -> KKTSystem:
        factors, m, eps = self.assembled.factorise(diagonal), diagonal.shape[1] - self.n, epsilon(diagonal)
        # Rounding leaves the pivot of a dependent constraint well above zero, so a small one is softened too.
        done = factors.least_pivot > torch.where(softening > 0, 10 * eps, eps**0.7 if m else 10 * eps)
        return KKTSystem(
            factors, self.keep, shift, softening, done & (factors.negative == m) if self.correct_inertia else done
        )

    def again(self, last: KKTSystem) -> KKTSystem:
        m, known = self.diagonal.shape[1] - self.n, self.last_shift > 0
        lacking = (last.factors.negative < m) & self.correct_inertia
        dependent = ((last.factors.least_pivot <= epsilon(last.shift) ** 0.7) | lacking) & (m > 0)
        softens = lacking | (dependent & (last.softening == 0))
        softening = torch.where(softens, torch.maximum(10 * last.softening, self.least_softening), last.softening)
        first = torch.where(known, (self.last_shift / 3).clamp_min(1e-20), 1e-4)
        shift = torch.where(last.shift == 0, first, last.shift * torch.where(known, 8, 30))
        shift = torch.where(softens & (last.softening == 0), last.shift, shift)
        # A constraint whose whole row is small is softened by that much less.
        sizes = last.factors.scale[:, self.n :].pow(-2).clamp_max(1)
        added = torch.cat([shift.unsqueeze(1).expand(-1, self.n), -softening.unsqueeze(1) * sizes], 1)
        return self.attempt(shift, softening, self.diagonal + added)


def factorise_kkt(
    hessian: Tensor | None,
    jacobian: Tensor,
    d: Tensor,
    e: Tensor,
    *,
    free: Tensor | None = None,
    used: Tensor | None = None,
    last_shift: Tensor | None = None,
    softening: Tensor | None = None,
    correct_inertia: bool = True,
) -> KKTSystem:
    """Factorise, shifting d until the matrix has n positive and m negative eigenvalues.

    That makes dx a minimiser on the constraints' null space. The shifts follow Algorithm IC of
    Wächter and Biegler (2006), starting from a third of ``last_shift``. If the constraints are
    dependent, ``softening`` is added to e. With ``correct_inertia=False`` only singularity is mended.
    Variables that are not ``free`` and constraints that are not ``used`` are left out.
    """
    zero, diagonal, keep = per_row(d, 0.0), torch.cat([d, -e], 1), None
    if free is not None or used is not None:
        masks = (
            torch.ones_like(like, dtype=torch.bool) if mask is None else mask for like, mask in ((d, free), (e, used))
        )
        keep = torch.cat(list(masks), 1)
        diagonal = diagonal.where(keep, torch.cat([torch.ones_like(d), -torch.ones_like(e)], 1))
    correction = _Correction(
        assemble(hessian, jacobian, keep),
        diagonal,
        keep,
        zero if last_shift is None else last_shift,
        zero + epsilon(d) ** 0.55 if softening is None else softening,
        d.shape[1],
        correct_inertia,
    )
    return until_done(_Correction.again, correction, correction.attempt(zero, zero, diagonal), 40)
