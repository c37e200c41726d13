"""What the methods that minimise a sequence of subproblems have in common."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.analysis.multipliers import multiplier_correction
from torchcon.analysis.unbounded import follow_ray
from torchcon.methods.solver import Solver
from torchcon.methods.state import State
from torchcon.model.base import Model, Point
from torchcon.options import require_choice, require_count
from torchcon.result import Status
from torchcon.rows import choose, on_rows
from torchcon.steps.minimisers import MINIMISERS, Descent, Minimiser, suitable_minimiser
from torchcon.steps.subproblem import Separable, Subproblem
from torchcon.tensors import epsilon, largest

S = TypeVar("S", bound=State)


class SubproblemSolver(Solver[S]):
    """A method whose iteration is one call of an inner minimiser.

    Options:
        inner: a key of ``MINIMISERS``, or ``"auto"`` to choose by size and smoothness.
        max_inner_iterations: the limit for each subproblem.
    """

    max_iterations: int = 100
    inner: str = "auto"
    max_inner_iterations: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("inner minimiser", self.inner, ["auto", *MINIMISERS])
        require_count("max_inner_iterations", self.max_inner_iterations, 1)

    def inner_name(self, model: Model) -> str:
        name = suitable_minimiser(model) if self.inner == "auto" else self.inner
        first_order = {"newton": "bfgs", "newton_cg": "lbfgs"}
        return first_order[name] if name in first_order and not model.has_hessian else name

    def minimiser(self, model: Model) -> Minimiser:
        return MINIMISERS[self.inner_name(model)](max_iterations=self.max_inner_iterations)

    def descend(self, subproblem: Subproblem, start: Point, tolerance: Tensor, memory: Any) -> Descent:
        """Minimise a subproblem. An unfinished search that strayed far from feasibility counts as diverged."""
        model = subproblem.model
        descent = self.minimiser(model)(subproblem, start, tolerance, memory)
        before, after = (largest(model.signed(point.constraints)) for point in (start, descent.point))
        return descent.replace(diverged=descent.diverged | (~descent.solved & (after > 100 * before.clamp_min(1))))

    def arrive(self, model: Model, state: S, descent: Descent, **changes: Any) -> S:
        """The state after a subproblem: at its minimiser, and with ``changes``.

        A row whose subproblem ran off to infinity stays as it was, for the method to raise its
        penalty, unless the problem itself turns out to be unbounded in that direction.
        """
        moved = choose(descent.diverged, state, state.replace(point=descent.point, **changes))
        moved = on_rows(descent.diverged, self._test_unboundedness, moved, model, moved, descent.point.x)
        return moved.replace(inner_iterations=state.inner_iterations + descent.iterations)

    def _test_unboundedness(self, model: Model, state: S, far: Tensor) -> S:
        escape = follow_ray(model, state.point.x, far - state.point.x, self.tolerance(far))
        state = state.replace(point=choose(escape.unbounded, escape.point, state.point))
        return state.fail(escape.unbounded, Status.UNBOUNDED)


def multiplier_estimate(subproblem: Separable, descent: Descent) -> Tensor:
    """The first-order estimate at the subproblem's minimiser, such as ``(u + rho c)+``.

    A large penalty multiplies the rounding error of c, and then no x makes the subproblem's gradient
    small. Where the minimiser stalled, least squares correct the estimate by at most that error.
    """

    def corrected(subproblem: Separable, point: Point, estimate: Tensor) -> Tensor:
        error = subproblem.curvatures(point.constraints) * point.rounding() + epsilon(estimate) * estimate.abs()
        # A multiplier that is known far better than the worst must not take a share of the correction.
        effect = error * largest(point.jacobian)
        active = (subproblem.model.is_equality | (estimate > 0)) & (
            (effect >= 1e-6 * largest(effect).unsqueeze(1)) | subproblem.model.is_equality
        )
        change = multiplier_correction(subproblem.model, point, estimate, active)
        allowed = torch.maximum(error, (largest(effect).unsqueeze(1) / largest(point.jacobian)).nan_to_num(0.0, 0.0))
        return subproblem.model.signed(estimate + torch.clamp(change, -allowed, allowed))

    point = descent.point
    estimate = subproblem.multipliers(point.constraints)
    stalled = ~descent.solved & ~descent.diverged & (not point.matrix_free)
    return on_rows(stalled, corrected, estimate, subproblem, point, estimate)
