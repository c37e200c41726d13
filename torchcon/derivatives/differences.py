"""Derivatives by finite differences that stay within the bounds."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.tensors import epsilon, finite, non_finite_to_zero, seeded_random_vector

Stencil = dict[int, float]
"""The weight of ``f(x + k step) - f(x)`` for each multiple k of the step."""
_CENTRAL: Stencil = {1: 0.5, -1: -0.5}
_ONE_SIDED: Stencil = {1: 2.0, 2: -0.5}
_FORWARD: Stencil = {1: 1.0}
_STEPS_IN_THE_ROOM = 2.5
"""Next to a bound the step shrinks, so that two of them stop short of it."""
_SPACINGS, _SAMPLES, _ORDER = (1e-5, 1e-3, 1e-1), 7, 4
"""Noise is read off differences of this order among so many values, at the first relative spacing that changes them."""
_OFFSET = 0.01
"""The samples begin this far from the start, which may lie on a kink or a bound."""
_CANCELLATION = 1e6
"""Noise of up to so many roundings is put down to cancellation in float64."""
_COARSEST = 1e-3
"""More than this is a jump, or curvature."""


def relative_noise(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, lower: Tensor, upper: Tensor) -> float:
    """The relative precision of a function's values near one x, after Moré and Wild (2011)."""
    sizes = torch.minimum(x.abs().clamp_min(1), upper - lower)
    direction = sizes * seeded_random_vector(x).abs() * torch.where(upper - x >= x - lower, 1, -1) / 2
    for spacing in _SPACINGS:
        steps = _OFFSET + spacing * torch.arange(_SAMPLES, dtype=x.dtype, device=x.device).unsqueeze(1)
        values = function(torch.zeros_like(steps[:, 0], dtype=torch.long), (x + steps * direction).clamp(lower, upper))
        changes = values.diff(dim=0)
        if changes.any() and ((changes != 0).all(0) | (changes == 0).all(0)).all():
            break
    # The differences of noise have a known multiple of its variance, and rounding errs by a fraction of its unit.
    deviation = (values.diff(_ORDER, 0).square().mean(0) / math.comb(2 * _ORDER, _ORDER)).sqrt()
    noise = float(non_finite_to_zero(12**0.5 * deviation / values.abs().amax(0)).max()) if values.numel() else 0.0
    if torch.equal(values, values.float().to(values)) and changes.any():
        return max(torch.finfo(torch.float32).eps, noise if noise < _COARSEST else 0.0)
    return noise if _CANCELLATION * epsilon(x) < noise < _COARSEST else epsilon(x)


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
    sizes: Tensor | float = 1.0,
) -> Tensor:
    """The derivatives ``[batch, n, outputs]`` at x of a function whose ``value`` there is ``[batch, outputs]``.

    ``function(rows, points)`` evaluates each point with the data of its row. A difference is central where there is
    room, unless half the evaluations are to be saved. Where there is none, or the result is not finite, it is taken
    to the roomier side, and then to the other. A fixed variable's derivative is zero. A step is relative to x, or to
    the variable's typical size among the ``sizes`` if that is greater.
    """
    below, above = x - bounds[0], bounds[1] - x
    step = (balanced_width(x) if width is None else width) * x.abs().clamp_min(sizes)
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
