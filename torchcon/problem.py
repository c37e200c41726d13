"""What the user hands in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

FUNCTIONS = ("objective", "equality", "inequality", "semidefinite")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``objective(x)`` with ``equality(x) = 0``, ``inequality(x) <= 0`` and ``lower <= x <= upper``.

    Every part is optional. The functions are ordinary PyTorch, written for one instance, and are
    called as ``f(x, params)`` when the solve has parameters.

    Args:
        objective (default None): returns one number. Without it, a solve looks for a feasible point.
        equality (default None): returns a tensor of any shape, or a list, tuple or dict of tensors.
        inequality (default None): the same.
        lower (default None): a number, list, array or tensor that broadcasts to x, or a dict with some of x's keys.
            Entries may be infinite.
        upper (default None): the same. Where it equals ``lower``, the variable is fixed.
        semidefinite (default None): returns a symmetric or Hermitian matrix that must be positive semidefinite, a stack
            of them, or a list, tuple or dict of those.
        integer (default None): the variables that must be whole: True, a Boolean mask that broadcasts to one instance
            of x, or a dict of either with some of x's keys.

    Raises:
        TypeError: if one of the functions cannot be called.
    """

    objective: Callable[..., Any] | None = None
    equality: Callable[..., Any] | None = None
    inequality: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = None
    semidefinite: Callable[..., Any] | None = None
    integer: Any = None

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be a function of x or None, not {type(function).__name__}. "
                    "For several constraints, give one function that returns a list."
                )
