"""The table of rules. A rule takes an operation's arguments, and returns its output or a tuple of its outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class Rule(NamedTuple):
    function: Callable[..., Any]
    complex: bool
    """Whether it takes complex tensors."""
    sparse: bool
    """Whether it takes sparse tensors. Other rules get them as dense ones."""
    step: bool
    """Whether it wants the tape's step as a first argument."""


RULES: dict[str, Rule] = {}


def rule(names: str, *, complex: bool = False, sparse: bool = False, step: bool = False) -> Callable[[F], F]:
    """Register a rule for the ATen operations with these names, whatever their overload."""

    def register(function: F) -> F:
        RULES.update(dict.fromkeys(names.split(), Rule(function, complex, sparse, step)))
        return function

    return register
