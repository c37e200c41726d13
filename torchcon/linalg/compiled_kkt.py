"""The KKT matrix of one large problem on the compiled path, in the ordering that the compiled loop has found.

It is treated as in ``sparse_kkt``, which would have to order it again, and has no supernodes.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import SparseMatrix
from torchcon.linalg.compiled_ldl import Analysis, analyse_kkt
from torchcon.linalg.compiled_system import CompiledSystem
from torchcon.linalg.factors import Assembled, Factors
from torchcon.linalg.pivoting import CLEAR_GAIN
from torchcon.linalg.refinement import STATIC_REGULARISATION


@dataclass
class _Factors(Factors):
    system: CompiledSystem
    scale: Tensor
    negative: Tensor
    least_pivot: Tensor

    def solve(self, right: Tensor, refine: bool = True) -> Tensor:
        with np.errstate(all="ignore"):
            solution = self.system.solve((right * self.scale)[0].double().numpy(), refine, CLEAR_GAIN)
        return torch.from_numpy(solution).to(right) * self.scale


@dataclass
class _Assembled(Assembled):
    """In the ordering of the factors."""

    analysis: Analysis
    upper: np.ndarray
    diagonal: np.ndarray
    off_diagonal_sizes: np.ndarray
    signs: np.ndarray

    def factorise(self, diagonal: Tensor) -> Factors:
        symbolic, places = self.analysis[:2]
        entries = np.nan_to_num(self.diagonal[places] + diagonal[0].numpy(), posinf=0, neginf=0)
        sizes = np.maximum(self.off_diagonal_sizes[places], np.abs(entries))
        scale = torch.from_numpy(np.where(sizes > 0, sizes, 1.0)).rsqrt().to(diagonal)
        ordered = np.empty(len(places))
        ordered[places] = scale.numpy()
        system = CompiledSystem(self.analysis, self.upper * ordered[symbolic.rows] * ordered[symbolic.columns])
        system.set_diagonal(entries * ordered[places] ** 2, STATIC_REGULARISATION * self.signs)
        return _Factors(
            system, scale[None], torch.tensor([system.negative_pivots()], device="cpu"), diagonal.new_ones(1)
        )


def assemble_compiled(hessian: SparseMatrix, jacobian: SparseMatrix, keep: Tensor | None) -> Assembled:
    analysis, (_, m, n) = analyse_kkt(hessian.pattern, jacobian.pattern), jacobian.shape
    symbolic, lower = analysis.symbolic, (hessian.pattern.rows >= hessian.pattern.columns).numpy()
    entries = np.zeros(len(symbolic.rows) + n + m)
    entries[analysis.entry_places] = np.concatenate([hessian.values[0].numpy()[lower], jacobian.values[0].numpy()])
    upper, diagonal = np.split(np.nan_to_num(entries, copy=False, posinf=0, neginf=0), [len(symbolic.rows)])
    if keep is not None:
        is_kept = np.empty(n + m, bool)
        is_kept[analysis.places] = keep[0].numpy()
        upper, diagonal = upper * (is_kept[symbolic.rows] & is_kept[symbolic.columns]), diagonal * is_kept
    sizes = np.zeros(n + m)
    for ends in (symbolic.rows, symbolic.columns):
        np.maximum.at(sizes, ends.astype(np.intp), np.abs(upper))
    return _Assembled(analysis, upper, diagonal, sizes, np.repeat([1.0, -1.0], [n, m]))
