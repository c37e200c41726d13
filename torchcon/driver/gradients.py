"""Joins the solutions to the tensors that require a gradient. One at a kink is differentiated through a local model."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict, default_tolerance, in_own_units
from torchcon.analysis.sensitivity import attach, needs_gradient
from torchcon.batch.layout import Layout, leaves, rows_of
from torchcon.batch.rows import concatenate
from torchcon.derivatives.captured import find_captured
from torchcon.derivatives.replay import widened
from torchcon.driver.memory import rows_at_once
from torchcon.driver.outcome import Outcome
from torchcon.driver.rewritten import Solved, without_rewritten
from torchcon.kinks.local import local_parameters, local_problem
from torchcon.kinks.rewriting import as_parameters
from torchcon.model.torch_model import TorchModel
from torchcon.problem import Problem
from torchcon.result import Status

if TYPE_CHECKING:
    from torchcon.driver.solver import Solver


def may_want_gradient(model: TorchModel, problem: Problem, params: Any) -> bool:
    inputs = leaves([params, problem.lower, problem.upper])
    return model.analysis.may_capture or any(getattr(leaf, "requires_grad", False) for _, leaf in inputs)


def with_gradients(
    method: "Solver[Any]",
    model: TorchModel,
    outcome: Outcome,
    rewritten: list[Solved],
    inputs: tuple[Any, Any],
    tol: float,
) -> Outcome:
    best, solved = outcome.best, outcome.status == Status.CONVERGED
    if not needs_gradient(model, best.x, solved, *inputs):
        return outcome
    best = _attached(method, model, best, without_rewritten(solved, rewritten), inputs, tol)
    for part in rewritten:
        local, own_inputs = _local_model(model, part, inputs, method.codegen)
        own = part.certificate.verdict
        own = _attached(
            method,
            local.stored_as(method.structure_for(local)),
            own,
            own.converged,
            own_inputs,
            default_tolerance(own.x),
        )
        best = best.put(part.rows, own.to(best.x.dtype))
    return outcome.replace(best=best)


def _attached(
    method: "Solver[Any]", model: TorchModel, best: Verdict, solved: Tensor, inputs: tuple[Any, Any], tol: float
) -> Verdict:
    """The linear algebra is done in the variables in which the method worked."""
    if method.scales_variables and (sized := model.sized()) is not model:
        sizes, (params, (lower, upper)) = model.variable_size, inputs
        own = _attached(method, sized, in_own_units(sized, best), solved, (params, (lower / sizes, upper / sizes)), tol)
        x = best.x + sizes * (own.x - own.x.detach())  # Its value is the same as without gradients.
        return own.replace(x=x, bound_multipliers=own.bound_multipliers / sizes)
    size = rows_at_once(method.name, model, best.x, method.matrix_order(model))
    if size >= len(solved):
        with torch.no_grad():
            return attach(model, best, solved, *inputs, tol)
    chunks = []
    for rows in torch.arange(len(solved), device=solved.device).split(size):
        params, bounds = rows_of(inputs, rows)
        with torch.no_grad():
            chunks.append(attach(model.take(rows), best.take(rows), solved[rows], params, bounds, tol))
    return concatenate(chunks)


def _local_model(
    model: TorchModel, solved: Solved, inputs: tuple[Any, Any], codegen: bool | str
) -> tuple[TorchModel, tuple[Any, Any]]:
    """The model of the ``solved`` rows, and its parameters and bounds, which stay joined to the user's ``inputs``."""
    (rewriting, rows, certificate), analysis, (params, bounds) = solved, model.analysis, inputs
    x, program, captured = certificate.verdict.x, rewriting.program, []
    given = [widened(each[rows]) for each in analysis.inputs_among(params)]
    lower, upper = (each[rows].double() for each in bounds)
    with torch.no_grad():
        if analysis.captures_gradient:
            first, own = rows_of(analysis.params, 0), x[0].to(model.lower)
            captured = find_captured(lambda: analysis.functions(own, first))
            program = analysis.program_with(captured)
        plain, limits = [each.detach() for each in given], (lower.detach(), upper.detach())
        extra = local_parameters(certificate, rewriting.scales(x, plain, model.take(rows)))
        problem = local_problem(rewriting, program, captured)
        local = TorchModel(
            problem, Layout("x", x, 1), x, limits, as_parameters(plain) | extra, model.meter, codegen and "auto"
        )
    return local.replace(rows=model.rows[rows]), (as_parameters(given) | extra, (lower, upper))
