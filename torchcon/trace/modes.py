"""Modes under which the user's functions run."""

from typing import Any

from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class Substitution(TorchFunctionMode):
    """Passes each argument of a torch function through ``substitute``, also within lists and tuples."""

    def substitute(self, value: Any) -> Any:
        raise NotImplementedError

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*self._within(args), **{key: self._within(value) for key, value in (kwargs or {}).items()})

    def _within(self, value: Any) -> Any:
        return type(value)(map(self._within, value)) if type(value) in (list, tuple) else self.substitute(value)


class EagerDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not guard against torch's compiler, whose import would take two seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False
