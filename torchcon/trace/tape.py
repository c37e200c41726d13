"""A record of the tensor operations that depend on x or on the parameters.

Tensors are described by where they lie in memory, so views need no steps, and a write through one view is seen
through all the others.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.tensors import have_same_values

_COPIED_ENTRIES, MOVED_ENTRIES = 2_000_000, 20_000_000
"""A tape keeps its own copy of so many constant entries, and takes so many from a device to the host."""

STEPS_BETWEEN_CHECKS = 64
"""A walk over a tape looks at the clock once in so many steps."""
NO_REDUCTION, MEAN_REDUCTION = 0, 1
"""The codes that stand for a loss's ``reduction`` in a step; the third is the sum."""


class Untraceable(Exception):
    """A faster path is closed, or would not pay. The message completes the words "because ..."."""


class Slot(NamedTuple):
    """A tensor that depends on x or on the parameters, as a view of a numbered buffer."""

    buffer: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...] | None
    """None for a sparse tensor."""
    dtype: torch.dtype
    conjugated: bool = False
    negated: bool = False

    @property
    def entries(self) -> int:
        return math.prod(self.shape)


class Constant:
    """Any other tensor. Two are equal if their values are."""

    def __init__(self, value: Tensor) -> None:
        self.value, self.shape, self.dtype = value, tuple(value.shape), value.dtype

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and have_same_values(self.value, other.value)


class Step(NamedTuple):
    """An operation that works in place stands here in its functional form, with the tensor it changes as output."""

    op: Any
    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    outputs: list[Slot]


@dataclass
class Tape:
    inputs: list[Slot] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    outputs: list[Any] = field(default_factory=list)
    """Slots, constants and plain numbers."""
    obstacle: str | None = None
    """Why the steps do not tell the whole function, if they do not."""
    is_plain: bool = True
    """False if the function draws random numbers, or hides steps from autograd."""
    reads_trainable_number: bool = False
    """Whether a captured tensor that requires a gradient is turned into Python numbers, or copied as such."""
    constant_entries: int = 0
    """The size of all but the smallest constants."""
    names_device: bool = False
    """Whether a step copies to another device than the CPU."""
    places: dict[Any, str] = field(default_factory=dict, compare=False)
    """Lines of the user's code: those of some steps by their index, and that of each operation's first use."""

    @property
    def owns_constants(self) -> bool:
        """False if some constants were too large to copy, so that a later change to them would go unnoticed."""
        return self.constant_entries <= _COPIED_ENTRIES

    @property
    def is_opaque(self) -> bool:
        """Whether autograd may not see all that the function computes from its inputs."""
        return self.obstacle is not None or not self.is_plain

    @property
    def is_comparable(self) -> bool:
        """Whether it computes the same function as any tape that is equal to it."""
        return self.obstacle is None and self.owns_constants

    def on_host(self) -> "Tape":
        """The tape of a function that copies its inputs to a device, as if all of it had run on the CPU."""
        if self.constant_entries > MOVED_ENTRIES:
            return replace(self, obstacle=self.obstacle or "its constants are too large to copy to the CPU")
        copies: dict[int, Constant] = {}

        def moved(value: Any) -> Any:
            if isinstance(value, Constant):
                return copies.get(id(value)) or copies.setdefault(id(value), Constant(value.value.cpu()))
            if isinstance(value, dict):
                return {key: moved(each) for key, each in value.items()}
            if type(value) is list:
                return list(map(moved, value))
            return torch.device("cpu") if isinstance(value, torch.device) else value

        steps = [step._replace(args=moved(step.args), kwargs=moved(step.kwargs)) for step in self.steps]
        return replace(self, steps=steps, outputs=moved(self.outputs))

    def place(self, index: int) -> str:
        return self.places.get(index) or self.places.get(self.steps[index].name, "")

    def may_write_in_place(self) -> bool:
        written = [output.buffer for step in self.steps for output in step.outputs]
        return self.is_opaque or len(set(written)) < len(written)

    def activations(self) -> int:
        """The number of entries that one call computes."""
        return sum(
            math.prod(output.shape) for step in self.steps for output in step.outputs if output.strides is not None
        )
