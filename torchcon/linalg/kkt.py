"""Symmetric KKT systems

    [ H + diag(d)    J'       ] [dx]   [a]
    [ J             -diag(e)  ] [dy] = [b]

with inertia correction, regularisation of dependent constraints, and iterative refinement.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcon.batch.rows import Rows, maybe_any, until_done
from torchcon.batch.sparse import Matrix, SparseMatrix
from torchcon.batch.tensors import ROUNDING, epsilon, infinity_norm, per_row, true_first
from torchcon.linalg.bordered import assemble_bordered, find_border
from torchcon.linalg.compiled_kkt import assemble_compiled
from torchcon.linalg.compiled_ldl import is_analysed
from torchcon.linalg.factors import SMALL_PIVOT_POWER, Assembled, Factors, assemble_dense

_FEW_CONSTRAINTS = 100
"""Beyond this many, unused constraints are removed from a dense matrix and not just masked."""
FIRST_PRIMAL, LEAST_PRIMAL, DECAY, GROWTH = 1e-4, 1e-20, 3, 8
"""delta_w^0, delta_w^min, 1 / kappa_w^- and kappa_w^+ of Wächter and Biegler (2006)."""
FIRST_GROWTH = 30
"""The growth while no earlier regularisation is known. The paper's 100 overshoots more often."""
_DUAL_POWER, DUAL_GROWTH = 0.55, 10
"""The first dual regularisation is this power of the machine precision: about 2e-9, safely above a small pivot."""
MOST_ATTEMPTS = 40


def assemble_sparse(
    hessian: SparseMatrix | None, jacobian: SparseMatrix, keep: Tensor | None, is_definite: np.ndarray | None = None
) -> Assembled:
    """A constraint that ``is_definite`` has a positive e beside a convex Hessian, and so needs no regularisation."""
    patterns = None if hessian is None else hessian.pattern, jacobian.pattern
    if not is_analysed(*patterns) and (border := find_border(*patterns)) is not None:
        return assemble_bordered(border, hessian, jacobian, keep, is_definite, assemble_sparse)
    if jacobian.pattern.is_compiled:
        return assemble_compiled(hessian, jacobian, keep, is_definite)
    from torchcon.linalg.sparse_kkt import assemble_for_qdldl  # Importing SciPy takes a while.

    return assemble_for_qdldl(hessian, jacobian, keep)


def _assemble(hessian: Any, jacobian: Matrix, keep: Tensor | None, first_inequality: int | None) -> Assembled:
    if isinstance(jacobian, SparseMatrix):
        return assemble_sparse(hessian, jacobian, keep)
    return assemble_dense(hessian, jacobian, keep, first_inequality)


@dataclass
class KKTSystem(Rows):
    """A factorised system."""

    factors: Factors
    keep: Tensor | None
    primal_regularisation: Tensor
    """What was added to d."""
    dual_regularisation: Tensor
    """What was added to e."""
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
    last_regularisation: Tensor
    least_dual_regularisation: Tensor
    n: int
    correct_inertia: bool
    small_pivot: float

    def attempt(self, primal: Tensor, dual: Tensor, diagonal: Tensor) -> KKTSystem:
        """Factorise with the ``diagonal`` that holds these two regularisations."""
        factors, m, eps = self.assembled.factorise(diagonal), diagonal.shape[1] - self.n, epsilon(diagonal)
        # Rounding leaves the pivot of a dependent constraint well above zero, so a small one is regularised too.
        least = torch.full_like(dual, self.small_pivot if m else ROUNDING * eps).masked_fill(dual > 0, ROUNDING * eps)
        done = factors.least_pivot > least
        return KKTSystem(
            factors, self.keep, primal, dual, done & (factors.negative == m) if self.correct_inertia else done
        )

    def again(self, last: KKTSystem) -> KKTSystem:
        """Raise the dual regularisation if the constraints seem dependent, and else the primal one."""
        m, primal, dual = self.diagonal.shape[1] - self.n, last.primal_regularisation, last.dual_regularisation
        lacking = (last.factors.negative < m) & self.correct_inertia
        dependent = ((last.factors.least_pivot <= self.small_pivot) | lacking) & (m > 0)
        raises_dual = lacking | (dependent & (dual == 0))

        known = self.last_regularisation > 0
        first = torch.where(known, (self.last_regularisation / DECAY).clamp_min(LEAST_PRIMAL), FIRST_PRIMAL)
        raised = torch.where(primal == 0, first, primal * torch.where(known, GROWTH, FIRST_GROWTH))
        primal = torch.where(raises_dual & (dual == 0), primal, raised)
        dual = torch.where(raises_dual, torch.maximum(DUAL_GROWTH * dual, self.least_dual_regularisation), dual)
        # A constraint whose whole row is small is regularised by that much less.
        sizes = last.factors.scale[:, self.n :].pow(-2).clamp_max(1)
        added = torch.cat([primal.unsqueeze(1).expand(-1, self.n), -dual.unsqueeze(1) * sizes], 1)
        return self.attempt(primal, dual, self.diagonal + added)


