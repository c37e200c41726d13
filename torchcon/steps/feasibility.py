"""The search for a feasible point, which otherwise ends at a local minimum of the violation."""

from dataclasses import dataclass

from torch import Tensor

from torchcon.model.base import Model, Point
from torchcon.rows import Rows, choose, on_rows
from torchcon.steps.minimisers import MINIMISERS, suitable_minimiser
from torchcon.steps.minimisers.newton_cg import SparseLevenbergMarquardt
from torchcon.steps.subproblem import Violation
from torchcon.tensors import epsilon, per_row, scattered

_NUDGES = ((0, 1e-2), (0, -1e-2), (1, 0.3), (1, -0.3))
"""The seed and relative length of each displacement that a stationary point must survive."""


@dataclass
class LeastViolation(Rows):
    point: Point
    value: Tensor
    feasible: Tensor
    infeasible: Tensor
    """Whether the point is a local minimum of a violation that rounding does not explain."""
    iterations: Tensor


def minimise_violation(model: Model, x: Tensor, tol: float) -> LeastViolation:
    """Minimise ``|h|^2 + |g+|^2`` within the bounds, from x.

    A stationary point may be a saddle, or an inflection that no second derivative reveals. So it
    counts as a minimum only if searches from several nearby points find nothing lower.
    """
    kind = SparseLevenbergMarquardt if model.structure == "sparse" else MINIMISERS[suitable_minimiser(model)]
    minimiser = kind(max_iterations=300)
    root = epsilon(x) ** 0.5

    def descend(model: Model, x: Tensor) -> LeastViolation:
        descent = minimiser(Violation(model), model.linearize(x), per_row(x, root))
        point = descent.point
        excess = model.signed(point.constraints).abs()
        feasible = (excess <= point.rounding().clamp(tol, 100 * tol)).all(1)
        real = (excess > (100 * point.rounding()).clamp_min(tol)).any(1)
        stationary = (descent.residual <= root**0.5) & point.is_finite()
        return LeastViolation(point, descent.at.value, feasible, real & stationary, descent.iterations)

    def retry(model: Model, old: LeastViolation, nudge: Tensor) -> LeastViolation:
        x = old.point.x
        new = descend(model, model.project(x + nudge * x.abs().clamp_min(1)))
        better = choose((new.value < (1 - 100 * root) * old.value) & new.point.is_finite(), new, old)
        return better.replace(iterations=old.iterations + new.iterations)

    found = descend(model, x)
    for seed, size in _NUDGES:
        found = on_rows(~found.feasible, retry, found, model, found, (size * scattered(x, seed)).expand_as(x))
    return found.replace(infeasible=found.infeasible & (not model.meter.expired()))
