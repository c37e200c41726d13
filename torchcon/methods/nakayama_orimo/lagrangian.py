"""The generalised Lagrangian (21) of Nakayama and Orimo."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.inner.subproblem import Separable


@dataclass
class SmoothLagrangian(Separable):
    """``f`` plus, for each constraint with value g and multiplier v,

        v g + c g^2           for an equality, or where g >= 0,
        v^2 g / (v - c g)     for an inequality with g < 0.

    Both branches are written with q = v / (v - c g), which is 1 on the first.
    """

    estimate: Tensor
    """(u, v), with v >= 0."""
    c: Tensor

    def terms(self, constraints: Tensor) -> Tensor:
        _, q, excess = self._branches(constraints)
        return constraints * (self.estimate * q + excess)

    def multipliers(self, constraints: Tensor) -> Tensor:
        _, q, excess = self._branches(constraints)
        return self.estimate * q.square() + 2 * excess

    def curvatures(self, constraints: Tensor) -> Tensor:
        return 2 * self.c.unsqueeze(1) * self._branches(constraints)[1] ** 3

    def dual_gradient(self, constraints: Tensor) -> Tensor:
        """The gradient in (u, v): the paper's h."""
        q = self._branches(constraints)[1]
        return constraints * q * (2 - q)

    def dual_derivatives(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        """The derivative of each entry of ``dual_gradient`` in its constraint, and in its multiplier."""
        q = self._branches(constraints)[1]
        return q.square() * (3 - 2 * q), -2 * (1 - q) ** 3 / self.c.unsqueeze(1)

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        inside = self._branches(constraints)[0]
        return -constraints, (2 * self.c.unsqueeze(1) - self.curvatures(constraints)) * inside

    def _branches(self, constraints: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inside, scaled = ~self.model.is_equality & (constraints < 0), self.c.unsqueeze(1) * constraints
        return inside, torch.where(inside, self.estimate / (self.estimate - scaled), 1.0), scaled * ~inside