def factorise_kkt(
    hessian: Matrix | None,
    jacobian: Matrix,
    d: Tensor,
    e: Tensor,
    *,
    free: Tensor | None = None,
    used: Tensor | None = None,
    first_inequality: int | None = None,
    last_regularisation: Tensor | None = None,
    dual_regularisation: Tensor | None = None,
    is_dependent: Tensor | None = None,
    correct_inertia: bool = True,
    trust_small_pivots: bool = False,
) -> KKTSystem:
    """Factorise, raising d until the matrix has n positive and m negative eigenvalues.

    That makes dx a minimiser on the constraints' null space. The primal regularisation follows Algorithm IC of
    Wächter and Biegler (2006), starting from a third of ``last_regularisation``. If the constraints are
    dependent, ``dual_regularisation`` is added to e; where ``is_dependent`` says so, from the first attempt on.
    With ``correct_inertia=False`` only singularity is mended.
    With ``trust_small_pivots``, constraints that are only nearly dependent are left as they are.
    Variables that are not ``free`` and constraints that are not ``used`` are left out. The
    constraints from index ``first_inequality`` on must have a positive e.
    """
    picked = None
    if used is not None and isinstance(jacobian, Tensor) and e.shape[1] > _FEW_CONSTRAINTS:
        picked = true_first(used)
        jacobian, e, used = jacobian.take_along_dim(picked.unsqueeze(2), 1), e.gather(1, picked), used.gather(1, picked)
    zero, diagonal, keep = per_row(d, 0.0), torch.cat([d, -e], 1), None
    if free is not None or used is not None:
        masks = (
            torch.ones_like(like, dtype=torch.bool) if mask is None else mask for like, mask in ((d, free), (e, used))
        )
        keep = torch.cat(list(masks), 1)
        diagonal = diagonal.where(keep, torch.cat([torch.ones_like(d), -torch.ones_like(e)], 1))
    correction = _Correction(
        _assemble(hessian, jacobian, keep, first_inequality),
        diagonal,
        keep,
        zero if last_regularisation is None else last_regularisation,
        zero + epsilon(d) ** _DUAL_POWER if dual_regularisation is None else dual_regularisation,
        d.shape[1],
        correct_inertia,
        ROUNDING * epsilon(d) if trust_small_pivots else epsilon(d) ** SMALL_PIVOT_POWER,
    )
    dual = zero
    if is_dependent is not None and maybe_any(is_dependent):
        dual, sizes = correction.least_dual_regularisation * is_dependent, infinity_norm(jacobian).clamp_max(1)
        diagonal = diagonal - pad(dual.unsqueeze(1) * sizes.where(sizes > 0, 1.0), (d.shape[1], 0))
    first = correction.attempt(zero, dual, diagonal)
    return until_done(_Correction.again, correction, first, MOST_ATTEMPTS).replace(picked=picked)
