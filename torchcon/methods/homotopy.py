"""Homotopy methods.

Y.-J. Ryang and W.-S. Kim, "A method using parametric approach with quasi-Newton method for
constrained optimization", 1988. Numbers refer to its equations. The family of problems is

    minimise  w f(x) + (1 - w) |x - x0|^2 / 2    subject to  h(x) - (1 - w) h(x0) = 0,

with w = t in the linear embedding, and w = 1 - exp(-t) in the exponential one. At w = 0 the start
solves it, with zero multipliers. The paper's (10)-(12) have the wrong sign before h(x0).
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcon.methods.newton_kkt import EquationSolver, EquationState
from torchcon.model.base import Model, Point
from torchcon.model.embedding import Deformed
from torchcon.options import require_between, require_choice, require_flag
from torchcon.rows import choose, on_rows, until_done
from torchcon.steps.quasi_newton import structured_kkt_update
from torchcon.tensors import identity, largest, length, per_row

_SHORTEST_STRIDE = 1e-3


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
        alpha: the constant of (16).
        follow_path: instead follow the family's minimisers, by Euler's predictor on (13) and Newton's
            corrector. The stride in w doubles after an easy correction and shrinks after a failed one.
            Where it cannot shrink further the path is singular, and the corrector descends to another branch.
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

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        self.require_hessian(model, "homotopy_qn")
        return super().reformulate(model, x)

    def init(self, model: Model, x: Tensor) -> HomotopyState:
        point = model.linearize(x)
        multipliers = torch.zeros_like(point.constraints) if self.follow_path else model.first_multipliers()
        t = per_row(x, 0.0 if self.follow_path else torch.nan)
        return HomotopyState(**self.first_fields(point, multipliers), t=t, stride=per_row(x, 0.1), start=point)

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
        hessian = _member(model, state, w).hessian(state.point.x, state.multipliers)
        return self.newton_step(model, state, hessian, state.point.jacobian)

    def _predict_and_correct(self, model: Model, state: HomotopyState) -> HomotopyState:
        def residual(member: Model, state: EquationState) -> Tensor:
            stationarity = largest(member.lagrangian_gradient(state.point, state.multipliers))
            return torch.maximum(stationarity / member.gradient_unit(state.point), largest(state.point.constraints))

        def correct(member: Deformed, last: _Correction) -> _Correction:
            hessian = member.hessian(last.point.x, last.multipliers)
            new = self.newton_step(member, last, hessian, last.point.jacobian)
            return new.replace(
                steps=last.steps + 1, done=(residual(member, new) <= 1e-3) | (last.steps + 1 >= last.limit)
            )

        t, singular = (state.t + state.stride).clamp_max(1), state.stride <= _SHORTEST_STRIDE
        member, zero = _member(model, state, t), torch.zeros_like(state.idle)
        fields = self.first_fields(member.deform(state.point), state.multipliers)
        start = _Correction(**fields, steps=zero, limit=torch.where(singular, 50, 5), done=zero > 0)
        # The residual is linear in t, so a step on the new residual with the old matrix is Euler's.
        old_matrix = _member(model, state, state.t).hessian(state.point.x, state.multipliers)
        found = until_done(correct, member, self.newton_step(member, start, old_matrix, state.point.jacobian), 50)

        met = residual(member, found) <= 1e-3
        # A member that has no solution at all is stepped over.
        stride = torch.where(met, state.stride * torch.where(found.steps <= 2, 2.0, 1.0), 0.1)
        moved = state.replace(
            point=model.linearize(found.point.x),
            multipliers=found.multipliers,
            t=t,
            stride=stride,
            step_size=t - state.t,
        )
        state = choose(met | singular, moved, state.replace(stride=state.stride / 4, step_size=0 * t))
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

    K stands for ``(1 - t) I + t V`` as a whole, so t and ``alpha`` only label the iterations. With ``safeguard``,
    M restarts from the Jacobian, and K is updated with that, after any shortened step or when M is 10% off.
    Two very short steps in a row restart K, from the multiple of I that fits the last step.
    """

    max_iterations: int = 1000
    alpha: float = 0.5

    reach: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("alpha", self.alpha, 0, 1)

    def init(self, model: Model, x: Tensor) -> SecantState:
        point = model.linearize(x)
        fields: dict[str, Any] = self.first_fields(point, model.first_multipliers())
        return SecantState(**fields, t=per_row(x, torch.nan), K=identity(x), M=point.jacobian, restarts=fields["idle"])

    def step(self, model: Model, state: SecantState) -> SecantState:
        new = self.newton_step(model, state, state.K, state.M).replace(t=_next_t(state.t, self.alpha))
        old, point = state.point, new.point
        K, M = structured_kkt_update(
            state.K,
            state.M,
            point.x - old.x,
            new.multipliers - state.multipliers,
            model.lagrangian_gradient(point, new.multipliers) - model.lagrangian_gradient(old, state.multipliers),
            point.constraints - old.constraints,
        )
        if not self.safeguard:
            return new.replace(K=K, M=M)
        # Where M has drifted from the Jacobian, its error would spoil K as well.
        drifted = (new.step_size < 1) | (length((M - point.jacobian).flatten(1)) > 0.1 * length(M.flatten(1)))
        change = model.lagrangian_gradient(point, new.multipliers) - model.lagrangian_gradient(old, new.multipliers)
        mended = structured_kkt_update(
            state.K, point.jacobian, point.x - old.x, 0 * new.multipliers, change, 0 * point.constraints
        )[0]
        size = (length(change) / length(point.x - old.x)).nan_to_num(1.0, 1.0).clamp_min(1)
        lost = (new.step_size < 0.01) & (state.step_size < 0.01) & ~state.t.isnan()
        return new.replace(
            K=choose(lost, size.view(-1, 1, 1) * identity(point.x), choose(drifted, mended, K)),
            M=choose(drifted, point.jacobian, M),
            t=new.t.masked_fill(lost, 0),
            restarts=state.restarts + drifted,
        )

    def report(self, model: Model, state: SecantState) -> dict[str, Tensor]:
        return super().report(model, state) | {"t": state.t, "restarts": state.restarts}
