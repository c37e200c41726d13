"""Sequential quadratic programming, with exact Hessians (``sqp``) or BFGS (``rqp``).

``sqp`` follows Terlaky's lectures (2005), with inequalities and a globalisation added. ``rqp`` is
Section 1 of Nakayama and Orimo (1984).
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.multipliers import first_estimate
from torchcon.linalg.quadratic_program import QPSolution, QuadraticProgram
from torchcon.methods.newton_type import NewtonTypeSolver, NewtonTypeState
from torchcon.model.base import Model, Point
from torchcon.options import require_flag
from torchcon.rows import Rows, choose, on_rows, until_done
from torchcon.steps.curvature import convexify, first_curvature
from torchcon.steps.merit import MeritSearch, Resolver, merit_weights
from torchcon.tensors import cleaned, finite, identity, largest, length, per_row, transpose_times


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


class SQP(NewtonTypeSolver[SQPState]):
    """Each iteration solves, within the bounds and a radius that follows the steps taken,

        minimise  grad f . d + d . W d / 2    subject to  h + J_h d = 0,  g + J_g d <= 0

    and searches along d on the merit function ``f + sum_i w_i |violation_i|``. W is the Lagrangian's
    Hessian, convexified only as far as the active set needs. Inconsistent constraints give way at a
    price that rises while that buys feasibility. A rejected full step gets a second-order correction,
    which removes the Maratos effect. Where no step is found, the violation alone is minimised.

    Options:
        line_search: False takes unit steps, and lifts the radius.
    """

    line_search: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("line_search", self.line_search)

    def init(self, model: Model, x: Tensor) -> SQPState:
        point = model.linearize(x)
        zero = torch.zeros_like(point.constraints)
        multipliers = first_estimate(model, point, torch.zeros_like(x), zero) if model.warm is None else model.warm
        price = 100 * torch.maximum(largest(point.gradient), largest(multipliers)).clamp_min(1)
        active = model.is_equality | (multipliers > -point.constraints.clamp_max(0))
        pressure = model.lagrangian_gradient(point, multipliers).sign()
        side = -pressure * model.blocked(x, -pressure) * (model.warm is not None)
        return SQPState(
            **self.first_fields(model, point, multipliers),
            solution=QPSolution(torch.zeros_like(x), multipliers, side, active, zero, per_row(x, False, torch.bool)),
            weights=zero,
            elastic_weight=price,
            radius=per_row(x, 10.0),
            step_size=per_row(x, 0.0),
        )

    def step(self, model: Model, state: SQPState) -> SQPState:
        qp, solution = _steer(self.program(model, state), state.solution)
        gave_way = (solution.given_way != 0).any(1)
        weights = merit_weights(state.point, state.weights, solution.multipliers)
        weights = choose(gave_way, torch.minimum(weights, qp.weight.unsqueeze(1)), weights)
        new = self.advance(model, state, qp, solution, weights)

        enough = 100 * largest(solution.multipliers).clamp_min(1)
        # Giving way without gaining feasibility is no progress either.
        before, after = (model.signed(each.point.constraints).abs().sum(1) for each in (state, new))
        idle = torch.where(gave_way & (after > 0.999 * before), state.idle + 1, new.idle)
        new = new.replace(elastic_weight=enough.clamp(qp.weight / 2, qp.weight), idle=idle)
        return on_rows(idle >= 6, self._recover, new, model, new)

    def advance(
        self, model: Model, state: SQPState, qp: QuadraticProgram, solution: QPSolution, weights: Tensor
    ) -> SQPState:
        """Search along the program's solution, and fit the radius to the step that was taken."""
        point = state.point
        search = MeritSearch(model, point, weights, solution.step, _Resolved(qp, solution))
        trial = search.run() if self.line_search else search.unit_step()
        new = model.linearize(trial.payload.x)
        usable = finite(new.gradient) & finite(new.jacobian)
        t, new = trial.t * usable, choose(usable, new, point)
        multipliers = torch.lerp(state.multipliers, solution.multipliers, t.unsqueeze(1))
        taken = largest(solution.step / point.x.abs().clamp_min(1))
        radius = torch.where(t == 1, torch.maximum(state.radius, 4 * taken), taken * (2 * t).clamp_min(0.1))
        moved = self.moved(model, state, new, multipliers, t)
        return moved.replace(solution=solution, weights=weights, radius=radius.clamp(1e-8, 1e4), step_size=t)

    def report(self, model: Model, state: SQPState) -> dict[str, Tensor]:
        return {"penalty": largest(state.weights), "step_size": state.step_size, "radius": state.radius}

    def program(self, model: Model, state: SQPState) -> QuadraticProgram:
        """The quadratic program at the iterate."""
        point, last = state.point, state.solution
        x, sizes = point.x, point.x.abs().clamp_min(1)
        hessian = state.curvature.matrix(model, point, state.multipliers)
        # Convexify in relative variables, against the constraints and bounds that were active.
        bound = torch.where(last.side > 0, model.upper, model.lower)
        held = ((last.side != 0) & ((x - bound).abs() <= last.step.abs() + 1e-9 * sizes)) | (model.lower == model.upper)
        rows = torch.cat([point.jacobian * sizes.unsqueeze(1), identity(x)], 1)
        scale = cleaned(torch.cat([last.active, held], 1) / length(rows)).unsqueeze(2)
        normals = rows * scale
        offsets = (
            torch.cat([point.constraints, cleaned((x - bound) / sizes)], 1)
            * scale.squeeze(2)
            * (last.given_way == 0).all(1, keepdim=True)
        )
        convex = convexify(hessian * sizes.unsqueeze(1) * sizes.unsqueeze(2), normals)
        # With this term, what was added is the squared distance from the active constraints.
        gradient = point.gradient + convex.weight.unsqueeze(1) * transpose_times(normals, offsets) / sizes
        reach = (state.radius.unsqueeze(1) if self.line_search else 1e6) * sizes
        return QuadraticProgram(
            convex.matrix / sizes.unsqueeze(1) / sizes.unsqueeze(2),
            gradient,
            point.jacobian,
            point.constraints,
            model.is_equality,
            torch.maximum(model.lower - x, -reach),
            torch.minimum(model.upper - x, reach),
            state.elastic_weight,
        )

    def _recover(self, model: Model, state: SQPState) -> SQPState:
        x, state = self.restored(model, state)
        return self.resumed(state, self.init(model.replace(warm=None), x))


