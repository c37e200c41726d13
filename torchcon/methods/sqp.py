"""Sequential quadratic programming, with exact Hessians (``sqp``) or BFGS (``rqp``).

``sqp`` follows Terlaky's lectures (2005), with inequalities and a globalisation added. ``rqp`` is
Section 1 of Nakayama and Orimo (1984).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.sparse import dense
from torchcon.batch.tensors import dot, finite, infinity_norm, non_finite_to_zero, per_row
from torchcon.core.options import require_flag
from torchcon.globalisation.merit import WEIGHT_MARGIN, MeritSearch, Resolver, merit_weights
from torchcon.globalisation.progress import Stall
from torchcon.inner.curvature import Curvature, SecantCurvature
from torchcon.inner.quadratic_program import QPSolution, QuadraticProgram
from torchcon.inner.quadratic_subproblem import quadratic_subproblem, solve_with_steering
from torchcon.methods.newton_type import NewtonTypeSolver, NewtonTypeState
from torchcon.methods.paper import PaperMethod
from torchcon.model.base import Model
from torchcon.optimality.multipliers import first_estimate

_FIRST_RADIUS, _LEAST_RADIUS, _GREATEST_RADIUS, _NO_RADIUS = 10.0, 1e-8, 1e4, 1e6
"""Limits on a step, relative to each variable's size. The quadratic program needs finite bounds, hence the last."""
_RADIUS_GROWTH, _LEAST_RADIUS_SHARE = 4, 0.1
"""After a full step the radius is at least the former times its length, and after any step at least the latter."""
_ELASTIC_MARGIN = 100
"""The price of an elastic variable is kept this many times above the multipliers."""
_ELASTIC_GAIN = 0.999
"""An elastic step that leaves more than this share of the violation has made no progress."""
_PATIENCE = 6


@dataclass
class SQPState(NewtonTypeState):
    solution: QPSolution
    """The last quadratic program's; its active set is the next one's first guess."""
    weights: Tensor
    """Each constraint's weight in the merit function."""
    elastic_weight: Tensor
    radius: Tensor
    """The limit on a step, relative to each variable's size."""
    step_size: Tensor


