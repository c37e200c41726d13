"""Three multiplier methods on the generalised Lagrangian (21).

H. Nakayama and M. Orimo, "A Primal-Dual Quasi-Newton Method for Constrained Optimization", IIASA
Collaborative Paper CP-84-44, 1984. Numbers refer to its equations. With inequalities, u stands for
(u, v) and h for the gradient of (21) in them. Bounds stay in the subproblem.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import dot, identity, infinity_norm, per_row, times
from torchcon.core.options import require_between, require_choice, require_flag
from torchcon.globalisation.line_search import LONGEST_EXACT_STEP, Line, Trial, wolfe
from torchcon.inner.minimisers import Descent
from torchcon.inner.minimisers.base import EXACT_SEARCH
from torchcon.inner.minimisers.variable_metric import Metric, free_direction
from torchcon.inner.quasi_newton import bfgs_inverse, has_curvature
from torchcon.methods.multiplier_base import MultiplierSolver, MultiplierState
from torchcon.methods.nakayama_orimo.lagrangian import SmoothLagrangian
from torchcon.model.base import Model
from torchcon.model.points import Point

_LONGEST_BETA = 100

S = TypeVar("S", bound=MultiplierState)


class _OnLagrangian21(MultiplierSolver[S]):
    """Step 2 minimises (21) by BFGS with exact searches. H1 carries over between subproblems.

    Options:
        inner_tol: the paper's absolute epsilon_1, used until the violation is as small. After that, or
            with None, subproblems are solved to a tenth of ``tol``.
    """

    max_iterations: int = 200
    inner: str = "bfgs_exact"
    inner_tol: float | None = None

    first_c: ClassVar[float] = 1.0
    patience: ClassVar[int] = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inner_tol is not None:
            require_between("inner_tol", self.inner_tol, 0)

    def minimise(self, lagrangian: SmoothLagrangian, state: S, start: Point) -> Descent:
        model, tolerance = lagrangian.model, self.inner_tolerance(start.x)
        if self.inner_tol is not None:
            near = state.least_violation <= max(self.inner_tol, self.tolerance(start.x))
            tolerance = tolerance.where(near, self.inner_tol * model.objective_scale / lagrangian.unit(start))
        return self.descend(lagrangian, start, tolerance, state.memory)

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        updates = {"h1_updates": state.memory.updates} if isinstance(state.memory, Metric) else {}
        return super().report(model, state) | updates


class Multiplier(_OnLagrangian21[MultiplierState]):
    """The classical method: u becomes the derivative of (21) in the constraints, and c is doubled.

    Options:
        c: the first c. It grows by ``growth``, and tenfold after an unbounded subproblem, unless ``growth`` is 1.
            With None it is 1, steep functions are scaled down, and c also grows tenfold when the violation stops
            falling, unless ``as_printed``.
        growth: the factor on c at each update.
    """

    growth: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.growth != 1:
            require_between("growth", self.growth, 1)

    @property
    def holds_c(self) -> bool:
        return not self.adapts_c and self.growth == 1

    def step(self, model: Model, state: MultiplierState) -> MultiplierState:
        lagrangian = SmoothLagrangian(model, state.estimate, state.c)
        descent = self.minimise(lagrangian, state, state.point)
        u, h = self.multiplier_estimate(lagrangian, descent), lagrangian.dual_gradient(descent.point.constraints)
        return self.conclude(model, state, descent, h, multipliers=u, estimate=u, c=self.growth * state.c)


@dataclass
class DualMetricState(MultiplierState):
    """Here ``estimate`` is the u of the last subproblem, whose minimiser is ``point``."""

    H2: Tensor
    h: Tensor
    has_minimiser: Tensor
    beta: Tensor
    h2_updates: Tensor


class QNMultiplier(_OnLagrangian21[DualMetricState]):
    """The quasi-Newton multiplier method: BFGS with unit steps on the dual function, ``u - H2 h``.

    Beyond the paper, unless ``as_printed``: an update of H2 with the wrong curvature is skipped, and when c is
    raised, H2 restarts from ``-2 c I``.
    """

    def init(self, model: Model, x: Tensor) -> DualMetricState:
        point = model.linearize(x)
        # Step 1
        return DualMetricState(
            **self.first_fields(model, point),
            H2=-identity(point.constraints),
            h=torch.zeros_like(point.constraints),
            has_minimiser=per_row(x, False, torch.bool),
            beta=per_row(x, 0.0),
            h2_updates=per_row(x, 0, torch.long),
        )

    def step(self, model: Model, state: DualMetricState) -> DualMetricState:
        # Step 5 of the previous round comes first, so that the KKT check, Step 6, sees minimisers.
        stay = _Move(per_row(state.c, 0.0), state.point, state.estimate)
        move = on_rows(state.has_minimiser, self.dual_step, stay, model, state)
        lagrangian = SmoothLagrangian(model, move.u, state.c)
        return self.update(lagrangian, state, self.minimise(lagrangian, state, move.point), move.beta)

    def dual_step(self, model: Model, state: DualMetricState) -> "_Move":
        return _Move(torch.ones_like(state.c), state.point, _updated_multipliers(model, state, state.h))

    def update(
        self, lagrangian: SmoothLagrangian, state: DualMetricState, descent: Descent, beta: Tensor
    ) -> DualMetricState:
        """Step 3: (9) with the pair (11). It acts on -H2, which is positive definite."""
        h = lagrangian.dual_gradient(descent.point.constraints)
        s, y = (lagrangian.estimate - state.estimate) * state.has_minimiser.unsqueeze(1), state.h - h
        new = self.conclude(
            lagrangian.model,
            state,
            descent,
            h,
            multipliers=self.multiplier_estimate(lagrangian, descent),
            estimate=lagrangian.estimate,
            H2=-bfgs_inverse(-state.H2, s, y, guarded=not self.as_printed),
            h=h,
            beta=beta,
            h2_updates=state.h2_updates + (dot(s, y) != 0 if self.as_printed else has_curvature(s, y)),
        )
        raised = new.c != state.c
        H2 = choose(raised, -2 * new.c.view(-1, 1, 1) * identity(h), new.H2)
        return new.replace(H2=H2, has_minimiser=~raised, estimate=choose(raised, new.multipliers, new.estimate))

    def report(self, model: Model, state: DualMetricState) -> dict[str, Tensor]:
        return super().report(model, state) | {"step_size": state.beta, "h2_updates": state.h2_updates}


class PrimalDualQN(QNMultiplier):
    """Steps 1 to 6. After each minimisation, x and u move together along

        (12)  du = -H2 h        (13)  dx = -H1 h_x' du

    by the step that minimises (18), ``h' (-H2) h``. Multipliers of inequalities are projected onto v >= 0, both
    in du and along the search.
    Beyond the paper, unless ``as_printed``: H2 is guarded as in ``QNMultiplier``, and where the projection spoils
    the descent of (18), u alone takes the unit step.

    Options:
        simultaneous: take the scheme (7)-(11) instead, with no inner minimisation: ``du = -H2 (h - h_x H1 L_x)``,
            then one BFGS step in x. In (10), both gradients are taken at the newer u.
        line_search: False gives unit steps in place of (18). In the simultaneous scheme it also lifts
            two safeguards, as ``as_printed`` does: the search in x, and a limit on du of half the size of u.
        inner: the minimiser whose inverse Hessian is H1: ``"bfgs_exact"``, ``"bfgs"`` or ``"dfp"``.
    """

    simultaneous: bool = False
    line_search: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("inner minimiser with an H1", self.inner, ["bfgs_exact", "bfgs", "dfp"])
        require_flag("simultaneous", self.simultaneous)
        require_flag("line_search", self.line_search)
        if self.simultaneous:
            for option in ("max_inner_iterations", "inner_tol"):
                self.warn_if_set(option, "in the simultaneous scheme, which has no inner minimisation")
            if self.inner == "bfgs" and (self.as_printed or not self.line_search):
                self.warn_if_set("inner", "with unit steps, since it differs from the default only in its search")

    def init(self, model: Model, x: Tensor) -> DualMetricState:
        state = super().init(model, x)
        if not (self.simultaneous and self.as_printed):
            return state
        # Here the start counts as an iterate, so the first step already gives a pair (11).
        h = SmoothLagrangian(model, state.estimate, state.c).dual_gradient(state.point.constraints)
        return state.replace(h=h, has_minimiser=torch.ones_like(state.has_minimiser))

    def step(self, model: Model, state: DualMetricState) -> DualMetricState:
        return self._simultaneous_step(model, state) if self.simultaneous else super().step(model, state)

    def _simultaneous_step(self, model: Model, state: DualMetricState) -> DualMetricState:
        is_safeguarded = self.line_search and not self.as_printed

        # (7)
        point, lagrangian = state.point, SmoothLagrangian(model, state.estimate, state.c)
        h_x, h = _h_x(lagrangian, point), lagrangian.dual_gradient(point.constraints)
        u = _updated_multipliers(
            model, state, h + times(h_x, _minus_h1_times(lagrangian, state, lagrangian.gradient(point)))
        )
        if is_safeguarded:
            damping = infinity_norm(state.estimate).clamp_min(1) / (2 * infinity_norm(u - state.estimate))
            u = torch.lerp(state.estimate, u, damping.clamp_max(1).unsqueeze(1))
            u = choose(state.has_minimiser, u, state.estimate)

        # (8), and (9) with (10)
        lagrangian = lagrangian.replace(estimate=u)
        minimiser: Any = self.minimiser(model)
        minimiser.max_iterations, minimiser.searches, minimiser.guarded = 1, is_safeguarded, not self.as_printed
        descent = minimiser(lagrangian, point, self.inner_tolerance(point.x), state.memory)

        # (9) with (11). One step proves nothing about c, so only an unbounded step may raise it.
        state = state.replace(progress_monitor=state.progress_monitor.restarted(torch.ones_like(state.has_minimiser)))
        return self.update(lagrangian, state, descent, torch.ones_like(state.c))

    def dual_step(self, model: Model, state: DualMetricState) -> "_Move":
        lagrangian = SmoothLagrangian(model, state.estimate, state.c)
        du = _updated_multipliers(model, state, state.h) - state.estimate
        dx = _minus_h1_times(lagrangian, state, times(_h_x(lagrangian, state.point).mT, du))
        psi, one = _Psi(lagrangian, state.point.x, dx, du, state.H2), torch.ones_like(state.c)
        if not self.line_search:
            return psi.at(one).payload
        start = psi.trial(0 * one, state.point)
        noise = dot(times(state.H2, state.h).abs(), state.point.rounding())
        first = (infinity_norm(state.point.x).clamp_min(1) / infinity_norm(dx)).clamp_max(1)
        move = wolfe(
            psi, start, first, noise, EXACT_SEARCH, (LONGEST_EXACT_STEP if self.as_printed else _LONGEST_BETA) * one
        ).payload
        # Where the projection has spoilt the descent of (18), u alone takes the unit step.
        return choose((move.beta > 0) | self.as_printed, move, super().dual_step(model, state))


@dataclass
class _Move(Rows):
    beta: Tensor
    point: Point
    u: Tensor


@dataclass
class _Psi(Line):
    """(18) along (dx, du)."""

    lagrangian: SmoothLagrangian
    x: Tensor
    dx: Tensor
    du: Tensor
    H2: Tensor

    def at(self, t: Tensor) -> Trial:
        model = self.lagrangian.model
        return self.trial(t, model.linearize(model.project(self.x + t.unsqueeze(1) * self.dx)))

    def trial(self, beta: Tensor, point: Point) -> Trial:
        model, unprojected = self.lagrangian.model, self.lagrangian.estimate + beta.unsqueeze(1) * self.du
        moved = self.lagrangian.replace(estimate=model.signed(unprojected))
        h = moved.dual_gradient(point.constraints)
        by_value, by_multiplier = moved.dual_derivatives(point.constraints)
        dx, du = self.dx * ~model.blocked(point.x, self.dx), self.du * (moved.estimate == unprojected)
        dh, weighted = by_value * times(point.dense_jacobian, dx) + by_multiplier * du, -times(self.H2, h)
        value = dot(weighted, h) + 0 * point.objective
        return Trial(beta, value, 2 * dot(weighted, dh), _Move(beta, point, moved.estimate))


def _updated_multipliers(model: Model, state: DualMetricState, h: Tensor) -> Tensor:
    """``u - H2 h``, projected onto v >= 0."""
    return model.signed(state.estimate - times(state.H2, h))


def _h_x(lagrangian: SmoothLagrangian, point: Point) -> Tensor:
    return lagrangian.dual_derivatives(point.constraints)[0].unsqueeze(2) * point.dense_jacobian


def _minus_h1_times(lagrangian: SmoothLagrangian, state: DualMetricState, vector: Tensor) -> Tensor:
    """``-H1 vector``, among the variables that no bound holds."""
    held = lagrangian.model.blocked(state.point.x, -lagrangian.gradient(state.point))
    return free_direction(state.memory.inverse, vector, held)
