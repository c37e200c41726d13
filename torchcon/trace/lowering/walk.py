"""Runs a tape's steps on labels. A step is lowered by its rule, by torch's decomposition, or as an unknown function."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import leaves
from torchcon.core.clock import check_time
from torchcon.trace.algebra import Algebra, Unsupported
from torchcon.trace.graph.operations import ADD
from torchcon.trace.linear_steps import is_dense_linear_map
from torchcon.trace.lowering.decompositions import Decompositions
from torchcon.trace.lowering.memory import Memory
from torchcon.trace.lowering.products import as_matrix_product
from torchcon.trace.lowering.rules import RULES
from torchcon.trace.lowering.values import Complex, Dense, Known, Real, Sparse
from torchcon.trace.replay import slots_in, steps_for
from torchcon.trace.tape import STEPS_BETWEEN_CHECKS, Constant, Slot, Step, Tape, Untraceable

_HEAVY_STEP = 50
"""Where steps compute so many entries on average, it pays to leave out those that no output needs."""
_MISFITS = (TypeError, ValueError, AttributeError, IndexError, RuntimeError)
"""What a rule raises on an overload or an argument that it was not written for. Autograd then takes over."""


def lower(tape: Tape, algebra: Algebra) -> np.ndarray:
    """The labels of all the outputs' entries, in order."""
    if tape.obstacle is not None:
        raise Untraceable(tape.obstacle)
    x, *parameters = tape.inputs
    inputs = [algebra.variables(x.shape[0])]
    inputs += [algebra.parameters(math.prod(slot.shape)).reshape(slot.shape) for slot in parameters]
    walk = _Walk(algebra, Decompositions(), tape, [Real(algebra, labels) for labels in inputs])
    is_heavy = tape.activations() > _HEAVY_STEP * len(tape.steps)
    needed = steps_for(tape.steps, slots_in(tape.outputs)) if is_heavy else range(len(tape.steps))
    for count, index in enumerate(needed):
        if count % STEPS_BETWEEN_CHECKS == 0:
            check_time()
        step = tape.steps[index]
        try:
            walk.visit(step)
        except (Unsupported, *_MISFITS) as error:
            use = f"{step.name.strip('_')} {error if isinstance(error, Unsupported) else 'in this form'}".strip()
            raise Untraceable(f"{use}, used{tape.place(index)}, has no scalar form") from error
    outputs = [Real(algebra, 0).like(_dense(walk.read(output))).array.reshape(-1) for output in tape.outputs]
    return np.concatenate(outputs)


class _Walk:
    def __init__(self, algebra: Algebra, decompositions: Decompositions, tape: Tape, inputs: list[Dense]) -> None:
        self._algebra, self._decompositions, self._memory = algebra, decompositions, Memory(algebra)
        self._constants: dict[int, Any] = {}
        self._is_plain = True
        """Whether the arguments read so far for this step are all real and dense."""
        for slot, value in zip(tape.inputs, inputs, strict=True):
            self._memory.write(slot, value)

    def visit(self, step: Step) -> None:
        self._is_plain = True
        args = [self.read(value) for value in step.args]
        kwargs = {key: self.read(value) for key, value in step.kwargs.items()} if step.kwargs else step.kwargs
        try:
            results = self._by_rule(step, args, kwargs) if step.name in RULES else self._by_decomposition(step)
            if type(results) is not tuple:
                return self._memory.write(step.outputs[0], results)
        except Unsupported as reason:
            results = self._as_unknown(step, [args, kwargs], reason)
        for slot, value in zip(step.outputs, results, strict=True):
            # A rule gives None for an output that only torch's own backward pass reads.
            if value is not None:
                self._memory.write(slot, value)

    def read(self, value: Any) -> Any:
        kind = type(value)
        if kind is Slot:
            if value.buffer not in self._memory:
                raise Unsupported("of an auxiliary output, such as a factorisation")
            value = self._memory.read(value)
        elif kind is Constant:
            if id(value) not in self._constants:
                self._constants[id(value)] = self._known(value.value)
            value = self._constants[id(value)]
        elif kind is list:
            return [self.read(each) for each in value]
        if isinstance(value, _UNUSUAL):
            self._is_plain = False
        return value

    def _known(self, tensor: Tensor) -> Dense | Sparse:
        if tensor.layout is not torch.strided:
            if tensor.dense_dim():
                return self._known(tensor.to_dense())
            return Sparse(tensor.indices().cpu().numpy(), self._known(tensor.values()), tuple(tensor.shape))
        if tensor.is_complex():
            return Complex(Known(self._algebra, tensor.real), Known(self._algebra, tensor.imag))
        return Known(self._algebra, tensor)

    def _by_rule(self, step: Step, args: list[Any], kwargs: dict[str, Any]) -> Any:
        rule = RULES[step.name]
        if not self._is_plain:
            if not rule.sparse:
                args = [_dense(value) for value in args]
            if not rule.complex and any(isinstance(value, Complex | complex) for value in _flat([args, kwargs])):
                raise Unsupported("of complex tensors")
        try:
            return rule.function(step, *args, **kwargs) if rule.step else rule.function(*args, **kwargs)
        except _MISFITS as error:
            raise Unsupported("in this form") from error

    def _by_decomposition(self, step: Step) -> tuple[Any, ...]:
        with self._decompositions.of(step) as (tape, operands):
            inner = _Walk(self._algebra, self._decompositions, tape, [self.read(slot) for slot in operands])
            try:
                for part in tape.steps:
                    inner.visit(part)
            except Unsupported:
                raise Unsupported from None
        return tuple(inner.read(output) for output in tape.outputs)

    def _as_unknown(self, step: Step, arguments: Any, reason: Unsupported) -> tuple[Any, ...]:
        """Every output depends on every operand in some way, or on the matching entries if the step is pointwise."""
        if not self._algebra.has_opaque and is_dense_linear_map(step):
            return as_matrix_product(step, arguments[0]), *[None] * (len(step.outputs) - 1)
        if not self._algebra.has_opaque or any(slot.strides is None for slot in step.outputs):
            raise reason
        parts = [part.array for value in _flat(arguments) for part in _parts(value) if not isinstance(part, Known)]
        if self._is_plain and torch.Tag.pointwise in getattr(step.op, "tags", ()):
            shape = step.outputs[0].shape
            rows = np.stack([np.broadcast_to(part, shape).reshape(-1) for part in parts], 1)
        else:
            shape, rows = (), np.concatenate([[0], *(part.reshape(-1) for part in parts)], dtype=np.int32)[None]
        labels = self._algebra.reduce(ADD, rows) if is_dense_linear_map(step) else self._algebra.opaque(rows)
        unknown = Real(self._algebra, labels.reshape(shape))
        return tuple(Complex(unknown, unknown) if slot.dtype.is_complex else unknown for slot in step.outputs)


_UNUSUAL = (Complex, Sparse, complex)


def _dense(value: Any) -> Any:
    return value.to_dense() if isinstance(value, Sparse) else value


def _flat(arguments: Any) -> list[Any]:
    """The leaves of nested arguments; for a sparse tensor, these include its entries."""
    return [leaf for _, leaf in leaves(arguments)]


def _parts(value: Any) -> list[Real]:
    return [value.real, value.imag] if isinstance(value, Complex) else [value] if isinstance(value, Real) else []
