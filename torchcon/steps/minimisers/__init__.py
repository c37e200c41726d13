"""Interchangeable minimisers for subproblems. All keep their iterates within the bounds."""

from collections.abc import Callable

from torchcon.model.base import Model
from torchcon.steps.minimisers.base import Descent, Minimiser
from torchcon.steps.minimisers.limited_memory import LimitedMemoryBFGS
from torchcon.steps.minimisers.newton import Newton
from torchcon.steps.minimisers.variable_metric import VariableMetric

MINIMISERS: dict[str, Callable[..., Minimiser]] = {
    "newton": Newton,
    "bfgs": VariableMetric,
    "lbfgs": LimitedMemoryBFGS,
}

_DENSE_LIMIT = 500


def suitable_minimiser(model: Model) -> str:
    """The name of the minimiser that suits a problem's size and smoothness."""
    if model.n > _DENSE_LIMIT or model.n * model.m > 10**7 or not model.forms_jacobian:
        return "lbfgs"
    return "newton" if model.has_hessian else "bfgs"


__all__ = ["MINIMISERS", "Descent", "Minimiser", "suitable_minimiser"]
