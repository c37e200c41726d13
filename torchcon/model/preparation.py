"""An analysis that is kept from call to call, for as long as nothing that it rests on has changed."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.captured import find_read
from torchcon.problem import Problem


@dataclass
class _Kept:
    signature: Any
    analysis: Analysis
    captured: list[tuple[Tensor, bool, Tensor]]
    """Each captured tensor, whether it wanted a gradient, and a copy of its values."""

    def is_current(self) -> bool:
        return all(tensor.requires_grad == wanted and _same(tensor, copy) for tensor, wanted, copy in self.captured)


class Preparation:
    def __init__(self) -> None:
        self._kept: _Kept | None = None

    @property
    def captures_gradient(self) -> bool:
        return self._kept is not None and any(wanted for _, wanted, _ in self._kept.captured)

    def analysis(
        self, problem: Problem, variables: Layout, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]
    ) -> Analysis:
        """The kept one, or a new one if a shape, a dtype, a constant parameter or a captured tensor has changed."""
        shapes = [(path, leaf.shape[1:], leaf.dtype) for path, leaf in leaves(params) if leaf is not None]
        kept, signature = self._kept, (list(variables.shapes.items()), x.dtype, x.device, shapes, _modules_of(problem))
        if kept is None or kept.signature != signature or not kept.analysis.is_for(params) or not kept.is_current():
            analysis = Analysis(problem, variables, x, params, bounds)
            start, first = x[0], map_leaves(lambda leaf: leaf if leaf is None else leaf[0], params)
            inputs = [start, *(leaf for _, leaf in leaves(first) if leaf is not None)]
            read = find_read(lambda: analysis.functions(start, first), inputs)
            kept = self._kept = _Kept(
                signature, analysis, [(each, each.requires_grad, each.detach().clone()) for each in read]
            )
        return kept.analysis


def _modules_of(problem: Problem) -> list[Any]:
    """A module that serves as x0 is bound into the functions."""
    functions = problem.objective, problem.equality, problem.inequality
    return [
        (each, each.training)
        for function in functions
        for each in getattr(function, "args", ())
        if isinstance(each, torch.nn.Module)
    ]


def _same(tensor: Tensor, copy: Tensor) -> bool:
    """By value, since a write through ``.data`` or NumPy leaves no other trace."""
    if (tensor.dtype, tensor.device, tensor.shape) != (copy.dtype, copy.device, copy.shape):
        return False
    if tensor.layout is not torch.strided:
        new, old = (each.detach().to_sparse_coo().coalesce() for each in (tensor, copy))
        return torch.equal(new.indices(), old.indices()) and torch.equal(new.values(), old.values())
    return torch.equal(tensor, copy) or bool(((tensor == copy) | (tensor.isnan() & copy.isnan())).all())
