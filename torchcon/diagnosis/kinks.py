"""For a point on kinks: a smooth problem whose derivatives there are the subgradients that fit the KKT conditions."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.auto import Auto
from torchcon.batch.tensors import non_finite_to_zero, seeded_random_vector
from torchcon.derivatives.functions import ROLES
from torchcon.driver.context import SolveContext
from torchcon.driver.log import IterationLog
from torchcon.model.extended import as_parameters, inputs_of
from torchcon.model.torch_model import TorchModel
from torchcon.model.units import with_units
from torchcon.model.user import UserModel
from torchcon.nonsmooth.local import local_parameters, local_problem
from torchcon.nonsmooth.nearness import is_near_kink
from torchcon.nonsmooth.rewritten import Rewriter
from torchcon.nonsmooth.subgradients import moved_to
from torchcon.problem import Problem
from torchcon.trace.kinks.program import MISFITS

_STIFFNESS = 1e3
"""It stands for an active kink in the Hessian. A much greater one would hide the curvature along the kink."""


class AtKinks(NamedTuple):
    problem: Problem
    x: Any
    straight: dict[str, Tensor]
    """The parameters with which each kink is a plane."""
    bent: dict[str, Tensor]
    """Those with which it also has its curvature."""
    operations: str
    is_concave: bool
    unit: Tensor
    """The size of the objective's slope beside the kinks, in the sized variables."""


def at_kinks(problem: Problem, model: UserModel, x: Tensor, tol: float) -> AtKinks | None:
    """None unless x is within ``tol`` of a kink that can be rewritten. The subgradients come from a solve near x."""
    if not isinstance(model, TorchModel) or (program := model.analysis.kinks()) is None or not program.can_be_rewritten:
        return None
    sized = model.sized()
    own = sized.own_x(x)
    point = sized.linearize(own)
    unit = non_finite_to_zero(with_units(sized, point).gradient_unit(point))
    if not is_near_kink(sized, own, unit * seeded_random_vector(x.new_empty(1, model.m)), unit, tol):
        return None
    x, solver = x.double(), Auto()
    context = SolveContext(solver.tolerance(x), solver.max_iterations, IterationLog(model, x, False, None))
    try:
        if (found := Rewriter(solver, model, program, context).near(x)) is None:
            return None
    except MISFITS:
        return None
    rewriting, inputs = found.rewriting, inputs_of(model)
    scales = rewriting.scales(x, inputs, model)
    certificate = moved_to(rewriting, model, as_parameters(inputs), found.certificate, x, tol * scales.clamp_min(1))
    straight, bent = (
        {name: each[0] for name, each in (as_parameters(inputs) | local_parameters(certificate, scales, own)).items()}
        for own in (0.0, _STIFFNESS)
    )
    local, layouts = local_problem(rewriting, program), model.analysis.functions.layouts

    def structured(role: str) -> Any:
        return lambda own, parameters: layouts[role].unflatten(
            getattr(local, role)(model.variables.flatten(own, x), parameters)
        )

    sizes = torch.cat(
        [
            leaf.atom.value(a)
            for leaf, a in zip(
                rewriting.leaves, rewriting.entries.split(certificate.arguments[0]).values(), strict=True
            )
        ]
    )
    is_concave = bool(((certificate.weights < -tol) & (sizes <= tol * scales)).any())
    smooth = replace(problem, **{role: structured(role) for role in ROLES})
    return AtKinks(smooth, model.variables.unflatten(x[0]), straight, bent, program.kinks, is_concave, unit)
