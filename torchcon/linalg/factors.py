"""How a KKT matrix is stored and factorised: the interface, and its dense forms."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, maybe_any
from torchcon.batch.sparse import Matrix, with_scaled_sides
from torchcon.batch.tensors import epsilon, infinity_norm, outer, times, transpose_times, weighted_gram
from torchcon.linalg.refinement import refined

SMALL_PIVOT_POWER = 0.7
"""After equilibration, a pivot or a residual below this power of the machine precision is put down to rounding."""
_EQUILIBRATION_PASSES = 2
_LEAST_CONDENSED, _CONDENSED_RATIO = 100, 3
"""Inequalities are eliminated if they are at least so many, and outnumber the other unknowns by this factor."""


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

    def solve_many(self, rights: Tensor) -> Tensor:
        """For ``[batch, count, order]``, without refinement."""
        return torch.stack([self.solve(right, refine=False) for right in rights.unbind(1)], 1)


class Assembled(Rows):
    """The matrix ``[[H, J'], [J, 0]]``, to which diagonals are added."""

    def factorise(self, diagonal: Tensor) -> Factors:
        raise NotImplementedError


def equilibrate(matrix: Matrix, passes: int) -> Tensor:
    """Scale a symmetric matrix in place, towards a largest entry of 1 in each row (Ruiz 2001). Return the factors."""
    scale = None
    for _ in range(passes):
        sizes = infinity_norm(matrix)
        factors = sizes.where(sizes > 0, 1.0).rsqrt()
        scale = factors if scale is None else scale * factors
        if isinstance(matrix, Tensor):
            matrix.mul_(factors.unsqueeze(1)).mul_(factors.unsqueeze(2))
        else:
            matrix.values = with_scaled_sides(matrix, factors).values  # type: ignore[assignment]
    assert scale is not None
    return scale


@dataclass
class _DenseFactors(Factors):
    matrix: Tensor
    scale: Tensor
    triangle: Tensor
    pivots: Tensor
    negative: Tensor
    least_pivot: Tensor
    is_symmetric: bool
    """Whether the factors are those of LDL', and not of LU."""

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        right, accuracy = right * self.scale, epsilon(right) ** SMALL_PIVOT_POWER
        product = partial(times, self.matrix)
        solution = refined(product, self._substitute, right, accuracy, 1) if refine else self._substitute(right)
        return solution * self.scale

    def _substitute(self, right: Tensor) -> Tensor:
        solve = torch.linalg.ldl_solve if self.is_symmetric else torch.linalg.lu_solve
        return solve(self.triangle, self.pivots, right.unsqueeze(2)).squeeze(2)


@dataclass
class DenseAssembled(Assembled):
    matrix: Tensor
    n: int

    def factorise(self, diagonal: Tensor) -> Factors:
        matrix = self.matrix.clone()
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        # Equilibration makes a small pivot mean near-singularity, and not poor scaling.
        scale = equilibrate(matrix.nan_to_num_(0.0, 0.0, 0.0), _EQUILIBRATION_PASSES)
        return _by_ldl(matrix, scale) if matrix.is_cpu else _by_lu(matrix, scale, self.n)


def _by_lu(matrix: Tensor, scale: Tensor, n: int) -> Factors:
    """On CUDA, torch factorises LDL' one matrix after another, but LU and Cholesky as a batch.

    The inertia is that of a minimum if the Schur complement of the constraints' block is positive definite. An
    equality's zero in that block is replaced by a small number. Any other inertia is reported as one too many.
    """
    triangle, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    jacobian, dual_diagonal = matrix[:, n:, :n], -matrix.diagonal(dim1=1, dim2=2)[:, n:]
    weights = 1 / dual_diagonal.clamp_min(epsilon(matrix) ** 0.5)
    is_wrong = torch.linalg.cholesky_ex(matrix[:, :n, :n] + weighted_gram(jacobian, weights))[1] != 0
    least_pivot = triangle.diagonal(dim1=1, dim2=2).abs().amin(1)
    return _DenseFactors(matrix, scale, triangle, pivots, jacobian.shape[1] + is_wrong.long(), least_pivot, False)


def _by_ldl(matrix: Tensor, scale: Tensor) -> Factors:
    triangle, pivots, _ = torch.linalg.ldl_factor_ex(matrix)
    # Bunch and Kaufman's 2 x 2 blocks, marked by negative pivots, have one eigenvalue of each sign.
    entries, paired = triangle.diagonal(dim1=1, dim2=2), pivots < 0
    negative = ((entries < 0) & ~paired).sum(1) + paired.sum(1) // 2
    sizes = entries.abs().masked_fill(paired, 1)
    if maybe_any(paired):
        opens = (paired & (paired.cumsum(1) % 2 == 1))[:, :-1]
        sizes = torch.cat([sizes, triangle.diagonal(-1, 1, 2).abs().where(opens, 1.0)], 1)
    return _DenseFactors(matrix, scale, triangle, pivots, negative, sizes.amin(1), True)


@dataclass
class _CondensedFactors(Factors):
    core: Factors
    normals: Tensor
    dual_diagonal: Tensor
    negative: Tensor
    least_pivot: Tensor
    scale: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        top, bottom = right.split([self.normals.shape[2], self.normals.shape[1]], 1)
        core = self.core.solve(top + transpose_times(self.normals, bottom / self.dual_diagonal), refine)
        return torch.cat([core, (times(self.normals, core) - bottom) / self.dual_diagonal], 1)


@dataclass
class _Condensed(Assembled):
    """Constraints whose e is positive are eliminated, which adds ``J' J / e`` to the rest."""

    core: DenseAssembled
    normals: Tensor

    def factorise(self, diagonal: Tensor) -> Factors:
        own, dual_diagonal = diagonal[:, : self.normals.shape[2]], -diagonal[:, self.normals.shape[2] :]
        matrix = self.core.matrix + (self.normals.mT / dual_diagonal.unsqueeze(1)) @ self.normals
        core = self.core.replace(matrix=matrix).factorise(own)
        scale = torch.cat([core.scale, dual_diagonal.rsqrt()], 1)
        return _CondensedFactors(
            core, self.normals, dual_diagonal, core.negative + dual_diagonal.shape[1], core.least_pivot, scale
        )


def condensed_order(n: int, first_inequality: int, m: int) -> int:
    """The order of the dense matrix that is factorised. Elimination costs accuracy, so it waits until it pays."""
    return (
        n + first_inequality
        if m - first_inequality >= max(_LEAST_CONDENSED, _CONDENSED_RATIO * (n + first_inequality))
        else n + m
    )


def assemble_dense(
    hessian: Tensor | None, jacobian: Tensor, keep: Tensor | None = None, first_inequality: int | None = None
) -> Assembled:
    """The matrix, with zeros in the rows and columns outside ``keep``. A Hessian of None is zero.

    The constraints from index ``first_inequality`` on will get a positive e.
    """
    if hessian is None:
        hessian = jacobian.new_zeros(len(jacobian), jacobian.shape[2], jacobian.shape[2])
    m, n = jacobian.shape[1:]
    if first_inequality is not None and (order := condensed_order(n, first_inequality, m)) < n + m:
        core = assemble_dense(hessian, jacobian[:, :first_inequality], None if keep is None else keep[:, :order])
        assert isinstance(core, DenseAssembled)
        normals = torch.nn.functional.pad(jacobian[:, first_inequality:], (0, first_inequality))
        return _Condensed(core, normals if keep is None else normals * outer(keep[:, order:], keep[:, :order]))
    lower = torch.nn.functional.pad(jacobian, (0, jacobian.shape[1]))
    matrix = torch.cat([torch.cat([hessian, jacobian.mT], 2), lower], 1)
    return DenseAssembled(matrix if keep is None else matrix * outer(keep, keep), n)
