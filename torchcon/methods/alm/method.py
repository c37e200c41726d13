"""The standard and the safeguarded augmented Lagrangian method.

C. Kanzow and D. Steck, "An example comparing the standard and safeguarded augmented Lagrangian
methods", Operations Research Letters, 2017.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import are_equal, divergence_threshold, euclidean_norm, infinity_norm, per_row
from torchcon.core.options import OutsideClassError, require_between, require_choice, require_flag, require_positive
from torchcon.globalisation.progress import GAIN, ProgressMonitor, Stall
from torchcon.globalisation.restoration import LeastViolation, restore_feasibility
from torchcon.inner.minimisers import Descent
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.methods.alm.selection import SELECTIONS, Selection
from torchcon.methods.alm.state import ALMState
from torchcon.methods.subproblems import INNER_SHARE, ROUNDING_PATIENCE, SubproblemSolver
from torchcon.model.base import Model
from torchcon.model.scaled import scale_by_gradients
from torchcon.result import Status

_FIRST_INNER_TOLERANCE, _TIGHTENING = 1e-3, 10
"""Early subproblems are solved loosely. Each tolerance is this many times below the last one, and below V."""
_GROWTH_AFTER_DIVERGENCE = 10
"""The least factor on rho after an unbounded subproblem."""
_FRUITLESS_GROWTH = 100
"""Once rho has grown by this factor without lowering the violation, feasibility is restored."""
_CHEAP_JACOBIAN_ENTRIES, _CHEAP_JACOBIAN_COLUMNS = 10**5, 10**4
"""Up to these sizes a Jacobian is formed even for a matrix-free minimiser, for scaling and for the multipliers."""


class StandardALM(SubproblemSolver[ALMState]):
    """Algorithm 2.2 of Kanzow and Steck, extended to equalities; bounds stay in the subproblem. With u = lambda_k:

        (S.2)  x_{k+1}      minimises  f + u_h . h + rho/2 |h|^2 + rho/2 |(g + u_g / rho)+|^2
        (S.3)  lambda_{k+1} = (u_h + rho h,  (u_g + rho g)+)
               V_{k+1}      = |(h,  min(-g, u_g / rho))|
               rho_{k+1}    = rho if k = 0 or V_{k+1} <= tau V_k, and gamma rho otherwise

    Beyond the paper, unless ``as_printed``: steep functions are scaled; subproblem tolerances start loose and tighten
    with V; rho stays once V is a tenth of ``tol``; the multipliers are corrected for rounding; an unbounded
    subproblem is repeated with a larger rho; and where rho has grown a hundredfold without lowering the violation,
    that alone is minimised, to restart from there or to prove infeasibility.

    Options:
        rho0: the first penalty.
        gamma: the factor by which the penalty grows.
        tau: the penalty stays if V, the measure of infeasibility and complementarity, falls by this factor.
        scaling: whether to scale down functions whose gradient at the start exceeds 100, and scale up very flat ones.
        inner_reduction: if given, a subproblem ends once its gradient has shrunk by this factor, from the geometric
            mean of its first size and the size at which the last subproblem ended.
        penalty_delay: if given, the share of ``max_iterations`` and of ``time_limit`` during which the penalty stays
            after a subproblem that ran out of steps with a relative gradient above V. A larger penalty would slow
            those steps further.
        selection: a rule that picks among a subproblem's local minimisers, and so decides every iterate.
            ``"alternating"``, ``"nearest"`` and ``"global"`` take problems of one variable. Your own is called as
            ``rule(minimiser, subproblem, last_point, k)``.
    """

    rho0: float = 10.0
    gamma: float = 10.0
    tau: float = 0.25
    scaling: bool = True
    inner_reduction: float | None = None
    penalty_delay: float | None = None
    selection: str | Selection | None = None

    advice: ClassVar[dict[Status, str]] = {
        Status.MAX_ITERATIONS: "If the violation falls slowly, raise rho0 or gamma, which safeguarded_alm and "
        "standard_alm take as options."
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("rho0", self.rho0, 0)
        require_between("gamma", self.gamma, 1)
        require_between("tau", self.tau, 0, 1)
        require_flag("scaling", self.scaling)
        for option in ("inner_reduction", "penalty_delay"):
            if (value := getattr(self, option)) is not None:
                require_between(option, value, 0, 1)
            self.refuse_as_printed(value is not None, option)
        if self.selection is not None:
            self.warn_if_set("inner_reduction", "with a selection rule, which solves each subproblem in full")
            if not callable(self.selection):
                require_choice("selection", self.selection, SELECTIONS)

    def safeguarded_multipliers(self, model: Model, multipliers: Tensor) -> Tensor:
        """The u that the subproblem, the update and V use: here the ``multipliers`` of ``model`` themselves."""
        return multipliers

    def structure_for(self, model: Model) -> str:
        is_cheap = model.n * model.m <= _CHEAP_JACOBIAN_ENTRIES and model.n <= _CHEAP_JACOBIAN_COLUMNS
        return "matrix_free" if self.inner_name(model) in ("lbfgs", "newton_cg") and not is_cheap else "dense"

    def matrix_order(self, model: Model) -> int:
        return model.n

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if isinstance(self.selection, str) and model.n > 1:
            raise OutsideClassError(
                f"selection={self.selection!r} chooses between the two sides of zero, so it takes one variable, but "
                f"this problem has {model.n}. Leave selection unset, or give a rule of your own."
            )
        return scale_by_gradients(model, x) if self.scaling and not self.as_printed else model, x

    def init(self, model: Model, x: Tensor) -> ALMState:
        point, rho = model.linearize(x), per_row(x, self.rho0)
        starts_loose = model.m > 0 and model.warm is None and not self.as_printed
        return ALMState(
            point,
            model.first_multipliers(),
            k=per_row(x, 0, torch.long),
            penalty=rho,
            used_penalty=rho,
            V=per_row(x, torch.inf),
            dual_value=per_row(x, torch.nan),
            memory=self.minimiser(model).initial_memory(point),
            inner_tol=per_row(x, _FIRST_INNER_TOLERANCE if starts_loose else 0.0),
            inner_residual=per_row(x, torch.inf),
            least_infeasible=point,
            violation_monitor=ProgressMonitor.fresh(x),
        )

    def step(self, model: Model, state: ALMState) -> ALMState:
        rho, u = state.penalty, self.safeguarded_multipliers(model, state.multipliers)

        # (S.2)
        lagrangian = AugmentedLagrangian(model, u, rho)
        descent = self._minimise(lagrangian, state)

        # (S.3). V starts infinite, so the penalty stays at k = 0.
        c = descent.point.constraints
        multipliers = self.multiplier_estimate(lagrangian, descent)
        V = euclidean_norm(torch.where(model.is_equality, c, torch.minimum(-c, u / rho.unsqueeze(1))))
        next_rho = torch.where(self.tau * state.V >= V, rho, self.gamma * rho)

        changes = {"k": state.k + 1, "V": V, "dual_value": descent.at.value, "memory": descent.memory}
        new = self.arrive(model, state, descent, multipliers=multipliers, **changes)
        new = new.replace(penalty=next_rho, used_penalty=rho, inner_residual=descent.residual)
        return self._checked(state, new if self.as_printed else self._safeguarded(model, state, new, descent), descent)

    def report(self, model: Model, state: ALMState) -> dict[str, Tensor]:
        return {"penalty": state.used_penalty, "V": state.V, "dual_value": state.dual_value / model.objective_scale}

    def _minimise(self, lagrangian: AugmentedLagrangian, state: ALMState) -> Descent:
        if self.selection is not None:
            rule = SELECTIONS[self.selection] if isinstance(self.selection, str) else self.selection
            return rule(self.minimiser(lagrangian.model), lagrangian, state.point, state.k + 1)

        def tolerance(first: Tensor) -> Tensor:
            if self.inner_reduction is None:
                return torch.maximum(state.inner_tol, self.inner_tolerance(state.point.x))
            # A new multiplier or penalty makes the gradient jump, and one step may undo that alone.
            last = state.inner_residual.clamp_min(self.tolerance(first)).minimum(first)
            return self.inner_reduction * (first * last).sqrt()

        return self.descend(lagrangian, state.point, tolerance, state.memory)

    def _checked(self, old: ALMState, new: ALMState, descent: Descent) -> ALMState:
        """End a run whose penalty has exploded, or that is feasible while its minimiser can get no further."""
        tol = self.tolerance(new.V)
        gave_up = ~descent.solved & (descent.iterations < self.max_inner_iterations)
        frozen = are_equal(new.point.x, old.point.x) & (old.inner_tol <= INNER_SHARE * tol)
        at_rounding = (new.penalty == old.penalty) & (gave_up | frozen) & (tol >= new.V)
        new = new.monitored(old.progress_monitor.observed(at_rounding, Stall.ROUNDING), ROUNDING_PATIENCE)
        return new.give_up(new.penalty > divergence_threshold(new.V), Stall.PENALTY_LIMIT)

    def _safeguarded(self, model: Model, old: ALMState, new: ALMState, descent: Descent) -> ALMState:
        """What is beyond the paper, applied to the printed step from ``old`` to ``new``."""
        is_settled = new.V * infinity_norm(1 / model.constraint_unit) <= INNER_SHARE * self.tolerance(new.V)
        penalty = torch.where(is_settled | self._is_penalty_delayed(model, new, descent), old.penalty, new.penalty)
        penalty = torch.where(descent.diverged, max(self.gamma, _GROWTH_AFTER_DIVERGENCE) * old.penalty, penalty)
        inner_tol = torch.minimum(old.inner_tol, new.V) / _TIGHTENING
        new = new.replace(penalty=penalty, inner_tol=old.inner_tol.where(descent.diverged, inner_tol))
        if self.selection is not None:
            return new

        before, now, least = map(model.violation, (old.point, new.point, old.least_infeasible))
        is_level = (now > GAIN * before) & (now > self.tolerance(now)) & ~descent.diverged
        monitor = old.violation_monitor.observed(is_level, Stall.LEVEL_VIOLATION, weight=penalty > old.penalty)
        new = new.replace(
            violation_monitor=monitor, least_infeasible=choose(now <= least, new.point, old.least_infeasible)
        )
        increases = math.ceil(round(math.log(_FRUITLESS_GROWTH, self.gamma), 9))
        return on_rows(monitor.has_reached(increases), self._restored, new, model, new)

    def _is_penalty_delayed(self, model: Model, state: ALMState, descent: Descent) -> Tensor | bool:
        if self.penalty_delay is None or model.meter.share_spent() >= self.penalty_delay:
            return False
        is_behind = (descent.iterations >= self.max_inner_iterations) & (descent.residual > state.V)
        return is_behind & (state.k <= self.penalty_delay * self.max_iterations)

    def _restored(self, model: Model, state: ALMState) -> ALMState:
        def restart(found: LeastViolation) -> ALMState:
            point = model.linearize(found.point.x)
            return state.replace(
                point=point,
                multipliers=torch.zeros_like(state.multipliers),
                memory=self.minimiser(model).initial_memory(point),
                least_infeasible=point,
                violation_monitor=ProgressMonitor.fresh(point.x),
            )

        return restore_feasibility(model, state, state.least_infeasible.x, self.tolerance(state.V), restart)


class SafeguardedALM(StandardALM):
    """The standard method with u = the projection of lambda_k onto [-bound, bound], or [0, bound] for g.

    The reported multiplier is the unprojected one. The method is reconstructed, and checked by
    computation, not against the paper's printed Section 2.2. ``as_printed`` keeps this projection.

    Options:
        multiplier_bound: the greatest size of a multiplier that enters a subproblem, in the user's scaling.
    """

    multiplier_bound: float = 1e12

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("multiplier_bound", self.multiplier_bound)

    def safeguarded_multipliers(self, model: Model, multipliers: Tensor) -> Tensor:
        """The ``multipliers`` of ``model``, projected onto the box."""
        bound = self.multiplier_bound * model.objective_scale.unsqueeze(1) / model.constraint_scale
        return multipliers.clamp(-bound, bound)
