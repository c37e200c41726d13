"""Makes the shipped problems picklable, although their functions are lambdas and closures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from torchcon.derivatives.functions import ROLES
from torchcon.problem import Problem

P = ParamSpec("P")
R = TypeVar("R", bound=tuple[Any, ...])


@dataclass(frozen=True, eq=False)
class _Remade:
    """One function of a problem. Its pickle is the call that made the problem."""

    function: Callable[..., Any]
    role: str
    maker: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _remake, (self.role, self.maker, self.arguments, self.options)


def _remake(role: str, maker: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    made = maker(*arguments, **options)
    return getattr(made[0] if isinstance(made, tuple) else made.problem, role)


def made_by(problem: Problem, maker: Callable[..., Any], *arguments: Any, **options: Any) -> Problem:
    """The problem, with functions that are unpickled by calling ``maker`` again."""
    functions: dict[str, Any] = {
        role: _Remade(own, role, maker, arguments, options) for role in ROLES if (own := getattr(problem, role))
    }
    return replace(problem, **functions)


def picklable(maker: Callable[P, R]) -> Callable[P, R]:
    """For a function that returns a problem and then its start."""

    @wraps(maker)
    def make(*arguments: P.args, **options: P.kwargs) -> Any:
        problem, *rest = maker(*arguments, **options)
        return made_by(problem, make, *arguments, **options), *rest

    return make
