"""One call of a solver, from its arguments to its result."""

from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcon.batch.layout import rows_of
from torchcon.batch.rows import choose, indices
from torchcon.core.clock import Clock
from torchcon.core.host import below_autograd, isolated, noting_buffers, restore_buffers
from torchcon.core.options import OutsideClassError
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import SolveContext
from torchcon.driver.log import IterationLog
from torchcon.driver.outcome import Outcome
from torchcon.kernels.compilation import CompilationError
from torchcon.model.build import build_model
from torchcon.model.modules import module_as_variables
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.nonsmooth.stages import solve_with_kinks
from torchcon.optimality.kkt_check import without_derivatives
from torchcon.result import Result, Status
from torchcon.solver.arguments import Answer, Arguments
from torchcon.solver.confirmation import agrees_with_functions, with_graph_checked
from torchcon.solver.gradients import may_want_gradient, with_gradients
from torchcon.solver.moving import HOST, NOTE, device_of, given_on_host, record_on
from torchcon.solver.placement import moves_to_host
from torchcon.solver.report import build_result
from torchcon.solver.transforms import is_transformed, solve_transformed
from torchcon.solver.unrolling import unrolled

if TYPE_CHECKING:
    from torchcon.solver.base import Solver

_DISAGREEMENT = "the functions did not agree with their scalar graph at its answer, so the solve was repeated"
_NO_CONES = (
    "{name} does not take the matrix inequalities of semidefinite. Use 'auto', 'interior_point', 'safeguarded_alm' or "
    "'standard_alm'."
)


def call(solver: "Solver[Any]", given: Arguments) -> tuple[Result, UserModel | None]:
    solver = solver.with_numbers()
    if (integer := getattr(given.problem, "integer", None)) is not None and integer is not False:
        if is_transformed():
            raise RuntimeError("A solve with integers cannot run inside torch.func or forward mode. Call backward().")
        return solver.search(given), None
    if is_transformed():
        if solver.unroll:
            raise RuntimeError("An unrolled solve cannot run inside torch.func or forward mode. Call backward().")
        return solve_transformed(lambda own: result_and_answer(solver, own)[1], given), None
    result, answer = result_and_answer(solver, given)
    return result, answer.model


def result_and_answer(solver: "Solver[Any]", given: Arguments) -> tuple[Result, Answer]:
    try:
        return _called_once(solver, given)
    except CompilationError as error:
        reason = f"Numba could not compile torchcon's kernels ({error})"
        if solver.codegen is True:
            raise ValueError(f"{reason}. Leave codegen at 'auto'.") from error
    solver = copy(solver)
    solver.codegen = False
    result, answer = _called_once(solver, given)
    return replace(result, notes=f"{reason}, so the solve ran with codegen=False.\n{result.notes}"), answer


def _called_once(solver: "Solver[Any]", given: Arguments) -> tuple[Result, Answer]:
    is_tracking = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    buffers: dict[int, tuple[Tensor, Tensor]] = {}
    with isolated(given.x0, given.params), ExitStack() as stack:
        stack.callback(restore_buffers, buffers)
        problem, x0 = module_as_variables(given.problem, given.x0)
        given, device = given._replace(problem=problem, x0=x0), device_of(x0)
        with torch.no_grad(), noting_buffers(buffers):
            if is_moved := device != HOST and moves_to_host(solver, given, device):
                with torch.set_grad_enabled(is_tracking):
                    given = given_on_host(given, device)
            options = solver.time_limit, solver.codegen, given.preparation, solver.rewrite_kinks, given.x_scale
            model, x = build_model(given.problem, given.x0, given.params, given.batched, *options)
        with torch.no_grad():
            if model.cones and (solver.unroll or not solver.takes_cones):
                raise OutsideClassError(
                    _NO_CONES.format(name=f"An unrolled {solver.name}" if solver.unroll else solver.name)
                )
            if given.warm_start is not None:
                model.warm = model.read_multipliers(given.warm_start)
            if solver.unroll:
                answer = unrolled(solver, model, x, given, is_tracking)
            else:
                answer = _confirmed(solver, _answered(solver, model, x, given), x, given)
        if is_tracking and not solver.unroll and may_want_gradient(answer.model, given):
            answer = answer._replace(outcome=with_gradients(solver, answer, x, given))
        elif not (is_tracking and solver.unroll):
            stack.enter_context(below_autograd())
        answer.context.notes += [NOTE.format(device=device)] * is_moved
        result = build_result(*answer[:3], given.batched)
        return record_on(result, device) if is_moved else result, answer


def _answered(solver: "Solver[Any]", model: UserModel, x: Tensor, given: Arguments) -> Answer:
    log = IterationLog(model, x, given.batched, given.callback)
    context = SolveContext(solver.tolerance(x), solver.max_iterations, log, rewrites_kinks=solver.rewrite_kinks)
    if isinstance(model, TorchModel):
        model.analysis.check_symmetry(x, model.params, context.tol**0.5 * (model.warm is not None), "at the start")
    if isinstance(model, TorchModel) and (program := model.analysis.kinks()) is not None:
        model, outcome, rewritten = solve_with_kinks(solver, model, program, x, context)
        return Answer(model, outcome, context, rewritten)
    return Answer(*solve_model(solver, model, x, context), context, [])


def _confirmed(solver: "Solver[Any]", answer: Answer, x: Tensor, given: Arguments) -> Answer:
    """The answer, once the derivatives behind it have been held to the functions themselves."""
    if not isinstance(model := answer.model, TorchModel):
        return answer
    if model.cones:
        rows, tol = indices(answer.outcome.status == Status.CONVERGED), answer.context.tol**0.5
        model.analysis.check_symmetry(answer.outcome.best.x[rows], rows_of(model.params, rows), tol, "at the solution")
    if not agrees_with_functions(model, answer.outcome, answer.rewritten):
        answer = _with_first_kept(_answered(solver, model.on_tensors(_DISAGREEMENT), x, given), answer.outcome)
    elif not model.analysis.tape.is_opaque:
        return answer
    assert isinstance(answer.model, TorchModel)
    return answer._replace(outcome=with_graph_checked(answer.model, answer.outcome, given.batched))


def _with_first_kept(repeated: Answer, first: Outcome) -> Answer:
    """A row that had no time to finish its repetition keeps the ``first`` answer, if that is the better."""
    model, outcome, tol = repeated.model, repeated.outcome, repeated.context.tol
    if (is_cut := outcome.status == Status.TIME_LIMIT).any():
        with suppress(*UNDEFINED), Clock().interrupting():
            kept = outcome.replace(best=without_derivatives(model, model.evaluate(first.best.x)), last_x=first.last_x)
            allowed = outcome.best.feasibility.nan_to_num(torch.inf).clamp_min(tol)
            is_usable = (kept.best.feasibility <= allowed) & kept.best.objective.isfinite()
            is_worse = (kept.best.objective > outcome.best.objective) & (outcome.best.feasibility <= tol)
            outcome = choose(is_cut & is_usable & ~is_worse, kept, outcome)
    return repeated._replace(outcome=outcome)
