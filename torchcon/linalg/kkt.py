"""Symmetric KKT systems

    [ H + diag(d)    J'       ] [dx]   [a]
    [ J             -diag(e)  ] [dy] = [b]

with inertia correction, regularisation of dependent constraints, and iterative refinement.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.rows import Rows, until_done
from torchcon.tensors import cleaned, epsilon, largest, outer, per_row, times


class Factors(Rows):
    """A factorised symmetric matrix. Another storage scheme plugs in here and in ``Assembled``."""

    negative: Tensor
    """The number of negative eigenvalues."""
    singular: Tensor

    def solve(self, right: Tensor) -> Tensor:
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
    singular: Tensor

    def solve(self, right: Tensor) -> Tensor:
        right = right * self.scale
        solution = self._substitute(right)
        for _ in range(2):
            residual = right - times(self.matrix, solution)
            if not (largest(residual) > 100 * epsilon(right) * largest(right)).any():
                break
            solution = solution + self._substitute(residual)
        return solution * self.scale

    def _substitute(self, right: Tensor) -> Tensor:
        return torch.linalg.ldl_solve(self.triangle, self.pivots, right.unsqueeze(2)).squeeze(2)


@dataclass
class _Dense(Assembled):
    matrix: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        matrix = cleaned(self.matrix + torch.diag_embed(diagonal))
        # Equilibration makes a small pivot mean near-singularity, and not poor scaling.
        scale = torch.ones_like(diagonal)
        for _ in range(2):
            sizes = largest(matrix)
            factor = sizes.where(sizes > 0, 1.0).rsqrt()
            matrix, scale = matrix * outer(factor, factor), scale * factor
        triangle, pivots, _ = torch.linalg.ldl_factor_ex(matrix)
        # Bunch and Kaufman's 2 x 2 blocks, marked by negative pivots, have one eigenvalue of each sign.
        entries, paired = triangle.diagonal(dim1=1, dim2=2), pivots < 0
        negative = ((entries < 0) & ~paired).sum(1) + paired.sum(1) // 2
        singular = ((entries.abs() <= 10 * epsilon(entries)) & ~paired).any(1)
        return _DenseFactors(matrix, scale, triangle, pivots, negative, singular)


def assemble(hessian: Tensor, jacobian: Tensor, free: Tensor | None = None, used: Tensor | None = None) -> Assembled:
    """The matrix, with zero rows and columns for variables that are not ``free`` and constraints not ``used``."""
    m = jacobian.shape[1]
    matrix = torch.cat([torch.cat([hessian, jacobian.mT], 2), torch.nn.functional.pad(jacobian, (0, m))], 1)
    if free is not None or used is not None:
        keep = _kept(hessian[:, 0], jacobian[:, :, 0], free, used)
        matrix = matrix * outer(keep, keep)
    return _Dense(matrix)


def _kept(primal: Tensor, dual: Tensor, free: Tensor | None, used: Tensor | None) -> Tensor:
    parts = [
        torch.ones_like(like, dtype=torch.bool) if mask is None else mask
        for like, mask in ((primal, free), (dual, used))
    ]
    return torch.cat(parts, 1)


@dataclass
class KKTSystem(Rows):
    """A factorised system. ``shift`` was added to d, and ``softening`` to e."""

    factors: Factors
    keep: Tensor
    shift: Tensor
    softening: Tensor
    done: Tensor
    """Whether the inertia is that of a minimum."""

    def solve(self, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """(dx, dy), which are zero for fixed variables and unused constraints."""
        solution = self.factors.solve(torch.cat([primal, dual], 1) * self.keep)
        return solution[:, : primal.shape[1]], solution[:, primal.shape[1] :]


@dataclass
class _Problem(Rows):
    assembled: Assembled
    d: Tensor
    e: Tensor
    keep: Tensor
    last_shift: Tensor

    def attempt(self, shift: Tensor, softening: Tensor) -> KKTSystem:
        n = self.d.shape[1]
        diagonal = torch.cat([self.d + shift.unsqueeze(1), -self.e - softening.unsqueeze(1)], 1)
        if not self.keep.all():
            diagonal = diagonal.where(self.keep, torch.cat([torch.ones_like(self.d), -torch.ones_like(self.e)], 1))
        factors = self.assembled.factorise(diagonal)
        done = (factors.negative == diagonal.shape[1] - n) & ~factors.singular
        return KKTSystem(factors, self.keep, shift, softening, done)


def factorise_kkt(
    hessian: Tensor,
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
    """
    zero = per_row(d, 0.0)
    soft = zero + epsilon(d) ** 0.55 if softening is None else softening
    problem = _Problem(
        assemble(hessian, jacobian, free, used),
        d,
        e,
        _kept(d, e, free, used),
        zero if last_shift is None else last_shift,
    )

    def judged(system: KKTSystem) -> KKTSystem:
        return system if correct_inertia else system.replace(done=~system.factors.singular)

    def correct(context: _Retry, system: KKTSystem) -> KKTSystem:
        problem, factors = context.problem, system.factors
        dependent = (factors.singular | (factors.negative < e.shape[1])) & (e.shape[1] > 0)
        first_softening = dependent & (system.softening == 0)
        known = problem.last_shift > 0
        first = torch.where(known, (problem.last_shift / 3).clamp_min(1e-20), 1e-4)
        shift = torch.where(system.shift == 0, first, system.shift * torch.where(known, 8, 30))
        softening = torch.where(first_softening, context.softening, system.softening)
        softening = torch.where(factors.negative < e.shape[1], (10 * system.softening).clamp_min(softening), softening)
        return judged(problem.attempt(torch.where(first_softening, system.shift, shift), softening))

    return until_done(correct, _Retry(problem, soft), judged(problem.attempt(zero, zero)), 40)


@dataclass
class _Retry(Rows):
    problem: _Problem
    softening: Tensor
