"""Newton's method for as many equalities as free variables, damped by the natural monotonicity test.

P. Deuflhard, Newton Methods for Nonlinear Problems, Springer, 2004, Section 3.3.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import epsilon, euclidean_norm, per_row
from torchcon.driver.state import State
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.model.base import Model
from torchcon.result import Status
from torchcon.solver.base import Solver

_GROWTH, _GREATEST_CUT = 4, 10
"""The limits on a first trial over the last step, and on a failed trial over the next."""
_SHORTEST_STEP, _MOST_TRIALS = 1e-8, 30


@dataclass
class DampedState(State):
    step_size: Tensor


@dataclass
class _Trial(Rows):
    t: Tensor
    """The length that was accepted, or the next to try."""
    accepted: Tensor
    done: Tensor


@dataclass
class _Line(Rows):
    model: Model
    system: KKTSystem
    x: Tensor
    direction: Tensor
    sizes: Tensor

    def at(self, t: Tensor) -> Tensor:
        return self.model.project(self.x + t.unsqueeze(1) * self.direction)

    def tried(self, last: _Trial) -> _Trial:
        """A point is accepted if the Newton step from it, with the old factors, is shorter than this one."""
        t, direction = last.t, self.direction / self.sizes
        constraints = self.model.evaluate(self.at(t)).constraints
        simplified = self.system.solve(torch.zeros_like(self.x), -constraints)[0] / self.sizes
        accepted = euclidean_norm(simplified) <= (1 - t / 4) * euclidean_norm(direction)
        bend = euclidean_norm(simplified - (1 - t).unsqueeze(1) * direction)
        shorter = (euclidean_norm(direction) * t.square() / (2 * bend)).nan_to_num(0.0).clamp(t / _GREATEST_CUT, t / 2)
        return _Trial(t.where(accepted, shorter), accepted, accepted | (shorter < _SHORTEST_STEP))


class DampedNewton(Solver[DampedState]):
    """No scaling of the equations changes its steps, so it follows a valley in which the residual itself rises.

    That suits an ill-conditioned boundary value problem. Steps are projected onto the bounds, and ignore inequalities.
    """

    def init(self, model: Model, x: Tensor) -> DampedState:
        return DampedState(model.linearize(x), model.first_multipliers(), per_row(x, 1.0))

    def step(self, model: Model, state: DampedState) -> DampedState:
        point, zero = state.point, torch.zeros_like(state.multipliers)
        sizes, used = point.x.abs().clamp_min(1), model.is_equality.expand_as(zero)
        weights, free = epsilon(sizes) ** 0.25 / sizes.square(), model.lower < model.upper
        system = factorise_kkt(
            None, point.formed_jacobian, weights, zero, free=free, used=used, trust_small_pivots=True
        )
        line = _Line(model, system, point.x, system.solve(torch.zeros_like(sizes), -point.constraints)[0], sizes)
        no = torch.zeros_like(system.done)
        found = until_done(_Line.tried, line, _Trial((_GROWTH * state.step_size).clamp_max(1), no, no), _MOST_TRIALS)
        new = model.linearize(choose(found.accepted, line.at(found.t), point.x))
        multipliers = state.multipliers + system.solve(-model.lagrangian_gradient(new, state.multipliers), zero)[1]
        # This status, unlike a stall, hands a row on without a search for the cause.
        moved = state.replace(point=new, multipliers=multipliers, step_size=found.t)
        return moved.fail(~found.accepted, Status.MAX_ITERATIONS)

    def report(self, model: Model, state: DampedState) -> dict[str, Tensor]:
        return {"step_size": state.step_size}