class SQP(NewtonTypeSolver[SQPState], PaperMethod[SQPState]):
    """Sequential quadratic programming. Each iteration solves, within the bounds,

        minimise  grad f . d + d . W d / 2    subject to  h + J_h d = 0,  g + J_g d <= 0

    and searches along d on the merit function ``f + sum_i w_i |violation_i|``. W is the Lagrangian's Hessian.
    As printed, all the weights are equal, the search is exact, and the multipliers become the program's own.

    Beyond the papers, unless ``as_printed``: steep functions are scaled; a radius that follows the steps limits d;
    each constraint has its own weight; the search backtracks, and the multipliers move only as far as x does; a
    rejected full step gets a second-order correction, which removes the Maratos effect; and where no step is found,
    feasibility is restored.

    Even as printed, the program must be convex and solvable. So W is convexified as far as the active set needs, d is
    limited to 1e6 times the size of x, and inconsistent constraints get elastic variables, whose price rises while
    that buys feasibility.

    Options:
        line_search: False takes unit steps, of any length.
    """

    line_search: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("line_search", self.line_search)

    @property
    def scales_variables(self) -> bool:
        return self.scaling and not self.as_printed

    @property
    def has_radius(self) -> bool:
        return self.line_search and not self.as_printed

    def first_curvature(self, model: Model, x: Tensor) -> Curvature:
        first = super().first_curvature(model, x)
        is_printed = self.as_printed and isinstance(first, SecantCurvature)
        return first.replace(unscaled=per_row(x, False, torch.bool), damped=False) if is_printed else first

    def init(self, model: Model, x: Tensor) -> SQPState:
        point, multipliers = model.linearize(x), model.first_multipliers()
        zero = torch.zeros_like(multipliers)
        if model.warm is None and not self.as_printed:
            multipliers = first_estimate(model, point, torch.zeros_like(x), zero)
        price = _ELASTIC_MARGIN * torch.maximum(infinity_norm(point.gradient), infinity_norm(multipliers)).clamp_min(1)
        if self.as_printed:  # The program's constraints must hold if they can, however small their gradients.
            price = price * infinity_norm(non_finite_to_zero(1 / infinity_norm(point.dense_jacobian))).clamp_min(1)
        active = model.is_equality | (multipliers > -point.constraints.clamp_max(0))
        pressure = model.lagrangian_gradient(point, multipliers).sign()
        side = -pressure * model.blocked(x, -pressure) * (model.warm is not None)
        return SQPState(
            point,
            multipliers,
            curvature=self.first_curvature(model, x),
            solution=QPSolution(torch.zeros_like(x), multipliers, side, active, zero, per_row(x, False, torch.bool)),
            weights=zero,
            elastic_weight=price,
            radius=per_row(x, _FIRST_RADIUS),
            step_size=per_row(x, 0.0),
        )

    def step(self, model: Model, state: SQPState) -> SQPState:
        qp, solution = solve_with_steering(self.program(model, state), state.solution)
        if self.as_printed:
            return self._printed_step(model, state, qp, solution)

        is_elastic = (solution.elastic != 0).any(1)
        weights = merit_weights(state.point, state.weights, solution.multipliers)
        weights = choose(is_elastic, torch.minimum(weights, qp.weight.unsqueeze(1)), weights)
        new = self.after_search(model, state, qp, solution, weights)

        before, after = (model.signed(each.point.constraints).abs().sum(1) for each in (state, new))
        is_level = is_elastic & (after > _ELASTIC_GAIN * before)
        monitor = new.progress_monitor.also(is_level, Stall.LEVEL_VIOLATION, state.progress_monitor)
        price = _ELASTIC_MARGIN * infinity_norm(solution.multipliers).clamp_min(1)
        new = new.replace(elastic_weight=price.clamp(qp.weight / 2, qp.weight), progress_monitor=monitor)
        return on_rows(monitor.has_reached(_PATIENCE), self._restored, new, model, new)

    def program(self, model: Model, state: SQPState) -> QuadraticProgram:
        """The quadratic program of ``model`` at the iterate of ``state``."""
        hessian = dense(state.curvature.matrix(model, state.point, state.multipliers))
        hessian = hessian + torch.diag_embed(state.curvature.damping(model, state.point, state.multipliers))
        radius = state.radius if self.has_radius else torch.full_like(state.radius, _NO_RADIUS)
        return quadratic_subproblem(model, state.point, hessian, state.solution, radius, state.elastic_weight)

    def after_search(
        self, model: Model, state: SQPState, qp: QuadraticProgram, solution: QPSolution, weights: Tensor
    ) -> SQPState:
        """Search along the program's solution, and fit the radius to the step that was taken."""
        point = state.point
        search = MeritSearch(model, point, weights, solution.step, _Resolved(qp, solution))
        trial = search.run() if self.line_search else search.unit_step()
        new = model.linearize(trial.payload.x)
        usable = finite(new.gradient) & finite(new.formed_jacobian)
        t, new = trial.t * usable, choose(usable, new, point)
        multipliers = torch.lerp(state.multipliers, solution.multipliers, t.unsqueeze(1))
        length = infinity_norm(solution.step / point.x.abs().clamp_min(1))
        after_full_step = torch.maximum(state.radius, _RADIUS_GROWTH * length)
        radius = torch.where(t == 1, after_full_step, length * (2 * t).clamp_min(_LEAST_RADIUS_SHARE))
        return self.moved(model, state, new, multipliers, t, t == 1, t > 0).replace(
            solution=solution, weights=weights, radius=radius.clamp(_LEAST_RADIUS, _GREATEST_RADIUS), step_size=t
        )

    def report(self, model: Model, state: SQPState) -> dict[str, Tensor]:
        return {"penalty": infinity_norm(state.weights), "step_size": state.step_size, "radius": state.radius}

    def _printed_step(self, model: Model, state: SQPState, qp: QuadraticProgram, solution: QPSolution) -> SQPState:
        """Steps (ii) and (iii) of Nakayama and Orimo.

        Their c must be "sufficiently large": here above the multipliers, and so that the merit function falls.
        """
        gain = (qp.violation(0 * solution.step) - qp.violation(solution.step)).sum(1)
        for_descent = (dot(state.point.gradient, solution.step) / gain).where(gain > state.point.rounding().sum(1), 0.0)
        c = infinity_norm(state.weights).maximum(
            WEIGHT_MARGIN * infinity_norm(solution.multipliers).maximum(for_descent)
        )
        weights = c.unsqueeze(1).expand_as(state.weights)
        search = MeritSearch(model, state.point, weights, solution.step, _Resolved(qp, solution))
        trial = search.exact() if self.line_search else search.full_step()
        point, whole = model.linearize(trial.payload.x), torch.ones_like(c)
        new = self.moved(model, state, point, solution.multipliers, whole, whole > 0, whole > 0)
        new = new.replace(solution=solution, weights=weights, elastic_weight=qp.weight, step_size=trial.t)
        return new.monitored(new.progress_monitor, _PATIENCE)

    def _restored(self, model: Model, state: SQPState) -> SQPState:
        return self.restored(model, state, lambda found: self.init(model.replace(warm=None), found.point.x))


class RQP(SQP):
    """Recursive quadratic programming: ``SQP`` in which W is a BFGS matrix that starts from the identity.

    Unless ``as_printed``, the update is damped where the curvature is wrong, and ``SQP``'s safeguards apply.
    """

    hessian: str = "bfgs"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_as_printed(self.hessian != "bfgs", f"hessian={self.hessian!r}")

    def first_curvature(self, model: Model, x: Tensor) -> Curvature:
        first = super().first_curvature(model, x)
        return first.replace(unscaled=per_row(x, False, torch.bool)) if isinstance(first, SecantCurvature) else first


@dataclass
class _Resolved(Resolver):
    qp: QuadraticProgram
    solution: QPSolution

    def step_for(self, constants: Tensor) -> Tensor:
        return self.qp.replace(constants=constants).solve(self.solution).step
