"""The generalised Lagrangian H = f + mu(x) . h + c h . h, and three multiplier estimation methods.

K. Mårtensson, "A New Approach to Constrained Function Optimization", Report 7112, Lund Institute of
Technology, 1971, Section 5. Inequalities and bounds become equalities through squared slacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.analysis.multipliers import fitted_multipliers
from torchcon.linalg.dense import solve_square
from torchcon.methods.multiplier_base import MultiplierSolver, MultiplierState
from torchcon.methods.subproblems import multiplier_estimate
from torchcon.model.base import Model, Point
from torchcon.model.slacks import Slacks, equalities_only
from torchcon.options import require_choice, require_flag
from torchcon.result import Status
from torchcon.rows import choose
from torchcon.steps.minimisers import Descent
from torchcon.steps.multiplier_functions import (
    MULTIPLIER_FUNCTIONS,
    GeneralLagrangian,
    LeastSquares,
    LinearisedLagrangian,
    MultiplierFunction,
    UsersOwn,
)
from torchcon.steps.subproblem import AugmentedLagrangian, Subproblem
from torchcon.tensors import cleaned, dot, finite, identity, largest, length, transpose_times

S = TypeVar("S", bound=MultiplierState)


class _OnEqualities(MultiplierSolver[S]):
    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return equalities_only(*super().reformulate(model, x))

    def minimise(self, subproblem: Subproblem, state: S, start: Point) -> Descent:
        model = subproblem.model
        if isinstance(model, Slacks):
            start = model.linearize(model.reopen(start.x, state.multipliers, state.c))
        return self.descend(subproblem, start, self.inner_tolerance(start.x), state.memory)


class Hestenes(_OnEqualities[MultiplierState]):
    """The first-order algorithm: minimise F = f + mu . h + c h . h, then set mu = mu + 2 c h.

    On a quadratic problem with linear constraints it converges for c > 2 c0, where c0 is the least c
    that makes F convex (Theorem 4).
    """

    def init(self, model: Model, x: Tensor) -> MultiplierState:
        return MultiplierState(**self.first_fields(model, model.linearize(x)))

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        F = AugmentedLagrangian(model, state.shift, 2 * state.c)
        descent = self.minimise(F, state, state.point)
        mu = multiplier_estimate(F, descent)
        return self.conclude(model, state, descent, descent.point.constraints, multipliers=mu, shift=mu)


class MultiplierNewton(Hestenes):
    """Second-order algorithm I. After each first-order step, with P the projection onto the null space of J,

        G = P L_xx + 2 c J'J,    dx = -2 c G^-1 J'h,    mu = the least-squares multiplier at x + dx.

    Options:
        safeguard: keep the first-order mu where x + dx is no nearer to feasibility than x, as the paper
            does where G is singular.
    """

    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("safeguard", self.safeguard)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        self.require_hessian(model, "hestenes")
        return super().reformulate(model, x)

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        # b) and c)
        state = super().step(model, state)
        # d)
        point, c = state.point, state.used_c
        h, J = point.constraints, point.jacobian
        P = identity(point.x) - torch.linalg.pinv(cleaned(J)) @ J
        G = P @ model.hessian(point.x, state.multipliers) + 2 * c.view(-1, 1, 1) * J.mT @ J
        dx = solve_square(G, -2 * c.unsqueeze(1) * transpose_times(J, h))
        # e)
        ahead = model.linearize(point.x + cleaned(dx))
        mu = LeastSquares().value(model, ahead)
        usable = finite(dx) & finite(mu) & state.dual_value.isfinite()
        if self.safeguard:
            usable &= (length(ahead.constraints) < length(h)) & (largest(dx) <= 100 * largest(point.x).clamp_min(1))
        return state.replace(shift=choose(usable, mu, state.shift))


class _WithMultiplierFunction(_OnEqualities[S]):
    """Options:
    multiplier_function: a key of ``MULTIPLIER_FUNCTIONS``, or a torch function from the flat x,
        followed by any slacks, to the multipliers. ``"constant"`` takes those of ``warm_start``.
    """

    multiplier_function: str | Callable[[Tensor], Tensor] = "least_squares"

    advice: ClassVar[dict[Status, str]] = {
        status: f"{text} Where the constraints' gradients become dependent, use multiplier_function='regularised'."
        for status, text in MultiplierSolver.advice.items()
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.multiplier_function):
            require_choice("multiplier_function", self.multiplier_function, MULTIPLIER_FUNCTIONS)

    @property
    def function(self) -> MultiplierFunction:
        chosen = self.multiplier_function
        return UsersOwn(chosen) if callable(chosen) else MULTIPLIER_FUNCTIONS[chosen]

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if isinstance(self.function, LeastSquares):
            self.require_hessian(model, "hestenes")
        # The user's function gives multipliers in the user's scaling.
        return equalities_only(model, x) if callable(self.multiplier_function) else super().reformulate(model, x)


class GeneralizedLagrangian(_WithMultiplierFunction[MultiplierState]):
    """Direct minimisation of H. If c is large enough, one minimisation solves the problem (Theorem 2).

    Unless c is given, it is at least twice the a priori estimate at the start. A minimisation that
    ends farther from feasibility than it began is discarded, and repeated with a larger c.
    """

    max_inner_iterations: int = 30

    def init(self, model: Model, x: Tensor) -> MultiplierState:
        return MultiplierState(**self.first_fields(model, model.linearize(x)))

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        H = GeneralLagrangian(model, state.c, self.function)
        if self.c is None:
            H.c = torch.maximum(state.c, 2 * a_priori_c(H, state.point) * (state.inner_iterations == 0))
        descent = self.minimise(H, state, state.point)
        h, mu = descent.point.constraints, fitted_multipliers(model, descent.point)
        new = self.conclude(model, state.replace(c=H.c), descent, h, multipliers=mu)
        if self.holds_c:
            return new.fail(descent.iterations < self.max_inner_iterations, Status.STALLED)
        worse = largest(h) > largest(state.point.constraints).clamp_min(1)
        return choose(worse, new.replace(point=state.point, multipliers=state.multipliers, c=10 * H.c), new)

    def report(self, model: Model, state: MultiplierState) -> dict[str, Tensor]:
        return {"penalty": state.used_c, "H": state.dual_value / model.objective_scale}


def a_priori_c(H: GeneralLagrangian, point: Point) -> Tensor:
    """The c above which steepest descent on H lowers ``h . h``: ``-h'J (f_x + J'mu + mu_x'h) / (2 h'J J'h)``.

    It is taken as zero where h vanishes to rounding.
    """
    towards = transpose_times(point.jacobian, point.constraints)
    estimate = -dot(towards, H.replace(c=torch.zeros_like(H.c)).gradient(point)) / (2 * dot(towards, towards))
    return cleaned(estimate) * (point.constraints.abs() > 1e3 * point.rounding()).any(1)


@dataclass
class TangentState(MultiplierState):
    slope: Tensor
    """The derivative of mu at ``point``, where ``shift`` is its value."""


class MultiplierLinearized(_WithMultiplierFunction[TangentState]):
    """Second-order algorithm II: minimise H with mu replaced by its tangent at the last minimiser.

    The paper's step b prints 2 c where H has c; c is used.
    """

    def init(self, model: Model, x: Tensor) -> TangentState:
        point = model.linearize(x)
        # a)
        return TangentState(**self.first_fields(model, point), slope=torch.zeros_like(point.jacobian))

    def step(self, model: Model, state: TangentState) -> TangentState:
        # b) and c)
        tangent = LinearisedLagrangian(model, state.c, state.point.x, state.shift, state.slope)
        descent = self.minimise(tangent, state, state.point)
        # Far from its centre the tangent means nothing, and may make the subproblem fall without limit.
        strayed = largest(descent.point.x - state.point.x) > 100 * largest(state.point.x).clamp_min(1)
        before, after = largest(state.point.constraints), largest(descent.point.constraints)
        strayed |= (after > before.clamp_min(1e-2)) | (descent.iterations == self.max_inner_iterations)
        descent.diverged = descent.diverged | (strayed & (state.slope != 0).flatten(1).any(1) & (not self.holds_c))
        state = state.replace(slope=state.slope * ~descent.diverged.view(-1, 1, 1))
        # d)
        point = descent.point
        return self.conclude(
            model,
            state,
            descent,
            point.constraints,
            multipliers=fitted_multipliers(model, point),
            shift=self.function.value(model, point),
            slope=self.function.jacobian(model, point),
        )
