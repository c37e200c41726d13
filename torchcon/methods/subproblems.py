"""What the methods that minimise a sequence of subproblems have in common."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, detached, on_rows
from torchcon.core.options import require_choice, require_count
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.inner.minimisers import MINIMISERS, Descent, Minimiser, suitable_minimiser
from torchcon.inner.minimisers.base import Tolerance
from torchcon.inner.minimisers.optimiser import MakeOptimiser, TorchOptimiser
from torchcon.inner.subproblem import Separable, Subproblem
from torchcon.methods.paper import PaperMethod
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.optimality.multipliers import corrected_for_rounding
from torchcon.optimality.unbounded import follow_ray
from torchcon.result import Status

OPTIMISER = "torch.optim"
INNER_SHARE = 0.1
"""The last subproblems are solved to this share of ``tol``, so that their error is no obstacle to the KKT check."""
ROUNDING_PATIENCE = 5
"""How many subproblems are tried at a feasible point where rounding seems to hide the rest of the error."""
_STRAYED = 100
"""An unfinished search that has multiplied the violation by this much is running away."""

S = TypeVar("S", bound=State)


class SubproblemSolver(PaperMethod[S]):
    """A method whose iteration is one call of an inner minimiser.

    Options:
        inner: the minimiser of the subproblems: ``"newton"``, ``"newton_cg"``, ``"bfgs"``, ``"lbfgs"``,
            ``"bfgs_exact"``, ``"dfp"``, ``"dfp_differences"`` or ``"powell"``; or ``"auto"`` to choose by size
            and smoothness; or a ``torch.optim`` optimiser, as a class or a function that makes one from its parameters.
        max_inner_iterations: the limit for each subproblem.
    """

    max_iterations: int = 100
    inner: str | MakeOptimiser = "auto"
    max_inner_iterations: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inner, torch.optim.Optimizer):
            raise TypeError("Give inner a class or a function, such as lambda params: torch.optim.Adam(params, 0.01).")
        if not callable(self.inner):
            require_choice("inner minimiser", self.inner, ["auto", *MINIMISERS])
        require_count("max_inner_iterations", self.max_inner_iterations, 1)

    def inner_name(self, model: Model) -> str:
        """The minimiser that runs on ``model``; without second derivatives, a quasi-Newton one replaces Newton's."""
        if callable(self.inner):
            return OPTIMISER
        name = suitable_minimiser(model) if self.inner == "auto" else self.inner
        first_order = {"newton": "bfgs", "newton_cg": "lbfgs"}
        return first_order[name] if name in first_order and not model.has_hessian else name

    def minimiser(self, model: Model) -> Minimiser:
        if callable(self.inner):
            return TorchOptimiser(self.max_inner_iterations, make=self.inner)
        return MINIMISERS[self.inner_name(model)](max_iterations=self.max_inner_iterations)

    def inner_tolerance(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), INNER_SHARE * self.tolerance(x))

    def descend(self, subproblem: Subproblem, start: Point, tolerance: Tolerance, memory: Any) -> Descent:
        """Minimise a subproblem. An unfinished search that strayed far from feasibility counts as diverged."""
        model = subproblem.model
        with torch.no_grad():
            descent = self.minimiser(model)(subproblem, detached(start) if self.unroll else start, tolerance, memory)
        strayed = model.violation(descent.point) > _STRAYED * model.violation(start).clamp_min(1)
        return descent.replace(diverged=descent.diverged | (~descent.solved & strayed))

    def multiplier_estimate(self, subproblem: Subproblem, descent: Descent) -> Tensor:
        """The first-order estimate at the subproblem's minimiser, such as ``(u + rho c)+``.

        Beyond the papers, it is corrected for rounding where the minimiser stalled.
        """
        point = descent.point
        estimate = subproblem.multipliers_at(point)
        if self.unroll or subproblem.model.cones or not isinstance(subproblem, Separable):
            return estimate
        stalled = ~descent.solved & ~descent.diverged & (not point.matrix_free and not self.as_printed)
        return on_rows(stalled, corrected_for_rounding, estimate, subproblem, point, estimate)

    def arrive(self, model: Model, state: S, descent: Descent, **changes: Any) -> S:
        """The state after a subproblem: at its minimiser, and with ``changes``.

        A row whose subproblem ran off to infinity stays as it was, unless the problem itself turns out to be
        unbounded in that direction. The method may then raise its penalty; as printed, the run ends.
        """
        moved = choose(descent.diverged, state, state.replace(point=descent.point, **changes))
        moved = on_rows(descent.diverged, self._tested_for_unboundedness, moved, model, moved, descent.point.x)
        moved = moved.replace(inner_iterations=state.inner_iterations + descent.iterations)
        return moved.give_up(descent.diverged, Stall.DIVERGENCE) if self.as_printed else moved

    def _tested_for_unboundedness(self, model: Model, state: S, far: Tensor) -> S:
        with torch.no_grad():
            escape = follow_ray(model, state.point.x, far - state.point.x, self.tolerance(far))
        state = state.replace(point=choose(escape.unbounded, escape.point, state.point))
        return state.fail(escape.unbounded, Status.UNBOUNDED)
