"""The barrier problem with its constraints moved into an augmented Lagrangian.

    minimise  f + u . r + |r|^2 / (2 e) - mu sum(log(gaps))    subject to    (h, g + s) = r

With the free variables r, the constraints are independent and can always be met, whatever the problem's own are like.
That suits complementarity constraints, feasible sets without an interior, and problems with no feasible point.

D. Ma, K. Judd, D. Orban and M. Saunders, "Stabilized optimization via an NCL algorithm", in Numerical Analysis and
Optimization, Springer, 2018.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.batch.tensors import dot, infinity_norm
from torchcon.methods.interior import constants
from torchcon.model.points import Point


@dataclass
class Augmentation(Rows):
    anchor: Tensor
    """The multipliers u of the last subproblem."""
    relaxation: Tensor
    """The variables r."""
    compliance: Tensor
    """The inverse e of the penalty."""
    aim: Tensor
    """The size of r that counts as progress."""
    age: Tensor
    """The steps that this subproblem has had."""

    @staticmethod
    def first(point: Point, multipliers: Tensor, residual: Tensor) -> "Augmentation":
        compliance = constants.FIRST_COMPLIANCE / infinity_norm(point.gradient).clamp_min(1)
        aim = infinity_norm(residual).clamp_min(1)
        return Augmentation(multipliers, torch.zeros_like(multipliers), compliance, aim, torch.zeros_like(aim))

    def term(self, relaxation: Tensor) -> Tensor:
        """What the objective gains."""
        return dot(relaxation, self.anchor + relaxation / (2 * self.compliance.unsqueeze(1)))

    def slope(self, change: Tensor) -> Tensor:
        return dot(change, self.anchor + self.relaxation / self.compliance.unsqueeze(1))

    def misfit(self, multipliers: Tensor) -> Tensor:
        """The Lagrangian's gradient by r, times e."""
        return self.relaxation - self.compliance.unsqueeze(1) * (multipliers - self.anchor)

    def updated(self, is_solved: Tensor, multipliers: Tensor, tol: float) -> tuple["Augmentation", Tensor, Tensor]:
        """That of the next step; the rows with a new subproblem; and those of them in which mu may fall.

        A subproblem whose r stays large may have no minimum, so it is not waited for.
        """
        size = infinity_norm(self.relaxation)
        has_gained = size <= self.aim.clamp_min(tol)
        is_new = (is_solved & (self.age > 0)) | (~has_gained & (self.age >= constants.LONGEST_SUBPROBLEM))
        compliance = (self.compliance / constants.PENALTY_GROWTH).clamp_min(constants.LEAST_COMPLIANCE)
        new = Augmentation(multipliers, self.relaxation, compliance, constants.RELAXATION_GAIN * size, 0 * size)
        own = choose(is_new, new, self)
        return own.replace(age=own.age + 1), is_new, is_new & has_gained

    def has_exploded(self, point: Point, multipliers: Tensor, tol: float) -> Tensor:
        """Whether the penalty has drowned the objective and r is still there, as at a minimum of the violation."""
        is_huge = infinity_norm(multipliers) > constants.EXPLODED_MULTIPLIER * infinity_norm(point.gradient).clamp_min(
            1
        )
        return is_huge & (infinity_norm(self.relaxation) > tol)
