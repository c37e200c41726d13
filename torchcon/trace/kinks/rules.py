"""Each tensor operation with a kink, written with atoms and smooth operations. A rule takes a ``Site`` first."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.cones import as_real
from torchcon.trace.kinks.atoms import Atom, Huber, Norm, PositivePart, TopEigenvalues, TopSum
from torchcon.trace.lowering.values import Dims, axes_of
from torchcon.trace.tape import MEAN_REDUCTION, NO_REDUCTION


class Site:
    """One step with a kink. What becomes of its atoms is up to the subclass."""

    def atom(self, atom: Atom, a: Tensor) -> Tensor:
        """What stands for ``atom.value(a)``."""
        raise NotImplementedError

    def ranked(self, values: Callable[[], Tensor], top_sum: Callable[[int], Tensor], size: int) -> Tensor:
        """What stands for ``size`` values in falling order, given a way to the sum of the first few."""
        raise NotImplementedError

    def over(self, atom: Atom, x: Tensor, dims: Dims = None, keepdim: bool = False) -> Tensor:
        axes = axes_of(dims, x.ndim)
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape) if keepdim or axis not in axes]
        groups = x.movedim(axes, list(range(-len(axes), 0))) if axes else x
        return self.atom(atom, groups.reshape(math.prod(shape), -1)).reshape(shape)

    def each(self, atom: Atom, x: Tensor) -> Tensor:
        return self.atom(atom, x.reshape(-1, 1)).reshape(x.shape)


def block_means(top_sum: Callable[[int], Tensor], cuts: tuple[int, ...], size: int) -> Tensor:
    """Ranked values, each replaced by the mean between two ``cuts``. That keeps all the sums over whole blocks."""
    ends = [0, *cuts, size]
    sums: list[Any] = [0, *map(top_sum, ends[1:])]
    means = [
        ((later - earlier) / (end - start)).unsqueeze(-1).expand(*later.shape, end - start)
        for (start, end), (earlier, later) in zip(itertools.pairwise(ends), itertools.pairwise(sums), strict=True)
    ]
    return torch.cat(means, -1)


def _absolute(site: Site, x: Tensor) -> Tensor:
    return site.over(Norm(), torch.stack([x.real, x.imag]), 0) if x.is_complex() else site.each(Norm(), x)


def _relu(site: Site, x: Tensor) -> Tensor:
    return site.each(PositivePart(), x)


def _maximum(site: Site, a: Tensor, b: Any) -> Tensor:
    """b may be a number or None. Where either is minus infinity there is no kink."""
    if b is None or (not isinstance(b, Tensor) and b == -math.inf):
        return a
    if isinstance(b, Tensor):
        a = a.where(a > -math.inf, b - 1)
        b = b.where(b > -math.inf, a - 1)
    return b + _relu(site, a - b)


def _minimum(site: Site, a: Tensor, b: Any) -> Tensor:
    return a if b is None else -_maximum(site, -a, -b)


def _clamp(site: Site, x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return _minimum(site, _maximum(site, x, min), max)


def _two_slopes(site: Site, x: Tensor, left: Any = 0.01, right: Any = 1) -> Tensor:
    return left * x + (right - left) * _relu(site, x)


def _hard_sigmoid(site: Site, x: Tensor) -> Tensor:
    return _clamp(site, x / 6 + 0.5, 0, 1)


def _greatest(site: Site, x: Tensor, dim: Dims = None, keepdim: bool = False) -> Tensor:
    if math.prod(x.shape[axis] for axis in axes_of(dim, x.ndim)) == 1:
        return x.sum(axes_of(dim, x.ndim), keepdim)
    return site.over(TopSum(1), x, dim, keepdim)


def _least(site: Site, x: Tensor, dim: Dims = None, keepdim: bool = False) -> Tensor:
    return -_greatest(site, -x, dim, keepdim)


def _running_maximum(site: Site, x: Tensor, dim: int) -> Tensor:
    """The reach doubles in each round."""
    x, reach = x.movedim(dim, 0), 1
    while reach < len(x):
        x, reach = torch.cat([x[:reach], _maximum(site, x[reach:], x[:-reach])]), 2 * reach
    return x.movedim(0, dim)


def _pooled(site: Site, x: Tensor, kernel: Any, stride: Any = (), *spacing: Any) -> Tensor:
    """Without padding or dilation."""
    kernel, stride = (2 * list(each) for each in (kernel, stride or kernel))
    return _greatest(site, x.unfold(-2, kernel[0], stride[0]).unfold(-2, kernel[1], stride[1]), [-2, -1])


def _norm(site: Site, x: Tensor, ord: float = 2, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    if ord == 1:
        return _absolute(site, x).sum(axes_of(dim, x.ndim), keepdim)
    if ord == -math.inf or (ord == math.inf and x.is_complex()):
        return (_greatest if ord > 0 else _least)(site, _absolute(site, x), dim, keepdim)
    if ord == 2 and not x.is_complex():
        return site.over(Norm(), x, dim, keepdim)
    atom, pair = (Norm(), [x.real, x.imag]) if ord == 2 else (TopSum(1), [x, -x])
    sizes = site.over(atom, torch.stack(pair, -1), [*axes_of(dim, x.ndim), -1], keepdim)
    return sizes.squeeze(-1) if keepdim else sizes


def _root_of_squares(site: Site, terms: list[Any], shape: list[int]) -> Tensor:
    """A term has a root or a pair to subtract, the factors on its square, and the axes and shape of its sum."""
    parts = []
    for root, factors, axes, summed_shape in terms:
        root = root[0] - root[1] if isinstance(root, list) else root
        for factor in factors:
            root = root * factor**0.5
        root = root.movedim(axes, list(range(-len(axes), 0))) if axes else root
        parts.append(root.reshape(*summed_shape, -1).expand(*shape, -1))
    return site.over(Norm(), torch.cat(parts, -1), -1)


def _deviation(site: Site, x: Tensor, dim: Dims = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    size = site.over(Norm(), x - x.mean(axes_of(dim, x.ndim), True), dim, keepdim)
    return size / math.sqrt(x.numel() / size.numel() - (1 if correction is None else correction))


def _distances(site: Site, a: Tensor, b: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor:
    return _norm(site, a.unsqueeze(-2) - b.unsqueeze(-3), p, -1)


def _pairwise_distances(site: Site, x: Tensor, p: float = 2) -> Tensor:
    first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
    return _norm(site, x[first] - x[second], p, -1)


def _reduced(losses: Tensor, reduction: int) -> Tensor:
    return losses if reduction == NO_REDUCTION else losses.mean() if reduction == MEAN_REDUCTION else losses.sum()


def _huber(site: Site, x: Tensor, target: Tensor, reduction: int = MEAN_REDUCTION, delta: float = 1.0) -> Tensor:
    return _reduced(site.each(Huber(delta), x - target), reduction)


def _smooth_l1(site: Site, x: Tensor, target: Tensor, reduction: int = MEAN_REDUCTION, beta: float = 1.0) -> Tensor:
    return _huber(site, x, target, reduction, beta) / beta if beta else _reduced(_absolute(site, x - target), reduction)


def _multi_margin(
    site: Site,
    x: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1,
    weight: Any = None,
    reduction: int = MEAN_REDUCTION,
) -> Tensor:
    """The true class's own term is the constant margin, and is taken away again."""
    own = x.gather(-1, target.reshape(*x.shape[:-1], 1))
    losses = ((_relu(site, margin - own + x) ** p).sum(-1) - max(margin, 0) ** p) / x.shape[-1]
    return _reduced(losses if weight is None else losses * weight[target], reduction)


