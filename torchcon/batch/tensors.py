"""Small batched tensor operations that read like the mathematics."""

import torch
from torch import Tensor

from torchcon.batch.sparse import Matrix, SparseMatrix

ROUNDING = 10
"""The rounding error of an expression is taken as so many times the machine precision of its terms."""
ROUNDING_MARGIN = 100
"""A quantity is clearly more than rounding once it exceeds an estimate of rounding by this factor."""
_PERIOD = 100_003
"""A longer random vector repeats itself, with a prime period that no grid is likely to share."""
_LONG = 10_000
"""From this length on, a reduction without a temporary is quicker than one with fewer calls."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products along the last dimension."""
    if a.numel() == a.shape[-1] and a.shape == b.shape and a.dtype == b.dtype and a.ndim == 2:
        return torch.mv(a, b[0])  # One row, without a temporary of its length.
    return (a * b).sum(-1)


def infinity_norm(a: Matrix) -> Tensor:
    """The maximum norm along the last dimension; zero for an empty vector."""
    if isinstance(a, SparseMatrix):
        return a.infinity_norm()
    if a.shape[-1] > _LONG:
        least, greatest = a.aminmax() if a.numel() == a.shape[-1] and not a.requires_grad else (a.amin(-1), a.amax(-1))
        return torch.maximum(greatest, -least).view(a.shape[:-1])
    return a.abs().amax(-1) if a.shape[-1] else a.new_zeros(a.shape[:-1])


def are_equal(a: Tensor, b: Tensor) -> Tensor:
    """Whether each row is the same in both. For one long row on the CPU, the search ends at the first difference."""
    if a.is_cpu and len(a) == 1:
        return torch.tensor([a.equal(b)], device=a.device)
    return (a == b).all(1)


def have_same_values(a: Tensor, b: Tensor) -> bool:
    """Whether two dense or sparse tensors agree in type, device, shape and entries. A NaN equals a NaN."""
    if (a.dtype, a.device, a.shape, a.layout) != (b.dtype, b.device, b.shape, b.layout):
        return False
    if a.layout is not torch.strided:
        a, b = (each.detach().to_sparse_coo().coalesce() for each in (a, b))
        return a.indices().equal(b.indices()) and have_same_values(a.values(), b.values())
    return a.equal(b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


def true_first(mask: Tensor) -> Tensor:
    """The indices of each row's true entries, padded with those of false ones to the greatest count in any row."""
    return (~mask).long().argsort(dim=1, stable=True)[:, : int(mask.sum(1).max())]


def euclidean_norm(a: Tensor) -> Tensor:
    """The Euclidean norm along the last dimension."""
    return torch.linalg.vector_norm(a, dim=-1)


def times(matrix: Matrix, vector: Tensor) -> Tensor:
    """``matrix @ vector`` for each row of the batch."""
    if isinstance(matrix, SparseMatrix):
        return matrix.times(vector)
    if len(matrix) > 1:  # On a CPU, a batch of rows times matrices is several times quicker than the converse.
        return transpose_times(matrix.mT, vector)
    return torch.bmm(matrix, vector.unsqueeze(-1)).squeeze(-1)


def transpose_times(matrix: Matrix, vector: Tensor) -> Tensor:
    """``matrix.T @ vector`` for each row of the batch."""
    if isinstance(matrix, SparseMatrix):
        return matrix.times(vector, transposed=True)
    return torch.bmm(vector.unsqueeze(-2), matrix).squeeze(-2)


def weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """``matrix.T @ diag(weights) @ matrix`` for each row of the batch."""
    return (matrix.mT * weights.unsqueeze(1)) @ matrix


def outer(a: Tensor, b: Tensor) -> Tensor:
    """``a b^T`` for each row of the batch."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def identity(like: Tensor) -> Tensor:
    """A batch of identity matrices that act on vectors such as ``like``."""
    return torch.diag_embed(torch.ones_like(like))


def restrict(matrix: Tensor, keep: Tensor) -> Tensor:
    """The square matrix with the rows and columns outside ``keep`` replaced by the identity's."""
    return torch.where(keep.unsqueeze(-1) & keep.unsqueeze(-2), matrix, torch.diag_embed((~keep).to(matrix)))


def finite(a: Matrix) -> Tensor:
    """Whether all the entries of each row are finite."""
    a = a.values if isinstance(a, SparseMatrix) else a
    if a.ndim == 1:
        return a.isfinite()
    a = a.flatten(1)
    return infinity_norm(a).isfinite() if a.shape[1] > _LONG else (a * 0).sum(1) == 0


def non_finite_to_zero(a: Tensor) -> Tensor:
    """The tensor with zero for each non-finite entry, so that one row cannot fail a batched routine."""
    return a.nan_to_num(0.0, 0.0, 0.0)


def per_row(like: Tensor, value: float, dtype: torch.dtype | None = None) -> Tensor:
    """One copy of ``value`` for each row of ``like``, on its device and by default in its dtype."""
    return like.new_full((len(like),), value, dtype=dtype)


def epsilon(like: Tensor) -> float:
    """The machine precision of a tensor's dtype."""
    return torch.finfo(like.dtype).eps


def divergence_threshold(like: Tensor) -> float:
    """The size at which a number counts as infinite: IPOPT's, or in float32 one that can be squared."""
    return 1e20 if like.dtype == torch.float64 else 1e15


def seeded_random_vector(like: Tensor, seed: int = 0) -> Tensor:
    """A fixed vector in general position, with entries of size 0.5 to 1, as long as a row of ``like``."""
    generator = torch.Generator().manual_seed(seed)
    size = like.shape[-1]
    draw = torch.rand(min(size, _PERIOD), generator=generator, dtype=torch.float64, device="cpu") - 0.5
    draw = (draw + 0.5 * draw.sign()).to(like)
    return draw if size <= _PERIOD else draw.repeat(size // _PERIOD + 1)[:size]


def random_step(x: Tensor, size: float | Tensor, seed: int = 0, typical: float | Tensor = 1.0) -> Tensor:
    """A fixed step in general position. Its ``size`` is relative to the greater of x and the ``typical`` sizes."""
    return size * x.abs().clamp_min(typical) * seeded_random_vector(x, seed)


def step_to_boundary(positive: Tensor, change: Tensor, fraction: float | Tensor) -> Tensor:
    """The longest step, at most 1, that takes no more than a ``fraction`` of any positive entry."""
    if positive.shape[-1] == 0:
        return positive.new_ones(positive.shape[:-1])
    return (fraction / (-change / positive).amax(-1).clamp_min(1e-30)).clamp_max(1)
