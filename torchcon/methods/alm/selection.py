"""Rules that pick among the local minimisers of a subproblem.

The theory of augmented Lagrangian methods lets the inner solver return any stationary point. A rule
makes that choice on purpose. It runs the real minimiser, to full precision, in a part of the space.
The rules here suit subproblems with one basin below 0 and one around or above 1.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import per_row
from torchcon.inner.minimisers import Descent, Minimiser
from torchcon.inner.subproblem import Subproblem
from torchcon.model.points import Point

Selection = Callable[[Minimiser, Subproblem, Point, Tensor], Descent]
"""``rule(minimiser, subproblem, last_point, k)``, where k is the index of the iterate to be found."""

_LEFT_START, _RIGHT_START = -1.0, 2.0


def minimise_between(minimiser: Minimiser, subproblem: Subproblem, x: Tensor, low: Tensor, high: Tensor) -> Descent:
    """Minimise from x with every variable between ``low`` and ``high``, which have one entry for each row."""
    model = subproblem.model
    lower, upper = (model.project(limit.unsqueeze(1).expand_as(x)) for limit in (low, high))
    narrowed = model.replace(lower=lower, upper=upper, is_bounded=True)
    return minimiser(subproblem.replace(model=narrowed), model.linearize(narrowed.project(x)), per_row(x, 0.0))


def alternating(minimiser: Minimiser, subproblem: Subproblem, point: Point, k: Tensor) -> Descent:
    """Search x <= 0 at odd k, and x >= 1 at even k."""
    return _one_side(minimiser, subproblem, point.x, k % 2 == 1, 1.0)


def nearest(minimiser: Minimiser, subproblem: Subproblem, point: Point, k: Tensor) -> Descent:
    """Stay in the basin of the last iterate: descend from it without crossing 0."""
    x, left = point.x, point.x[:, 0] <= 0
    return minimise_between(minimiser, subproblem, x, *_limits(x, left, 0.0))


def lowest(minimiser: Minimiser, subproblem: Subproblem, point: Point, k: Tensor) -> Descent:
    """Search both sides of 0, and take the minimiser of lower value."""
    left, right = (
        _one_side(minimiser, subproblem, point.x, per_row(k, side, torch.bool), 0.0) for side in (True, False)
    )
    return choose(left.at.value <= right.at.value, left, right).replace(iterations=left.iterations + right.iterations)


def _limits(x: Tensor, left: Tensor, right_from: float) -> tuple[Tensor, Tensor]:
    return per_row(x, right_from).masked_fill(left, -torch.inf), per_row(x, torch.inf).masked_fill(left, 0.0)


def _one_side(minimiser: Minimiser, subproblem: Subproblem, x: Tensor, left: Tensor, right_from: float) -> Descent:
    start = torch.full_like(x, _RIGHT_START).masked_fill(left.unsqueeze(1), _LEFT_START)
    return minimise_between(minimiser, subproblem, start, *_limits(x, left, right_from))


SELECTIONS: dict[str, Selection] = {"alternating": alternating, "nearest": nearest, "global": lowest}
