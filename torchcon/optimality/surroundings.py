"""Points that show a stationary point to be no answer, although its derivatives do not: the start, and those around it.

On a plateau or at a flat saddle, the gradient and the curvature vanish together, and only values further off can tell.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import (
    ROUNDING_MARGIN,
    dot,
    epsilon,
    infinity_norm,
    non_finite_to_zero,
    seeded_random_vector,
)
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.base import Model
from torchcon.model.points import Values
from torchcon.optimality.kkt_check import TOTAL_ALLOWANCE, Verdict, check_kkt, duality_gap
from torchcon.optimality.neighbours import feasible_near
from torchcon.optimality.second_order import flat_part

_DISTANCES, _DIRECTIONS = (0.1, 1.0, 5.0, 25.0), 2
"""The relative distances at which the surroundings are sampled, and the number of random directions."""
_RETURNS = (0.5, 0.9, 0.99)
"""The shares of the way back to the start. A step that has overshot onto a plateau has passed over something lower."""


def least_real_gain(model: Model, verdict: Verdict, tol: float, other: Tensor | None = None) -> Tensor:
    """A point must be lower by more than this, or else the residuals and rounding would explain it.

    If that ``other`` point is known, the gradient that is left accounts for no more than its slope on the way there.
    """
    products = duality_gap(model, verdict)
    rounding = ROUNDING_MARGIN * epsilon(products) * verdict.objective.abs()
    # Where the gradient has underflowed, the objective's unit is only a guess.
    has_underflowed = (verdict.slope < torch.finfo(products.dtype).tiny) & (verdict.objective == 0)
    slack = TOTAL_ALLOWANCE * tol * model.objective_unit
    if other is not None:
        slack = slack.minimum(
            verdict.imbalance * (other - verdict.x).abs().sum(1) + epsilon(slack) * model.objective_unit
        )
    return (TOTAL_ALLOWANCE * products + slack) * ~has_underflowed + rounding


def lower_start(model: Model, start: Tensor, verdict: Verdict, tol: float) -> Verdict:
    """The ``start`` if it is feasible and really lower than ``verdict``, and else ``verdict``."""

    def judged(model: Model, start: Tensor) -> Verdict:
        return check_kkt(model, model.linearize(start), start.new_zeros(len(start), model.m), tol)

    values = model.evaluate(start)
    excess = model.signed(values.constraints).abs()
    is_lower = (values.objective < verdict.objective) & (excess <= tol * model.constraint_unit).all(1)
    if not is_lower.any():
        return verdict
    gain = verdict.objective - values.objective - TOTAL_ALLOWANCE * dot(verdict.multipliers.abs(), excess)
    is_lower &= gain > least_real_gain(model, verdict, tol, start)
    return on_rows(is_lower & values.is_finite(), judged, verdict, model, start)


def lower_further_off(model: Model, start: Tensor, verdict: Verdict, tol: float) -> Verdict:
    """A feasible point that is really lower than ``verdict``, if sampling finds one; and else ``verdict``."""

    def merit(values: Values | Verdict) -> Tensor:
        """The Lagrangian shows a decrease although the active constraints bend away."""
        return values.objective + dot(verdict.multipliers, values.constraints)

    gain = least_real_gain(model, verdict, tol)
    is_inactive = ~model.is_equality & (verdict.constraints < -(tol**0.5) * model.constraint_unit)
    is_inactive, x, level = model.cones.filled(is_inactive, False), verdict.x, merit(verdict) - gain
    for sample in _samples(model, verdict, start, tol):
        try:
            trial = model.evaluate(model.project(sample))
        except UNDEFINED:
            continue
        is_lower = (merit(trial) < level) & trial.is_finite() & ~(is_inactive & (trial.constraints > 0)).any(1)
        is_lower &= (x == verdict.x).all(1)  # The nearest is kept.
        x = choose(is_lower, trial.x, x)
    return on_rows((x != verdict.x).any(1), feasible_near, verdict, model, x, verdict, gain, tol)


def _samples(model: Model, verdict: Verdict, start: Tensor, tol: float) -> Iterator[Tensor]:
    x, sizes = verdict.x, model.size_of(verdict.x)
    first, *others = (seeded_random_vector(x, seed) * sizes for seed in range(_DIRECTIONS))
    # Flipping one sign reverses a product of variables, whatever their number.
    directions = [first, *others, first.abs(), torch.cat([first[:, :-1], -first[:, -1:]], 1)]
    if model.structure != "matrix_free" and not model.cones:
        # A move along a curved direction would cost more than a flat one gains.
        flatten = flat_part(model, model.linearize(x), verdict.multipliers, tol)
        directions = [flatten(each) for each in directions]
    directions = [non_finite_to_zero(each / infinity_norm(each / sizes).unsqueeze(1)) for each in directions]
    for distance, direction, sense in itertools.product(_DISTANCES, directions, (1, -1)):
        yield x + sense * distance * direction
    yield from (x.lerp(start, share) for share in _RETURNS)
