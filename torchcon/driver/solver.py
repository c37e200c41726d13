"""The base class of all methods."""

import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchcon.analysis.judge import default_tolerance, without_derivatives
from torchcon.batch.rows import choose, concatenate, indices
from torchcon.clock import Clock, OutOfTime
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.driver import loop
from torchcon.driver.attempts import Attempts, judged
from torchcon.driver.confirmation import agrees_with_functions, with_graph_checked
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.gradients import may_want_gradient, with_gradients
from torchcon.driver.kink_stages import solve_with_kinks
from torchcon.driver.leap import Horizon, Leap
from torchcon.driver.log import IterationLog
from torchcon.driver.memory import rows_at_once
from torchcon.driver.options import WithOptions
from torchcon.driver.outcome import Outcome
from torchcon.driver.progress_table import printing
from torchcon.driver.report import build_result
from torchcon.driver.rewritten import Solved
from torchcon.driver.rounds import Sized, solve_in_rounds
from torchcon.driver.start import usable_start
from torchcon.driver.state import State
from torchcon.host import below_autograd, isolated, noting_buffers, outside_compilation, restore_buffers
from torchcon.kernels.compilation import CompilationError
from torchcon.model.base import Model
from torchcon.model.build import build_model
from torchcon.model.inputs import read_bounds, read_params
from torchcon.model.modules import module_as_variables
from torchcon.model.preparation import Preparation
from torchcon.model.torch_model import TorchModel
from torchcon.model.units import with_units
from torchcon.model.user import UserModel
from torchcon.options import OutsideClassError, require_between, require_count, require_flag, require_positive
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status

S = TypeVar("S", bound=State)
M = TypeVar("M", bound=UserModel)

_DISAGREEMENT = "the functions did not agree with their scalar graph at its answer, so the solve was repeated"


