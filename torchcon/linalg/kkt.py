"""Symmetric KKT systems

    [ H + diag(d)    J'       ] [dx]   [a]
    [ J             -diag(e)  ] [dy] = [b]

with inertia correction, regularisation of dependent constraints, and iterative refinement.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.linalg.factors import Assembled, Factors, assemble_dense
from torchcon.rows import Rows, until_done
from torchcon.sparse import SparseMatrix
from torchcon.tensors import epsilon, per_row

_FEW_CONSTRAINTS = 100
"""Beyond this many, unused constraints are removed from a dense matrix and not just masked."""


def _assemble(hessian: Any, jacobian: Tensor | SparseMatrix, keep: Tensor | None, soft_from: int | None) -> Assembled:
    if isinstance(jacobian, SparseMatrix):
        from torchcon.linalg.sparse_kkt import assemble_sparse  # Importing SciPy takes a while.

        return assemble_sparse(hessian, jacobian, keep)
    return assemble_dense(hessian, jacobian, keep, soft_from)


@dataclass
class KKTSystem(Rows):
    """A factorised system. ``shift`` was added to d, and ``softening`` to e."""

    factors: Factors
    keep: Tensor | None
    shift: Tensor
    softening: Tensor
    done: Tensor
    """Whether the inertia is that of a minimum."""
    picked: Tensor | None = None
    """If given, the indices of the only constraints that the matrix holds."""

    def solve(self, primal: Tensor, dual: Tensor, refine: bool = True) -> tuple[Tensor, Tensor]:
        """(dx, dy), which are zero for fixed variables and unused constraints."""
        right = torch.cat([primal, dual if self.picked is None else dual.gather(1, self.picked)], 1)
        solution = self.factors.solve(right if self.keep is None else right * self.keep, refine)
        dx, dy = solution[:, : primal.shape[1]], solution[:, primal.shape[1] :]
        return dx, dy if self.picked is None else torch.zeros_like(dual).scatter(1, self.picked, dy)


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
    soft_from: int | None = None,
    last_shift: Tensor | None = None,
    softening: Tensor | None = None,
    correct_inertia: bool = True,
) -> KKTSystem:
    """Factorise, shifting d until the matrix has n positive and m negative eigenvalues.

    That makes dx a minimiser on the constraints' null space. The shifts follow Algorithm IC of
    Wächter and Biegler (2006), starting from a third of ``last_shift``. If the constraints are
    dependent, ``softening`` is added to e. With ``correct_inertia=False`` only singularity is mended.
    Variables that are not ``free`` and constraints that are not ``used`` are left out. The
    constraints from index ``soft_from`` on must have a positive e.
    """
    picked = None
    if used is not None and isinstance(jacobian, Tensor) and e.shape[1] > _FEW_CONSTRAINTS:
        picked = (~used).long().argsort(dim=1, stable=True)[:, : int(used.sum(1).max())]
        jacobian, e, used = jacobian.take_along_dim(picked.unsqueeze(2), 1), e.gather(1, picked), used.gather(1, picked)
    zero, diagonal, keep = per_row(d, 0.0), torch.cat([d, -e], 1), None
    if free is not None or used is not None:
        masks = (
            torch.ones_like(like, dtype=torch.bool) if mask is None else mask for like, mask in ((d, free), (e, used))
        )
        keep = torch.cat(list(masks), 1)
        diagonal = diagonal.where(keep, torch.cat([torch.ones_like(d), -torch.ones_like(e)], 1))
    correction = _Correction(
        _assemble(hessian, jacobian, keep, soft_from),
        diagonal,
        keep,
        zero if last_shift is None else last_shift,
        zero + epsilon(d) ** 0.55 if softening is None else softening,
        d.shape[1],
        correct_inertia,
    )
    return until_done(_Correction.again, correction, correction.attempt(zero, zero, diagonal), 40).replace(
        picked=picked
    )
