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
from torchcon.methods.interior.barrier_parameter import V
from torchcon.methods.newton_type import NewtonTypeSolver, NewtonTypeState
from torchcon.model.base import Model, Point
from torchcon.options import require_flag
from torchcon.rows import Rows, choose, on_rows, until_done
from torchcon.steps.curvature import convexify, first_curvature
from torchcon.steps.line_search import Trial, backtrack, sufficient
from torchcon.steps.merit import L1Arc, l1_merit
from torchcon.tensors import cleaned, dot, epsilon, finite, identity, largest, length, per_row, times, transpose_times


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
    """Each iteration solves, within the bounds,

        minimise  grad f . d + d . W d / 2    subject to  h + J_h d = 0,  g + J_g d <= 0

    and searches along d on the merit function ``f + sum_i w_i |violation_i|``. W is the Lagrangian's
    Hessian, convexified only as far as the active set needs. Inconsistent constraints give way at a
    price that rises while that buys feasibility. A rejected full step gets a second-order correction,
    which removes the Maratos effect. Where no step is found, the violation alone is minimised.

    Options:
        line_search: False takes unit steps.
    """

    line_search: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("line_search", self.line_search)

    def init(self, model: Model, x: Tensor) -> SQPState:
        point = model.linearize(x)
        zero = torch.zeros_like(point.constraints)
        multipliers = first_estimate(model, point, torch.zeros_like(x), zero) if model.warm is None else model.warm
        price = V.get("price", 100) * torch.maximum(largest(point.gradient), largest(multipliers)).clamp_min(1)
        active = model.is_equality | (multipliers > -point.constraints.clamp_max(0))
        pressure = model.lagrangian_gradient(point, multipliers).sign()
        side = -pressure * model.blocked(x, -pressure) * (model.warm is not None)
        return SQPState(
            **self.first_fields(model, point, multipliers),
            solution=QPSolution(torch.zeros_like(x), multipliers, side, active, zero, per_row(x, False, torch.bool)),
            weights=zero,
            elastic_weight=price,
            radius=per_row(x, V.get("rad", 10.0)),
            step_size=per_row(x, 0.0),
        )

    def step(self, model: Model, state: SQPState) -> SQPState:
        point = state.point
        qp, solution = _steer(self._program(model, state), state.solution)
        step, needed = solution.step, solution.multipliers.abs()
        # Powell's rule: each weight stays above its multiplier, and follows it down slowly.
        weights = torch.maximum(V.get("w", 1.5) * needed, (state.weights + V.get("w", 1.5) * needed) / 2)
        weights = weights + 1e-6 * largest(weights).clamp_min(1e-2).unsqueeze(1)
        weights = choose((solution.given_way != 0).any(1), torch.minimum(weights, qp.weight.unsqueeze(1)), weights)
        weights = torch.maximum(weights, needed)

        violation = model.signed(point.constraints).abs()
        slope = dot(point.gradient, step) + dot(weights, qp.violation(step) - violation)
        start = Trial(torch.zeros_like(slope), l1_merit(model, point, weights), slope.clamp_max(0), point.values())
        noise = 10 * epsilon(slope) * (start.value.abs() + dot(point.gradient.abs(), point.x.abs())) + dot(
            weights, point.rounding()
        )
        faint = epsilon(slope) ** 0.7 * (start.value.abs() + model.objective_scale)
        noise = noise + faint * (slope.abs() < faint)
        end = torch.where(
            step >= model.upper - point.x,
            model.upper,
            torch.where(step <= model.lower - point.x, model.lower, point.x + step),
        )
        arc = L1Arc(model, weights, point.x, end, torch.zeros_like(step))
        trial = arc.at(torch.ones_like(slope))
        rejected = ~sufficient(start, trial, noise) if self.line_search else ~trial.value.isfinite()
        trial = on_rows(rejected, _correct_and_search, trial, arc, qp, solution, start, trial, noise)

        new = model.linearize(trial.payload.x)
        usable = finite(new.gradient) & finite(new.jacobian)
        t, new = trial.t * usable, choose(usable, new, point)
        share = t.clamp_min(V.get("ms", 0.0)).unsqueeze(1)
        multipliers = torch.lerp(state.multipliers, solution.multipliers, share)
        taken = largest(step / point.x.abs().clamp_min(1))
        radius = torch.where(t == 1, torch.maximum(state.radius, 4 * taken), taken * (2 * t).clamp_min(0.1))
        price = torch.minimum(
            qp.weight, torch.maximum(qp.weight / 2, V.get("price", 100) * largest(needed).clamp_min(1))
        )
        moved = self.moved(model, state, new, multipliers, t).replace(
            solution=solution, weights=weights, elastic_weight=price, radius=radius.clamp(1e-8, 1e4), step_size=t
        )
        # Giving way without gaining feasibility is no progress either.
        futile = (solution.given_way != 0).any(1) & (
            model.signed(new.constraints).abs().sum(1) > 0.999 * violation.sum(1)
        )
        moved.idle = torch.where(futile, state.idle + 1, moved.idle)
        return on_rows(moved.idle >= V.get("sidle", 6), self._recover, moved, model, moved)

    def report(self, model: Model, state: SQPState) -> dict[str, Tensor]:
        return {"penalty": largest(state.weights), "step_size": state.step_size, "radius": state.radius}

    def _program(self, model: Model, state: SQPState) -> QuadraticProgram:
        point, last = state.point, state.solution
        x, sizes = point.x, point.x.abs().clamp_min(1)
        hessian = state.curvature.matrix(model, point, state.multipliers)
        # Convexify in relative variables, against the constraints and bounds that were active.
        bound = torch.where(last.side > 0, model.upper, model.lower)
        held = ((last.side != 0) & ((x - bound).abs() <= last.step.abs() + 1e-9 * sizes)) | (model.lower == model.upper)
        rows = torch.cat([point.jacobian * sizes.unsqueeze(1), identity(x)], 1)
        scale = cleaned(torch.cat([last.active, held], 1) / length(rows)).unsqueeze(2)
        normals = rows * scale
        offsets = torch.cat([point.constraints, cleaned((x - bound) / sizes)], 1) * scale.squeeze(2)
        convex = convexify(hessian * sizes.unsqueeze(1) * sizes.unsqueeze(2), normals)
        # With this term, what was added is the squared distance from the active constraints.
        gradient = point.gradient + convex.weight.unsqueeze(1) * transpose_times(normals, offsets) / sizes
        reach = state.radius.unsqueeze(1) * sizes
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
    function is replaced by backtracking, and its one weight by a weight for each constraint.
    """

    hessian: str = "bfgs"

    def first_fields(self, model: Model, point: Point, multipliers: Tensor) -> dict[str, Any]:
        curvature = first_curvature(self.hessian, model, point.x, rescale=False)
        return super().first_fields(model, point, multipliers) | {"curvature": curvature}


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


def _correct_and_search(
    arc: L1Arc, qp: QuadraticProgram, solution: QPSolution, start: Trial, full: Trial, noise: Tensor
) -> Trial:
    """Solve again with the constraints' curvature moved into their constants, and search the bent path."""

    def bend(qp: QuadraticProgram, solution: QPSolution, reached: Tensor) -> Tensor:
        return qp.replace(constants=reached - times(qp.jacobian, solution.step)).solve(solution).step - solution.step

    reached = full.payload.constraints
    curved = full.value.isfinite() & (
        arc.model.signed(reached).abs() > qp.violation(solution.step) + noise.unsqueeze(1)
    ).any(1)
    correction = on_rows(curved, bend, arc.bend, qp, solution, reached)
    usable = curved & (length(correction) <= length(solution.step))
    arc = arc.replace(bend=correction * usable.unsqueeze(1))
    return backtrack(arc, start, torch.where(usable, full.t, full.t / 2), noise, 20)
