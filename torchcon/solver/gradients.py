"""Joins the solutions to the tensors that require a gradient. One at a kink is differentiated through a local model."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcon.batch.layout import leaves, map_leaves, rows_of, tensors_of
from torchcon.batch.rows import concatenate, indices
from torchcon.derivatives.captured import Captured, StandIns, find_captured, graph_leaves
from torchcon.derivatives.gradient_faults import Fault, Solutions, find_fault
from torchcon.driver.chunk_size import rows_at_once
from torchcon.driver.outcome import Outcome
from torchcon.model.base import Model
from torchcon.model.extended import ExtendedModel, as_parameters, inputs_of
from torchcon.model.inputs import read_bounds, read_params
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.local import is_about_to_change, local_parameters, local_problem
from torchcon.nonsmooth.rewriting import Rewriting
from torchcon.nonsmooth.rewritten import Solved, without_rewritten
from torchcon.optimality.higher_order import Conditions, Differentiable, joined_point, marks_of, parts_of
from torchcon.optimality.kkt_check import Verdict, default_tolerance, in_own_units
from torchcon.optimality.sensitivity import ONE_SIDED, Inputs, attach, needs_gradient, warn_of_rows
from torchcon.result import Status
from torchcon.solver.arguments import Answer, Arguments
from torchcon.trace.replay import widened

if TYPE_CHECKING:
    from torchcon.solver.base import Solver


def may_want_gradient(model: Model, given: Arguments) -> bool:
    inputs = leaves([given.params, given.problem.lower, given.problem.upper])
    is_asked = any(getattr(leaf, "requires_grad", False) for _, leaf in inputs)
    return isinstance(model, TorchModel) and (is_asked or model.analysis.may_capture)


def with_gradients(method: "Solver[Any]", answer: Answer, x: Tensor, given: Arguments) -> Outcome:
    (model, outcome, context, rewritten), problem = answer, given.problem
    assert isinstance(model, TorchModel)
    # Read again with gradients enabled, these stay joined to the user's tensors.
    params = read_params(given.params, x, given.batched)
    bounds = read_bounds(problem.lower, problem.upper, model.variables, x, given.batched)
    best, solved, tol = outcome.best, outcome.status == Status.CONVERGED, context.tol
    captured = Captured([], False)
    if model.analysis.captures_gradient or (model.analysis.may_capture and solved.any()):
        first = None if params is None else map_leaves(lambda leaf: leaf[0].detach(), params)
        captured = find_captured(lambda: model.analysis.functions(best.x[0], first))
    inputs = Inputs(params, bounds, captured.tensors)
    is_needed = needs_gradient(model, best.x, solved, inputs)
    if not (is_needed or model.analysis.tape.reads_trainable_number):
        return outcome
    fault = _fault(model, best, solved, params, captured)
    if not (is_needed or (fault and fault.spoils_objective)):
        return outcome
    best = _attached(method, model, best, without_rewritten(solved, rewritten), inputs, tol)
    for part in rewritten:
        best = best.put(part.rows, _attached_at_kinks(method, model, part, inputs).to(best.x.dtype))
    if best.x.requires_grad:
        find_marks = partial(marks_of, model, outcome.best, solved, tol)
        conditions = Conditions(model, captured.tensors, bool(rewritten or model.cones), find_marks)
        z = Differentiable.apply(
            conditions, joined_point(best), solved, *bounds, *tensors_of(params), *captured.tensors
        )
        best = best.replace(**parts_of(z, model))
    return outcome.replace(best=best if fault is None else _refusing(best, fault))


def _attached_at_kinks(method: "Solver[Any]", model: TorchModel, solved: Solved, inputs: Inputs) -> Verdict:
    local, own_inputs = _local_model(model, solved, inputs, method.codegen)
    written, local = solved.certificate.verdict, local.stored_as(method.structure_for(local))
    own = _attached(method, local, solved.conic or written, written.converged, own_inputs, default_tolerance(written.x))
    if solved.conic is None:
        if own.x.requires_grad:
            own.x.register_hook(partial(_warn_of_weak_kinks, solved.rows, _is_weak(model, solved)))
        return own
    joined = {
        "x": own.x[:, : model.n],
        "objective": own.objective,
        "multipliers": local.written_constraints(own.multipliers),
        "bound_multipliers": own.bound_multipliers[:, : model.n],
    }
    return written.replace(**{name: getattr(written, name) + (each - each.detach()) for name, each in joined.items()})


@torch.no_grad()
def _is_weak(model: TorchModel, solved: Solved) -> Tensor:
    (rewriting, _, certificate, _), own = solved, model.take(solved.rows)
    return is_about_to_change(rewriting, certificate, rewriting.scales(certificate.verdict.x, inputs_of(own), own))


def _warn_of_weak_kinks(rows: Tensor, is_weak: Tensor, cotangent: Tensor | None) -> None:
    if cotangent is not None:
        warn_of_rows(rows[is_weak & cotangent.any(1)], ONE_SIDED)


def _fault(model: TorchModel, best: Verdict, solved: Tensor, params: Any, captured: Captured) -> Fault | None:
    """The scalar graph holds the derivatives of all that was computed, so only autograd can be misled."""
    analysis, tape = model.analysis, model.analysis.tape
    uses_autograd = analysis.may_capture or not model.is_compiled
    if not (uses_autograd and (tape.is_opaque or tape.reads_trainable_number or captured.may_be_cut) and solved.any()):
        return None
    own, params = model.take(indices(solved)), rows_of(params, solved)
    x, tensors = best.x[solved], [each for each in captured.tensors if each.layout is torch.strided]
    at = Solutions(x, best.multipliers[solved], own.lower, own.upper, own.size_of(x))
    if tensors and not tape.reads_trainable_number:  # One that is detached throughout is meant as a constant.
        twins = [each.detach().requires_grad_() for each in tensors]
        with StandIns(tensors, twins):
            joined = set(map(id, graph_leaves([analysis.autograd.values(x, params)])))
        tensors = [each for each, twin in zip(tensors, twins, strict=True) if id(twin) in joined]
    with torch.no_grad():
        return find_fault(analysis.autograd, at, params, [each for each in tensors if each.is_floating_point()])


class _Refusal(torch.autograd.Function):
    """A fault is raised only once a gradient is asked for, since the solution itself is right."""

    @staticmethod
    def forward(context: Any, tensor: Tensor, message: str) -> Tensor:
        context.message = message
        return tensor.clone()

    @staticmethod
    def backward(context: Any, _: Tensor) -> Any:
        raise RuntimeError(context.message)


def _refusing(best: Verdict, fault: Fault) -> Verdict:
    names = ["x", "multipliers", "bound_multipliers", *["objective"] * fault.spoils_objective]
    return best.replace(**{name: _Refusal.apply(getattr(best, name), fault.message) for name in names})


def _attached(
    method: "Solver[Any]", model: TorchModel, best: Verdict, solved: Tensor, inputs: Inputs, tol: float
) -> Verdict:
    """The linear algebra is done in the variables in which the method worked."""
    if method.scales_variables and (sized := model.sized()) is not model:
        sizes, (lower, upper) = model.variable_size, inputs.bounds
        inputs = inputs._replace(bounds=(lower / sizes, upper / sizes))
        own = _attached(method, sized, in_own_units(sized, best), solved, inputs, tol)
        x = best.x + sizes * (own.x - own.x.detach())  # Its value is the same as without gradients.
        return own.replace(x=x, bound_multipliers=own.bound_multipliers / sizes)
    model = model.stored_as(method.structure_for_gradients(model))
    size = rows_at_once(method.name, model, best.x, method.matrix_order(model))
    if size >= len(solved):
        with torch.no_grad():
            return attach(model, best, solved, inputs, tol)
    chunks = []
    for rows in torch.arange(len(solved), device=solved.device).split(size):
        own_inputs = Inputs(rows_of(inputs.params, rows), rows_of(inputs.bounds, rows), inputs.captured)
        with torch.no_grad():
            chunks.append(attach(model.take(rows), best.take(rows), solved[rows], own_inputs, tol))
    return concatenate(chunks)


def _local_model(
    model: TorchModel, solved: Solved, inputs: Inputs, codegen: bool | str
) -> tuple[ExtendedModel, Inputs]:
    """The model of the ``solved`` rows, and its parameters and bounds, which stay joined to the user's ``inputs``.

    A conic rewriting serves as it is: springs on its many active entries would defeat an iterative solve.
    """
    (rewriting, rows, certificate, conic), analysis, (params, bounds, _) = solved, model.analysis, inputs
    x, program, captured = certificate.verdict.x, rewriting.program, []
    given = [widened(each[rows]) for each in analysis.inputs(params, len(model.rows))]
    (lower, upper), written = (each[rows].double() for each in bounds), model.take(rows)
    if conic is not None:
        x, (lower, upper) = conic.x, rewriting.bounds(lower, upper)
    with torch.no_grad():
        if analysis.captures_gradient:
            captured = inputs.captured
            program = analysis.program_with(captured)
        plain, limits = [each.detach() for each in given], (lower.detach(), upper.detach())
        if conic is None:
            extra = local_parameters(certificate, rewriting.scales(x, plain, written))
            problem = local_problem(rewriting, program, captured)
        else:
            extra, problem = {}, Rewriting(program, rewriting.plan, rewriting.leaves, False, captured).problem
        unprepared = written.replace(is_prepared=False)  # The problem is new in each call, so none is kept for it.
        groups = [] if conic is None else rewriting.variables.sizes
        local = ExtendedModel(problem, unprepared, x, limits, as_parameters(plain) | extra, codegen and "auto", groups)
    return local, Inputs(as_parameters(given) | extra or None, (lower, upper), captured)
