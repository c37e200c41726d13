"""A sparse KKT matrix with a large dense block, which goes through BLAS as a Schur complement.

    [ S   B' ]    The border holds the unknowns on the block's short side: the variables of a tall one, or the
    [ B   C  ]    constraints of a wide one. S is factorised as a sparse matrix, and C - B S^-1 B' as a dense one.

The inertia is the sum of those two (Haynsworth 1968). All the work is in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import infinity_norm, outer, times, transpose_times
from torchcon.linalg.compiled_ldl import STATIC_REGULARISATION
from torchcon.linalg.factors import Assembled, DenseAssembled, Factors
from torchcon.linalg.fill import Fill
from torchcon.linalg.ordering import eliminated_kkt, kkt_entries, kkt_values
from torchcon.linalg.refinement import ACCURACY, refined

_LEAST_BORDER, _LEAST_WORK = 8, 3 * 10**6
"""BLAS pays from so many unknowns in the border on, and from so many multiplications."""
_LONG_ROW = 100
"""An unknown joins the border only if that takes so many entries out of the sparse part."""
_LEAST_DENSITY = 0.1
"""The share of B's entries that must be in the pattern."""

Assemble = Callable[[SparseMatrix | None, SparseMatrix, Tensor | None, np.ndarray | None], Assembled]


