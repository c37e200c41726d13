"""The generalised Lagrangian H = f + mu(x) . h + c h . h, and three multiplier estimation methods.

K. Mårtensson, "A New Approach to Constrained Function Optimization", Report 7112, Lund Institute of
Technology, 1971, Section 5. Inequalities and bounds become equalities through squared slacks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import (
    dot,
    euclidean_norm,
    finite,
    identity,
    infinity_norm,
    non_finite_to_zero,
    transpose_times,
)
from torchcon.core.options import require_between, require_choice, require_flag
from torchcon.globalisation.progress import Stall
from torchcon.inner.minimisers import Descent
from torchcon.inner.subproblem import AugmentedLagrangian, Subproblem
from torchcon.linalg.dense import pseudoinverse, solve_square
from torchcon.methods.martensson.multiplier_functions import (
    MULTIPLIER_FUNCTIONS,
    GeneralLagrangian,
    LeastSquares,
    LinearisedLagrangian,
    MultiplierFunction,
    UsersOwn,
)
from torchcon.methods.multiplier_base import C_GROWTH, MultiplierSolver, MultiplierState
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.model.slacks import Slacks, equalities_only
from torchcon.optimality.multipliers import fitted_multipliers
from torchcon.result import Status

_FAR = 100
"""A step of this many times the size of x has left the region in which a local model means anything."""
_NEARLY_FEASIBLE = 1e-2
"""Below this violation, a rise of it is no sign that a subproblem has strayed."""
_CLEARLY_VIOLATED = 1e3
"""The a priori estimate divides by h, which must exceed its rounding by this factor."""

S = TypeVar("S", bound=MultiplierState)


class _OnEqualities(MultiplierSolver[S]):
    keeps_bounds: ClassVar[bool] = False

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return equalities_only(*super().reformulate(model, x))

    def minimise(self, subproblem: Subproblem, state: S) -> Descent:
        """Beyond the paper, a squared slack that is stuck at zero is first moved off it."""
        model, start = subproblem.model, state.point
        if isinstance(model, Slacks) and not self.as_printed:
            start = model.linearize(model.reopen(start.x, state.multipliers, state.c))
        return self.descend(subproblem, start, self.inner_tolerance(start.x), state.memory)

    def first_order_step(self, model: Model, state: S) -> tuple[S, Descent]:
        """Steps b) to d): minimise F, and set mu = mu + 2 c h."""
        F = AugmentedLagrangian(model, state.estimate, 2 * state.c)
        descent = self.minimise(F, state)
        mu = self.multiplier_estimate(F, descent)
        return self.conclude(model, state, descent, descent.point.constraints, multipliers=mu, estimate=mu), descent


class _WithMultiplierFunction(_OnEqualities[S]):
    """A method that takes any multiplier function.

    Options:
        multiplier_function: mu(x): ``"constant"`` (the multipliers of ``warm_start``, or zero), ``"least_squares"``
            (Example 2), ``"regularised"`` or ``"steepened"`` (Example 3); or a torch function from the flat x,
            followed by any slacks, to the multipliers.
        exponent: the n of the term ``(h'h)^n h`` in ``"steepened"``.
    """

    multiplier_function: str | Callable[[Tensor], Tensor] = "least_squares"
    exponent: float = 1

    advice: ClassVar[dict[Status, str]] = {
        status: f"{text} Where the constraints' gradients become dependent, use multiplier_function='regularised'."
        for status, text in MultiplierSolver.advice.items()
    }
    differentiates_mu: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.multiplier_function):
            require_choice("multiplier_function", self.multiplier_function, MULTIPLIER_FUNCTIONS)
        if self.exponent != 0:
            require_between("exponent", self.exponent, 0)
        if self.multiplier_function != "steepened":
            self.warn_if_set("exponent", "unless multiplier_function is 'steepened'")

    @property
    def function(self) -> MultiplierFunction:
        chosen = self.multiplier_function
        if callable(chosen):
            return UsersOwn(chosen)
        function = MULTIPLIER_FUNCTIONS[chosen]
        return replace(function, exponent=self.exponent) if isinstance(function, LeastSquares) else function

    @property
    def scales_variables(self) -> bool:
        return super().scales_variables and not callable(self.multiplier_function)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if self.differentiates_mu and isinstance(self.function, LeastSquares):
            self.require_hessian(model, "hestenes")
        # The user's function gives multipliers in the user's scaling.
        return equalities_only(model, x) if callable(self.multiplier_function) else super().reformulate(model, x)


class Hestenes(_WithMultiplierFunction[MultiplierState]):
    """The first-order scheme: minimise F = f + mu . h + c h . h, and then set mu to mu(x) at the minimiser.

    With the least-squares function that is Hestenes' mu + 2 c h, which is how it is computed. On a quadratic problem
    with linear constraints this converges for c > 2 c0, where c0 is the least c that makes F convex (Theorem 4).
    """

    advice: ClassVar[dict[Status, str]] = MultiplierSolver.advice
    differentiates_mu: ClassVar[bool] = False

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        new, descent = self.first_order_step(model, state)
        if self.multiplier_function == "least_squares":
            return new
        return new.replace(estimate=choose(descent.diverged, state.estimate, self.function.value(model, new.point)))


class MultiplierNewton(_OnEqualities[MultiplierState]):
    """Second-order algorithm I. After each first-order step, with P the projection onto the null space of J,

        G = P L_xx + 2 c J'J,    dx = -2 c G^-1 J'h,    mu = the least-squares multiplier at x + dx.

    Options:
        safeguard: whether to keep the first-order mu where x + dx is no nearer to feasibility than x, as the paper
            does where G is singular. ``as_printed`` turns this off.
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
        state, _ = self.first_order_step(model, state)

        # d)
        point, c = state.point, state.used_c
        h, J = point.constraints, point.dense_jacobian
        P = identity(point.x) - pseudoinverse(J) @ J
        G = P @ model.dense_hessian(point.x, state.multipliers) + 2 * c.view(-1, 1, 1) * J.mT @ J
        dx = solve_square(G, -2 * c.unsqueeze(1) * transpose_times(J, h))

        # e)
        ahead = model.linearize(point.x + non_finite_to_zero(dx))
        mu = LeastSquares().value(model, ahead)
        usable = finite(dx) & finite(mu) & state.dual_value.isfinite()
        if self.safeguard and not self.as_printed:
            usable &= (euclidean_norm(ahead.constraints) < euclidean_norm(h)) & ~_is_far(dx, point.x)
        return state.replace(estimate=choose(usable, mu, state.estimate))


def _is_far(step: Tensor, x: Tensor) -> Tensor:
    return infinity_norm(step) > _FAR * infinity_norm(x).clamp_min(1)


class GeneralizedLagrangian(_WithMultiplierFunction[MultiplierState]):
    """Direct minimisation of H. If c is large enough, one minimisation solves the problem (Theorem 2).

    Unless c is given, it is at least twice the paper's a priori estimate at the start. Beyond the paper, unless c is
    given or ``as_printed``: a minimisation that ends farther from feasibility than it began is discarded, and
    repeated with a larger c.
    """

    max_inner_iterations: int = 30

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        H = GeneralLagrangian(model, state.c, self.function)
        if self.c is None:
            H.c = torch.maximum(state.c, 2 * a_priori_c(H, state.point) * (state.inner_iterations == 0))
        descent = self.minimise(H, state)
        h, mu = descent.point.constraints, fitted_multipliers(model, descent.point)
        new = self.conclude(model, state.replace(c=H.c), descent, h, multipliers=mu)
        if self.holds_c:
            return new.give_up(descent.iterations < self.max_inner_iterations, Stall.FIXED_PENALTY)
        worse = infinity_norm(h) > infinity_norm(state.point.constraints).clamp_min(1)
        return choose(worse, new.replace(point=state.point, multipliers=state.multipliers, c=C_GROWTH * H.c), new)

    def report(self, model: Model, state: MultiplierState) -> dict[str, Tensor]:
        return {"penalty": state.used_c, "H": state.dual_value / model.objective_scale}


def a_priori_c(H: GeneralLagrangian, point: Point) -> Tensor:
    """The c above which steepest descent on H lowers ``h . h``: ``-h'J (f_x + J'mu + mu_x'h) / (2 h'J J'h)``.

    It is taken as zero where h vanishes to rounding.
    """
    towards = transpose_times(point.dense_jacobian, point.constraints)
    estimate = -dot(towards, H.replace(c=torch.zeros_like(H.c)).gradient(point)) / (2 * dot(towards, towards))
    return non_finite_to_zero(estimate) * (point.constraints.abs() > _CLEARLY_VIOLATED * point.rounding()).any(1)


@dataclass
class TangentState(MultiplierState):
    slope: Tensor
    """The derivative of mu at ``point``, where ``estimate`` is its value."""


class MultiplierLinearized(_WithMultiplierFunction[TangentState]):
    """Second-order algorithm II: minimise H with mu replaced by its tangent at the last minimiser.

    The paper's step b prints 2 c where H has c; c is used. Beyond the paper, unless c is given or ``as_printed``:
    a subproblem that strays from its tangent's centre is repeated without the tangent's slope, and with a larger c.
    """

    def init(self, model: Model, x: Tensor) -> TangentState:
        point = model.linearize(x)
        # a)
        return TangentState(**self.first_fields(model, point), slope=torch.zeros_like(point.dense_jacobian))

    def step(self, model: Model, state: TangentState) -> TangentState:
        # b) and c)
        tangent = LinearisedLagrangian(model, state.c, state.point.x, state.estimate, state.slope)
        descent = self.minimise(tangent, state)
        if not self.holds_c:
            descent = descent.replace(diverged=descent.diverged | self._has_strayed(state, descent))
            state = state.replace(slope=state.slope * ~descent.diverged.view(-1, 1, 1))

        # d)
        point = descent.point
        return self.conclude(
            model,
            state,
            descent,
            point.constraints,
            multipliers=fitted_multipliers(model, point),
            estimate=self.function.value(model, point),
            slope=self.function.jacobian(model, point),
        )

    def _has_strayed(self, state: TangentState, descent: Descent) -> Tensor:
        """Far from its centre the tangent means nothing, and may make the subproblem fall without limit."""
        before, after = infinity_norm(state.point.constraints), infinity_norm(descent.point.constraints)
        strayed = _is_far(descent.point.x - state.point.x, state.point.x) | (after > before.clamp_min(_NEARLY_FEASIBLE))
        return (strayed | (descent.iterations == self.max_inner_iterations)) & (state.slope != 0).flatten(1).any(1)
