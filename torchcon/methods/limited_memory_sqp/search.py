"""The line search along a proposal, on an augmented Lagrangian with the proposal's multipliers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows
from torchcon.batch.tensors import dot, infinity_norm, non_finite_to_zero
from torchcon.globalisation.line_search import Line, Trial, backtrack
from torchcon.methods.limited_memory_sqp.quadratic_model import Proposal
from torchcon.model.base import Model
from torchcon.model.points import Point, Values

_MOST_TRIALS = 10


@dataclass
class Iterate(Rows):
    point: Point
    """It holds the Lagrangian's gradient in place of the objective's."""
    multipliers: Tensor
    gradient: Tensor
    """That gradient in the precision of the quadratic model."""
    stationarity: Tensor

    @staticmethod
    def of(point: Point, multipliers: Tensor, dtype: torch.dtype) -> "Iterate":
        gradient = point.gradient.to(dtype)
        return Iterate(point, multipliers, gradient, infinity_norm(gradient))


@dataclass
class _Merit(Line):
    model: Model
    origin: Iterate
    proposal: Proposal
    penalties: Tensor

    def value(self, values: Values) -> Tensor:
        y, c = self.proposal.multipliers, values.constraints
        c = torch.where(self.model.is_equality, c, c.maximum(non_finite_to_zero(-y / self.penalties)))
        return values.objective + dot(c, y + self.penalties * c / 2)

    def start(self) -> Trial:
        at, y, value = self.origin, self.proposal.multipliers, self.value(self.origin.point)
        excess = self.model.signed(y + self.penalties * at.point.constraints) - y
        slope = dot(excess, self.proposal.slopes) - self.proposal.curvature
        return Trial(torch.zeros_like(value), value, slope.clamp_max(0).to(value), at)

    def at(self, t: Tensor) -> Trial:
        direction, y = self.proposal.direction, self.origin.multipliers.lerp(self.proposal.multipliers, t.unsqueeze(1))
        point = self.model.linearize_lagrangian(
            self.origin.point.x.addcmul(t.unsqueeze(1), direction), lambda _: y, torch.ones_like(t)
        )
        at = Iterate.of(point, y, direction.dtype)
        # Adding zero times the gradient's size rejects a point at which that is not finite. No slope is needed.
        return Trial(t, self.value(point) + 0 * at.stationarity, torch.zeros_like(t), at)


def searched(model: Model, at: Iterate, proposal: Proposal, reach: Tensor, noise: Tensor) -> tuple[Trial, Tensor]:
    """The accepted trial, which moves no variable further than ``reach``, and how much it lowers the merit function.

    The multipliers go the same share of their way as x. Each penalty is one over its constraint's compliance, so the
    search does not depend on the constraints' units.
    """
    merit = _Merit(model, at, proposal, non_finite_to_zero((1 / proposal.compliance).to(at.point.x)))
    start, first = merit.start(), (reach / infinity_norm(proposal.direction)).clamp_max(1)
    trial = backtrack(merit, start, first, noise, _MOST_TRIALS)
    return trial, start.value - trial.value
