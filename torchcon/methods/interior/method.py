"""A primal-dual interior-point method with a filter line search.

A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter line-search algorithm
for large-scale nonlinear programming", Mathematical Programming 106, 2006.
"""

import torch
from torch import Tensor

from torchcon.batch.rows import choose, maybe_any, on_most_rows, on_rows
from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, finite, infinity_norm, per_row, step_to_boundary
from torchcon.core.options import require_between, require_choice
from torchcon.derivatives.cost import COMPILED_DENSE_ORDER
from torchcon.driver.advance import Advance, Horizon
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.start import BOUND_PUSH
from torchcon.globalisation.filter import Filter
from torchcon.globalisation.progress import Stall
from torchcon.globalisation.restoration import LeastViolation
from torchcon.inner.curvature import Curvature
from torchcon.inner.predictor_corrector import WARM_MU_SHARE
from torchcon.linalg.factors import condensed_order
from torchcon.methods.interior import constants
from torchcon.methods.interior.augmentation import Augmentation
from torchcon.methods.interior.barrier_parameter import BarrierParameter, least_mu, next_mu
from torchcon.methods.interior.compiled.packing import advance
from torchcon.methods.interior.conic import ConicInteriorPoint
from torchcon.methods.interior.iterate import Gaps, NewtonSystem, is_large
from torchcon.methods.interior.search import Candidate, Search
from torchcon.methods.interior.state import InteriorState, cold_start, warm_start
from torchcon.methods.newton_type import NewtonTypeSolver
from torchcon.model.base import Model
from torchcon.optimality.second_order import LOCATED_POWER

_LEAST_SPARSE_ORDER, _LEAST_SPARSE_ENTRIES = 50, 200**2
"""Sparse matrices are looked at from this order on, if the batch's dense ones would have this many entries."""


