"""The quadratic and the exact penalty method, from Terlaky's slides (2005). Bounds stay in the subproblem."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.methods.solver import usable_start
from torchcon.methods.sqp import SQP, SQPState
from torchcon.methods.state import State
from torchcon.methods.subproblems import SubproblemSolver, multiplier_estimate
from torchcon.model.base import Model
from torchcon.options import require_between, require_count
from torchcon.result import Status
from torchcon.rows import Rows, choose, until_done
from torchcon.steps.subproblem import AugmentedLagrangian
from torchcon.tensors import epsilon, huge, largest, per_row

_ADVICE = dict.fromkeys((Status.STALLED, Status.MAX_ITERATIONS), "If the violation stays, raise weight or growth.")


def _require_schedule(weight: float, growth: float) -> None:
    require_between("weight", weight, 0)
    if growth != 1:
        require_between("growth", growth, 1)


@dataclass
class PenaltyState(State):
    weight: Tensor
    used_weight: Tensor
    memory: Any
    idle: Tensor


class QuadraticPenalty(SubproblemSolver[PenaltyState]):
    """Minimises ``f + weight (|h|^2 + |g+|^2)`` for a growing weight. The violation falls as 1 / weight.

    The multipliers are estimated by ``2 weight (h, g+)``.

    Options:
        weight: the first weight.
        growth: its factor after each subproblem; 1 holds it.
    """

    weight: float = 10.0
    growth: float = 10.0

    advice: ClassVar[dict[Status, str]] = _ADVICE

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_schedule(self.weight, self.growth)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return model, usable_start(model, x)

    def init(self, model: Model, x: Tensor) -> PenaltyState:
        point, weight = model.linearize(x), per_row(x, self.weight)
        memory = self.minimiser(model).blank(point)
        return PenaltyState(point, model.first_multipliers(), weight, weight, memory, per_row(x, 0, torch.long))

    def step(self, model: Model, state: PenaltyState) -> PenaltyState:
        tol = self.tolerance(state.weight)
        penalty = AugmentedLagrangian(model, torch.zeros_like(state.multipliers), 2 * state.weight)
        descent = self.descend(penalty, state.point, per_row(state.weight, tol / 10), state.memory)
        multipliers = multiplier_estimate(penalty, descent)
        new = self.arrive(model, state, descent, multipliers=multipliers, memory=descent.memory)
        violation = model.signed(descent.point.constraints)
        # Once the weight is enough, a larger one would only spoil the conditioning.
        enough = (largest(violation * multipliers.abs().clamp_min(1)) <= tol / 10) & ~descent.diverged
        idle = (state.idle + 1) * (enough | (self.growth == 1))
        weight = torch.where(enough, state.weight, self.growth * state.weight)
        new = new.replace(weight=weight, used_weight=state.weight, idle=idle)
        return new.fail((idle >= 3) | (weight > epsilon(weight) ** -1), Status.STALLED)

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

    The inner method is Fletcher's Sl1QP: each step minimises the same function with f replaced by a
    quadratic model and the constraints by their linearisations, which keeps every kink.

    Options:
        weight: the first weight.
        growth: its factor after each subproblem; 1 holds it.
        max_inner_iterations: the limit for each subproblem.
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

    def init(self, model: Model, x: Tensor) -> SQPState:
        return super().init(model, x).replace(elastic_weight=per_row(x, self.weight))

    def step(self, model: Model, state: SQPState) -> SQPState:
        tol, weight = self.tolerance(state.radius), state.elastic_weight
        no = per_row(weight, False, torch.bool)
        ceiling = 1e3 * largest(model.signed(state.point.constraints)).clamp_min(1)
        start = state.replace(idle=torch.zeros_like(state.idle), radius=state.radius.clamp_min(1))
        found = until_done(self._inner_step, model, _Inner(start, ceiling, no, no), self.max_inner_iterations)
        new = choose(found.diverged, state.replace(weights=found.state.weights), found.state)
        feasible = (largest(model.signed(new.point.constraints)) <= tol) & ~found.diverged
        unmoved = (new.point.x == state.point.x).all(1) & ~found.diverged
        new = new.replace(
            elastic_weight=torch.where(feasible, weight, self.growth * weight),
            inner_iterations=found.state.inner_iterations,
            recoveries=state.recoveries + (feasible & found.done),
        )
        hopeless = ~feasible & found.done & ((self.growth == 1) | (unmoved & (weight > 1e8)) | (weight > 1e14))
        return new.fail(hopeless | (new.recoveries >= 3), Status.STALLED)

    def _inner_step(self, model: Model, inner: _Inner) -> _Inner:
        state = inner.state
        qp = self.program(model, state)
        weights = state.elastic_weight.unsqueeze(1).expand_as(state.multipliers)
        new = self.advance(model, state, qp, qp.solve(state.solution), weights)
        point, tol = new.point, self.tolerance(state.radius)
        settled = largest(new.solution.step / point.x.abs().clamp_min(1)) <= tol
        diverged = largest(model.signed(point.constraints)) > inner.ceiling
        far = largest(point.x) > huge(point.x) ** 0.5
        done = settled | diverged | far | (new.idle >= 3) | model.meter.expired()
        return _Inner(new.replace(inner_iterations=state.inner_iterations + 1), inner.ceiling, diverged, done)

    def report(self, model: Model, state: SQPState) -> dict[str, Tensor]:
        return {"penalty": largest(state.weights)}
