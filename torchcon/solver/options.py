"""How a solver's annotated attributes become its keyword arguments, and the section "Args" of its docstring."""

import inspect
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Any, Self, dataclass_transform

import torch

from torchcon.core.options import unknown

_SECTION = re.compile(r"^Options:\n((?:    .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_WIDTH = 112
_CALLING = """\
Calling the solver takes the arguments of ``torchcon.solve``, apart from ``method`` and the options, and returns a
``Result``; see ``forward``.

Raises:
    TypeError: for an unknown option, or one of the wrong type.
    ValueError: for an option outside its range, or for two that contradict each other.
"""


@cache
def _parameters(constructor: Callable[..., None]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(constructor).parameters


@dataclass_transform(kw_only_default=True, eq_default=False)
class WithOptions(torch.nn.Module):
    """A module whose annotated class attributes are the keyword arguments of its constructor.

    A class explains only the options that it adds or changes, under "Options:" in its docstring. That section is
    then replaced by one with all the options, inherited ones too, each with this class's default.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" not in cls.__dict__:
            written = inspect.cleandoc(cls.__dict__.get("__doc__") or "")
            dataclass(cls, kw_only=True, eq=False, repr=False)
            _document(cls, written)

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

    def overrides_method_of(self, base: type) -> bool:
        """Whether its class replaces one of the ``base``'s methods. Options do not count."""
        kind: type = type(self)
        return _overrides(kind, base)

    def warn_if_set(self, option: str, reason: str) -> None:
        """Warn that an option has no effect for some ``reason``, unless it has its default."""
        if (value := getattr(self, option)) != getattr(type(self), option):
            warnings.warn(f"torchcon: {option}={value!r} has no effect {reason}.", UserWarning, stacklevel=4)


@cache
def _overrides(kind: type, base: type) -> bool:
    """The constructor, the checks of the options and ``forward`` are no part of an algorithm."""
    added = [
        name
        for each in kind.__mro__
        if each not in base.__mro__
        for name in vars(each)
        if not name.startswith(("__", "forward"))
    ]
    return any(inspect.isroutine(own := getattr(base, name, None)) or isinstance(own, property) for name in added)


def _document(cls: Any, written: str) -> None:
    section = _SECTION.search(written)
    cls._own_options = {name: " ".join(text.split()) for name, text in _ENTRY.findall(section[1] if section else "")}
    texts = {name: text for base in reversed(cls.__mro__) for name, text in vars(base).get("_own_options", {}).items()}
    entries = []
    for option in fields(cls):
        default = "" if option.default is MISSING else f" (default {option.default!r})"
        entry = f"{option.name}{default}: {texts.get(option.name, '')}"
        entries.append(textwrap.fill(entry, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8))
    cls.__doc__ = "\n\n".join([_SECTION.sub("", written).strip(), "\n".join(["Args:", *entries]), _CALLING])