class Border:
    """Where each entry of the KKT matrix goes."""

    def __init__(self, hessian: Pattern | None, jacobian: Pattern, is_border: np.ndarray) -> None:
        def on_device(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(jacobian.rows.device)

        (rows, columns), n = kkt_entries(hessian, jacobian), jacobian.shape[1]
        places = np.where(is_border, is_border.cumsum(), (~is_border).cumsum()) - 1
        self.is_border, self.n = is_border, n
        self.unknowns, self.others = (on_device(np.flatnonzero(each)) for each in (is_border, ~is_border))
        self.order = torch.cat([self.others, self.unknowns]).argsort()
        self.variables = int((~is_border[:n]).sum())
        """Those of S."""

        rows, columns = np.where(is_border[rows], [rows, columns], [columns, rows])
        coupling, corner = (np.flatnonzero(is_border[rows] & each[columns]) for each in (~is_border, is_border))
        is_coupled = np.bincount(places[columns[coupling]], minlength=len(self.others)) > 0
        self.coupled = on_device(np.flatnonzero(is_coupled))
        """The columns of B that are not empty, which are the only ones that are stored."""
        in_coupling = places[rows[coupling]] * len(self.coupled) + (is_coupled.cumsum() - 1)[places[columns[coupling]]]
        self.coupling = on_device(coupling), on_device(in_coupling)
        self.corner = on_device(corner), on_device(places[rows[corner]]), on_device(places[columns[corner]])

        def part(pattern: Pattern, first: int, own_first: int, height: int) -> tuple[Tensor, Pattern]:
            own_rows, own_columns = first + pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
            kept = np.flatnonzero(~(is_border[own_rows] | is_border[own_columns]))
            indices = on_device(places[own_rows[kept]] - own_first), on_device(places[own_columns[kept]])
            return on_device(kept), Pattern(*indices, (height, self.variables), jacobian.is_compiled)

        self.hessian = None if hessian is None else part(hessian, 0, 0, self.variables)
        self.jacobian = part(jacobian, n, self.variables, len(self.others) - self.variables)


def find_border(hessian: Pattern | None, jacobian: Pattern) -> Border | None:
    """The result is kept with the patterns."""
    if (key := (Border, hessian)) not in jacobian.derived:
        jacobian.derived[key] = _found(hessian, jacobian)
    return jacobian.derived[key]


def _found(hessian: Pattern | None, jacobian: Pattern) -> Border | None:
    size, entries = sum(jacobian.shape), len(jacobian.rows) + (0 if hessian is None else len(hessian.rows))
    if entries**1.5 < _LEAST_WORK:
        return None
    rows, columns = kkt_entries(hessian, jacobian)
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    if (degrees >= _LONG_ROW).sum() < _LEAST_BORDER:
        return None
    ranks = np.argsort(np.argsort(-degrees, kind="stable"))
    taken = np.bincount(np.minimum(ranks[rows], ranks[columns]), minlength=size)
    is_border = taken[ranks] >= _LONG_ROW
    count, coupling = int(is_border.sum()), int((is_border[rows] != is_border[columns]).sum())
    pays = count >= _LEAST_BORDER and coupling * count >= _LEAST_WORK
    return (
        Border(hessian, jacobian, is_border) if pays and coupling >= _LEAST_DENSITY * count * (size - count) else None
    )


def kkt_fill(hessian: Pattern | None, jacobian: Pattern) -> Fill:
    """That of the sparse form which these patterns get."""
    if (border := find_border(hessian, jacobian)) is None:
        return eliminated_kkt(hessian, jacobian).fill
    count, sparse = len(border.unknowns), kkt_fill(border.hessian and border.hessian[1], border.jacobian[1])
    corner, products = Fill.when_dense(count), count * (2 * sparse.entries + count * len(border.coupled) / 2)
    entries = sparse.entries + corner.entries + count * len(border.others)
    return Fill(entries, sparse.multiplications + corner.multiplications + products)


@dataclass
class _Bordered(Assembled):
    border: Border
    sparse: Assembled
    hessian: SparseMatrix | None
    jacobian: SparseMatrix
    """These two make up S."""
    coupling: Tensor
    corner: Tensor
    keep: Tensor | None
    sizes: Tensor
    """That of each row's largest entry."""
    signs: Tensor
    """Those of the regularisation, which is zero in the border, since that is factorised with pivoting."""

    def factorise(self, diagonal: Tensor) -> Factors:
        border, own = self.border, diagonal.double().nan_to_num(0.0, 0.0, 0.0)
        sizes = self.sizes.maximum(own.abs())
        sizes = sizes.where(sizes > 0, 1.0)
        regularised = own + STATIC_REGULARISATION * self.signs * sizes
        sparse = self.sparse.factorise(regularised[:, border.others])
        rights = self.coupling
        if len(border.coupled) < len(border.others):
            rights = own.new_zeros(*rights.shape[:2], len(border.others)).index_copy_(2, border.coupled, rights)
        images = sparse.solve_many(rights)
        coupled = images if rights is self.coupling else images.index_select(2, border.coupled)
        complement = self.corner.baddbmm(self.coupling, coupled.mT, alpha=-1)
        dense = DenseAssembled(complement, border.n - border.variables).factorise(regularised[:, border.unknowns])
        # The regularisation keeps every pivot away from zero, whether or not the constraints are dependent.
        found = sparse.negative + dense.negative, torch.ones_like(diagonal[:, 0]), sizes.rsqrt().to(diagonal)
        return _BorderedFactors(self, own, sparse, images, dense, *found)

    def times(self, vector: Tensor) -> Tensor:
        border, vector = self.border, vector if self.keep is None else vector * self.keep
        top, bottom = vector[:, border.others], vector[:, border.unknowns]
        x, y = top.tensor_split([border.variables], 1)
        image = transpose_times(self.jacobian, y) + (0 if self.hessian is None else times(self.hessian, x))
        image = torch.cat([image, times(self.jacobian, x)], 1)
        image.index_add_(1, border.coupled, transpose_times(self.coupling, bottom))
        of_border = times(self.coupling, top[:, border.coupled]) + times(self.corner, bottom)
        image = torch.cat([image, of_border], 1)[:, border.order]
        return image if self.keep is None else image * self.keep


@dataclass
class _BorderedFactors(Factors):
    matrix: _Bordered
    diagonal: Tensor
    sparse: Factors
    images: Tensor
    """``B S^-1``."""
    dense: Factors
    negative: Tensor
    least_pivot: Tensor
    scale: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        if not refine:
            return self._substitute(right.double()).to(right)
        scale = self.scale.double()
        solution = refined(
            lambda vector: scale * (self.matrix.times(vector) + self.diagonal * vector),
            lambda residual: self._substitute(residual / scale),
            scale * right,
            ACCURACY,
        )
        return solution.to(right)

    def _substitute(self, right: Tensor) -> Tensor:
        border = self.matrix.border
        top = self.sparse.solve(right[:, border.others], refine=False)
        reduced = right[:, border.unknowns] - times(self.matrix.coupling, top[:, border.coupled])
        bottom = self.dense.solve(reduced, refine=False)
        return torch.cat([top - transpose_times(self.images, bottom), bottom], 1)[:, border.order]


def assemble_bordered(
    border: Border,
    hessian: SparseMatrix | None,
    jacobian: SparseMatrix,
    keep: Tensor | None,
    is_definite: np.ndarray | None,
    assemble: Assemble,
) -> Assembled:
    """``assemble`` is for S."""

    def part(matrix: SparseMatrix, entries: Tensor, pattern: Pattern) -> SparseMatrix:
        return SparseMatrix(matrix.values[:, entries].double().nan_to_num(0.0, 0.0, 0.0), pattern)

    values, count, (batch, m, n) = kkt_values(hessian, jacobian).double(), len(border.unknowns), jacobian.shape
    Fill(batch * count * (n + m), 0).require_affordable()
    coupling, corner = values.new_zeros(batch, count * len(border.coupled)), values.new_zeros(batch, count, count)
    coupling = coupling.index_copy_(1, border.coupling[1], values.index_select(1, border.coupling[0])).view(
        batch, count, -1
    )
    entries, rows, columns = border.corner
    corner[:, rows, columns] = corner[:, columns, rows] = values[:, entries]
    own_keep = None if keep is None else keep[:, border.others]
    if keep is not None:
        kept = keep[:, border.unknowns]
        coupling, corner = coupling * outer(kept, keep[:, border.others[border.coupled]]), corner * outer(kept, kept)
    own_hessian = None if hessian is None or border.hessian is None else part(hessian, *border.hessian)
    own_jacobian, absolute = part(jacobian, *border.jacobian), coupling.abs()

    sizes = values.new_zeros(batch, n + m).index_copy_(1, border.others[border.coupled], absolute.amax(1))
    sizes[:, border.unknowns] = absolute.amax(2).maximum(infinity_norm(corner))
    signs = np.concatenate([np.ones(n), -np.ones(m) if is_definite is None else is_definite - 1.0])
    own_definite = None if is_definite is None else is_definite[~border.is_border[n:]]
    sparse = assemble(own_hessian, own_jacobian, own_keep, own_definite)
    parts = sparse, own_hessian, own_jacobian, coupling, corner, keep, sizes
    return _Bordered(border, *parts, torch.from_numpy(signs).to(values).expand(batch, -1))
