"""Derivatives by finite differences that stay within the bounds."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.tensors import epsilon, finite

Stencil = dict[int, float]
"""The weight of ``f(x + k step) - f(x)`` for each multiple k of the step."""
_CENTRAL: Stencil = {1: 0.5, -1: -0.5}
_ONE_SIDED: Stencil = {1: 2.0, 2: -0.5}
_FORWARD: Stencil = {1: 1.0}
_STEPS_IN_THE_ROOM = 2.5
"""Next to a bound the step shrinks, so that two of them stop short of it."""


def balanced_width(like: Tensor) -> float:
    """The relative step at which a second-order difference loses as much to rounding as to truncation."""
    return epsilon(like) ** (1 / 3)


def differentiate(
    function: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    value: Tensor,
    bounds: tuple[Tensor, Tensor],
    width: float | None = None,
    second_order: bool = True,
) -> Tensor:
    """The derivatives ``[batch, n, outputs]`` at x of a function whose ``value`` there is ``[batch, outputs]``.

    ``function(rows, points)`` evaluates each point with the data of its row. A difference is central where there is
    room, unless half the evaluations are to be saved. Where there is none, or the result is not finite, it is taken
    to the roomier side, and then to the other. A fixed variable's derivative is zero.
    """
    below, above = x - bounds[0], bounds[1] - x
    step = (balanced_width(x) if width is None else width) * x.abs().clamp_min(1)
    up, down = (torch.minimum(step, room / _STEPS_IN_THE_ROOM) for room in (above, below))
    sides = up.where(above >= below, -down), up.where(above < below, -down)
    attempts = [(side, _ONE_SIDED if second_order else _FORWARD) for side in sides]
    if second_order:
        attempts.insert(0, (step * (torch.minimum(below, above) >= step), _CENTRAL))

    derivatives, pending = value.new_zeros(*x.shape, value.shape[1]), torch.ones_like(x, dtype=torch.bool)
    for steps, stencil in attempts:
        steps = (x + steps) - x  # This is the step that floating point really takes.
        rows, columns = (pending & (steps != 0)).nonzero().unbind(1)
        if len(rows):
            own = steps[rows, columns].unsqueeze(1)
            moved = (x[rows].scatter_add(1, columns.unsqueeze(1), multiple * own) for multiple in stencil)
            changes = [function(rows, points) - value[rows] for points in moved]
            estimate = sum(weight * change for weight, change in zip(stencil.values(), changes, strict=True)) / own
            derivatives[rows, columns], pending[rows, columns] = estimate, ~finite(estimate)
    return derivatives
