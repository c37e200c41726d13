"""The standard and the safeguarded augmented Lagrangian method.

C. Kanzow and D. Steck, "An example comparing the standard and safeguarded augmented Lagrangian
methods", Operations Research Letters, 2017.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.methods.solver import usable_start
from torchcon.methods.state import State
from torchcon.methods.subproblems import SubproblemSolver, multiplier_estimate
from torchcon.model.base import Model, Point
from torchcon.model.scaled import scale_by_gradients
from torchcon.options import require_between, require_choice, require_flag, require_positive
from torchcon.result import Status
from torchcon.rows import choose, on_rows
from torchcon.steps.feasibility import minimise_violation
from torchcon.steps.minimisers.base import Iterate, projected_residual
from torchcon.steps.selection import SELECTIONS, Selection
from torchcon.steps.subproblem import AugmentedLagrangian
from torchcon.tensors import huge, largest, length, per_row


@dataclass
class ALMState(State):
    penalty: Tensor
    """The rho of the next subproblem."""
    used_penalty: Tensor
    """The rho that produced this point."""
    V: Tensor
    dual_value: Tensor
    inner_tol: Tensor
    k: Tensor
    memory: Any
    refuge: Point
    """The least infeasible point so far."""
    stuck: Tensor
    """The growth of rho since the violation last fell."""
    idle: Tensor


class StandardALM(SubproblemSolver[ALMState]):
    """Algorithm 2.2, extended to equalities; bounds stay in the subproblem. With u = lambda_k:

        (S.2)  x_{k+1}      minimises  f + u_h . h + rho/2 |h|^2 + rho/2 |(g + u_g / rho)+|^2
        (S.3)  lambda_{k+1} = (u_h + rho h,  (u_g + rho g)+)
               V_{k+1}      = |(h,  min(-g, u_g / rho))|
               rho_{k+1}    = rho if k = 0 or V_{k+1} <= tau V_k, and gamma rho otherwise

    Beyond the paper: subproblem tolerances tighten with V; rho stays once V is a tenth of ``tol``; an
    unbounded subproblem is repeated with a larger rho; and where rho has grown a hundredfold without
    lowering the violation, that alone is minimised, to restart from there or to prove infeasibility.

    Options:
        rho0, gamma, tau: as above.
        scaling: whether to scale down functions whose gradient at the start exceeds 100.
        inner_reduction: if given, a subproblem ends once its gradient has shrunk by this factor.
        selection: a rule that picks among a subproblem's local minimisers (``steps/selection.py``).
            The rule then decides every iterate, so nothing is restarted.
    """

    rho0: float = 10.0
    gamma: float = 10.0
    tau: float = 0.25
    scaling: bool = True
    inner_reduction: float | None = None
    selection: str | Selection | None = None

    advice: ClassVar[dict[Status, str]] = {Status.MAX_ITERATIONS: "If the violation falls slowly, raise rho0 or gamma."}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("rho0", self.rho0, 0)
        require_between("gamma", self.gamma, 1)
        require_between("tau", self.tau, 0, 1)
        if self.inner_reduction is not None:
            require_between("inner_reduction", self.inner_reduction, 0, 1)
        require_flag("scaling", self.scaling)
        if self.selection is not None and not callable(self.selection):
            require_choice("selection", self.selection, SELECTIONS)

    def shift(self, model: Model, multipliers: Tensor) -> Tensor:
        """The u that the subproblem, the multiplier update and V use."""
        return multipliers

    def structure_for(self, model: Model) -> str:
        # A Jacobian that is cheap is formed anyway, for scaling and for correcting the multipliers.
        lean = self.inner_name(model) in ("lbfgs", "newton_cg")
        return "matrix_free" if lean and (model.n * model.m > 10**5 or model.n > 10**4) else "dense"

    def matrix_order(self, model: Model) -> int:
        return model.n

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        x = usable_start(model, x)
        return scale_by_gradients(model, x) if self.scaling else model, x

    def init(self, model: Model, x: Tensor) -> ALMState:
        point, rho = model.linearize(x), per_row(x, self.rho0)
        return ALMState(
            point,
            model.first_multipliers(),
            penalty=rho,
            used_penalty=rho,
            V=per_row(x, torch.inf),
            dual_value=per_row(x, torch.nan),
            inner_tol=per_row(x, 1e-3 if model.m and model.warm is None else 0.0),
            k=per_row(x, 0, torch.long),
            memory=self.minimiser(model).blank(point),
            refuge=point,
            stuck=per_row(x, 1.0),
            idle=per_row(x, 0, torch.long),
        )

    def step(self, model: Model, state: ALMState) -> ALMState:
        rho, u = state.penalty, self.shift(model, state.multipliers)
        tol = self.tolerance(rho)

        # (S.2)
        lagrangian = AugmentedLagrangian(model, u, rho)
        if self.selection is None:
            tolerance = state.inner_tol.clamp_min(tol / 10)
            if self.inner_reduction is not None:
                tolerance = self.inner_reduction * projected_residual(lagrangian, Iterate.of(lagrangian, state.point))
            descent = self.descend(lagrangian, state.point, tolerance, state.memory)
        else:
            rule = SELECTIONS[self.selection] if isinstance(self.selection, str) else self.selection
            descent = rule(self.minimiser(model), lagrangian, state.point, state.k + 1)

        # (S.3)
        c = descent.point.constraints
        V = length(torch.where(model.is_equality, c, torch.minimum(-c, u / rho.unsqueeze(1))))
        keep = (self.tau * state.V >= V) | (V * largest(1 / model.constraint_scale) <= tol / 10)
        growth = torch.where(keep, 1.0, per_row(rho, self.gamma))
        growth = growth.masked_fill(descent.diverged, max(self.gamma, 10))

        new = self.arrive(
            model,
            state,
            descent,
            multipliers=multiplier_estimate(lagrangian, descent),
            V=V,
            dual_value=descent.at.value,
            inner_tol=torch.minimum(state.inner_tol / 10, V / 10),
            k=state.k + 1,
            memory=descent.memory,
        ).replace(penalty=rho * growth, used_penalty=rho)
        # Feasible, yet the minimiser gives up short of its tolerance: rounding hides the rest.
        gave_up = ~descent.solved & (descent.iterations < self.max_inner_iterations)
        frozen = (new.point.x == state.point.x).all(1) & (state.inner_tol <= tol / 10)
        new.idle = (state.idle + 1) * (keep & (gave_up | frozen) & (tol >= V))
        new = new.fail((new.idle >= 5) | (new.penalty > huge(rho)), Status.STALLED)
        return new if self.selection is not None else self._watch_violation(model, state, new)

    def report(self, model: Model, state: ALMState) -> dict[str, Tensor]:
        return {
            "penalty": state.used_penalty,
            "V": state.V,
            "dual_value": state.dual_value / model.objective_scale,
        }

    def _watch_violation(self, model: Model, old: ALMState, new: ALMState) -> ALMState:
        before, now, least = (largest(model.signed(p.constraints)) for p in (old.point, new.point, old.refuge))
        level = (now > 0.9 * before) & (now > self.tolerance(now)) & (new.k > old.k)
        stuck = torch.where(level, old.stuck * new.penalty / old.penalty, 1.0)
        new = new.replace(stuck=stuck, refuge=choose(now <= least, new.point, old.refuge))
        return on_rows(stuck >= 100, self._restart, new, model, new)

    def _restart(self, model: Model, state: ALMState) -> ALMState:
        """Minimise the violation alone, from the least infeasible point so far."""
        found = minimise_violation(model.origin, state.refuge.x, self.tolerance(state.V))
        point = model.linearize(found.point.x)
        return state.replace(
            point=point,
            refuge=point,
            multipliers=torch.zeros_like(state.multipliers),
            stuck=torch.ones_like(state.stuck),
            memory=self.minimiser(model).blank(point),
            inner_iterations=state.inner_iterations + found.iterations,
        ).fail(found.infeasible, Status.INFEASIBLE)


class SafeguardedALM(StandardALM):
    """The standard method with u = the projection of lambda_k onto [-bound, bound], or [0, bound] for g.

    The reported multiplier is the unprojected one. The method is reconstructed, and checked by
    computation, not against the paper's printed Section 2.2.

    Options:
        multiplier_bound: the bound, in the user's scaling.
    """

    multiplier_bound: float = 1e12

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("multiplier_bound", self.multiplier_bound)

    def shift(self, model: Model, multipliers: Tensor) -> Tensor:
        bound = self.multiplier_bound * model.objective_scale.unsqueeze(1) / model.constraint_scale
        return multipliers.clamp(-bound, bound)
