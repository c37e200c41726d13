"""The feasible path along a direction of one problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.tensors import dot
from torchcon.globalisation.line_search import Line, Trial
from torchcon.linalg.dense import solve_square
from torchcon.model.base import Model
from torchcon.model.points import Point

FEASIBILITY_SHARE = 0.01
"""Iterates are kept feasible to this share of the tolerance."""
_NEWTON_STEPS = 10
_DIVERGING = 2
"""Newton's method is given up when it has multiplied the residual or the step length by this much."""


@dataclass
class FeasiblePath(Line):
    """The non-basic variables move in a straight line, and Newton's method moves the basic ones to keep c = 0.

    With linear constraints there is nothing for it to do. A basic variable that reaches a bound is pinned
    there, and the step length becomes an unknown in its place.
    """

    model: Model
    start: Point
    direction: Tensor
    basis: Tensor
    ratios: Tensor
    tol: float

    def at(self, t: Tensor) -> Trial:
        model, n, m = self.model, self.model.n, self.model.m
        lower, upper, pad = model.lower[0], model.upper[0], torch.nn.functional.pad
        reached = (self.ratios <= t)[:n]
        z = torch.where(self.direction[:n] > 0, upper, lower).where(reached, self.start.x[0] + t * self.direction[:n])
        unit = torch.eye(n + m, dtype=z.dtype, device=z.device)
        straight, moves = self.direction.index_fill(0, self.basis, 0), unit[:, self.basis]
        pinned, last, length = False, torch.inf, t
        for _ in range(_NEWTON_STEPS):
            point = model.linearize(z.clamp(lower, upper).unsqueeze(0))
            matrix, residual = torch.cat([point.dense_jacobian[0], unit[n:, n:]], 1), point.constraints
            if (residual.abs() <= point.rounding().clamp_min(FEASIBILITY_SHARE * self.tol)).all():
                return self._trial(length, point, matrix, straight, pinned)
            if not residual.abs().max() < _DIVERGING * last:
                break
            z, last = point.x[0], float(residual.abs().max())
            change = solve_square((matrix @ moves).unsqueeze(0), -residual)[0]
            target = z + (moves @ change)[:n]
            outside = pad((target - target.clamp(lower, upper)).abs(), (0, m))[self.basis]
            if outside.max() > 0 and not pinned:
                pinned, row = True, int(outside.argmax())
                column = int(self.basis[row])
                z = z.clone()
                residual = residual + matrix[:, column] * (target.clamp(lower, upper)[column] - z[column])
                z[column], moves[:, row] = target.clamp(lower, upper)[column], straight
                change = solve_square((matrix @ moves).unsqueeze(0), -residual)[0]
                target = z + (moves @ change)[:n]
            z, length = target, length + change[row] if pinned else length
            if not (z.isfinite().all() and 0 < length <= _DIVERGING * t):
                break
        return Trial(t, t * torch.inf, t * torch.nan, self.start)

    def _trial(self, t: Tensor, point: Point, matrix: Tensor, straight: Tensor, pinned: bool) -> Trial:
        gradient = torch.nn.functional.pad(point.gradient, (0, self.model.m))
        multipliers = solve_square(matrix[:, self.basis].T.unsqueeze(0), -gradient[:, self.basis])
        slope = (gradient + multipliers @ matrix) @ straight
        # The Lagrangian is the objective on the feasible set, without the restoration's error.
        value = point.objective + dot(multipliers, point.constraints)
        return Trial(t, value, slope.clamp_min(0) if pinned else slope, point)
