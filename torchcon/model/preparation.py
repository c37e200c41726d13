"""An analysis that is kept from call to call, for as long as nothing that it rests on has changed."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, rows_of, tensors_of
from torchcon.batch.tensors import have_same_values
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.captured import find_read
from torchcon.model.inputs import read_bounds
from torchcon.problem import Problem


@dataclass
class _Kept:
    signature: Any
    analysis: Analysis
    captured: list[tuple[Tensor, bool, Tensor]]
    """Each captured tensor, whether it wanted a gradient, and a copy of its values."""

    def is_current(self) -> bool:
        """By value, since a write through ``.data`` or NumPy leaves no other trace."""
        return all(
            tensor.requires_grad == wanted and have_same_values(tensor, old) for tensor, wanted, old in self.captured
        )


class Preparation:
    def __init__(self) -> None:
        self._kept: _Kept | None = None
        self._bounds: tuple[Any, list[Any], tuple[Tensor, Tensor]] | None = None
        """The signature of x, copies of the bounds as they were given, and the bounds as they were read."""

    def bounds(self, problem: Problem, variables: Layout, x: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        """The kept ones, unless they or the shape of x have changed."""
        given, kept = dict(leaves([problem.lower, problem.upper])), self._bounds
        signature = list(variables.shapes.items()), list(given), len(x), x.dtype, x.device
        if kept is None or kept[0] != signature or not all(map(_is_unchanged, given.values(), kept[1])):
            read = read_bounds(problem.lower, problem.upper, variables, x, batched)
            copies = [each.detach().clone() if isinstance(each, Tensor) else copy(each) for each in given.values()]
            kept = self._bounds = signature, copies, read
        return kept[2]

    def still_holds(self, problem: Problem, analysis: Analysis, lower: Tensor) -> bool:
        """Whether an earlier call's analysis and lower bounds are still right, and no gradient is wanted of them."""
        kept, bounds = self._kept, self._bounds
        if kept is None or bounds is None or kept.analysis is not analysis or bounds[2][0] is not lower:
            return False
        given = dict(leaves([problem.lower, problem.upper]))
        wants_gradient = self.captures_gradient or any(getattr(each, "requires_grad", False) for each in given.values())
        if (wants_gradient and torch.is_grad_enabled()) or list(given) != bounds[0][1]:
            return False
        return kept.is_current() and all(map(_is_unchanged, given.values(), bounds[1]))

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
            start, first = x[0], rows_of(params, 0)
            inputs = [start, *tensors_of(first)]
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
        if isinstance(function, partial)
        for each in function.args
        if isinstance(each, torch.nn.Module)
    ]


def _is_unchanged(bound: Any, old: Any) -> bool:
    if isinstance(bound, Tensor) or isinstance(old, Tensor):
        return isinstance(bound, Tensor) and isinstance(old, Tensor) and have_same_values(bound, old)
    return bound is old or np.array_equal(bound, old)
