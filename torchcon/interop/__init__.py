"""Adapters to other libraries."""

from collections.abc import Callable
from typing import Any

from torchcon.solve import make_solver


def scipy_method(name: str = "auto", **options: Any) -> Callable[..., Any]:
    """A method for ``scipy.optimize.minimize(fun, x0, method=scipy_method("auto"), ...)``.

    Args:
        name (default "auto"): a key of ``METHODS``.
        options: settings of that method. ``minimize``'s own ``options`` may add to them.

    Returns:
        A function to pass as ``minimize``'s ``method``.

    Raises:
        ValueError: for an unknown name, or an option outside its range.
        TypeError: for an unknown option.
    """
    from torchcon.interop.scipy_minimize import Method  # Importing SciPy takes a second.

    make_solver(name, **options)
    return Method(name, options)
