"""Checks on names and options, with messages that say what would be valid."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real

from torch import Tensor


class OutsideClassError(ValueError):
    """The method's mathematics does not cover the problem. The message names a method that does."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """The message for a name that is none of ``choices``."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Valid choices: {', '.join(names) or 'none'}."


def require_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    """Raise unless ``name`` is one of ``choices``."""
    names = list(choices)
    if not isinstance(name, str) or name not in names:
        raise ValueError(unknown(kind, name, names))


def as_number(value: object) -> object:
    """A tensor of one entry as a Python number. Anything else stays as it is."""
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


def require_between(name: str, value: object, low: float, high: float = math.inf) -> None:
    """Raise unless ``value`` is a number strictly between ``low`` and ``high``."""
    value = as_number(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        allowed = f"finite and greater than {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    """Raise unless ``value`` is a positive number, which may be infinite."""
    if not (isinstance(value := as_number(value), float) and value == math.inf):
        require_between(name, value, 0)


def require_count(name: str, value: object, least: int = 0) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    value = as_number(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    """Raise unless ``value`` is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