class InteriorPoint(NewtonTypeSolver[InteriorState]):
    """Algorithm A of Wächter and Biegler: Newton's method on the KKT conditions, with each gap * dual set to mu.

        A-4  Factorise the Newton system, regularised until it has the inertia of a minimum.
        A-3  Choose mu, and solve for the direction.
        A-5  Search along it, with second-order corrections, until the filter accepts a point.
        A-7  Augment the filter, unless the step was judged by the barrier function alone.
        A-6  Accept the point, and move the multipliers.
        A-9  If no point was found, restore feasibility.

    It departs from the paper in these ways:

    - Bounds are not relaxed, so the functions are never evaluated outside them.
    - mu is adaptive, by Mehrotra's rule and with his corrector. That needs the factors, so A-4 comes before A-3.
    - Each slack is raised to its constraint's room after a step.
    - The filter keeps its last eight entries, has a lower ceiling on the violation, and allows for rounding. It is
      cleared after a run of short steps, where the paper has a watchdog.
    - A step is limited to 1,000 times the size of x. There are at most two second-order corrections, and short trials
      are quartered.
    - The primal regularisation first grows by 30, not 100. Nearly dependent constraints are regularised too.
    - Restoration minimises the squared violation with the shared inner minimisers, and then starts afresh. It is also
      called when the steps are tiny, the violation stays level, or the multipliers explode.
    - On a small problem, it also restores if, near the feasible set, large multipliers of equalities make the Hessian
      very indefinite. Until the next restoration, it then regularises them in proportion to the KKT error, as
      stabilised SQP does (Wright 1998).
    - Sparse problems estimate their equalities' multipliers only after a restoration, and else start at 0. Large ones
      start with slacks and duals that are nearer to the central path.
    - The shared KKT check decides convergence, and scale factors are powers of two.

    Options:
        mu0: the first barrier parameter. A warm start takes its own from the KKT error, up to this.
        barrier: the rule for mu: ``"adaptive"``; ``"monotone"`` for the paper's; or ``"augmented"``, which also moves
            the constraints into an augmented Lagrangian whose penalty grows as mu falls, for degenerate problems.
        structure: ``"dense"`` or ``"sparse"`` matrices, or ``"auto"`` to look for sparsity where it could pay.
    """

    mu0: float = 0.1
    barrier: str = "adaptive"
    structure: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("mu0", self.mu0, 0)
        require_choice("barrier rule", self.barrier, ["adaptive", "monotone", "augmented"])
        require_choice("structure", self.structure, ["auto", "dense", "sparse"])
        if self.structure == "sparse" and self.hessian == "bfgs":
            raise ValueError("A BFGS matrix is dense; structure='sparse' needs exact Hessians.")

    @property
    def takes_cones(self) -> bool:  # type: ignore[override]
        """The steps for matrix inequalities know nothing of a method that a subclass overrides."""
        return self.structure != "sparse" and not self.overrides_method_of(InteriorPoint)

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        if not model.cones:
            return super().run(model, x, context)
        return ConicInteriorPoint(tol=self.tol, mu0=self.mu0, hessian=self.hessian, scaling=self.scaling).run(
            model, x, context
        )

    def structure_for(self, model: Model) -> str:
        if model.cones:
            return "dense"
        if self.structure != "auto":
            return self.structure
        order = model.n + model.m
        could_pay = order >= _LEAST_SPARSE_ORDER and len(model.rows) * order**2 >= _LEAST_SPARSE_ENTRIES
        return "sparse" if could_pay and self.hessian != "bfgs" and model.is_sparse() else "dense"

    def matrix_order(self, model: Model) -> int:
        return model.n + model.m_eq if model.cones else condensed_order(model.n, model.m_eq, model.m)

    def first_point(self, model: Model, x: Tensor) -> Tensor:
        return model.interior(x, BOUND_PUSH) if model.warm is None and model.is_bounded else x

    def scales_by_surroundings(self, model: Model) -> bool:
        return is_large(model)

    def init(self, model: Model, x: Tensor) -> InteriorState:
        if model.warm is None:
            return self._state_at(model, Gaps(model), x, per_row(x, self.mu0), None)
        point = model.linearize(x)
        gradient = model.lagrangian_gradient(point, model.warm)
        error = torch.maximum(infinity_norm(model.project(x - gradient) - x), model.violation(point))
        mu = (WARM_MU_SHARE * error.square()).nan_to_num(self.mu0)
        mu = mu.clamp(self._least_mu(model, x), x.new_tensor(self.mu0))
        # On the central path, the distance to a bound is mu over the gradient that presses against it.
        margin = torch.minimum(mu.unsqueeze(1) / gradient.abs(), mu.sqrt().unsqueeze(1))
        x = model.interior(x, margin.clamp(ROUNDING_MARGIN * epsilon(x), BOUND_PUSH))
        return self._state_at(model, Gaps(model), x, mu, model.warm)

    def step(self, model: Model, state: InteriorState) -> InteriorState:
        #
        state = self._with_subproblem(model, state)
        hessian = state.curvature.matrix(model, state.point, state.multipliers)
        system = NewtonSystem.at(model, state, hessian, state.barrier.mu)

        #
        barrier, target = state.barrier, state.barrier.mu.unsqueeze(1).expand_as(state.gaps)
        if state.augmentation is None:
            barrier, target = barrier.updated(system, self._least_mu(model, state.point.x), state.short_steps == 0)
        direction = system.direction(target)

        #
        search = Search.along(model, state, system, direction, barrier.mu, target)
        found = search.run(direction)

        #
        regularisation = system.kkt.primal_regularisation
        new = state.replace(
            barrier=barrier,
            filter=search.test.augmented(found.t),
            regularisation=regularisation,
            last_regularisation=torch.where(regularisation > 0, regularisation, state.last_regularisation),
            dependent_steps=(state.dependent_steps + 1) * (system.kkt.dual_regularisation > 0),
        )

        #
        new = on_most_rows(found.accepted, self._accepted, new, model, new, found, search.fraction_to_boundary)
        tol = self.tolerance(new.move)
        is_short = new.move <= tol**0.5
        new = new.replace(
            next_move=_next_move(model, new, system).where(is_short, new.move) if maybe_any(is_short) else new.move
        )

        #
        new, is_blocked = _watched(state, new, found, search.test.theta)
        is_blocked, is_strained = is_blocked | ~found.accepted, found.accepted & _is_strained(model, new)
        if (own := new.augmentation) is not None:  # It can meet its constraints at once.
            is_relaxed = ~found.accepted & (search.test.theta > search.test.theta_noise)
            own = own.replace(relaxation=own.relaxation + is_relaxed.unsqueeze(1) * system.residual)
            new = new.replace(augmentation=own, filter=new.filter.cleared(is_relaxed))
            is_blocked = (is_blocked | own.has_exploded(new.point, new.multipliers, tol)) & ~is_relaxed
        return on_rows(is_blocked | is_strained, self._restored, new, model, new, is_strained)

    @property
    def has_compiled_loop(self) -> bool:
        """The compiled twin knows nothing of a method that a subclass overrides."""
        return self.hessian != "bfgs" and not self.overrides_method_of(InteriorPoint)

    def is_compiled(self, model: Model) -> bool:
        is_too_dense = model.structure == "dense" and model.n + model.m > COMPILED_DENSE_ORDER
        is_in_graph = model.origin.is_compiled and (self.hessian == "gauss_newton" or not model.has_costly_hessian)
        return self.has_compiled_loop and is_in_graph and not (is_too_dense or model.cones)

    def advance(self, model: Model, start: InteriorState | Tensor, horizon: Horizon) -> Advance:
        return advance(self, model, start, horizon)

    def report(self, model: Model, state: InteriorState) -> dict[str, Tensor]:
        return {"mu": state.barrier.mu, "step_size": state.step_size, "hessian_shift": state.regularisation}

    def is_strict_minimum(self, model: Model, state: InteriorState) -> Tensor:
        """No regularisation, a full last step, a short next one, and no weakly active pair."""
        tol, small, large = self.tolerance(state.move), state.gaps.minimum(state.duals), state.gaps.maximum(state.duals)
        is_strict = (((small <= constants.ZERO_GAP * tol) & (large >= tol**0.5)) | (state.layout.real == 0)).all(1)
        is_newton = (state.regularisation == 0) & (state.step_size > constants.FULL_STEP)
        is_newton &= state.next_move <= tol**LOCATED_POWER
        # On a plateau, or at a saddle that symmetry has led to, nothing but the barrier holds some variable.
        is_idle = (state.point.gradient == 0) & (model.pullback(state.point, state.multipliers) == 0)
        is_strict &= ~(is_idle & (model.lower < model.upper)).any(1) | model.origin.is_quadratic_program
        return is_strict & is_newton & (type(state.curvature) is Curvature)

    def _least_mu(self, model: Model, x: Tensor) -> Tensor:
        return model.objective_unit.clamp_max(1) * least_mu(model, self.tolerance(x))

    def _with_subproblem(self, model: Model, state: InteriorState) -> InteriorState:
        """An augmented Lagrangian enters the Newton matrix, so it is brought up to date first, and mu with it."""
        if state.augmentation is None:
            return state
        layout, mu, x, y = state.layout, state.barrier.mu, state.point.x, state.multipliers
        mean = ((layout.real * state.duals).sum(1) + y.abs().sum(1)) / (layout.count + model.m)
        stationarity = layout.stationarity(model.lagrangian_gradient(state.point, y), state.duals)
        error = stationarity.maximum(infinity_norm(layout.real * (state.gaps * state.duals - mu.unsqueeze(1))))
        error = (error / (mean / constants.MULTIPLIER_UNIT).clamp_min(1)).maximum(infinity_norm(state.residual()))
        is_at_rest = (state.step_size > constants.FULL_STEP) & (state.move <= epsilon(x) ** 0.5)
        is_solved = (error <= constants.SUBPROBLEM_ERROR * mu) | is_at_rest
        own, is_new, has_gained = state.augmentation.updated(is_solved, y, self.tolerance(x))
        barrier = state.barrier.replace(mu=next_mu(mu).maximum(self._least_mu(model, x)).where(has_gained, mu))
        return state.replace(augmentation=own, barrier=barrier, filter=state.filter.cleared(is_new))

    def _state_at(
        self, model: Model, layout: Gaps, x: Tensor, mu: Tensor, warm: Tensor | None, is_restart: bool = False
    ) -> InteriorState:
        point, zero = model.linearize(x), per_row(x, 0.0)
        if warm is None:
            gaps, duals, multipliers = cold_start(model, layout, point, mu, self.mu0, is_restart)
        else:
            gaps, duals, multipliers = warm_start(model, layout, point, mu, warm)
        residual = layout.residual(point, gaps)
        return InteriorState(
            point,
            multipliers,
            curvature=self.first_curvature(model, x),
            layout=layout,
            gaps=gaps,
            duals=duals,
            barrier=BarrierParameter.first(mu, self.barrier == "adaptive"),
            filter=Filter.starting_at(residual.abs().sum(1), model.m),
            regularisation=zero,
            last_regularisation=zero,
            dependent_steps=zero,
            is_stabilised=zero > 0,
            is_precise=zero > 0,
            augmentation=Augmentation.first(point, multipliers, residual) if self.barrier == "augmented" else None,
            step_size=zero,
            move=zero + torch.inf,
            next_move=zero + torch.inf,
            short_steps=per_row(x, 0, torch.long),
        )

    def _accepted(
        self, model: Model, state: InteriorState, found: Candidate, fraction_to_boundary: Tensor
    ) -> InteriorState:
        """(14) and (16): the duals take a step length of their own, and stay near the central path."""
        direction, point = found.direction, model.linearize(found.values.x)
        dual_step = step_to_boundary(state.duals, direction.duals, fraction_to_boundary).unsqueeze(1)
        central = state.barrier.mu.unsqueeze(1) / found.gaps
        duals = state.duals + dual_step * direction.duals
        duals = duals.clamp(central / constants.CENTRAL_BAND, central * constants.CENTRAL_BAND)
        equality = (state.multipliers + found.t.unsqueeze(1) * direction.multipliers)[:, : model.m_eq]
        multipliers = torch.cat([equality, duals[:, state.layout.bounds :]], 1)
        new = self.moved(model, state, point, multipliers, found.t, found.is_whole, state.regularisation == 0).replace(
            gaps=found.gaps,
            augmentation=state.augmentation and state.augmentation.replace(relaxation=found.relaxation),
            duals=duals,
            step_size=found.t,
            move=infinity_norm((point.x - state.point.x) / point.x.abs().clamp_min(1)),
            short_steps=(state.short_steps + 1) * (found.t < constants.SHORT_STEP),
        )
        return on_most_rows(~(finite(point.gradient) & finite(point.formed_jacobian)), _kept_as_it_was, new, state)

    def _restored(self, model: Model, state: InteriorState, is_strained: Tensor) -> InteriorState:
        """At a feasible point, this is a fresh start with a larger mu."""

        def restart(found: LeastViolation) -> InteriorState:
            mu = state.barrier.mu.clamp(constants.LEAST_RESTART_MU, self.mu0)
            x = choose(
                found.infeasible,
                found.point.x,
                model.interior(found.point.x, (constants.MU_TO_MARGIN * mu).unsqueeze(1)),
            )
            return self._state_at(model, state.layout, x, mu, None, is_restart=True).replace(is_stabilised=is_strained)

        return self.restored(model, state, restart)


