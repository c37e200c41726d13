"""What goes into one call of a solver, and what comes out before it is a ``Result``."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any, NamedTuple

from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.model.preparation import Preparation
from torchcon.model.user import UserModel
from torchcon.nonsmooth.rewritten import Solved
from torchcon.problem import Problem
from torchcon.result import Progress, Result

PREPARATIONS: ContextVar[Mapping[Any, Preparation]] = ContextVar("preparations", default=MappingProxyType({}))
"""What a prepared solver has kept, for the solver that it is calling. A user's ``forward`` need not pass it on."""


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


class Answer(NamedTuple):
    model: UserModel
    outcome: Outcome
    context: SolveContext
    rewritten: list[Solved]
