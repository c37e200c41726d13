"""Rules for operations along dimensions: sums, extremes, norms, scans and softmax."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from torchcon.trace.graph import operations as ops
from torchcon.trace.lowering.pointwise import log_add_exp, maximum, minimum, power
from torchcon.trace.lowering.rules import rule
from torchcon.trace.lowering.values import Dense, Dims, Real, axes_of, guarded_root, joined, rearranged, where
from torchcon.trace.tape import MEAN_REDUCTION, NO_REDUCTION


def _count(x: Dense, dim: Dims) -> int:
    return math.prod(x.shape[axis] for axis in axes_of(dim, len(x.shape)))


@rule("sum _sparse_sum", complex=True)
def _sum(x: Dense, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Dense:
    return x.sum(dim, keepdim)


@rule("mean", complex=True)
def _mean(x: Dense, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Dense:
    return x.sum(dim, keepdim) / _count(x, dim)


@rule("nansum")
def _sum_of_numbers(x: Real, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Real:
    return x.masked(x.equals(x)).sum(dim, keepdim)


@rule("prod", complex=True)
def _product(x: Dense, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Dense:
    if isinstance(x, Real):
        return x.reduced(ops.MUL, dim, keepdim, empty=1)
    x, dim = (x.moved(np.ravel), 0) if dim is None else (x, dim)
    return _scan(operator.mul)(x, dim).moved(lambda labels: labels.take([-1] if keepdim else -1, dim))


@rule("any")
def _any(x: Real, dim: Dims = None, keepdim: bool = False) -> Real:
    return (~~x).sum(dim, keepdim) > 0


@rule("all")
def _all(x: Real, dim: Dims = None, keepdim: bool = False) -> Real:
    return ~(~x).sum(dim, keepdim)


@rule("trace", complex=True)
def _trace(x: Dense) -> Dense:
    return x.moved(np.diagonal).sum()


@rule("var", complex=True)
def _variance(x: Dense, dim: Dims = None, correction: float | None = None, keepdim: bool = False) -> Real:
    squares = (x - _mean(x, dim, True)).squared_size().sum(dim, keepdim)
    return squares / max(_count(x, dim) - (1 if correction is None else correction), 0)


@rule("std", complex=True)
def _deviation(x: Dense, *args: Any, **kwargs: Any) -> Real:
    return guarded_root(_variance(x, *args, **kwargs))


@rule("var_mean", complex=True)
def _moments(x: Dense, dim: Dims = None, correction: float | None = None, keepdim: bool = False) -> tuple[Real, Dense]:
    return _variance(x, dim, correction, keepdim), _mean(x, dim, keepdim)


@rule("amax")
def _greatest(x: Real, dim: Dims = None, keepdim: bool = False) -> Real:
    return _shared_by_ties(x, x, dim, keepdim)


@rule("amin")
def _least(x: Real, dim: Dims = None, keepdim: bool = False) -> Real:
    return _shared_by_ties(x, -x, dim, keepdim)


def _shared_by_ties(x: Real, keys: Real, dim: Dims, keepdim: bool) -> Real:
    """The entry with the greatest key. Ties share the derivative equally."""
    ties = keys.equals(keys.reduced(ops.GREATEST, dim, True))
    return x.masked(ties).sum(dim, keepdim) / ties.sum(dim, keepdim)


@rule("argmax")
def first_greatest(x: Real, dim: int | None = None, keepdim: bool = False) -> Real:
    """The place of the first greatest entry, or of the first NaN."""
    if dim is None:
        shape = (1,) * len(x.shape) if keepdim else ()
        return first_greatest(x.moved(np.ravel), 0).moved(lambda labels: labels.reshape(shape))
    wins = x.equals(x.reduced(ops.GREATEST, dim, True)) + ~x.equals(x)
    return -where(wins, -places_along(x, dim), -math.inf).reduced(ops.GREATEST, dim, keepdim)


@rule("argmin")
def _first_least(x: Real, dim: int | None = None, keepdim: bool = False) -> Real:
    return first_greatest(-x, dim, keepdim)


def places_along(x: Dense, dim: int) -> Real:
    """0, 1, 2 and so on along one of the tensor's dimensions."""
    shape = [size if axis in axes_of(dim, len(x.shape)) else 1 for axis, size in enumerate(x.shape)]
    return x.like(np.arange(math.prod(shape)).reshape(shape))