def _falling(site: Site, x: Tensor, dim: int) -> Tensor:
    """The entries along ``dim`` in falling order, along the last dimension."""
    x = x.movedim(dim, -1) if x.ndim else x.unsqueeze(0)
    size = x.shape[-1]

    def top_sum(count: int) -> Tensor:
        if count == size:
            return x.sum(-1)
        return x.sum(-1) + _greatest(site, -x, -1) if 1 < count == size - 1 else site.over(TopSum(count), x, -1)

    return site.ranked(lambda: x.sort(descending=True).values, top_sum, size)


def _sorted(site: Site, x: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Tensor:
    return (_falling(site, x, dim) if descending else -_falling(site, -x, dim)).movedim(-1, dim)


def _top(site: Site, x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Tensor:
    return _sorted(site, x, dim, largest).narrow(dim, 0, k)


def _kth_least(site: Site, x: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Tensor:
    return _sorted(site, x, dim).narrow(dim, k - 1, 1).sum(dim, keepdim)


def _median(site: Site, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    x, dim = (x.flatten(), 0) if dim is None else (x, dim)
    return _kth_least(site, x, (x.shape[dim] + 1) // 2, dim, keepdim)


def _top_eigenvalues(site: Site, matrix: Tensor, count: int) -> Tensor:
    """Their sum. A Hermitian matrix stands as a real one that has each of its eigenvalues twice."""
    copies = 1 + (matrix.is_complex() and count > 1)
    return site.over(TopEigenvalues(copies * count), as_real(matrix), [-2, -1]) / copies


def _eigenvalues(site: Site, matrix: Tensor, UPLO: str = "L", compute_v: bool = True) -> Tensor:
    """Only one triangle is read."""
    matrix, size = (matrix if UPLO == "L" else matrix.mH), matrix.shape[-1]
    is_lower = torch.ones(size, size, dtype=torch.bool, device=matrix.device).tril()
    matrix = matrix.where(is_lower, matrix.mH)

    def top_sum(count: int) -> Tensor:
        if count == size or 1 < count == size - 1:
            trace = matrix.diagonal(0, -2, -1).sum(-1).real
            return trace if count == size else trace + _top_eigenvalues(site, -matrix, 1)
        return _top_eigenvalues(site, matrix, count)

    return site.ranked(lambda: torch.linalg.eigvalsh(matrix).flip(-1), top_sum, size).flip(-1)


def _singular_values(site: Site, matrix: Tensor, *options: Any, driver: Any = None) -> Tensor:
    """They are the greatest eigenvalues of ``[[0, A], [A', 0]]``. The least is the root of that of ``A' A``."""
    matrix = matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mH
    rows, size = matrix.shape[-2:]
    corner = torch.nn.functional.pad(matrix, (rows, 0, 0, size))

    @cache
    def top_sum(count: int) -> Tensor:
        if 1 < count == size - 1:
            return top_sum(size) - (-_top_eigenvalues(site, -matrix.mH @ matrix, 1)).sqrt()
        return _top_eigenvalues(site, corner + corner.mH, count)

    return site.ranked(lambda: torch.linalg.svdvals(matrix), top_sum, size)


RULES: dict[str, Callable[..., Tensor]] = {
    "abs": _absolute,
    "relu": _relu,
    "leaky_relu": _two_slopes,
    "_prelu_kernel": _two_slopes,
    "threshold": lambda site, x, threshold, value: _maximum(site, x, threshold),
    "clamp": _clamp,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "hardtanh": lambda site, x, low=-1, high=1: _clamp(site, x, low, high),
    "hardsigmoid": _hard_sigmoid,
    "hardswish": lambda site, x: x * _hard_sigmoid(site, x),
    "softshrink": lambda site, x, width=0.5: _relu(site, x - width) - _relu(site, -x - width),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": _maximum,
    "fmin": _minimum,
    "amax": _greatest,
    "amin": _least,
    "max": _greatest,
    "min": _least,
    "cummax": _running_maximum,
    "cummin": lambda site, x, dim: -_running_maximum(site, -x, dim),
    "max_pool2d_with_indices": _pooled,
    "linalg_vector_norm": _norm,
    "dist": lambda site, a, b, p=2: _norm(site, a - b, p),
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_pdist_forward": _pairwise_distances,
    "hypot": lambda site, a, b: site.over(Norm(), torch.stack(torch.broadcast_tensors(a, b)), 0),
    "std": _deviation,
    "huber_loss": _huber,
    "smooth_l1_loss": _smooth_l1,
    "multi_margin_loss": _multi_margin,
    "sort": _sorted,
    "topk": _top,
    "kthvalue": _kth_least,
    "median": _median,
    "_linalg_eigh": _eigenvalues,
    "_linalg_svd": _singular_values,
    # These stand for several steps each; see ``patterns``.
    "root of squares": _root_of_squares,
    "two slopes": _two_slopes,
    "greatest of spectrum": lambda site, values, end, sign, dim, keepdim: (
        _greatest(site, values.narrow(-1, end, 1) * sign, dim, keepdim) * sign
    ),
    "spectral radius": lambda site, values, dim, keepdim: _greatest(
        site, torch.stack([-values[..., 0], values[..., -1]], -1), dim, keepdim
    ),
}
"""A rule gives the values alone, and not the indices that some operations also return."""
