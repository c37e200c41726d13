"""The typical size of each variable, from the start, the bounds and the derivatives.

A start of ordinary or large size speaks for itself. One that is zero or tiny may be a guess, so there the functions
are probed for the variable's reach.
"""

from contextlib import nullcontext, suppress

import torch
from torch import Tensor

from torchcon.batch.rows import on_rows
from torchcon.batch.tensors import ROUNDING, epsilon
from torchcon.core.host import below_autograd
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.reach import ORDINARY, RANGE_POWER, Estimates, is_unusual, reaches
from torchcon.model.units import SMALL
from torchcon.model.user import UserModel

_BADLY_SCALED_SHARE = 0.25
"""If more of the variables than this are of unusual size, 1 means nothing, and each gets its best estimate."""
_LONG_TENSOR = 100
"""Without matrices, the entries of a longer tensor share one size, since scatter among them slows a gradient method."""
_MOSTLY_ZERO = 0.9
_LARGE_BATCH = 64
"""Of more rows than this, a few are probed first. If those are all ordinary, the others are taken to be so too."""


def variable_sizes(model: UserModel, x: Tensor, doubts_all: Tensor | None = None) -> Tensor:
    """The sizes in the ``model``'s variables, from around x. The sizes that the user gave are kept.

    In the rows where ``doubts_all`` holds, any variable that hardly matters at its present size gets its reach.
    """
    given, magnitude = model.given_sizes(), x.abs()
    least, greatest = map(float, magnitude.aminmax())
    is_plain = doubts_all is None and least >= 1 / ORDINARY and greatest <= ORDINARY
    if given is None and (is_plain or model.is_network):  # Weights have no units.
        return x.new_ones(len(x), 1)
    if doubts_all is None and given is None and least < 1 / ORDINARY and len(x) > _LARGE_BATCH:
        rows = _telling_rows([x, *model.row_data()])
        sample = _sizes(model.take(rows), x[rows], None, None)
        if bool((sample >= 1).all() & (sample <= magnitude[rows].clamp_min(1)).all()):
            ordinary = magnitude.where(magnitude >= 1 / ORDINARY, 1.0)
            return x.new_ones(len(x), 1) if greatest <= ORDINARY else _chosen(model, x, Estimates(ordinary, ordinary))
    return _sizes(model, x, given, doubts_all)


def sizes_at_answer(model: UserModel, x: Tensor) -> Tensor:
    """A tiny entry of a solution may be its size, or what is left of a zero. So the sizes at zero count as well."""
    sizes, cleared = variable_sizes(model, x), model.project(x * (x.abs() >= 1 / ORDINARY))
    with suppress(*UNDEFINED):
        if (sizes < 1).any():
            is_defined = model.replace().linearize(cleared).is_finite().unsqueeze(1)
            return sizes.maximum(variable_sizes(model, cleared).clamp_max(1) * is_defined)
    return sizes


def _telling_rows(tensors: list[Tensor]) -> Tensor:
    """The first row, and those in which one of the tensors is smallest or largest, if it is far from the first's."""
    norms = torch.stack([each.reshape(len(each), -1).abs().sum(1).to(tensors[0]) for each in tensors])
    rows = torch.stack([norms.argmin(1), norms.argmax(1)], 1)
    is_far = is_unusual((norms.gather(1, rows) / norms[:, :1]).sqrt())
    return torch.nn.functional.pad(rows[is_far], (1, 0))


def _sizes(model: UserModel, x: Tensor, given: Tensor | None, doubts_all: Tensor | None) -> Tensor:
    magnitude, box = x.abs(), torch.maximum(model.lower.abs(), model.upper.abs())
    box, is_zero = box.where(box > 0, torch.inf), magnitude == 0
    may_be_large = is_zero if doubts_all is None else is_zero | doubts_all.unsqueeze(1)
    in_doubt, first = (magnitude < 1 / ORDINARY) | may_be_large, box.clamp_max(1).where(is_zero, magnitude)
    if given is not None:
        in_doubt, first = in_doubt & given.isnan(), first.where(given.isnan(), given)
    ceiling = box.where(may_be_large, box.clamp_max(1))
    with below_autograd() if model.is_compiled else nullcontext():
        found = on_rows(in_doubt.any(1), reaches, Estimates(first, first), model, x, first, in_doubt, ceiling)
    # A start that is not zero stands, unless the derivatives clearly contradict it, or speak for an ordinary size.
    limit = (ORDINARY * first).clamp_max(SMALL).where(first < 1 / ORDINARY, ORDINARY * first)
    cautious, best = (each.where(is_zero | (each > limit), first) for each in (found.cautious, found.best))
    sizes = _chosen(model, x, Estimates(cautious, best))
    return sizes if given is None else sizes.where(given.isnan(), _representable(model, given))


def _chosen(model: UserModel, x: Tensor, found: Estimates) -> Tensor:
    if model.structure == "matrix_free":
        found = Estimates(_pooled(model, found.cautious, x), _pooled(model, found.best, x))
    is_odd = is_unusual(found.cautious)
    if not is_odd.any():
        return x.new_ones(len(x), 1)
    is_badly_scaled = is_odd.sum(1, keepdim=True) > _BADLY_SCALED_SHARE * model.n
    is_clear = is_odd.where(x != 0, is_unusual(found.cautious.sqrt()))  # A lone guess must be twice as far out.
    return _representable(model, found.best.where(is_badly_scaled, found.cautious.where(is_clear, 1.0)))


def _pooled(model: UserModel, sizes: Tensor, x: Tensor) -> Tensor:
    """The median in each long tensor. The guesses for entries at zero count only if nearly all are such."""

    def pooled(tensor: Tensor, start: Tensor) -> Tensor:
        if tensor.shape[1] <= _LONG_TENSOR:
            return tensor
        sample, is_zero = (each[:, :: tensor.shape[1] // _LONG_TENSOR] for each in (tensor, start == 0))
        is_guess = is_zero & (is_zero.sum(1, keepdim=True) <= _MOSTLY_ZERO * is_zero.shape[1])
        return sample.masked_fill(is_guess, torch.nan).nanmedian(1, keepdim=True).values.expand_as(tensor)

    return torch.cat(
        [pooled(*pair) for pair in zip(sizes.split(model.groups, 1), x.split(model.groups, 1), strict=True)], 1
    )


def _representable(model: UserModel, sizes: Tensor) -> Tensor:
    """Only division by a power of two is sure to leave a number between bounds that all but meet."""
    least = torch.finfo(sizes.dtype).tiny ** RANGE_POWER
    sizes = sizes.clamp(least, 1 / least)
    is_narrow = model.upper - model.lower < ROUNDING * epsilon(sizes) * model.upper.abs()
    return sizes.log2().round().exp2().where(is_narrow, sizes)
