"""An analysis that is kept from call to call, for as long as nothing that it rests on has changed."""

import operator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, rows_of, tensors_of
from torchcon.batch.tensors import have_same_values
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.functions import ROLES, FlatFunctions
from torchcon.model.inputs import read_bounds
from torchcon.problem import FUNCTIONS, Problem
from torchcon.trace.reads import find_reads
from torchcon.trace.tape import Untraceable
from torchcon.trace.watch import Route, TensorPlace, Watch

_MOST_COPIED_ENTRIES = 10**7
"""Each row of a batch gets its own copy of the tape's inputs. Captured tensors may add so many entries in all."""


@dataclass
class _Kept:
    """An analysis, and the state on which it rests. A captured tensor is a constant until it is seen to change."""

    signature: Any
    parts: list[Any]
    analysis: Analysis
    watch: Watch
    constants: list[TensorPlace]
    inputs: list[list[TensorPlace]]
    """For each captured tensor that is an input of the tape, all the places that hold it."""
    unfit: set[Route]
    """The places of tensors that change, but cannot be inputs."""

    def current(self, problem: Problem) -> Analysis | None:
        """The analysis with the tensors that are captured now, or None if it may be stale."""
        parts = _parts_of(problem)
        if len(parts) != len(self.parts) or any(map(operator.is_not, parts, self.parts)):
            return None
        try:
            if not all(place.holds(place.fetch()) for place in self.constants):
                return None
            fetched = [[place.fetch() for place in places] for places in self.inputs]
        except (IndexError, ValueError):  # The place is gone.
            return None
        for (tensor, *others), places in zip(fetched, self.inputs, strict=True):
            if not places[0].fits(tensor) or any(each is not tensor for each in others):
                return None
        if not self.watch.is_unchanged():
            return None
        analysis = self.analysis.with_captured([each[0] for each in fetched])
        return analysis if self.watch.is_complete or analysis.is_recorded_again() else None

    def changing(self, watch: Watch) -> set[Route]:
        """The places whose tensors are known to change, now that a later ``watch`` shows what they hold."""
        earlier = {place.route: place for place in self.constants}
        changed = {new.route for new in watch.tensors if (old := earlier.get(new.route)) and not old.holds(new.tensor)}
        return changed.union(place.route for places in self.inputs for place in places) - self.unfit


class Preparation:
    _is_new = False

    @cached_property
    def placements(self) -> dict[Any, bool]:
        """For starts on another device: whether they are solved on the host."""
        return {}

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

    def updated(self, problem: Problem, analysis: Analysis, lower: Tensor) -> Analysis | None:
        """An earlier call's analysis as it is now, if it and the lower bounds still hold and no gradient is wanted."""
        kept, bounds = self._kept, self._bounds
        if not (kept and bounds and kept.analysis.shares_findings_with(analysis) and bounds[2][0] is lower):
            return None
        given = dict(leaves([problem.lower, problem.upper]))
        if list(given) != bounds[0][1] or not all(map(_is_unchanged, given.values(), bounds[1])):
            return None
        if (current := kept.current(problem)) is None or not torch.is_grad_enabled():
            return current
        wants_gradient = any(getattr(each, "requires_grad", False) for each in given.values())
        return None if wants_gradient or current.may_capture else current

    def analysis(
        self,
        problem: Problem,
        variables: Layout,
        x: Tensor,
        params: Any,
        bounds: tuple[Tensor, Tensor],
        codegen: bool | str,
    ) -> Analysis:
        """The kept one, or a new one if a shape, a dtype, a constant parameter or anything watched has changed."""
        shapes = [(path, leaf.shape[1:], leaf.dtype) for path, leaf in leaves(params) if leaf is not None]
        signature = list(variables.shapes.items()), x.dtype, x.device, shapes
        kept = self._kept if self._kept is not None and self._kept.signature == signature else None
        current = kept and kept.current(problem)
        if current and current.is_for(params) and _are_few(current.captured, len(x)):
            return current

        functions, start, first = FlatFunctions(problem, variables), x[0].clone(), rows_of(params, 0)
        reads = find_reads(lambda: [functions.call(role, start, first) for role in ROLES], [start, *tensors_of(first)])
        watch, unfit = Watch(parts := _parts_of(problem), reads), set() if kept is None else kept.unfit
        analyse = partial(Analysis, problem, variables, x, params, bounds, earlier=kept.analysis if kept else None)
        inputs = _by_tensor(watch, set() if kept is None else kept.changing(watch), len(x))
        analysis = analyse([places[0].tensor for places in inputs])
        if kept and inputs and not _is_as_good(analysis, kept.analysis, codegen):
            unfit = unfit.union(place.route for places in inputs for place in places)
            inputs, analysis = [], analyse()
        is_in_doubt = analysis.tape.is_comparable and not (analysis.tape.is_plain and watch.is_complete)
        if is_in_doubt and not analysis.is_recorded_again():
            raise ValueError(
                "The functions did different things in two calls at the same x, so they are random. "
                "Put modules in .eval() mode, and draw any random numbers outside the function."
            )
        constants = [place for place in watch.tensors if not any(place.tensor is each for each in analysis.captured)]
        self._kept = _Kept(signature, parts, analysis, watch, constants, inputs, unfit)
        self._is_new = True
        return analysis

    def finish_analysis(self) -> None:
        """Call this once the functions have been checked and compiled."""
        if self._is_new and self._kept is not None:
            self._is_new = False
            self._kept.watch.accept_arrays()


def _parts_of(problem: Problem) -> list[Any]:
    """The functions. A module that serves as x0 is bound into new ones in each call, so those are taken apart."""
    parts: list[Any] = [torch.get_default_dtype(), *torch.nn.modules.module._global_forward_hooks.values()]
    return parts + _taken_apart([getattr(problem, name) for name in FUNCTIONS])


def _taken_apart(functions: list[Any]) -> list[Any]:
    parts = []
    for each in functions:
        parts += _taken_apart([each.func, *each.args, *each.keywords.values()]) if isinstance(each, partial) else [each]
    return parts


def _by_tensor(watch: Watch, changing: set[Route], batch: int) -> list[list[TensorPlace]]:
    """All the places of each changing tensor that can be an input. An index or a mask shapes the graph."""
    chosen = {
        id(place.tensor): place.tensor
        for place in watch.tensors
        if place.route in changing
        and place.tensor.dtype in (torch.float32, torch.float64)
        and place.tensor.layout is torch.strided
    }
    tensors = list(chosen.values()) if _are_few(list(chosen.values()), batch) else []
    return [[place for place in watch.tensors if place.tensor is tensor] for tensor in tensors]


def _are_few(captured: list[Tensor], batch: int) -> bool:
    return (batch - 1) * sum(each.numel() for each in captured) <= _MOST_COPIED_ENTRIES


def _is_as_good(analysis: Analysis, earlier: Analysis, codegen: bool | str) -> bool:
    """Whether captured tensors serve as inputs. One that is read into Python, or factorised, may not."""
    if analysis.tape.obstacle is not None or not analysis.reads_only_copies():
        return False
    return not (earlier.known_code and isinstance(analysis.code(forced=codegen is True), Untraceable))


def _is_unchanged(bound: Any, old: Any) -> bool:
    if isinstance(bound, Tensor) or isinstance(old, Tensor):
        return isinstance(bound, Tensor) and isinstance(old, Tensor) and have_same_values(bound, old)
    return bound is old or np.array_equal(bound, old)
