"""Interchangeable minimisers for subproblems. All keep their iterates within the bounds."""

from collections.abc import Callable
from functools import partial

from torchcon.model.base import Model
from torchcon.steps.minimisers.base import Descent, Minimiser
from torchcon.steps.minimisers.differences import DifferenceMetric, DirectionSet
from torchcon.steps.minimisers.limited_memory import LimitedMemoryBFGS
from torchcon.steps.minimisers.newton import Newton
from torchcon.steps.minimisers.newton_cg import NewtonCG
from torchcon.steps.minimisers.variable_metric import VariableMetric
from torchcon.steps.quasi_newton import dfp_inverse

_EXACT = 1e-3
"""A search counts as exact when it has cut the slope by this factor."""

MINIMISERS: dict[str, Callable[..., Minimiser]] = {
    "newton": Newton,
    "newton_cg": NewtonCG,
    "bfgs": VariableMetric,
    "lbfgs": LimitedMemoryBFGS,
    "bfgs_exact": partial(VariableMetric, flatness=_EXACT),
    "dfp": partial(VariableMetric, update=dfp_inverse, flatness=_EXACT),
    "dfp_differences": partial(DifferenceMetric, update=dfp_inverse, flatness=_EXACT),
    "powell": DirectionSet,
}

_DENSE_LIMIT = 500


def suitable_minimiser(model: Model) -> str:
    """The name of the minimiser that suits a problem's size and smoothness."""
    if model.n > _DENSE_LIMIT or model.n * model.m > 10**7 or model.structure != "dense":
        return "newton_cg" if model.has_hessian else "lbfgs"
    return "newton" if model.has_hessian else "bfgs"


__all__ = ["MINIMISERS", "Descent", "Minimiser", "suitable_minimiser"]
