"""The base class of all methods."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

import torch
from torch import Tensor

from torchcon.analysis.judge import default_tolerance
from torchcon.analysis.sensitivity import attach, needs_gradient
from torchcon.methods import loop
from torchcon.methods.ledger import Ledger
from torchcon.methods.memory import rows_at_once
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.model.build import build_model
from torchcon.model.inputs import read_bounds, read_params
from torchcon.model.modules import module_as_variables
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.options import OutsideClassError, require_between, require_count, require_flag, require_positive, unknown
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.rows import choose, indices

S = TypeVar("S", bound=State)

_NOT_BORNE_OUT = "the functions did not agree with their scalar graph at its answer, so the solve was repeated"


@cache
def _parameters(constructor: Callable[..., None]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(constructor).parameters


@dataclass_transform(kw_only_default=True, eq_default=False)
class _Options(torch.nn.Module):
    """A module whose annotated class attributes are the keyword arguments of its constructor."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" not in cls.__dict__:
            dataclass(cls, kw_only=True, eq=False, repr=False)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        known = _parameters(cls.__init__)
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in known.values()):
            for name in options:
                if name not in known:
                    raise TypeError(unknown(f"{cls.__name__} option", name, list(known)[1:]))
        module = super().__new__(cls)
        torch.nn.Module.__init__(module)
        return module

    def extra_repr(self) -> str:
        return ", ".join(f"{option.name}={getattr(self, option.name)!r}" for option in fields(self))  # type: ignore[arg-type]


class Solver(_Options, Generic[S]):
    """A method: its settings, ``init`` and ``step``. Calling it runs the shared loop.

    A subclass declares its options as annotated attributes with defaults, and checks them in
    ``__post_init__``.

    Options:
        tol: the KKT tolerance; None means 1e-8 in float64 and 1e-4 in float32.
        max_iterations: the limit on iterations, or on subproblems for a method that has them.
        time_limit: the limit in seconds, if any.
        codegen: whether to compile the functions and their derivatives into a scalar graph. ``"auto"`` does so
            where that is possible and is estimated to be quicker; True raises where it is not possible; and
            False calls the functions themselves at every point.
    """

    tol: float | None = None
    max_iterations: int = 1000
    time_limit: float | None = None
    codegen: bool | str = "auto"

    advice: ClassVar[dict[Status, str]] = {}
    """What to add to a status's message."""
    sequential: ClassVar[bool] = False
    """Whether the method takes one row at a time, as one that pivots does."""

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_between("tol", self.tol, 0)
        if self.codegen != "auto":
            require_flag("codegen, unless 'auto',", self.codegen)
        require_count("max_iterations", self.max_iterations)
        if self.time_limit is not None:
            require_positive("time_limit", self.time_limit)

    @property
    def name(self) -> str:
        """The class name in snake case, which is the key in ``METHODS``."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(self).__name__).lower()

    def tolerance(self, like: Tensor) -> float:
        """``tol``, or its default for the dtype of ``like``."""
        return default_tolerance(like) if self.tol is None else self.tol

    def structure_for(self, model: Model) -> str:
        """How the method wants this problem's derivatives: ``"dense"``, ``"sparse"`` or ``"matrix_free"``."""
        return "dense"

    def matrix_order(self, model: Model) -> int:
        """The order of the largest dense matrix that the method factorises."""
        return model.n + model.m

    def require_hessian(self, model: Model, alternative: str) -> None:
        """Refuse a problem without second derivatives."""
        if not model.has_hessian:
            raise OutsideClassError(
                f"{self.name} needs second derivatives, which this problem lacks. Use {alternative}."
            )

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        """The model and start that ``init`` and ``step`` get. Raises for a problem outside the method's class."""
        return model, x

    def init(self, model: Model, x: Tensor) -> S:
        """The state at the start x."""
        raise NotImplementedError

    def step(self, model: Model, state: S) -> S:
        """One iteration."""
        raise NotImplementedError

    def report(self, model: Model, state: S) -> dict[str, Tensor]:
        """The method's own columns of the history, one number for each row."""
        return {}

    def is_clear_minimum(self, model: Model, state: S) -> Tensor:
        """For rows that have converged: whether the last step shows a strict, accurately located minimum.

        ``auto`` need not review those.
        """
        return torch.zeros_like(state.failure, dtype=torch.bool)

    def forward(
        self,
        problem: Problem,
        x0: Any,
        *,
        params: Any = None,
        batched: bool = False,
        warm_start: Result | None = None,
        callback: Callable[[Progress], Any] | None = None,
    ) -> Result:
        """Solve ``problem`` from ``x0``; the arguments are those of ``torchcon.solve``."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the progress, not {type(callback).__name__}.")
        tracking = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        problem, x0 = module_as_variables(problem, x0)
        with torch.inference_mode(False):
            with torch.no_grad():
                model, x = build_model(problem, x0, params, batched, self.time_limit, self.codegen)
                if warm_start is not None:
                    model.warm = model.read_multipliers(warm_start)
                ledger = self._solve(model, x, batched, callback)
                if isinstance(model, TorchModel) and not _is_borne_out(model, ledger):
                    ledger = self._solve(model.on_tensors(_NOT_BORNE_OUT), x, batched, callback)
            best, solved = ledger.accounts.best, ledger.accounts.status == Status.CONVERGED
            if tracking and isinstance(ledger.model, TorchModel):
                # Read again with gradients enabled, these stay joined to the user's tensors.
                inputs = (
                    read_params(params, x, batched),
                    read_bounds(problem.lower, problem.upper, model.variables, x, batched),
                )
                if needs_gradient(ledger.model, best.x, *inputs):
                    with torch.no_grad():
                        best = attach(ledger.model, best, solved, *inputs, ledger.tol)
            return ledger.result(best)

    def _solve(self, model: UserModel, x: Tensor, batched: bool, callback: Callable[[Progress], Any] | None) -> Ledger:
        model = model.stored_as(self.structure_for(model))
        ledger = Ledger(model, batched, self.tolerance(x), self.max_iterations, callback)
        size = rows_at_once(self.name, model, x, self.matrix_order(model))
        if size >= len(x):
            self.run(model, x, ledger)
        for rows in model.rows.split(size) if size < len(x) else ():
            self.run(model.take(rows), x[rows], ledger)
        if model.lacks_hessian:
            ledger.notes.append("Second derivatives are not available, so a quasi-Newton model was used.")
        return ledger

    def run(self, model: Model, x: Tensor, ledger: Ledger, budget: int | None = None) -> None:
        """Work on the rows of ``model`` until each has a final status in ``ledger``."""
        if not self.sequential or len(x) == 1:
            return loop.run(self, model, x, ledger, budget)
        for row in torch.arange(len(x), device=x.device).split(1):
            loop.run(self, model.take(row), x[row], ledger, budget)


def _is_borne_out(model: TorchModel, ledger: Ledger) -> bool:
    """Whether the functions themselves agree with the model wherever a status makes a claim about x."""
    status, best = ledger.accounts.status, ledger.accounts.best
    claims = (status == int(Status.CONVERGED)) | (status == int(Status.INFEASIBLE))
    return model.confirms(indices(claims), best.x, best.multipliers)


def usable_start(model: Model, x: Tensor) -> Tensor:
    """x, moved off the bounds in rows where a function or derivative is not finite on them."""
    return choose(model.linearize(x).is_finite(), x, model.interior(x, 1e-2)) if model.is_bounded else x