def _next_move(model: Model, state: InteriorState, system: NewtonSystem) -> Tensor:
    """By the simplified Newton step, which keeps the last factors. The last step may only have crossed a valley."""
    layout, point = state.layout, state.point
    gradient = layout.on_variables(model.lagrangian_gradient(point, state.multipliers), -state.duals * layout.real)
    step = system.kkt.solve(-gradient, -state.residual(), refine=False)[0]
    return infinity_norm(step / point.x.abs().clamp_min(1))


def _kept_as_it_was(state: InteriorState) -> InteriorState:
    return state.replace(progress_monitor=state.progress_monitor.exhausted(Stall.NON_FINITE_DERIVATIVE))


def _is_strained(model: Model, state: InteriorState) -> Tensor:
    """Near dependent gradients, the linearised equalities forbid moves along the feasible set, and Newton crawls."""
    may_be = model.m_eq > 0 and not is_large(model) and state.augmentation is None
    if not (may_be and maybe_any(state.regularisation > constants.STRAINED_REGULARISATION)):
        return torch.zeros_like(state.is_stabilised)
    unit = infinity_norm(state.point.gradient).clamp_min(1)
    is_heavy = infinity_norm(state.multipliers[:, : model.m_eq]) > constants.STRAINED_MULTIPLIER * unit
    is_bent = state.regularisation > constants.STRAINED_REGULARISATION * unit
    return is_heavy & is_bent & (model.violation(state.point) < constants.STRAINED_VIOLATION) & ~state.is_stabilised


def _watched(old: InteriorState, new: InteriorState, found: Candidate, theta: Tensor) -> tuple[InteriorState, Tensor]:
    """The state with this step's progress noted, and the rows that need restoration although they found a step."""
    is_infeasible, monitor = theta > constants.CLEARLY_INFEASIBLE, new.progress_monitor
    if not maybe_any(is_infeasible):
        return new, monitor.has_reached(constants.PATIENCE)
    # Inconsistent equalities leave the violation level, however long the steps.
    is_level = is_infeasible & ((found.theta - theta).abs() < constants.LEVEL_CHANGE * theta)
    monitor = monitor.also(is_level, Stall.LEVEL_VIOLATION, old.progress_monitor)
    has_exploded = (infinity_norm(new.multipliers) > constants.EXPLODED_MULTIPLIER) & (found.t < constants.BLOCKED_STEP)
    return new.replace(progress_monitor=monitor), monitor.has_reached(constants.PATIENCE) | (
        is_infeasible & has_exploded
    )