@rule("max")
def maximum_with_place(x: Real, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None or isinstance(dim, Real):
        return _greatest(x) if dim is None else maximum(x, dim)
    return _taken_by_first(x, x, dim, keepdim)


@rule("min")
def _minimum_with_place(x: Real, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None or isinstance(dim, Real):
        return _least(x) if dim is None else minimum(x, dim)
    return _taken_by_first(x, -x, dim, keepdim)


def _taken_by_first(x: Real, keys: Real, dim: int, keepdim: bool) -> tuple[Real, Real]:
    """The entry with the greatest key, and its place. The first of several takes the whole derivative."""
    place = first_greatest(keys, dim, True)
    return x.masked(place.equals(places_along(x, dim))).sum(dim, keepdim), place.sum(dim, keepdim)


@rule("linalg_vector_norm", complex=True)
def _norm(x: Dense, ord: float = 2, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Real:
    if ord == 2:
        return guarded_root(x.squared_size().sum(dim, keepdim))
    sizes = abs(x)
    if math.isinf(ord):
        return (_greatest if ord > 0 else _least)(sizes, dim, keepdim)
    if ord in (0, 1):
        return (sizes if ord else ~~sizes).sum(dim, keepdim)
    total = power(sizes.masked(sizes), ord).sum(dim, keepdim)
    return power(total.masked(total), 1 / ord)


@rule("dist", complex=True)
def _distance(a: Dense, b: Dense, p: float = 2) -> Real:
    return _norm(a - b, p)


@rule("_cdist_forward _euclidean_dist")
def _distances(a: Real, b: Real, p: float = 2, compute_mode: Any = None) -> Real:
    return _norm(a[..., :, None, :] - b[..., None, :, :], p, -1)


@rule("_pdist_forward")
def _pairwise_distances(x: Real, p: float = 2) -> Real:
    first, second = np.triu_indices(x.shape[0], 1)
    return _norm(x[first] - x[second], p, -1)


@rule("huber_loss")
def _huber(x: Real, target: Real, reduction: int = MEAN_REDUCTION, delta: float = 1.0) -> Real:
    """torch's decomposition squares the size of the error, which loses the curvature at an exact fit."""
    error = x - target
    return _reduced_loss(where(abs(error) < delta, error * error / 2, (abs(error) - delta / 2) * delta), reduction)


@rule("smooth_l1_loss")
def _smooth_l1(x: Real, target: Real, reduction: int = MEAN_REDUCTION, beta: float = 1.0) -> Real:
    return _huber(x, target, reduction, beta) / beta if beta else _reduced_loss(abs(x - target), reduction)


def _reduced_loss(losses: Real, reduction: int) -> Real:
    return losses if reduction == NO_REDUCTION else _mean(losses) if reduction == MEAN_REDUCTION else losses.sum()


def _shift(x: Real, dim: Dims) -> Real:
    """What keeps the exponentials from overflowing. The result does not depend on it, so it has no derivative."""
    return x.reduced(ops.GREATEST, dim, True).apply(ops.GREATEST, -math.inf)


@rule("logsumexp")
def _log_sum_exp(x: Real, dim: Dims, keepdim: bool = False) -> Real:
    shift = _shift(x, dim)
    shift = shift.masked(abs(shift) < math.inf)
    return (x - shift).exp().sum(dim, keepdim).log() + shift.sum(dim, keepdim)


@rule("_softmax")
def _softmax(x: Real, dim: int, half_to_float: bool = False) -> Real:
    weights = (x - _shift(x, dim)).exp()
    return weights / weights.sum(dim, True)


@rule("_log_softmax")
def _log_softmax(x: Real, dim: int, half_to_float: bool = False) -> Real:
    shifted = x - _shift(x, dim)
    return shifted - shifted.exp().sum(dim, True).log()


def _scan(combine: Callable[[Dense, Dense], Dense]) -> Callable[..., Dense]:
    def along(x: Dense, dim: int, dtype: Any = None) -> Dense:
        if not x.shape:
            return x
        return leading(x.moved(lambda labels: labels.swapaxes(0, dim))).moved(lambda labels: labels.swapaxes(0, dim))

    def leading(x: Dense) -> Dense:
        """Brent and Kung's scheme: twice the operations of a running total, in a logarithmic number of steps."""
        if x.shape[0] <= 1:
            return x
        odd = leading(combine(x[:-1:2], x[1::2]))
        even = joined([x[:1], combine(odd[: (x.shape[0] - 1) // 2], x[2::2])], 0)
        return rearranged(_interleaved, even, odd)

    return along


def _interleaved(even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    whole = np.empty((len(even) + len(odd), *even.shape[1:]), np.int32)
    whole[::2], whole[1::2] = even, odd
    return whole


rule("cumsum", complex=True)(_scan(operator.add))
rule("cumprod", complex=True)(_scan(operator.mul))
rule("logcumsumexp")(_scan(log_add_exp))
