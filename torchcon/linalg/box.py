"""Descent on a convex, piecewise quadratic function within a box."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import dot, non_finite_to_zero, per_row, restrict, times, transpose_times, weighted_gram
from torchcon.linalg.dense import solve_square

_MOST_PASSES = 40


@dataclass
class BoxQuadratic(Rows):
    """``gradient . d + d . matrix d / 2 + sum stiffness (normals d - gaps)+^2 / 2`` on ``lower <= d <= upper``.

    The last term holds hinges: one-sided quadratic penalties. The box contains d = 0.
    """

    matrix: Tensor
    gradient: Tensor
    lower: Tensor
    upper: Tensor
    normals: Tensor
    gaps: Tensor
    stiffness: Tensor

    def depths(self, step: Tensor) -> Tensor:
        return times(self.normals, step) - self.gaps

    def value(self, step: Tensor) -> Tensor:
        springs = dot(self.stiffness, self.depths(step).clamp_min(0).square())
        return dot(step, self.gradient + times(self.matrix, step) / 2) + springs / 2

    def slope(self, step: Tensor, engaged: Tensor) -> Tensor:
        forces = self.stiffness * engaged * self.depths(step)
        return self.gradient + times(self.matrix, step) + transpose_times(self.normals, forces)

    def held(self, step: Tensor, slope: Tensor) -> Tensor:
        """The variables that the slope presses against a bound."""
        return ((step <= self.lower) & (slope >= 0)) | ((step >= self.upper) & (slope <= 0))

    def minimise(self) -> Tensor:
        """An active-set search from d = 0. Every pass lowers the value, so one cut short still descends."""
        zero = torch.zeros_like(self.gradient)
        engaged = (self.gaps < 0) & (self.stiffness > 0)
        start = _Face(zero, self.held(zero, self.slope(zero, engaged)), engaged, per_row(zero, False, torch.bool))
        return until_done(_next_face, self, start, _MOST_PASSES).step


@dataclass
class _Face(Rows):
    step: Tensor
    held: Tensor
    engaged: Tensor
    done: Tensor


def _next_face(quadratic: BoxQuadratic, face: _Face) -> _Face:
    lower, upper, normals = quadratic.lower, quadratic.upper, quadratic.normals
    matrix = quadratic.matrix + weighted_gram(normals, quadratic.stiffness * face.engaged)
    slope = quadratic.slope(face.step, face.engaged)
    move = non_finite_to_zero(solve_square(restrict(matrix, ~face.held), -slope * ~face.held))

    wall = torch.where(move > 0, upper, lower)
    room = torch.where(move != 0, (wall - face.step) / move, torch.inf)
    approach = times(normals, move)
    closing = ~face.engaged & (approach > 0) & (quadratic.stiffness > 0)
    clearance = torch.where(closing, -quadratic.depths(face.step) / approach, torch.inf).clamp_min(0)
    reach = torch.cat([room, clearance], 1).amin(1, keepdim=True).clamp_max(1)
    inside = reach.squeeze(1) >= 1
    if bool(inside.all()):
        step = (face.step + move).clamp(lower, upper)
        held, engaged = face.held, face.engaged
    else:
        # Stop at the first obstacle, or bend the whole move along the box if that does better.
        stopped = torch.where(room <= reach, wall, face.step + reach * move)
        bent = (face.step + move).clamp(lower, upper)
        bends = quadratic.value(bent) < quadratic.value(stopped)
        step = choose(bends, bent, stopped)
        held = face.held | ((step == wall) & (move != 0))
        engaged = face.engaged | choose(bends, closing & (quadratic.depths(bent) > 0), clearance <= reach)

    released = held & ~quadratic.held(step, quadratic.slope(step, engaged)) & inside.unsqueeze(1)
    loosened = engaged & (quadratic.depths(step) < 0) & inside.unsqueeze(1)
    return _Face(step, held & ~released, engaged & ~loosened, inside & ~released.any(1) & ~loosened.any(1))