class RQP(SQP):
    """Recursive quadratic programming: W is a BFGS matrix that starts from the identity.

    The update is damped where the curvature is wrong. The paper's exact minimisation of the merit
    function is replaced by backtracking, and its one weight by a weight for each constraint. After a shortened step the
    multipliers, also in the update, move only that share of the way.
    """

    hessian: str = "bfgs"

    def first_fields(self, model: Model, point: Point, multipliers: Tensor) -> dict[str, Any]:
        curvature = first_curvature(self.hessian, model, point.x, rescale=False)
        return super().first_fields(model, point, multipliers) | {"curvature": curvature}


@dataclass
class _Resolved(Resolver):
    qp: QuadraticProgram
    solution: QPSolution

    def step_for(self, constants: Tensor) -> Tensor:
        return self.qp.replace(constants=constants).solve(self.solution).step


@dataclass
class _Steered(Rows):
    weight: Tensor
    solution: QPSolution
    done: Tensor


def _steer(qp: QuadraticProgram, guess: QPSolution) -> tuple[QuadraticProgram, QPSolution]:
    """Solve, raising the price of violation for as long as that makes the step much more feasible."""

    def dearer(qp: QuadraticProgram, last: _Steered) -> _Steered:
        weight = 100 * last.weight
        solution = qp.replace(weight=weight).solve(last.solution)
        now, before, after = (
            qp.violation(step).sum(1) for step in (0 * solution.step, last.solution.step, solution.step)
        )
        pays = (now - before < 0.5 * (now - after)) | (after <= 0.1 * before)
        return choose(pays, _Steered(weight, solution, settled(weight, solution)), last.replace(done=~last.done))

    def settled(weight: Tensor, solution: QPSolution) -> Tensor:
        return (solution.given_way == 0).all(1) | (weight > 1e10)

    first = qp.solve(guess)
    found = until_done(dearer, qp, _Steered(qp.weight, first, settled(qp.weight, first)), 2)
    return qp.replace(weight=found.weight), found.solution
