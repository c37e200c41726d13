"""The tensors that a function captures and that want a gradient: finding them, and standing in for them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcon.batch.layout import leaves
from torchcon.derivatives.autograd import graph_nodes


class _Finder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.captured: dict[int, Tensor] = {}
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for _, value in leaves([args, kwargs or {}]):
            if isinstance(value, Tensor) and id(value) not in self._made and value.requires_grad:
                self.captured[id(value)] = value
        result = function(*args, **(kwargs or {}))
        self._made.update((id(value), value) for _, value in leaves(result) if isinstance(value, Tensor))
        return result


def find_captured(call: Callable[[], Any]) -> list[Tensor]:
    """Those that ``call()`` passes to a torch function. Its own inputs must want no gradient."""
    with torch.enable_grad(), _Finder() as finder:
        call()
    return list(finder.captured.values())


class StandIns(TorchFunctionMode):
    """Gives torch functions a detached twin of each captured tensor, so that their graph ends there."""

    def __init__(self, captured: list[Tensor]) -> None:
        super().__init__()
        self.twins = {id(tensor): tensor.detach().requires_grad_() for tensor in captured}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*self._swapped(args), **{key: self._swapped(value) for key, value in (kwargs or {}).items()})

    def _swapped(self, value: Any) -> Any:
        return (
            type(value)(map(self._swapped, value)) if type(value) in (list, tuple) else self.twins.get(id(value), value)
        )


def graph_leaves(tensors: list[Tensor]) -> list[Tensor]:
    """Where the graphs of these tensors end. This also finds what TorchScript or a custom function has captured."""
    nodes = set().union(*map(graph_nodes, tensors))
    return [node.variable for node in nodes if hasattr(node, "variable")]
