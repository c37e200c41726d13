"""One recorded call of a problem's functions, and the memory of what was found out about the same call before.

Each solve records the functions' tape afresh. Only if it equals the last one, operation by operation and
constant by constant, are the checks skipped and the code and patterns reused.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from contextvars import copy_context
from copy import copy
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves, rows_of, tensors_of
from torchcon.core.memory import HELD_VECTORS, require_vectors
from torchcon.derivatives.captured import StandIns
from torchcon.derivatives.functions import RECORDED_FUNCTIONS, ROLES, FlatFunctions, has_infinity
from torchcon.derivatives.respelling import needs_respelling
from torchcon.problem import Problem
from torchcon.trace.reads import find_reads
from torchcon.trace.recorder import memory_of
from torchcon.trace.recording import record
from torchcon.trace.tape import Tape, Untraceable

_CHEAP_COPY = 10**5
"""Beyond so many variables, the functions get a copy of x only if they need one."""
_local = threading.local()

T = TypeVar("T")


class Recording:
    """The tape of the first row of a solve. ``once`` keeps each finding for as long as the tape stays the same."""

    def __init__(
        self,
        problem: Problem,
        variables: Layout,
        x: Tensor,
        params: Any,
        bounds: tuple[Tensor, Tensor],
        captured: Sequence[Tensor] = (),
        earlier: "Recording | None" = None,
    ) -> None:
        """The findings of an ``earlier`` recording are used if its tape is the same."""
        self.functions = FlatFunctions(problem, variables)
        self.start, self._bounds, self._batch = x[:1], (bounds[0][:1], bounds[1][:1]), len(x)
        self.params = rows_of(params, slice(1))
        # Indices and masks that all rows share count as constants, so that they can shape the patterns.
        self._is_input = [leaf.is_floating_point() or bool((leaf != leaf[0]).any()) for leaf in tensors_of(params)]
        self.captured = list(captured)
        """Tensors that the functions capture, and that are the last inputs of the tape in place of constants."""

        self.tape, outputs = self._recorded([])
        self.functions.read_layouts(outputs, x)
        size = x.shape[1] + sum(self.functions.layouts[role].size for role in ROLES[1:])
        require_vectors(HELD_VECTORS * size * x.itemsize, size, "variables and constraints", x.device)
        has_inequalities = self.functions.layouts["inequality"].size > 0
        self.functions.has_open_limits = has_inequalities and has_infinity([outputs[-1], params, self.captured])
        self.functions.is_respelled = needs_respelling(self.tape)
        if self.functions.has_open_limits or self.functions.is_respelled:
            self.tape, outputs = self._recorded([])
        self.functions.may_change_x = x.shape[1] <= _CHEAP_COPY or self.tape.may_write_in_place()
        self._constants_want_gradient = _want_gradient(outputs)
        shapes = [layout.shapes for layout in self.functions.layouts.values()], self.functions.matrices.shapes
        self._identity = self.tape, self._is_input, x.device, shapes
        is_as_earlier = earlier is not None and self.tape.is_comparable and earlier._identity == self._identity
        self._found: dict[Any, Any] = earlier._found if earlier and is_as_earlier else self._recall(problem)

    def _recorded(self, further: list[Tensor]) -> tuple[Tape, Any]:
        call, inputs = self._call_on_copies(self.captured + further)
        (context := copy_context()).run(RECORDED_FUNCTIONS.set, self.functions)
        tape, outputs = context.run(record, call, inputs)
        return tape.on_host() if self.start.is_cpu and tape.names_device else tape, outputs

    def _call_on_copies(self, captured: list[Tensor]) -> tuple[Callable[[], Any], list[Tensor]]:
        """A call of the functions in the first row, and the tape's inputs, which it takes. They share no memory."""
        start, params = self.start[0].clone(), self.params
        data = None if params is None else map_leaves(lambda leaf: leaf[0].clone(), params)
        twins = [each.detach().clone(memory_format=torch.contiguous_format) for each in captured]

        def call() -> list[Any]:
            with StandIns(captured, twins) if twins else nullcontext():
                return [self.functions.call(role, start, data) for role in ROLES]

        return call, [start, *self._parameter_inputs(data), *twins]

    def _recall(self, problem: Problem) -> dict[Any, Any]:
        """The findings hold nothing of the user's, so they keep no problem alive."""
        memory = _local.__dict__.setdefault("memory", weakref.WeakKeyDictionary())
        if not self.tape.is_comparable:
            memory.pop(problem, None)
            return {}
        if problem not in memory or memory[problem][0] != self._identity:
            memory[problem] = self._identity, {}
        return memory[problem][1]

    def shares_findings_with(self, other: "Recording") -> bool:
        return self._found is other._found

    def with_captured(self, tensors: list[Tensor]) -> Self:
        """The same, now that the functions capture these tensors in place of ``captured``."""
        if not tensors:
            return self
        own = copy(self)
        own.captured = tensors
        return own

    def is_recorded_again(self) -> bool:
        """Whether the functions still give the same tape. That takes one call of them."""
        if not self.tape.is_comparable:
            return False
        with suppress(Exception):  # They may no longer be defined at the old start.
            tape, outputs = self._recorded([])
            return tape == self.tape and _want_gradient(outputs) == self._constants_want_gradient
        return False

    def reads_only_copies(self) -> bool:
        """Whether the tape holds no ``captured`` tensor as a constant, as it does if one is given to TorchScript."""

        def work() -> bool:
            return find_reads(*self._call_on_copies(self.captured)).memories.isdisjoint(map(memory_of, self.captured))

        return self.once("copies", work) is True

    @property
    def captures_gradient(self) -> bool:
        """Whether a tensor that the functions capture requires a gradient, as far as the first row shows."""
        return self._constants_want_gradient or any(each.requires_grad for each in self.captured)

    def flat_parameters(self, params: Any, batch: int) -> Tensor:
        """The tape's inputs after x, as ``[batch, entries]`` in float64."""
        parts = [leaf.reshape(batch, leaf[0].numel()).double() for leaf in self.inputs(params, batch)]
        return torch.cat(parts, 1) if parts else self.start.new_zeros(batch, 0, dtype=torch.float64)

    def is_for(self, params: Any) -> bool:
        """Whether the parameters that the tape took for constants have the same values in these, in every row."""
        is_closed = self.functions.layouts["inequality"].size and not self.functions.has_open_limits
        if is_closed and has_infinity([params, self.captured]):
            return False
        pairs = zip(tensors_of(params), tensors_of(self.params), self._is_input, strict=True)
        return all(is_input or bool((new == old).all()) for new, old, is_input in pairs)

    def inputs(self, params: Any, batch: int) -> list[Tensor]:
        """The tape's inputs after x, for each row."""
        return self._parameter_inputs(params) + [
            each.detach().to(self.start.device).expand(batch, *each.shape) for each in self.captured
        ]

    def _parameter_inputs(self, params: Any) -> list[Tensor]:
        return [leaf for leaf, is_input in zip(tensors_of(params), self._is_input, strict=True) if is_input]

    def once(self, key: Any, work: Callable[[], T]) -> T | Untraceable:
        if key not in self._found:
            try:
                self._found[key] = work()
            except Untraceable as reason:
                self._found[key] = Untraceable(str(reason))
        return self._found[key]


def _want_gradient(outputs: Any) -> bool:
    return any(getattr(leaf, "requires_grad", False) for _, leaf in leaves(outputs))
