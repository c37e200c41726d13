"""Homotopy methods.

Y.-J. Ryang and W.-S. Kim, "A method using parametric approach with quasi-Newton method for
constrained optimization", 1988. Numbers refer to its equations. The family of problems is

    minimise  w f(x) + (1 - w) |x - x0|^2 / 2    subject to  h(x) - (1 - w) h(x0) = 0,

with w = t in the linear embedding, and w = 1 - exp(-t) in the exponential one. At w = 0 the start
solves it, with zero multipliers. The paper's (10)-(12) have the wrong sign before h(x0).
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows, until_done
from torchcon.batch.tensors import euclidean_norm, identity, infinity_norm, per_row
from torchcon.core.options import require_between, require_choice, require_flag
from torchcon.inner.quasi_newton import structured_kkt_update
from torchcon.methods.equations import EquationSolver, EquationState
from torchcon.model.base import Model
from torchcon.model.embedding import Deformed
from torchcon.model.points import Point

_FIRST_STRIDE, _SHORTEST_STRIDE, _STRIDE_CUT = 0.1, 1e-3, 4
"""Steps in w along the path. A failed correction divides the stride by the last."""
_ON_THE_PATH = 1e-3
"""The corrector stops at this KKT residual; only the end of the path is needed exactly."""
_EASY_CORRECTION, _MOST_CORRECTIONS, _MOST_ACROSS_A_SINGULARITY = 2, 5, 50
"""Counts of Newton steps: at most the first doubles the stride."""
_DRIFT = 0.1
"""The relative distance from the Jacobian at which M restarts."""
_VERY_SHORT_STEP = 0.01


@dataclass
class HomotopyState(EquationState):
    t: Tensor
    """The parameter that produced this point; NaN at the start."""
    stride: Tensor
    start: Point


@dataclass
class _Correction(EquationState):
    steps: Tensor
    limit: Tensor
    done: Tensor


def _next_t(t: Tensor, alpha: float) -> Tensor:
    """Schedule (16), from t = 0. It rounds to 1 in a few steps, so only the KKT check can end the run."""
    return torch.where(t.isnan(), 0.0, 1 - alpha * (t - 1).square())


class Homotopy(EquationSolver[HomotopyState]):
    """Iteration (15), or (14): Newton's step on the problem's own KKT residual, with the family's matrix

        [ (1 - w) I + w f_xx + u . h_xx    h_x' ]
        [ h_x                              0    ]

    Options:
        embedding: ``"linear"``, with schedule (16), or ``"exponential"``, with t raised by 1 a step.
        alpha: the constant of (16), between 0 and 1.
        follow_path: beyond the paper, follow the family's minimisers, by Euler's predictor on (13) and Newton's
            corrector. The stride in w doubles after an easy correction and shrinks after a failed one.
            Where it cannot shrink further the path is singular, and the corrector descends to another branch.
            The path begins at zero multipliers, whatever those of a warm start.
    """

    embedding: str = "linear"
    alpha: float = 0.5
    follow_path: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("embedding", self.embedding, ["linear", "exponential"])
        require_between("alpha", self.alpha, 0, 1)
        require_flag("follow_path", self.follow_path)
        if self.follow_path and self.embedding != "linear":
            raise ValueError("follow_path steps in w itself, so it takes no embedding or schedule.")
        self.refuse_as_printed(self.follow_path, "follow_path")
        if self.follow_path or self.embedding != "linear":
            self.warn_if_set("alpha", "without schedule (16), which only the linear embedding's iteration follows")

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        self.require_hessian(model, "homotopy_qn")
        return super().reformulate(model, x)

    def init(self, model: Model, x: Tensor) -> HomotopyState:
        point = model.linearize(x)
        multipliers = torch.zeros_like(point.constraints) if self.follow_path else model.first_multipliers()
        t = per_row(x, 0.0 if self.follow_path else torch.nan)
        return HomotopyState(
            **self.first_fields(point, multipliers), t=t, stride=per_row(x, _FIRST_STRIDE), start=point
        )

    def step(self, model: Model, state: HomotopyState) -> HomotopyState:
        if self.follow_path:
            arrived = state.t == 1
            on_path = on_rows(~arrived, self._predict_and_correct, state, model, state)
            return on_rows(arrived, self._iterate, on_path, model, state, state.t)
        if self.embedding == "linear":
            t = _next_t(state.t, self.alpha)
            return self._iterate(model, state.replace(t=t), t)
        t = (state.t + 1).nan_to_num(0.0)
        return self._iterate(model, state.replace(t=t), 1 - (-t).exp())

    def report(self, model: Model, state: HomotopyState) -> dict[str, Tensor]:
        return super().report(model, state) | {"t": state.t}

    def _iterate(self, model: Model, state: HomotopyState, w: Tensor) -> HomotopyState:
        hessian = _member(model, state, w).dense_hessian(state.point.x, state.multipliers)
        return self.newton_step(model, state, hessian, state.point.dense_jacobian)

    def _predict_and_correct(self, model: Model, state: HomotopyState) -> HomotopyState:
        def residual(member: Model, state: EquationState) -> Tensor:
            stationarity = infinity_norm(member.lagrangian_gradient(state.point, state.multipliers))
            return torch.maximum(
                stationarity / member.gradient_unit(state.point), infinity_norm(state.point.constraints)
            )

        def correct(member: Deformed, last: _Correction) -> _Correction:
            hessian = member.dense_hessian(last.point.x, last.multipliers)
            new = self.newton_step(member, last, hessian, last.point.dense_jacobian)
            return new.replace(
                steps=last.steps + 1, done=(residual(member, new) <= _ON_THE_PATH) | (last.steps + 1 >= last.limit)
            )

        t, singular = (state.t + state.stride).clamp_max(1), state.stride <= _SHORTEST_STRIDE
        member, zero = _member(model, state, t), torch.zeros_like(state.failure)
        fields = self.first_fields(member.deform(state.point), state.multipliers)
        start = _Correction(
            **fields,
            steps=zero,
            limit=torch.where(singular, _MOST_ACROSS_A_SINGULARITY, _MOST_CORRECTIONS),
            done=zero > 0,
        )
        # The residual is linear in t, so a step on the new residual with the old matrix is Euler's.
        old_matrix = _member(model, state, state.t).dense_hessian(state.point.x, state.multipliers)
        predicted = self.newton_step(member, start, old_matrix, state.point.dense_jacobian)
        found = until_done(correct, member, predicted, _MOST_ACROSS_A_SINGULARITY)

        met = residual(member, found) <= _ON_THE_PATH
        # A member that has no solution at all is stepped over.
        stride = torch.where(met, state.stride * (1 + (found.steps <= _EASY_CORRECTION)), _FIRST_STRIDE)
        moved = state.replace(
            point=model.linearize(found.point.x),
            multipliers=found.multipliers,
            t=t,
            stride=stride,
            step_size=t - state.t,
        )
        state = choose(met | singular, moved, state.replace(stride=state.stride / _STRIDE_CUT, step_size=0 * t))
        return state.replace(inner_iterations=state.inner_iterations + found.steps + 1)


def _member(model: Model, state: HomotopyState, w: Tensor) -> Deformed:
    return Deformed(model, w, state.start.x, (1 - w).unsqueeze(1) * state.start.constraints)


@dataclass
class SecantState(EquationState):
    t: Tensor
    K: Tensor
    M: Tensor
    restarts: Tensor


class HomotopyQN(EquationSolver[SecantState]):
    """Section 4: solve ``B s = -(L_x, h)`` with ``B = [[K, M'], [M, 0]]``, and give B the structured
    rank-two update. At t = 0, K is the identity and M the Jacobian, so no second derivative is ever needed.

    K stands for ``(1 - t) I + t V`` as a whole, so t drops out of the update. Beyond the paper, with ``safeguard``:
    M restarts from the Jacobian, and K is updated with that, after any shortened step or when M is 10% off. Two
    very short steps in a row restart K, from the multiple of I that fits the last step.

    Options:
        alpha: the constant of (16). It changes only the column ``t`` of the history, and no iterate.
    """

    max_iterations: int = 1000
    alpha: float = 0.5

    reach: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("alpha", self.alpha, 0, 1)
        self.warn_if_set("alpha", "on the iterates of homotopy_qn, since t drops out of its update")

    def init(self, model: Model, x: Tensor) -> SecantState:
        point = model.linearize(x)
        return SecantState(
            **self.first_fields(point, model.first_multipliers()),
            t=per_row(x, torch.nan),
            K=identity(x),
            M=point.dense_jacobian,
            restarts=per_row(x, 0, torch.long),
        )

    def step(self, model: Model, state: SecantState) -> SecantState:
        # Steps 2 and 3
        new = self.newton_step(model, state, state.K, state.M)

        # Step 4
        old, point = state.point, new.point
        K, M = structured_kkt_update(
            state.K,
            state.M,
            point.x - old.x,
            new.multipliers - state.multipliers,
            model.lagrangian_gradient(point, new.multipliers) - model.lagrangian_gradient(old, state.multipliers),
            point.constraints - old.constraints,
        )
        new = new.replace(K=K, M=M, t=_next_t(state.t, self.alpha))
        return _restarted(model, state, new) if self.is_safeguarded else new

    def report(self, model: Model, state: SecantState) -> dict[str, Tensor]:
        return super().report(model, state) | {"t": state.t, "restarts": state.restarts}


def _restarted(model: Model, old: SecantState, new: SecantState) -> SecantState:
    """Where M has drifted from the Jacobian, its error would spoil K as well, so both are updated afresh."""
    jacobian, s, u = new.point.dense_jacobian, new.point.x - old.point.x, new.multipliers
    drift = euclidean_norm((new.M - jacobian).flatten(1))
    has_drifted = (new.step_size < 1) | (drift > _DRIFT * euclidean_norm(new.M.flatten(1)))
    y = model.lagrangian_gradient(new.point, u) - model.lagrangian_gradient(old.point, u)
    K = choose(has_drifted, structured_kkt_update(old.K, jacobian, s, 0 * u, y, 0 * new.point.constraints)[0], new.K)

    is_lost = (new.step_size < _VERY_SHORT_STEP) & (old.step_size < _VERY_SHORT_STEP) & ~old.t.isnan()
    size = (euclidean_norm(y) / euclidean_norm(s)).nan_to_num(1.0, 1.0).clamp_min(1)
    return new.replace(
        K=choose(is_lost, size.view(-1, 1, 1) * identity(s), K),
        M=choose(has_drifted, jacobian, new.M),
        t=new.t.masked_fill(is_lost, 0),
        restarts=old.restarts + has_drifted,
    )
