"""The quadratic and the exact penalty method, from Terlaky's slides (2005). Bounds stay in the subproblem."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import divergence_threshold, epsilon, infinity_norm, per_row
from torchcon.core.options import require_between, require_count
from torchcon.driver.state import State
from torchcon.globalisation.progress import ProgressMonitor, Stall
from torchcon.inner.subproblem import AugmentedLagrangian
from torchcon.methods.sqp import SQP, SQPState
from torchcon.methods.subproblems import SubproblemSolver
from torchcon.model.base import Model
from torchcon.result import Status

_ADVICE = dict.fromkeys((Status.STALLED, Status.MAX_ITERATIONS), "If the violation stays, raise weight or growth.")
_PATIENCE = 3
"""So many subproblems at one weight, or so many tiny inner steps, are enough."""
_STRAYED = 1e3
"""An exact penalty's subproblem is unbounded if it multiplies the violation by this much."""
_GREATEST_WEIGHT, _GREATEST_WEIGHT_WITHOUT_A_MOVE = 1e14, 1e8


def _require_schedule(weight: float, growth: float) -> None:
    require_between("weight", weight, 0)
    if growth != 1:
        require_between("growth", growth, 1)


@dataclass
class PenaltyState(State):
    weight: Tensor
    used_weight: Tensor
    memory: Any


class QuadraticPenalty(SubproblemSolver[PenaltyState]):
    """Minimises ``f + weight (|h|^2 + |g+|^2)`` for a growing weight. The violation falls as 1 / weight.

    The multipliers are estimated by ``2 weight (h, g+)``. Beyond the slides, unless ``as_printed``: the weight stays
    once it is enough for the tolerance, the multipliers are corrected for rounding, and an unbounded subproblem is
    repeated with the next weight.

    Options:
        weight: the first weight of the penalty.
        growth: the factor by which the weight grows after each subproblem; 1 holds it.
    """

    weight: float = 10.0
    growth: float = 10.0

    advice: ClassVar[dict[Status, str]] = _ADVICE

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_schedule(self.weight, self.growth)

    def init(self, model: Model, x: Tensor) -> PenaltyState:
        point, weight = model.linearize(x), per_row(x, self.weight)
        memory = self.minimiser(model).initial_memory(point)
        return PenaltyState(point, model.first_multipliers(), weight, weight, memory)

    def step(self, model: Model, state: PenaltyState) -> PenaltyState:
        tolerance = self.inner_tolerance(state.point.x)
        penalty = AugmentedLagrangian(model, torch.zeros_like(state.multipliers), 2 * state.weight)
        descent = self.descend(penalty, state.point, tolerance, state.memory)
        multipliers = self.multiplier_estimate(penalty, descent)
        new = self.arrive(model, state, descent, multipliers=multipliers, memory=descent.memory)

        # Once the weight is enough, a larger one would only spoil the conditioning.
        error = infinity_norm(model.signed(descent.point.constraints) * multipliers.abs().clamp_min(1))
        is_enough = (error <= tolerance) & ~descent.diverged & (not self.as_printed)
        weight = torch.where(is_enough, state.weight, self.growth * state.weight)
        reason = Stall.FIXED_PENALTY if self.growth == 1 else Stall.ROUNDING
        new = new.monitored(state.progress_monitor.observed(weight == state.weight, reason), _PATIENCE)
        new = new.replace(weight=weight, used_weight=state.weight)
        return new.give_up(weight * epsilon(weight) > 1, Stall.PENALTY_LIMIT)

    def report(self, model: Model, state: PenaltyState) -> dict[str, Tensor]:
        return {"penalty": state.used_weight}


@dataclass
class _Inner(Rows):
    state: SQPState
    ceiling: Tensor
    diverged: Tensor
    done: Tensor


class ExactPenalty(SQP):
    """Minimises the non-smooth ``f + weight (|h|_1 + |g+|_1)``, which is exact once the weight passes the
    largest multiplier. While a minimiser is infeasible, the weight grows.

    The slides name no way to minimise it. Here it is Fletcher's Sl1QP: each step minimises the same function with f
    replaced by a quadratic model and the constraints by their linearisations, which keeps every kink. Unless
    ``as_printed``, an unbounded subproblem is repeated with the next weight.

    Options:
        weight: the first weight of the penalty.
        growth: the factor by which the weight grows after each subproblem; 1 holds it.
        max_inner_iterations: the limit for each subproblem.
        line_search: False takes unit steps of any length inside a subproblem.
    """

    max_iterations: int = 100
    scaling: bool = False
    weight: float = 10.0
    growth: float = 10.0
    max_inner_iterations: int = 100

    advice: ClassVar[dict[Status, str]] = _ADVICE

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_schedule(self.weight, self.growth)
        require_count("max_inner_iterations", self.max_inner_iterations, 1)
        self.refuse_as_printed(self.scaling, "scaling")

    @property
    def has_radius(self) -> bool:
        return self.line_search

    def init(self, model: Model, x: Tensor) -> SQPState:
        return super().init(model, x).replace(elastic_weight=per_row(x, self.weight))

    def step(self, model: Model, state: SQPState) -> SQPState:
        weight, found = state.elastic_weight, self._minimise(model, state)
        new = choose(found.diverged, state.replace(weights=found.state.weights), found.state)
        feasible = (model.violation(new.point) <= self.tolerance(weight)) & ~found.diverged
        new = new.replace(
            elastic_weight=torch.where(feasible, weight, self.growth * weight),
            inner_iterations=found.state.inner_iterations,
        )

        new = new.give_up(found.diverged & self.as_printed, Stall.DIVERGENCE)
        unmoved = (new.point.x == state.point.x).all(1) & ~found.diverged
        at_limit = (weight > _GREATEST_WEIGHT) | (unmoved & (weight > _GREATEST_WEIGHT_WITHOUT_A_MOVE))
        is_infeasible_minimum = ~feasible & found.done
        new = new.give_up(is_infeasible_minimum & (self.growth == 1), Stall.FIXED_PENALTY)
        new = new.give_up(is_infeasible_minimum & at_limit, Stall.PENALTY_LIMIT)
        return new.monitored(state.progress_monitor.observed(feasible & found.done, Stall.ROUNDING), _PATIENCE)

    def report(self, model: Model, state: SQPState) -> dict[str, Tensor]:
        return {"penalty": infinity_norm(state.weights)}

    def _minimise(self, model: Model, state: SQPState) -> _Inner:
        no, ceiling = per_row(state.radius, False, torch.bool), _STRAYED * model.violation(state.point).clamp_min(1)
        start = state.replace(progress_monitor=ProgressMonitor.fresh(ceiling), radius=state.radius.clamp_min(1))
        return until_done(self._inner_step, model, _Inner(start, ceiling, no, no), self.max_inner_iterations)

    def _inner_step(self, model: Model, inner: _Inner) -> _Inner:
        state = inner.state
        qp = self.program(model, state)
        weights = state.elastic_weight.unsqueeze(1).expand_as(state.multipliers)
        new = self.after_search(model, state, qp, qp.solve(state.solution), weights)
        x = new.point.x
        settled = infinity_norm(new.solution.step / x.abs().clamp_min(1)) <= self.tolerance(x)
        diverged = model.violation(new.point) > inner.ceiling
        # Far out the loop takes over, since it can tell whether the problem itself is unbounded.
        is_far = infinity_norm(x) > divergence_threshold(x) ** 0.5
        done = settled | diverged | is_far | new.progress_monitor.has_reached(_PATIENCE) | model.meter.expired()
        return _Inner(new.replace(inner_iterations=state.inner_iterations + 1), inner.ceiling, diverged, done)
