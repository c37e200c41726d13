"""One call of a solver, from its arguments to its result."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.layout import tensors_of
from torchcon.batch.rows import choose
from torchcon.core.clock import Clock
from torchcon.core.host import below_autograd, isolated, noting_buffers, restore_buffers
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import SolveContext
from torchcon.driver.log import IterationLog
from torchcon.driver.outcome import Outcome
from torchcon.kernels.compilation import CompilationError
from torchcon.model.build import build_model
from torchcon.model.inputs import read_bounds, read_params
from torchcon.model.modules import module_as_variables
from torchcon.model.preparation import Preparation
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.nonsmooth.rewritten import Solved
from torchcon.nonsmooth.stages import solve_with_kinks
from torchcon.optimality.kkt_check import without_derivatives
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.solver.confirmation import agrees_with_functions, with_graph_checked
from torchcon.solver.gradients import may_want_gradient, with_gradients
from torchcon.solver.placement import HOST, NOTE, device_of, is_quicker_on_host, moved, on_host, record_on
from torchcon.solver.report import build_result

if TYPE_CHECKING:
    from torchcon.solver.base import Solver

_DISAGREEMENT = "the functions did not agree with their scalar graph at its answer, so the solve was repeated"


class Arguments(NamedTuple):
    """Those of ``solve``, and what a prepared solver has kept."""

    problem: Problem
    x0: Any
    params: Any
    batched: bool
    warm_start: Result | None
    callback: Callable[[Progress], Any] | None
    x_scale: Any
    preparation: Preparation | None = None


class _Answer(NamedTuple):
    model: UserModel
    outcome: Outcome
    context: SolveContext
    rewritten: list[Solved]


def call(solver: "Solver[Any]", given: Arguments) -> tuple[Result, UserModel]:
    try:
        return _call_once(solver, given)
    except CompilationError as error:
        reason = f"Numba could not compile torchcon's kernels ({error})"
        if solver.codegen is True:
            raise ValueError(f"{reason}. Leave codegen at 'auto'.") from error
    solver = copy(solver)
    solver.codegen = False
    result, model = _call_once(solver, given)
    return replace(result, notes=f"{reason}, so the solve ran with codegen=False.\n{result.notes}"), model


def _call_once(solver: "Solver[Any]", given: Arguments) -> tuple[Result, UserModel]:
    is_tracking, params, batched = torch.is_grad_enabled() and not torch.is_inference_mode_enabled(), *given[2:4]
    buffers: dict[int, tuple[Tensor, Tensor]] = {}
    with isolated(given.x0, params), ExitStack() as stack:
        stack.callback(restore_buffers, buffers)
        problem, x0 = module_as_variables(given.problem, given.x0)
        with torch.no_grad(), noting_buffers(buffers):
            is_moved = (device := device_of(x0)) != HOST and _moves(solver, given._replace(problem=problem, x0=x0))
        if is_moved:
            with torch.set_grad_enabled(is_tracking):
                problem, (x0, params) = on_host(problem, device), moved([x0, params], HOST)
            watch = given.callback and partial(_shown_on, device, given.callback)
            given = given._replace(callback=watch, x_scale=moved(given.x_scale, HOST))
        with torch.no_grad():
            with noting_buffers(buffers):
                options = solver.time_limit, solver.codegen, given.preparation, solver.rewrite_kinks, given.x_scale
                model, x = build_model(problem, x0, params, batched, *options)
            if given.warm_start is not None:
                model.warm = model.read_multipliers(given.warm_start)
            model, outcome, context, rewritten = _confirmed(solver, _answered(solver, model, x, given), x, given)
        if is_tracking and isinstance(model, TorchModel) and may_want_gradient(model, problem, params):
            # Read again with gradients enabled, these stay joined to the user's tensors.
            inputs = (
                read_params(params, x, batched),
                read_bounds(problem.lower, problem.upper, model.variables, x, batched),
            )
            outcome = with_gradients(solver, model, outcome, rewritten, inputs, context.tol)
        else:
            stack.enter_context(below_autograd())
        context.notes += [NOTE.format(device=device)] * is_moved
        result = build_result(model, outcome, context, batched)
        return record_on(result, device) if is_moved else result, model


def _moves(solver: "Solver[Any]", given: Arguments) -> bool:
    """A prepared solver chooses once for each shape of its start."""
    if not (solver.codegen and solver.has_compiled_loop and isinstance(given.problem, Problem)):
        return False
    choices = {} if given.preparation is None else given.preparation.placements
    if (
        key := tuple((each.shape, each.device) for each in tensors_of(given.x0) if isinstance(each, Tensor))
    ) not in choices:
        choices[key] = is_quicker_on_host(*given[:4], forced=solver.codegen is True)
    return choices[key]


def _shown_on(device: torch.device, callback: Callable[[Progress], Any], progress: Progress) -> Any:
    return callback(record_on(progress, device))


def _answered(solver: "Solver[Any]", model: UserModel, x: Tensor, given: Arguments) -> _Answer:
    log = IterationLog(model, x, given.batched, given.callback)
    context = SolveContext(solver.tolerance(x), solver.max_iterations, log, rewrites_kinks=solver.rewrite_kinks)
    if isinstance(model, TorchModel) and (program := model.analysis.kinks()) is not None:
        model, outcome, rewritten = solve_with_kinks(solver, model, program, x, context)
        return _Answer(model, outcome, context, rewritten)
    return _Answer(*solve_model(solver, model, x, context), context, [])


def _confirmed(solver: "Solver[Any]", answer: _Answer, x: Tensor, given: Arguments) -> _Answer:
    """The answer, once the derivatives behind it have been held to the functions themselves."""
    if not isinstance(model := answer.model, TorchModel):
        return answer
    if not agrees_with_functions(model, answer.outcome, answer.rewritten):
        answer = _with_first_kept(_answered(solver, model.on_tensors(_DISAGREEMENT), x, given), answer.outcome)
    elif not model.analysis.tape.is_opaque:
        return answer
    assert isinstance(answer.model, TorchModel)
    return answer._replace(outcome=with_graph_checked(answer.model, answer.outcome, given.batched))


def _with_first_kept(repeated: _Answer, first: Outcome) -> _Answer:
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
