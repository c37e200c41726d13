"""The tensors that a function captures: finding them, and standing in for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcon.batch.layout import leaves, tensors_of
from torchcon.derivatives.autograd import graph_nodes
from torchcon.trace.modes import Substitution
from torchcon.trace.recording import CUTS

_IS_TRAINED = Tensor.requires_grad.__get__  # type: ignore[attr-defined]


class Captured(NamedTuple):
    tensors: list[Tensor]
    may_be_cut: bool
    """Whether anything that requires a gradient is detached, or used while gradients are off."""


class _Finder(TorchFunctionMode):
    def __init__(self, is_wanted: Callable[[Tensor], bool], own: list[Tensor]) -> None:
        super().__init__()
        self._is_wanted = is_wanted
        self.captured: dict[int, Tensor] = {}
        self.may_be_cut = False
        self._made = {id(each): each for each in own}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for _, value in leaves([args, kwargs or {}]):
            if isinstance(value, Tensor) and self._is_wanted(value):
                self.may_be_cut |= function in CUTS or not torch.is_grad_enabled()
                if id(value) not in self._made:
                    self.captured[id(value)] = value
        result = function(*args, **(kwargs or {}))
        self._made.update((id(value), value) for _, value in leaves(result) if isinstance(value, Tensor))
        return result


def find_captured(
    call: Callable[[], Any], is_wanted: Callable[[Tensor], bool] = _IS_TRAINED, own: Any = None
) -> Captured:
    """Those that ``call()`` gives a torch function, apart from its ``own`` inputs. By default they want a gradient."""
    with torch.enable_grad(), _Finder(is_wanted, tensors_of(own)) as finder:
        call()
    return Captured(list(finder.captured.values()), finder.may_be_cut)


class StandIns(Substitution):
    """Gives torch functions a twin in place of each captured tensor."""

    def __init__(self, captured: list[Tensor], twins: list[Tensor]) -> None:
        super().__init__()
        self.twins = dict(zip(map(id, captured), twins, strict=True))

    def substitute(self, value: Any) -> Any:
        return self.twins.get(id(value), value)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Code may choose its tensors by whether they are trained, and must choose the same ones."""
        return function(*args) if function == _IS_TRAINED else super().__torch_function__(function, types, args, kwargs)


def graph_leaves(tensors: list[Tensor]) -> list[Tensor]:
    """Where the graphs of these tensors end. This also finds what TorchScript or a custom function has captured."""
    nodes = set().union(*map(graph_nodes, tensors))
    return [node.variable for node in nodes if hasattr(node, "variable")]
