"""Records the tensor operations that depend on x or on the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchcon.layout import leaves

_SHAPE_ONLY = {"new_zeros", "new_ones", "new_full", "new_empty", "zeros_like", "ones_like", "full_like", "empty_like"}
_LONGEST = 20_000


class Untraceable(Exception):
    """The function cannot be analysed, or the analysis would not pay. The message says why."""


class _Mutates(Exception):
    pass


class Slot(NamedTuple):
    """A tensor that depends on x or on the parameters."""

    number: int
    shape: tuple[int, ...]
    is_float: bool


class Constant:
    """Any other tensor. Two are equal if their values are."""

    def __init__(self, tensor: Tensor) -> None:
        if tensor.layout != torch.strided or tensor.is_complex():
            raise Untraceable("it uses sparse or complex tensors")
        self.value, self.shape, self.is_float = tensor.detach(), tuple(tensor.shape), tensor.is_floating_point()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.value.dtype == other.value.dtype and self.value.equal(other.value)


class Step(NamedTuple):
    op: Any
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: tuple[Slot, ...]

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)

    def operands(self) -> list[Slot | Constant]:
        """Its tensor arguments."""
        flat = [
            each
            for value in (*self.args, *self.kwargs.values())
            for each in (value if type(value) is list else [value])
        ]
        return [each for each in flat if isinstance(each, Slot | Constant)]


@dataclass
class Tape:
    """Equal tapes compute the same function. The first input is x, and the others are the parameters."""

    inputs: list[Slot]
    steps: list[Step]
    output: Slot | Constant

    def constants(self) -> list[Constant]:
        operands = [self.output, *(operand for step in self.steps for operand in step.operands())]
        return [operand for operand in operands if isinstance(operand, Constant)]


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self._slots: dict[int, tuple[Slot, Tensor]] = {}
        self._live = False
        self.inputs = [self._register(tensor) for tensor in inputs]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes two seconds.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if op._schema.is_mutable:
            raise _Mutates
        result = op(*args, **kwargs)
        self._live = False
        described = tuple(map(self.describe, args)), {key: self.describe(value) for key, value in kwargs.items()}
        if self._live and name not in _SHAPE_ONLY and result is not None:
            results = result if isinstance(result, list | tuple) else [result]
            if not all(isinstance(each, Tensor) for each in results) or len(self.steps) > _LONGEST:
                raise Untraceable("it reads a value into Python, or has too many operations")
            self.steps.append(Step(op, name, *described, tuple(map(self._register, results))))
        return result

    def describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if known := self._slots.get(id(value)):
                self._live = True
                return known[0]
            return Constant(value)
        return [self.describe(each) for each in value] if isinstance(value, list | tuple) else value

    def _register(self, tensor: Tensor) -> Slot:
        slot = Slot(len(self._slots), tuple(tensor.shape), tensor.is_floating_point())
        if id(tensor) in self._slots or tensor.is_complex():
            raise Untraceable("it uses complex tensors, or an operation that returns its argument")
        self._slots[id(tensor)] = slot, tensor  # Holding the tensor keeps its id from being reused.
        return slot


def record(function: Callable[[Tensor, Any], Tensor], x: Tensor, params: Any) -> Tape:
    """The tape of one call. A function that writes into tensors is run again in a form that does not."""
    inputs = [x, *(leaf for _, leaf in leaves(params) if leaf is not None)]
    try:
        with _Recorder(inputs) as recorder:
            output = function(x, params)
    except _Mutates:
        try:
            with _Recorder(inputs) as recorder:
                output = torch.func.functionalize(function)(x, params)
        except (_Mutates, RuntimeError):
            raise Untraceable("it writes into a tensor that it did not make") from None
    return Tape(recorder.inputs, recorder.steps, recorder.describe(output))
