"""The standard and the safeguarded augmented Lagrangian method.

C. Kanzow and D. Steck, "An example comparing the standard and safeguarded augmented Lagrangian
methods", Operations Research Letters, 2017.
"""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, detached, on_rows
from torchcon.batch.tensors import are_equal, divergence_threshold, epsilon, euclidean_norm, infinity_norm, per_row
from torchcon.core.options import OutsideClassError, require_between, require_choice, require_flag, require_positive
from torchcon.globalisation.progress import GAIN, Stall
from torchcon.globalisation.restoration import LeastViolation, restore_feasibility
from torchcon.inner.implicit import joined_minimiser
from torchcon.inner.minimisers import Descent
from torchcon.inner.minimisers.base import Iterate
from torchcon.inner.subproblem import AugmentedLagrangian, Subproblem
from torchcon.methods.alm.selection import SELECTIONS, Selection
from torchcon.methods.alm.state import ALMState
from torchcon.methods.subproblems import INNER_SHARE, OPTIMISER, ROUNDING_PATIENCE, SubproblemSolver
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
    with V; rho stays once each entry of V is a tenth of ``tol``; the multipliers are corrected for rounding; an
    unbounded subproblem is repeated with a larger rho; and where rho has grown a hundredfold without lowering the
    violation, that alone is minimised, to restart from there or to prove infeasibility.

    A variant overrides ``safeguarded_multipliers``, ``subproblem`` or ``next_penalty``.

    Options:
        rho0: the first penalty.
        gamma: the factor by which the penalty grows.
        tau: the penalty stays if V, the measure of infeasibility and complementarity, falls by this factor.
        scaling: whether to scale down functions whose gradient at the start exceeds 100, and scale up very flat ones.
        inner_reduction: if given, a subproblem ends once its gradient has shrunk by this factor, from the geometric
            mean of its first size and the size at which the last subproblem ended. The penalty stays while the relative
            gradient exceeds V, in which a matrix counts relative to its norm.
        penalty_delay: if given, the share of ``max_iterations`` and of ``time_limit`` during which the penalty stays
            after a subproblem that ran out of steps with a relative gradient above V. A larger penalty would slow
            those steps further.
        selection: a rule that picks among a subproblem's local minimisers, and so decides every iterate.
            ``"alternating"``, ``"nearest"`` and ``"global"`` take problems of one variable. Your own is called as
            ``rule(minimiser, subproblem, last_point, k)``.
    """

    rho0: float | Tensor = 10.0
    gamma: float | Tensor = 10.0
    tau: float | Tensor = 0.25
    scaling: bool = True
    inner_reduction: float | None = None
    penalty_delay: float | None = None
    selection: str | Selection | None = None

    takes_tensors: ClassVar[tuple[str, ...]] = ("rho0", "gamma", "tau", "multiplier_bound")
    unrolls: ClassVar[bool] = True
    takes_cones: ClassVar[bool] = True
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

    def safeguarded_multipliers(self, model: Model, state: ALMState) -> Tensor:
        """The u of the step from ``state``, in the scaling of ``model``. Here it is the last multipliers themselves."""
        return state.multipliers

    def subproblem(self, model: Model, state: ALMState, u: Tensor) -> Subproblem:
        """What the step from ``state`` minimises on ``model``. Its derivative by the constraints is the next lambda."""
        return AugmentedLagrangian(model, u, state.penalty)

    def next_penalty(self, model: Model, state: ALMState, new: ALMState) -> Tensor:
        """After a step on ``model`` from ``state`` to ``new``: ``[batch]``, or ``[batch, m]`` for each constraint."""
        return _where(
            _number(self.tau, new.V) * state.V >= new.V, state.penalty, _number(self.gamma, new.V) * state.penalty
        )

    def structure_for(self, model: Model) -> str:
        is_cheap = model.n * model.m <= _CHEAP_JACOBIAN_ENTRIES and model.n <= _CHEAP_JACOBIAN_COLUMNS
        return (
            "matrix_free" if self.inner_name(model) in ("lbfgs", "newton_cg", OPTIMISER) and not is_cheap else "dense"
        )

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
        point, rho = model.linearize(x), _number(self.rho0, x).expand(len(x))
        starts_loose = model.m > 0 and model.warm is None and not (self.as_printed or self.unroll)
        return ALMState(
            point,
            model.first_multipliers(),
            k=per_row(x, 0, torch.long),
            penalty=rho,
            used_penalty=rho,
            V=per_row(x, torch.inf),
            violations=torch.full_like(point.constraints, torch.inf),
            dual_value=per_row(x, torch.nan),
            memory=self.minimiser(model).initial_memory(point),
            inner_tol=per_row(x, _FIRST_INNER_TOLERANCE if starts_loose else 0.0),
            inner_residual=per_row(x, torch.inf),
            least_infeasible=point,
            level_penalty=rho,
        )

    def step(self, model: Model, state: ALMState) -> ALMState:
        u = _of_shape("safeguarded_multipliers", self.safeguarded_multipliers(model, state), state.multipliers)

        # (S.2)
        subproblem = self.subproblem(model, state, u)
        descent = self._minimised(subproblem, state)

        # (S.3). V starts infinite, so the penalty stays at k = 0.
        c, multipliers = descent.point.constraints, self.multiplier_estimate(subproblem, descent)
        violations = torch.where(model.is_equality, c, torch.minimum(-c, u / state.penalties)).abs()
        if model.cones:
            violations = model.cones.replaced(
                violations, model.cones.matrices((multipliers - u).abs() / state.penalties)
            )
        changes = {"k": state.k + 1, "V": euclidean_norm(violations), "violations": violations}
        changes |= {"dual_value": descent.at.value, "memory": descent.memory, "multipliers": multipliers}
        new = self.arrive(model, state, descent, **changes)
        penalty = _of_shape("next_penalty", self.next_penalty(model, state, new), state.V, state.multipliers)
        if type(self).next_penalty is not StandardALM.next_penalty and not (penalty > 0)[new.V.isfinite()].all():
            raise ValueError("next_penalty returned a penalty that is NaN or not positive. The first V is infinite.")

        penalty = penalty if penalty.ndim == 1 else model.cones.pooled(penalty)
        new = new.replace(penalty=penalty, used_penalty=state.penalty, inner_residual=descent.residual)
        return self._checked(state, new if self.as_printed else self._safeguarded(model, state, new, descent), descent)

    def report(self, model: Model, state: ALMState) -> dict[str, Any]:
        dual_value = state.dual_value / model.objective_scale
        return {"penalty": _largest(state.used_penalty), "V": state.V, "dual_value": dual_value}

    def _minimised(self, subproblem: Subproblem, state: ALMState) -> Descent:
        if not isinstance(subproblem, Subproblem):
            raise TypeError(f"subproblem must return a torchcon.Subproblem, not {type(subproblem).__name__}.")
        with torch.no_grad():
            descent = self._minimise(subproblem, detached(state) if self.unroll else state)
        if not (self.unroll and torch.is_grad_enabled()):
            return descent
        x = choose(descent.diverged, state.point.x.detach(), descent.point.x)
        x = joined_minimiser(subproblem, x, is_unused=descent.diverged)
        return descent.replace(at=choose(descent.diverged, descent.at, Iterate.of(subproblem, subproblem.linearize(x))))

    def _minimise(self, lagrangian: Subproblem, state: ALMState) -> Descent:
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

    def _has_given_up(self, descent: Descent) -> Tensor:
        return ~descent.solved & (descent.iterations < self.max_inner_iterations)

    def _checked(self, old: ALMState, new: ALMState, descent: Descent) -> ALMState:
        """End a run whose penalty has exploded, or that is feasible while its minimiser can get no further."""
        tol = self.tolerance(new.V)
        gave_up = self._has_given_up(descent)
        frozen = are_equal(new.point.x, old.point.x) & (old.inner_tol <= INNER_SHARE * tol)
        at_rounding = (_largest(new.penalty) == _largest(old.penalty)) & (gave_up | frozen) & (tol >= new.V)
        new = new.monitored(old.progress_monitor.observed(at_rounding, Stall.ROUNDING), ROUNDING_PATIENCE)
        return new.give_up(_largest(new.penalty) > divergence_threshold(new.V), Stall.PENALTY_LIMIT)

    def _safeguarded(self, model: Model, old: ALMState, new: ALMState, descent: Descent) -> ALMState:
        """What is beyond the paper, applied to the printed step from ``old`` to ``new``."""
        is_settled = infinity_norm(new.violations / model.constraint_unit) <= INNER_SHARE * self.tolerance(new.V)
        if self.inner_reduction is not None:  # A larger penalty would only put the gradient further behind.
            relative = euclidean_norm(new.violations / model.cones.sizes(new.point.constraints))
            is_settled |= (descent.residual > relative) & ~self._has_given_up(descent)
        penalty = _where(is_settled | self._is_penalty_delayed(model, new, descent), old.penalty, new.penalty)
        gamma = _number(self.gamma, new.V)
        penalty = _where(descent.diverged, gamma.clamp_min(_GROWTH_AFTER_DIVERGENCE) * old.penalty, penalty)
        inner_tol = torch.minimum(old.inner_tol, new.V) / _TIGHTENING
        new = new.replace(penalty=penalty, inner_tol=old.inner_tol.where(descent.diverged, inner_tol))
        if self.selection is not None:
            return new

        before, now, least = map(model.violation, (old.point, new.point, old.least_infeasible))
        is_level = (now > GAIN * before) & (now > self.tolerance(now)) & ~descent.diverged
        level_penalty = old.level_penalty.where(is_level, _largest(penalty))
        least_infeasible = choose(now <= least, new.point, old.least_infeasible)
        new = new.replace(level_penalty=level_penalty, least_infeasible=least_infeasible)
        is_fruitless = _largest(penalty) >= (1 - epsilon(now) ** 0.5) * _FRUITLESS_GROWTH * level_penalty
        return on_rows(is_fruitless, self._restored, new, model, new)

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
                level_penalty=_largest(state.penalty),
            )

        return restore_feasibility(model, state, state.least_infeasible.x.detach(), self.tolerance(state.V), restart)


class SafeguardedALM(StandardALM):
    """The standard method with u = the projection of lambda_k onto [-bound, bound], or [0, bound] for g.

    A matrix multiplier has its eigenvalues projected onto [0, bound].

    The reported multiplier is the unprojected one. The method is reconstructed, and checked by
    computation, not against the paper's printed Section 2.2. ``as_printed`` keeps this projection.

    Options:
        multiplier_bound: the greatest size of a multiplier that enters a subproblem, in the user's scaling.
    """

    multiplier_bound: float | Tensor = 1e12

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("multiplier_bound", self.multiplier_bound)

    def safeguarded_multipliers(self, model: Model, state: ALMState) -> Tensor:
        """The multipliers of ``state``, projected onto the box, which is scaled as ``model`` is."""
        bound = _number(self.multiplier_bound, state.V) * model.objective_scale.unsqueeze(1) / model.constraint_scale
        u = state.multipliers.clamp(-bound, bound)
        return model.cones.clamped(state.multipliers, u, bound) if model.cones else u


def _number(option: float | Tensor, like: Tensor) -> Tensor:
    return option.to(like).reshape(()) if isinstance(option, Tensor) else like.new_full((), option)


def _largest(penalty: Tensor) -> Tensor:
    return penalty if penalty.ndim == 1 else infinity_norm(penalty)


def _where(rows: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """For penalties, of which either may be one for each constraint."""
    if chosen.ndim == other.ndim == 1:
        return chosen.where(rows, other)
    chosen, other = (each if each.ndim == 2 else each.unsqueeze(1) for each in (chosen, other))
    return torch.where(rows.unsqueeze(1), chosen, other)


def _of_shape(hook: str, value: Any, *alike: Tensor) -> Tensor:
    """What a hook has returned, in the dtype of the solve. One number stands for all the rows."""
    if isinstance(value, int | float) or (isinstance(value, Tensor) and value.ndim == 0):
        return _number(value, alike[0]).expand_as(alike[0])
    if not isinstance(value, Tensor) or all(value.shape != each.shape for each in alike):
        found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        shapes = " or ".join(str(list(each.shape)) for each in alike)
        raise ValueError(f"{hook} must return a tensor of shape {shapes}, not {found}.")
    return value.to(alike[0])
