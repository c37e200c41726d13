"""How a solver's annotated attributes become its keyword arguments, and the section "Args" of its docstring."""

import difflib
import inspect
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import MISSING, dataclass, field, fields
from functools import cache, partial
from typing import Any, ClassVar, Self, dataclass_transform

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from torchcon.core.options import as_number, unknown

_SECTION = re.compile(r"^Options:\n((?:    .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_WIDTH = 112
_ALIKE = 0.85
"""Names that share this much of their letters are taken for a misspelling."""
_FIELDS = "__dataclass_fields__"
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


class _Option:
    """A class attribute would hide a parameter of the same name. This one finds it, or else gives the default."""

    def __init__(self, name: str, default: Any) -> None:
        self._name, self._default = name, default

    def __get__(self, module: Module | None, kind: type) -> Any:
        for table in () if module is None else (module._parameters, module._buffers, module._modules):
            if self._name in table:
                return table[self._name]
        if self._default is MISSING:
            raise AttributeError(self._name)
        return self._default


def is_shipped(kind: type) -> bool:
    return kind.__module__.startswith("torchcon.")


@dataclass_transform(kw_only_default=True, eq_default=False)
class WithOptions(torch.nn.Module):
    """A module whose annotated class attributes are the keyword arguments of its constructor.

    A class explains only the options that it adds or changes, under "Options:" in its docstring. That section is
    then replaced by one with all the options, inherited ones too, each with this class's default.
    """

    takes_tensors: ClassVar[tuple[str, ...]] = ()
    """The shipped options that the method can compute with as tensors."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not is_shipped(cls):
            _warn_of_misspellings(cls)
        if "__init__" not in cls.__dict__:
            written = inspect.cleandoc(cls.__dict__.get("__doc__") or "")
            inherited = {each.name: each for base in cls.__mro__[1:] if _FIELDS in vars(base) for each in fields(base)}
            cls.__annotations__ = {name: each.type for name, each in inherited.items() if name in vars(cls)} | dict(
                inspect.get_annotations(cls)
            )
            for name in cls.__annotations__:  # Each solver gets its own copy of a tensor.
                if isinstance(default := vars(cls).get(name), Tensor):
                    setattr(cls, name, field(default_factory=partial(deepcopy, default)))
            dataclass(cls, kw_only=True, eq=False, repr=False)
            for option in fields(cls):  # type: ignore[arg-type]
                setattr(cls, option.name, _Option(option.name, option.default))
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

    def __setattr__(self, name: str, value: Any) -> None:
        """An option that is a tensor becomes a parameter or a buffer, and one that is a module a submodule."""
        if name not in getattr(self, _FIELDS, ()):
            return super().__setattr__(name, value)
        for table in (vars(self), self._parameters, self._buffers, self._modules):
            table.pop(name, None)
        tables = (Parameter, self._parameters), (Tensor, self._buffers), (Module, self._modules), (object, vars(self))
        next(table for kind, table in tables if isinstance(value, kind))[name] = value

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """An option that is a plain number here takes a saved tensor as a buffer."""
        for name in getattr(self, _FIELDS, ()):
            if prefix + name in state_dict and isinstance(getattr(self, name), int | float):
                setattr(self, name, torch.empty_like(state_dict[prefix + name]))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def with_numbers(self) -> Self:
        """It checks the options that are tensors. Those that the method reads as Python numbers become so in a copy."""
        tensors = {name: each for name, each in (self._parameters | self._buffers).items() if name in self._shipped()}
        if not tensors:
            return self
        own = object.__new__(type(self))
        vars(own).update(vars(self), _parameters=dict(self._parameters), _buffers=dict(self._buffers))
        for name in tensors.keys() - set(self.takes_tensors):
            setattr(own, name, as_number(tensors[name]))
        own.__post_init__()
        return own

    def __post_init__(self) -> None:
        pass

    @classmethod
    def _shipped(cls) -> set[str]:
        return {name for base in cls.__mro__ if is_shipped(base) for name in vars(base).get(_FIELDS, ())}

    def extra_repr(self) -> str:
        return ", ".join(f"{option.name}={getattr(self, option.name)!r}" for option in fields(self))  # type: ignore[arg-type]

    def overrides_method_of(self, base: type) -> bool:
        """Whether its class replaces one of the ``base``'s methods. Options do not count."""
        kind: type = type(self)
        return _overrides(kind, base)

    def warn_if_set(self, option: str, reason: str) -> None:
        """Warn that an option has no effect for some ``reason``, unless it has its default."""
        if (value := as_number(getattr(self, option))) != getattr(type(self), option):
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


def _warn_of_misspellings(cls: type) -> None:
    """A misspelt hook or default would leave the base method as it is."""
    inherited = {name for base in cls.__mro__[1:] for name in vars(base)}
    known = [name for base in cls.__mro__[1:] if is_shipped(base) for name in vars(base) if not name.startswith("_")]
    for name in vars(cls).keys() - inherited - inspect.get_annotations(cls).keys():
        for meant in difflib.get_close_matches(name, known, 1, _ALIKE) if not name.startswith("_") else ():
            warnings.warn(f"torchcon: {cls.__name__}.{name} overrides nothing. Did you mean {meant}?", stacklevel=3)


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
