"""Interchangeable minimisers for subproblems. All keep their iterates within the bounds."""

from collections.abc import Callable
from functools import partial

from torchcon.inner.minimisers.base import EXACT_SEARCH, Descent, Minimiser
from torchcon.inner.minimisers.differences import DifferenceMetric, DirectionSet
from torchcon.inner.minimisers.limited_memory import LimitedMemoryBFGS
from torchcon.inner.minimisers.newton import Newton
from torchcon.inner.minimisers.newton_cg import NewtonCG
from torchcon.inner.minimisers.variable_metric import VariableMetric
from torchcon.inner.quasi_newton import dfp_inverse
from torchcon.model.base import Model

MINIMISERS: dict[str, Callable[..., Minimiser]] = {
    "newton": Newton,
    "newton_cg": NewtonCG,
    "bfgs": VariableMetric,
    "lbfgs": LimitedMemoryBFGS,
    "bfgs_exact": partial(VariableMetric, curvature_condition=EXACT_SEARCH),
    "dfp": partial(VariableMetric, update=dfp_inverse, curvature_condition=EXACT_SEARCH),
    "dfp_differences": partial(DifferenceMetric, update=dfp_inverse, curvature_condition=EXACT_SEARCH),
    "powell": DirectionSet,
}

_DENSE_VARIABLES, _DENSE_JACOBIAN = 500, 10**7
"""Up to so many variables and entries, a dense Newton step costs less than the products that would replace it."""


def suitable_minimiser(model: Model) -> str:
    """The name of the minimiser that suits a problem's size and smoothness."""
    if model.n > _DENSE_VARIABLES or model.n * model.m > _DENSE_JACOBIAN or model.structure != "dense":
        return "newton_cg" if model.has_hessian else "lbfgs"
    return "newton" if model.has_hessian else "bfgs"


__all__ = ["MINIMISERS", "Descent", "Minimiser", "suitable_minimiser"]
