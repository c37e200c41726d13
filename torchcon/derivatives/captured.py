"""The tensors that a function captures: finding them, and standing in for those that want a gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcon.batch.layout import leaves
from torchcon.derivatives.autograd import graph_nodes
from torchcon.derivatives.modes import EagerDispatchMode, Substitution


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


class _Reader(EagerDispatchMode):
    """The dispatcher also sees what TorchScript reads."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.read: dict[int, Tensor] = {}
        self._made = {id(each): each for each in inputs}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for _, value in leaves([args, kwargs or {}]):
            if isinstance(value, Tensor) and id(value) not in self._made:
                self.read[id(value)] = value
        result = operation(*args, **(kwargs or {}))
        if operation is torch.ops.aten.lift_fresh.default and args[0].untyped_storage().resizable():
            self.read.pop(id(args[0]), None)  # It was made from Python numbers, and does not wrap a NumPy array.
        self._made.update((id(value), value) for _, value in leaves(result) if isinstance(value, Tensor))
        return result


class _PythonReader(TorchFunctionMode):
    """``tolist`` and ``numpy`` never reach the dispatcher, so a copy is made to show them there."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            args[0].clone()
        return function(*args, **(kwargs or {}))


def find_read(call: Callable[[], Any], inputs: list[Tensor]) -> list[Tensor]:
    """All the tensors that ``call()`` reads and does not make, apart from its ``inputs``."""
    with torch.no_grad(), _PythonReader(), _Reader(inputs) as reader:
        call()
    return list(reader.read.values())


class StandIns(Substitution):
    """Gives torch functions a detached twin of each captured tensor, so that their graph ends there."""

    def __init__(self, captured: list[Tensor]) -> None:
        super().__init__()
        self.twins = {id(tensor): tensor.detach().requires_grad_() for tensor in captured}

    def substitute(self, value: Any) -> Any:
        return self.twins.get(id(value), value)


def graph_leaves(tensors: list[Tensor]) -> list[Tensor]:
    """Where the graphs of these tensors end. This also finds what TorchScript or a custom function has captured."""
    nodes = set().union(*map(graph_nodes, tensors))
    return [node.variable for node in nodes if hasattr(node, "variable")]
