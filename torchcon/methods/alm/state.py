"""The iterate of the augmented Lagrangian methods."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.driver.state import State
from torchcon.model.points import Point


@dataclass
class ALMState(State):
    """The ``State`` of the augmented Lagrangian methods. All of it is in the scaling of the model.

    Args:
        point: the last subproblem's minimiser.
        multipliers: lambda, before any safeguard.
        k: the number of subproblems so far.
        penalty: the rho of the next subproblem: ``[batch]``, or ``[batch, m]`` once ``next_penalty`` has returned that.
        used_penalty: the rho that produced this point.
        V: the paper's measure of infeasibility and complementarity. It is infinite at the start.
        violations: ``[batch, m]``, the entries of which V is the norm. They are infinite at the start too.
        dual_value: the last subproblem's least value.
        memory: what the inner minimiser has learnt.
        inner_tol: ``[batch]``, the tolerance of the next subproblem on its gradient, which is measured like the
            stationarity of the KKT check. It and the rest serve the safeguards beyond the paper.
        inner_residual: the size of the gradient at which the last subproblem ended.
        least_infeasible: the point of least violation.
        level_penalty: the greatest rho when the violation last fell.
    """

    k: Tensor
    penalty: Tensor
    used_penalty: Tensor
    V: Tensor
    violations: Tensor
    dual_value: Tensor
    memory: Any
    inner_tol: Tensor
    inner_residual: Tensor
    least_infeasible: Point
    level_penalty: Tensor

    @property
    def penalties(self) -> Tensor:
        """``penalty`` as ``[batch, m]``."""
        return self.penalty if self.penalty.ndim == 2 else self.penalty.unsqueeze(1).expand_as(self.multipliers)
