"""The nodes of the search: which are solved next, and into what a solved one is split."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, concatenate, indices
from torchcon.batch.tensors import per_row

_PRIOR = 4
"""The mean of all integers counts as so many observations of each, since one node says little about the others."""
_LEAST_SCORE = 1e-6
"""In the product rule, a side without a gain counts as this share of the mean gain."""


@dataclass
class Nodes(Rows):
    owners: Tensor
    """The problem of the batch to which each belongs."""
    lower: Tensor
    upper: Tensor
    """These two bound the integers alone."""
    floor: Tensor
    """No point in the node has a lower objective."""
    x: Tensor
    multipliers: Tensor
    """These two are the parent's solution."""
    depth: Tensor
    branch: Tensor
    """Twice the place of the integer that was split, plus one on its upper side."""
    distance: Tensor
    """How far the parent's solution lies outside that bound; zero if the node teaches no pseudo-cost."""
    is_dive: Tensor
    """A dive only looks for an answer, in a part of the tree that other nodes cover."""
    has_failed: Tensor
    """Whether a brief solve has failed on it."""

    def __len__(self) -> int:
        return len(self.owners)

    def where(self, mask: Tensor) -> "Nodes":
        return self.take(indices(mask))

    @property
    def is_leaf(self) -> Tensor:
        return (self.lower == self.upper).all(1)


def ranks(owners: Tensor, keys: Tensor) -> Tensor:
    """Each entry's place among those of its owner, by rising key."""
    order = keys.argsort(stable=True)
    order = order[owners[order].argsort(stable=True)]
    places = torch.arange(len(order), device=order.device) - torch.searchsorted(owners[order], owners[order])
    return torch.empty_like(places).index_copy_(0, order, places)


class PseudoCosts:
    """For each problem, integer and side: the mean rise of the objective for a unit of distance."""

    def __init__(self, like: Tensor) -> None:
        self._sums, self._counts = (like.new_zeros(len(like), 2 * like.shape[1]) for _ in range(2))

    def learn(self, nodes: Nodes, objective: Tensor) -> None:
        rates = (objective - nodes.floor).clamp_min(0) / nodes.distance
        rows = indices(rates.isfinite())
        places = nodes.owners[rows], nodes.branch[rows]
        self._sums.index_put_(places, rates[rows], accumulate=True)
        self._counts.index_put_(places, torch.ones_like(rates[rows]), accumulate=True)

    def children(self, nodes: Nodes, values: Tensor) -> Nodes:
        """Both sides of the integer that promises the greatest product of rises. No node may be a leaf."""
        sums, counts = self._sums[nodes.owners], self._counts[nodes.owners]
        mean = sums.sum(1, keepdim=True) / counts.sum(1, keepdim=True)
        rates = ((sums / mean + _PRIOR) / (counts + _PRIOR)).nan_to_num(1.0).unflatten(1, (-1, 2))
        below = values.floor().minimum(nodes.upper - 1)
        distances = torch.stack([values - below, below + 1 - values], 2)
        scores = (rates * distances).clamp_min(_LEAST_SCORE).prod(2) * (distances.amin(2) > _LEAST_SCORE)
        # A node whose integers are all but whole may still hide a large effect, as with a big M.
        scores = (scores + _LEAST_SCORE**2 * distances.amin(2)).masked_fill(nodes.lower == nodes.upper, -1)
        rows, place = torch.arange(len(nodes), device=values.device), scores.argmax(1)
        at, cut = (rows, place), below[rows, place]
        nodes = nodes.replace(depth=nodes.depth + 1, has_failed=per_row(values, False, torch.bool))
        down = nodes.replace(upper=nodes.upper.index_put(at, cut), branch=2 * place, distance=distances[at][:, 0])
        up = nodes.replace(lower=nodes.lower.index_put(at, cut + 1), branch=2 * place + 1, distance=distances[at][:, 1])
        return concatenate([down, up])


def dives(nodes: Nodes, values: Tensor, accuracy: float) -> Nodes:
    """With each integer fixed that is whole to the ``accuracy``, and the nearer half of the others."""
    nearest = values.round()
    gaps = (values - nearest).abs()
    is_fixed = (gaps <= accuracy) | (
        gaps.argsort(1).argsort(1) < gaps.shape[1] - (gaps > accuracy).sum(1, keepdim=True) // 2
    )
    lower, upper = nearest.where(is_fixed, nodes.lower), nearest.where(is_fixed, nodes.upper)
    yes = per_row(values, True, torch.bool)
    return nodes.replace(lower=lower, upper=upper, distance=0 * nodes.distance, is_dive=yes, has_failed=~yes)
