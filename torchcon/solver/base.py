"""The base class of all methods."""

import re
from collections.abc import Callable
from copy import copy
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchcon.core.host import outside_compilation
from torchcon.core.options import OutsideClassError, require_between, require_count, require_flag, require_positive
from torchcon.driver import loop
from torchcon.driver.advance import Advance, Horizon
from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import State
from torchcon.model.base import Model
from torchcon.optimality.kkt_check import default_tolerance
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.solver.arguments import PREPARATIONS, Arguments
from torchcon.solver.call import call
from torchcon.solver.options import WithOptions, is_shipped
from torchcon.solver.progress_table import printing

S = TypeVar("S", bound=State)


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
        unroll: whether the result is differentiated through the iterations, by the options that are tensors, the start
            and the data. Only the two augmented Lagrangian methods, and a ``step`` of your own, can be unrolled.
    """

    tol: float | None = None
    max_iterations: int = 1000
    time_limit: float | None = None
    codegen: bool | str = "auto"
    rewrite_kinks: bool = False
    unroll: bool = False

    advice: ClassVar[dict[Status, str]] = {}
    """What to add to a status's message."""
    keeps_bounds: ClassVar[bool] = True
    """Whether the method evaluates the functions only within the bounds."""
    takes_cones: ClassVar[bool] = False
    """Whether the method takes matrix inequalities, which ``model.cones`` describes."""
    sequential: ClassVar[bool] = False
    """Whether the method takes one row at a time, as one that pivots does."""
    unrolls: ClassVar[bool] = True
    """Whether the ``step`` of this very class is differentiable. A user's is taken to be."""
    smooths_kinks: ClassVar[bool] = False
    """Whether ``for_rewritten`` has a method for smoothed kinks."""

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_between("tol", self.tol, 0)
        if self.codegen != "auto":
            require_flag("codegen, unless 'auto',", self.codegen)
        require_flag("rewrite_kinks", self.rewrite_kinks)
        require_flag("unroll", self.unroll)
        shipped = (vars(each) for each in type(self).__mro__ if is_shipped(each))
        if self.unroll and any(("step" in own or "run" in own) and "unrolls" not in own for own in shipped):
            raise OutsideClassError(f"{self.name} cannot be unrolled. Use 'safeguarded_alm', or a step of your own.")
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

    @property
    def has_compiled_loop(self) -> bool:
        """Whether it is a method that compiled code can run, on the CPU and whatever the device of its arguments."""
        return False

    def tolerance(self, like: Tensor) -> float:
        """``tol``, or its default for the dtype of ``like``."""
        return default_tolerance(like) if self.tol is None else self.tol

    def structure_for(self, model: Model) -> str:
        """How the method wants the ``model``'s derivatives: ``"dense"``, ``"sparse"`` or ``"matrix_free"``."""
        return "dense"

    def structure_for_gradients(self, model: Model) -> str:
        """The same for the linear system that differentiates a solution of ``model``."""
        return model.structure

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
        if model.cones and not self.takes_cones:
            return None
        solver = copy(self)
        solver.tol = tol
        return solver

    def is_compiled(self, model: Model) -> bool:
        """Whether ``advance`` takes the place of ``step`` on ``model``."""
        return False

    def advance(self, model: Model, start: S | Tensor, horizon: Horizon) -> Advance | None:
        """Many steps, up to the ``horizon`` in each row of ``model``: from a state, or from x itself as the ``start``.

        A method that needs ``init`` first returns None for x.
        """
        raise NotImplementedError

    def report(self, model: Model, state: S) -> dict[str, Any]:
        """The method's own columns of the history after a step to ``state``.

        Each is a number, or a tensor with a number or a vector for each row of ``model``. A ``model`` may be scaled;
        its ``users_x`` and ``users_multipliers`` give the user's terms.
        """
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
            given = Arguments(problem, x0, params, batched, warm_start, watch, x_scale, PREPARATIONS.get().get(self))
            return call(self, given)[0]

    def search(self, given: Arguments) -> Result:
        """The result for the ``given`` arguments of a problem with integers. Only ``auto`` overrides this."""
        raise OutsideClassError(f"{self.name} does not take integer variables. Use method='auto'.")

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        """Work on the rows of ``model`` from ``x``, until each has a final status. Only ``auto`` overrides this.

        ``context`` is that of the whole solve.
        """
        return loop.run(loop.Task(self), model, x, context)


@cache
def _in_snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
