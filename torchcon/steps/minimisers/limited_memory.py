"""L-BFGS within bounds, for problems too large for a matrix."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.model.base import Point
from torchcon.rows import Rows, choose
from torchcon.steps.minimisers.base import Iterate, Minimiser, held_by_bounds, search_along
from torchcon.steps.quasi_newton import has_curvature
from torchcon.steps.subproblem import Subproblem
from torchcon.tensors import dot, largest, times, transpose_times


@dataclass
class Pairs(Rows):
    """The latest steps and gradient changes, ``[batch, pairs, n]``, oldest first. Unused ones are zero."""

    s: Tensor
    y: Tensor


@dataclass
class LimitedMemoryBFGS(Minimiser):
    """Applies the compact form of Byrd, Nocedal and Schnabel (1994) to the free variables."""

    pairs: int = 10
    patience: ClassVar[int] = 30

    def blank(self, point: Point) -> Pairs:
        x = point.x
        empty = x.new_zeros(len(x), self.pairs, x.shape[1])
        return Pairs(empty, empty)

    def advance(self, subproblem: Subproblem, at: Iterate, memory: Pairs) -> tuple[Iterate, Pairs]:
        x = at.point.x
        if subproblem.model.is_bounded:
            held, onto_bound = held_by_bounds(subproblem, at)
            free = ~held.unsqueeze(1)
            direction = onto_bound - _apply(Pairs(memory.s * free, memory.y * free), at.gradient * ~held)
        else:
            direction = -_apply(memory, at.gradient)
        cautious = largest(x).clamp_min(1) / largest(direction)
        first = torch.where(largest(memory.s[:, -1]) == 0, cautious, 10 * cautious).clamp_max(1)
        new = search_along(subproblem, at, direction, first, 0.9)

        s, y = new.point.x - x, new.gradient - at.gradient
        pushed = Pairs(*(torch.cat([old[:, 1:], v.unsqueeze(1)], 1) for old, v in ((memory.s, s), (memory.y, y))))
        memory = choose(has_curvature(s, y), pushed, memory)
        failed = (s == 0).all(1)
        return new, choose(failed, self.blank(at.point), memory) if failed.any() else memory


def _apply(pairs: Pairs, gradient: Tensor) -> Tensor:
    """The inverse Hessian approximation times ``gradient``; pairs without curvature are left out."""
    s, y = pairs.s, pairs.y
    usable = has_curvature(s, y)
    both = usable.unsqueeze(1) & usable.unsqueeze(2)
    products = (s @ y.mT) * both
    triangle = products.triu() + torch.diag_embed((~usable).to(s))
    scale = torch.where(usable[:, -1], products[:, -1, -1] / dot(y[:, -1], y[:, -1]), 1.0).unsqueeze(1)

    def solve(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
        return torch.linalg.solve_triangular(matrix, (right * usable).unsqueeze(2), upper=upper).squeeze(2)

    backward = solve(triangle, times(s, gradient), True)
    middle = scale * (gradient - transpose_times(y, backward))
    forward = solve(triangle.mT, products.diagonal(dim1=1, dim2=2) * backward - times(y, middle), False)
    return middle + transpose_times(s, forward)
