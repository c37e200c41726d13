"""The l1 merit function."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.model.base import Model, Values
from torchcon.steps.line_search import Line, Trial
from torchcon.tensors import dot


def l1_merit(model: Model, values: Values, weights: Tensor) -> Tensor:
    """``f + sum_i weights_i |violation_i|``."""
    return values.objective + dot(weights, model.signed(values.constraints).abs())


@dataclass
class L1Arc(Line):
    """The merit function on ``x + t (end - x) + t^2 bend``, within the bounds."""

    model: Model
    weights: Tensor
    x: Tensor
    end: Tensor
    bend: Tensor

    def at(self, t: Tensor) -> Trial:
        t_ = t.unsqueeze(1)
        values = self.model.evaluate(self.model.project(torch.lerp(self.x, self.end, t_) + t_.square() * self.bend))
        return Trial(t, l1_merit(self.model, values, self.weights), t, values)
