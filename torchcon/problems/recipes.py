"""Makes the shipped problems picklable, although their functions are lambdas and closures."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

from torchcon.derivatives.functions import ROLES
from torchcon.problem import Problem

P = ParamSpec("P")
R = TypeVar("R", bound=tuple[Any, ...])


class _Remade(partial[Any]):
    """One function of a problem. Its pickle is the call that made the problem."""

    recipe: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _remake, self.recipe


def _remake(role: str, maker: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    made = maker(*arguments, **options)
    return getattr(made[0] if isinstance(made, tuple) else made.problem, role)


def made_by(problem: Problem, maker: Callable[..., Any], *arguments: Any, **options: Any) -> Problem:
    """The problem, with functions that are unpickled by calling ``maker`` again."""
    functions: dict[str, Any] = {role: _Remade(getattr(problem, role)) for role in ROLES if getattr(problem, role)}
    for role, function in functions.items():
        function.recipe = role, maker, arguments, options
    return replace(problem, **functions)


def picklable(maker: Callable[P, R]) -> Callable[P, R]:
    """For a function that returns a problem and then its start."""

    @wraps(maker)
    def make(*arguments: P.args, **options: P.kwargs) -> Any:
        problem, *rest = maker(*arguments, **options)
        return made_by(problem, make, *arguments, **options), *rest

    return make
