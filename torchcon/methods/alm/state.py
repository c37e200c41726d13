"""The iterate of the augmented Lagrangian methods."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcon.driver.state import State
from torchcon.globalisation.progress import ProgressMonitor
from torchcon.model.base import Point


@dataclass
class ALMState(State):
    k: Tensor
    penalty: Tensor
    """The rho of the next subproblem."""
    used_penalty: Tensor
    """The rho that produced this point."""
    V: Tensor
    """The paper's measure of infeasibility and complementarity."""
    dual_value: Tensor
    memory: Any
    """The inner minimiser's."""

    # The rest serves the safeguards.
    inner_tol: Tensor
    inner_residual: Tensor
    """The size of the gradient at which the last subproblem ended."""
    least_infeasible: Point
    violation_monitor: ProgressMonitor
    """It counts the increases of rho since the violation last fell."""