class Solver(WithOptions, Generic[S]):
    """A method: its options, ``init`` and ``step``. Calling it runs the loop that all methods share.

    A subclass declares its options as annotated attributes with defaults, checks them in ``__post_init__``, and
    explains them under "Options:" in its docstring. It works on a ``Model`` and a ``State``.

    Options:
        tol: the tolerance of the KKT check. None means 1e-8 in float64 and 1e-4 in float32.
        max_iterations: the limit on iterations, or on subproblems for a method that has them.
        time_limit: the limit in seconds, or None for no limit.
        codegen: whether to compile the functions and their derivatives into a scalar graph. ``"auto"`` does so
            where that is possible and is estimated to be quicker; True raises where it is not possible; and
            False calls the functions themselves at every point.
        rewrite_kinks: whether kinks, as in ``abs``, ``max`` and norms, are replaced by epigraphs where that is exact.
    """

    tol: float | None = None
    max_iterations: int = 1000
    time_limit: float | None = None
    codegen: bool | str = "auto"
    rewrite_kinks: bool = False

    advice: ClassVar[dict[Status, str]] = {}
    """What to add to a status's message."""
    keeps_bounds: ClassVar[bool] = True
    """Whether the method evaluates the functions only within the bounds."""
    sequential: ClassVar[bool] = False
    """Whether the method takes one row at a time, as one that pivots does."""
    smooths_kinks: ClassVar[bool] = False
    """Whether ``for_rewritten`` has a method for smoothed kinks."""

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_between("tol", self.tol, 0)
        if self.codegen != "auto":
            require_flag("codegen, unless 'auto',", self.codegen)
        require_flag("rewrite_kinks", self.rewrite_kinks)
        require_count("max_iterations", self.max_iterations)
        if self.time_limit is not None:
            require_positive("time_limit", self.time_limit)

    @property
    def name(self) -> str:
        """The class name in snake case, which is the key in ``METHODS``."""
        return _in_snake_case(type(self).__name__)

    @property
    def scales_variables(self) -> bool:
        """Whether ``init`` and ``step`` get the variables divided by their typical sizes, and not the user's own."""
        return False

    def tolerance(self, like: Tensor) -> float:
        """``tol``, or its default for the dtype of ``like``."""
        return default_tolerance(like) if self.tol is None else self.tol

    def structure_for(self, model: Model) -> str:
        """How the method wants the ``model``'s derivatives: ``"dense"``, ``"sparse"`` or ``"matrix_free"``."""
        return "dense"

    def matrix_order(self, model: Model) -> int:
        """The order of the largest dense matrix that the method factorises for ``model``. It sizes a batch's chunks."""
        return model.n + model.m

    def require_hessian(self, model: Model, alternative: str) -> None:
        """Raise an ``OutsideClassError`` that suggests ``alternative`` if ``model`` has no second derivatives."""
        if not model.has_hessian:
            raise OutsideClassError(
                f"{self.name} needs second derivatives, which this problem lacks. Use {alternative}."
            )

    def first_point(self, model: Model, x: Tensor) -> Tensor:
        """Where the method begins on ``model``, given the user's start ``x``. It need not be ``x`` itself."""
        return x

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        """The model and the start that ``init`` and ``step`` get, in place of the user's ``model`` and ``x``.

        It raises an ``OutsideClassError`` for a problem that the method's mathematics does not cover.
        """
        return model, x

    def init(self, model: Model, x: Tensor) -> S:
        """The state of ``model`` at the start ``x``, which is ``[batch, n]`` and within the bounds."""
        raise NotImplementedError

    def step(self, model: Model, state: S) -> S:
        """The state after one iteration from ``state``. Both it and ``model`` hold only the unfinished rows."""
        raise NotImplementedError

    def for_rewritten(self, model: Model, tol: float) -> "Solver[Any] | None":
        """The method for ``model``, the problem with its kinks rewritten, to the tolerance ``tol``; or None."""
        solver = copy(self)
        solver.tol = tol
        return solver

    def is_compiled(self, model: Model) -> bool:
        """Whether ``leap`` takes the place of ``step`` on ``model``."""
        return False

    def attempt(self, model: Model, x: Tensor, context: SolveContext) -> Attempts | None:
        """Whole solves of ``model`` from ``x`` without the loop, within the limits of ``context``; or None."""
        return None

    def leap(self, model: Model, state: S, horizon: Horizon) -> Leap:
        """Several steps from ``state`` in compiled code, up to the ``horizon`` in each row of ``model``."""
        raise NotImplementedError

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        """The method's own columns of the history after a step to ``state``: one number for each row of ``model``."""
        return {}

    def is_strict_minimum(self, model: Model, state: S) -> Tensor:
        """For the rows of ``model`` that have converged: whether ``state`` shows a strict, accurately located minimum.

        ``auto`` need not review those.
        """
        return torch.zeros_like(state.failure, dtype=torch.bool)

    @outside_compilation
    def forward(
        self,
        problem: Problem,
        x0: Any,
        *,
        params: Any = None,
        batched: bool = False,
        warm_start: Result | None = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
        x_scale: Any = None,
    ) -> Result:
        """Solve ``problem`` from ``x0``.

        ``params``, ``batched``, ``warm_start``, ``callback``, ``verbose`` and ``x_scale``, the result and the errors
        are those of ``torchcon.solve``.
        """
        with printing(callback, verbose) as watch:
            return self._call(problem, x0, params, batched, warm_start, watch, None, x_scale)[0]

    def _call(
        self,
        problem: Problem,
        x0: Any,
        params: Any,
        batched: bool,
        warm_start: Result | None,
        callback: Callable[[Progress], Any] | None,
        preparation: Preparation | None,
        x_scale: Any,
    ) -> tuple[Result, UserModel]:
        given = problem, x0, params, batched, warm_start, callback, preparation, x_scale
        try:
            return self._call_once(*given)
        except CompilationError as error:
            reason = f"Numba could not compile torchcon's kernels ({error})"
            if self.codegen is True:
                raise ValueError(f"{reason}. Leave codegen at 'auto'.") from error
        solver = copy(self)
        solver.codegen = False
        result, model = solver._call_once(*given)
        return replace(result, notes=f"{reason}, so the solve ran with codegen=False.\n{result.notes}"), model

    def _call_once(
        self,
        problem: Problem,
        x0: Any,
        params: Any,
        batched: bool,
        warm_start: Result | None,
        callback: Callable[[Progress], Any] | None,
        preparation: Preparation | None,
        x_scale: Any,
    ) -> tuple[Result, UserModel]:
        tracking = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        buffers: dict[int, tuple[Tensor, Tensor]] = {}
        with isolated(x0, params), ExitStack() as stack:
            stack.callback(restore_buffers, buffers)
            problem, x0 = module_as_variables(problem, x0)
            with torch.no_grad():
                with noting_buffers(buffers):
                    model, x = build_model(
                        problem,
                        x0,
                        params,
                        batched,
                        self.time_limit,
                        self.codegen,
                        preparation,
                        self.rewrite_kinks,
                        x_scale,
                    )
                if warm_start is not None:
                    model.warm = model.read_multipliers(warm_start)
                model, outcome, context, rewritten = self._solve(model, x, batched, callback)
                if is_repeated := isinstance(model, TorchModel) and not agrees_with_functions(
                    model, outcome, rewritten
                ):
                    model, outcome, context, rewritten = self._repeated(model, outcome, x, batched, callback)
                if isinstance(model, TorchModel) and (is_repeated or model.analysis.tape.is_opaque):
                    outcome = with_graph_checked(model, outcome, batched)
            if tracking and isinstance(model, TorchModel) and may_want_gradient(model, problem, params):
                # Read again with gradients enabled, these stay joined to the user's tensors.
                bounds = read_bounds(problem.lower, problem.upper, model.variables, x, batched)
                outcome = with_gradients(
                    self, model, outcome, rewritten, (read_params(params, x, batched), bounds), context.tol
                )
                return build_result(model, outcome, context, batched), model
            with below_autograd():
                return build_result(model, outcome, context, batched), model

    def _solve(
        self, model: UserModel, x: Tensor, batched: bool, callback: Callable[[Progress], Any] | None
    ) -> tuple[UserModel, Outcome, SolveContext, list[Solved]]:
        context = SolveContext(self.tolerance(x), self.max_iterations, IterationLog(model, batched, callback))
        context.rewrites_kinks = self.rewrite_kinks
        if isinstance(model, TorchModel) and (program := model.analysis.kinks()) is not None:
            model, outcome, rewritten = solve_with_kinks(self, model, program, x, context)
            return model, outcome, context, rewritten
        return *self.solve_model(model, x, context), context, []

    def _repeated(
        self, model: TorchModel, first: Outcome, x: Tensor, batched: bool, callback: Callable[[Progress], Any] | None
    ) -> tuple[UserModel, Outcome, SolveContext, list[Solved]]:
        """The solve on tensors. A row that has no time to finish keeps the ``first`` answer, if that is the better."""
        own, outcome, context, rewritten = self._solve(model.on_tensors(_DISAGREEMENT), x, batched, callback)
        if (is_cut := outcome.status == Status.TIME_LIMIT).any():
            with suppress(*UNDEFINED), Clock().interrupting():
                kept = outcome.replace(best=without_derivatives(own, own.evaluate(first.best.x)), last_x=first.last_x)
                allowed = outcome.best.feasibility.nan_to_num(torch.inf).clamp_min(context.tol)
                is_usable = (kept.best.feasibility <= allowed) & kept.best.objective.isfinite()
                is_worse = (kept.best.objective > outcome.best.objective) & (outcome.best.feasibility <= context.tol)
                outcome = choose(is_cut & is_usable & ~is_worse, kept, outcome)
        return own, outcome, context, rewritten

    def solve_model(self, model: M, x: Tensor, context: SolveContext) -> tuple[M, Outcome]:
        """The ``model`` in the structure that the method wants, and its outcome from ``x`` in this ``context``."""
        with suppress(OutOfTime), model.meter.interrupting():
            structure = model.structure if model.meter.is_overdue() else self.structure_for(model)
            model = model.stored_as(structure)
            if model.structure != structure and hasattr(self, "structure"):
                self.warn_if_set("structure", "on a problem given by NumPy callbacks, which choose their own matrices")
        if model.meter.is_overdue():  # No structure may have been chosen, and no matrix will be formed.
            return model, self._solve_in_loop(model, x, context, is_skipped=True)
        size = rows_at_once(self.name, model, x, self.matrix_order(model))
        size = 1 if self.sequential else size
        chunks, rows = [], torch.arange(len(x), device=x.device)
        while len(rows):
            own, rows = (rows, rows[:0]) if model.meter.expired() else (rows[:size], rows[size:])
            part, start = (model, x) if len(own) == len(x) else (model.take(own), x[own])
            run = partial(self._solve_chunk, is_skipped=len(own) > size)
            chunks.append(solve_in_rounds(run, part, start, context, self.scales_variables))
        found: Sized = chunks[0] if len(chunks) == 1 else concatenate(chunks)
        return model.with_sizes(found.sizes), found.outcome

    def _solve_chunk(self, model: Model, x: Tensor, context: SolveContext, is_skipped: bool) -> Outcome:
        """First by an attempt, if that is possible. A callback must see each iteration, so needs the loop."""
        passed = None
        if not (is_skipped or model.meter.expired()) and model.greatest_unit is None:
            attempts = None
            with suppress(OutOfTime), model.meter.interrupting():
                attempts = self.attempt(model, x, context)
            if attempts is not None:
                passed = None if context.log.is_watched else judged(model, attempts, context)
                x = attempts.starts
        if passed is None:
            return self._solve_in_loop(model, x, context, is_skipped)
        outcome = passed.outcome
        if not outcome.strict_minimum.all():
            outcome = self.reviewed(passed.model, outcome, context)
        if len(passed.places) == len(x):
            return outcome
        others = indices(torch.ones(len(x), dtype=torch.bool, device=x.device).index_fill(0, passed.places, False))
        rest = self._solve_in_loop(model.take(others), x[others], context, is_skipped)
        return loop.in_order([loop.Finished(passed.places, outcome), loop.Finished(others, rest)])

    def _solve_in_loop(self, model: Model, x: Tensor, context: SolveContext, is_skipped: bool) -> Outcome:
        measured = None
        if not (is_skipped or model.meter.is_overdue()):
            with suppress(OutOfTime), model.meter.interrupting():
                measured = with_units(model, model.linearize(usable_start(model, self.first_point(model, x))))
        if measured is None:
            return loop.unstarted(model, x, context.index_of(MethodName(self.name, self.advice)), context.tol)
        return self.reviewed(measured, self.run(measured, x, context), context)

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        """Work on the rows of ``model`` from ``x``, until each has a final status. Only ``auto`` overrides this.

        ``context`` is that of the whole solve.
        """
        return loop.run(loop.Task(self), model, x, context)

    def reviewed(self, model: Model, outcome: Outcome, context: SolveContext) -> Outcome:
        """The ``outcome`` on ``model`` after a second look, in the solve's ``context``. Only ``auto`` takes one."""
        return outcome


@cache
def _in_snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
