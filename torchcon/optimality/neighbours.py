"""A search for a feasible point that is lower than x and close to it, which would show that x is no minimum."""

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.globalisation.projection import return_to_feasible
from torchcon.globalisation.restoration import minimise_violation
from torchcon.model.base import Model
from torchcon.model.scaled import with_unit_constraints
from torchcon.optimality.kkt_check import Verdict, check_kkt

_DOWNHILL_STEPS = (0.1, 0.03)
"""Relative lengths. Shorter ones could gain by violating a cusp's constraint within rounding."""
_TILT = 0.3
"""The share of a random direction in each, which breaks symmetries."""
_LEAST_MOVE, _LEAST_SLOPE = 0.2, 0.01
"""A neighbour must keep this share of the step's length, and this share of the decrease that it promised."""
_FEASIBILITY_SHARE = 1e-4
"""A neighbour is feasible to rounding or to this share of the tolerance, so that it owes nothing to its violation."""


def feasible_near(model: Model, x: Tensor, verdict: Verdict, decrease: Tensor, tol: float) -> Verdict:
    """The feasible point found from x if it is lower than ``verdict`` by ``decrease``, and else ``verdict``."""
    strict = _FEASIBILITY_SHARE * tol
    constraints = with_unit_constraints(model)
    landing = return_to_feasible(constraints, x, strict)
    x = on_rows(
        ~landing.feasible & (model.structure == "dense"),
        lambda own, x: minimise_violation(own, x, tol).point.x,
        landing.point.x,
        constraints,
        x,
    )
    point = model.linearize(x)
    is_feasible = (
        model.signed(point.constraints).abs() <= point.rounding().maximum(strict * model.constraint_unit)
    ).all(1)
    is_lower = is_feasible & point.is_finite() & (point.objective < verdict.objective - decrease)
    return choose(is_lower, check_kkt(model, point, torch.zeros_like(point.constraints), tol), verdict)


def lower_neighbour(model: Model, verdict: Verdict, tol: float) -> Verdict:
    """Step downhill whatever the constraints, and return to the feasible set. Without success, this is ``verdict``."""

    def attempt(model: Model, verdict: Verdict, gradient: Tensor, length: float, seed: int) -> Verdict:
        sizes = verdict.x.abs().clamp_min(1)
        slope = infinity_norm(gradient * sizes)
        direction = non_finite_to_zero(-gradient * sizes / slope.unsqueeze(1)) + _TILT * seeded_random_vector(
            sizes, seed
        )
        start = model.project(verdict.x + length * sizes * direction)
        found = feasible_near(model, start, verdict, _LEAST_SLOPE * length * slope, tol)
        return choose(infinity_norm((found.x - verdict.x) / sizes) >= _LEAST_MOVE * length, found, verdict)

    found, gradient = verdict, model.linearize(verdict.x).gradient
    for seed, length in enumerate(_DOWNHILL_STEPS):
        found = on_rows(found.objective == verdict.objective, attempt, found, model, verdict, gradient, length, seed)
    return found
