"""The quadratic program of an SQP iteration, and the price of its elastic variables."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import euclidean_norm, identity, non_finite_to_zero, transpose_times
from torchcon.inner.convexification import convexify
from torchcon.inner.quadratic_program import QPSolution, QuadraticProgram
from torchcon.model.base import Model
from torchcon.model.points import Point

_ON_BOUND = 1e-9
"""A variable within this relative distance of a bound is on it."""
_PENALTY_INCREASE, _MOST_INCREASES, _GREATEST_PRICE = 100, 2, 1e10
_ENOUGH_GAIN, _NEARLY_FEASIBLE = 0.5, 0.1
"""A higher price pays if the old one won less than the former share of its gain in feasibility, or if it leaves at most
the latter share of the old violation. These are steering rules after Byrd, Nocedal and Waltz (2008)."""


def quadratic_subproblem(
    model: Model, point: Point, hessian: Tensor, last: QPSolution, radius: Tensor, elastic_weight: Tensor
) -> QuadraticProgram:
    """The program at ``point``, convexified in relative variables against what was active in the ``last`` one."""
    x, sizes, jacobian = point.x, point.x.abs().clamp_min(1), point.dense_jacobian
    bound = torch.where(last.side > 0, model.upper, model.lower)
    on_bound = (last.side != 0) & ((x - bound).abs() <= last.step.abs() + _ON_BOUND * sizes)
    is_active = torch.cat([last.active, on_bound | (model.lower == model.upper)], 1)
    rows = torch.cat([jacobian * sizes.unsqueeze(1), identity(x)], 1)
    scale = non_finite_to_zero(is_active / euclidean_norm(rows))
    normals = rows * scale.unsqueeze(2)
    offsets = torch.cat([point.constraints, non_finite_to_zero((x - bound) / sizes)], 1) * scale
    offsets = offsets * (last.elastic == 0).all(1, keepdim=True)
    convex = convexify(hessian * sizes.unsqueeze(1) * sizes.unsqueeze(2), normals)
    # With this term, what was added is the squared distance from the active constraints.
    gradient = point.gradient + convex.weight.unsqueeze(1) * transpose_times(normals, offsets) / sizes
    reach = radius.unsqueeze(1) * sizes
    return QuadraticProgram(
        convex.matrix / sizes.unsqueeze(1) / sizes.unsqueeze(2),
        gradient,
        jacobian,
        point.constraints,
        model.is_equality,
        torch.maximum(model.lower - x, -reach),
        torch.minimum(model.upper - x, reach),
        elastic_weight,
    )


@dataclass
class _Steered(Rows):
    weight: Tensor
    solution: QPSolution
    done: Tensor

    @staticmethod
    def of(weight: Tensor, solution: QPSolution) -> "_Steered":
        return _Steered(weight, solution, (solution.elastic == 0).all(1) | (weight > _GREATEST_PRICE))


def solve_with_steering(qp: QuadraticProgram, guess: QPSolution) -> tuple[QuadraticProgram, QPSolution]:
    """Solve, raising the price of violation for as long as that makes the step much more feasible."""
    found = until_done(_increase_penalty, qp, _Steered.of(qp.weight, qp.solve(guess)), _MOST_INCREASES)
    return qp.replace(weight=found.weight), found.solution


def _increase_penalty(qp: QuadraticProgram, last: _Steered) -> _Steered:
    weight = _PENALTY_INCREASE * last.weight
    solution = qp.replace(weight=weight).solve(last.solution)
    now, before, after = (qp.violation(step).sum(1) for step in (0 * solution.step, last.solution.step, solution.step))
    pays = (now - before < _ENOUGH_GAIN * (now - after)) | (after <= _NEARLY_FEASIBLE * before)
    return choose(pays, _Steered.of(weight, solution), last.replace(done=~last.done))
