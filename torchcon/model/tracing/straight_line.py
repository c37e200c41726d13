"""A small problem's values and derivatives as straight-line code.

On a few variables, autograd's time goes into dispatching operations, not into arithmetic. So the tape
is unrolled into scalars and differentiated once. The code runs on the CPU, in float64.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.layout import leaves
from torchcon.model.tracing.expressions import FUNCTIONS, ONE, ZERO, Graph
from torchcon.model.tracing.operations import PRODUCTS, factor_places, groups, is_move, moved_labels
from torchcon.model.tracing.tape import Constant, Slot, Step, Tape, Untraceable


class StraightLine:
    """Has the methods of ``Autograd`` that a dense model calls."""

    def __init__(self, tape: Tape, limit: int) -> None:
        graph = self._graph = Graph(limit)
        walk = _Walk(graph, tape, limit)
        self._values = walk.of(tape.output).ravel().tolist()
        variables = walk.of(tape.inputs[0]).tolist()
        self._jacobian = [
            row.get(index, ZERO) for row in graph.gradients(self._values) for index in range(len(variables))
        ]
        weighted = reduce(graph.add, [graph.mul(graph.variable(False), value) for value in self._values])
        rows, span = graph.gradients(graph.pullback(weighted, variables)), range(len(variables))
        self._hessian = [rows[min(i, j)].get(max(i, j), ZERO) for i in span for j in span]

    @cached_property
    def _code(self) -> list["_Code"]:
        return [_Code(self._graph, nodes) for nodes in (self._values, self._values + self._jacobian, self._hessian)]

    def values(self, x: Tensor, params: Any) -> Tensor:
        return self._code[0](x, params)

    def jacobian(self, x: Tensor, params: Any) -> tuple[Tensor, Tensor]:
        both, count = self._code[1](x, params), len(self._values)
        return both[:, :count], both[:, count:].view(len(x), count, -1)

    def hessian(self, x: Tensor, params: Any, weights: Tensor) -> Tensor:
        return self._code[2](x, params, weights).view(len(x), x.shape[1], -1)


class _Code:
    def __init__(self, graph: Graph, nodes: list[int]) -> None:
        distinct, self._places = np.unique(nodes, return_inverse=True)
        self._function = graph.function(distinct.tolist())

    def __call__(self, x: Tensor, params: Any, *more: Tensor) -> Tensor:
        tensors = [x, *more] if params is None else [x, *(leaf for _, leaf in leaves(params)), *more]
        arrays = [tensor.numpy().reshape(len(x), -1) for tensor in tensors]
        inputs = np.concatenate(arrays, 1, dtype=np.float64)
        with np.errstate(all="ignore"):
            if len(x) == 1:
                outputs = np.array(self._function(inputs[0]))[None, self._places]
            else:
                outputs = np.array(np.broadcast_arrays(inputs[:, 0], *self._function(inputs.T.copy()))[1:])[
                    self._places
                ].T
            return torch.from_numpy(outputs.astype(arrays[0].dtype, order="C", copy=False))


class _Walk:
    """Turns each tensor of a tape into an array of nodes."""

    def __init__(self, graph: Graph, tape: Tape, limit: int) -> None:
        self.graph, self.limit = graph, limit
        self.arrays: dict[int, np.ndarray] = {}
        for slot in tape.inputs:
            nodes = [graph.variable(slot == tape.inputs[0]) for _ in range(int(np.prod(slot.shape)))]
            self.arrays[slot.number] = np.array(nodes, int).reshape(slot.shape)
        self.rules = _pointwise_rules(graph)
        for step in tape.steps:
            if any(np.prod(each.shape) > limit for each in (*step.outputs, *step.operands())):
                raise Untraceable("it has too many scalar operations")
            for output, nodes in zip(step.outputs, self._visit(step), strict=True):
                self.arrays[output.number] = np.asarray(nodes, int).reshape(output.shape)

    def of(self, operand: Any) -> np.ndarray:
        if isinstance(operand, Slot):
            return self.arrays[operand.number]
        values = operand.value.numpy() if isinstance(operand, Constant) else np.asarray(operand)
        return np.array([self.graph.constant(value) for value in values.ravel().tolist()], int).reshape(values.shape)

    def _visit(self, step: Step) -> Sequence[Any]:
        graph, name = self.graph, step.name
        if is_move(step):
            fill = graph.constant(step.argument(2, "value", 0)) if name == "constant_pad_nd" else ZERO
            return moved_labels(step, self.of, fill)
        if name in self.rules and step.kwargs.keys() <= {"alpha"} and None not in step.args:
            operands = [*step.args, *step.kwargs.values()]
            entries = zip(
                *(each.ravel().tolist() for each in np.broadcast_arrays(*map(self.of, operands))), strict=True
            )
            return [[self.rules[name](*entry) for entry in entries]]
        if name in ("sum", "mean", "prod") or (name == "linalg_vector_norm" and step.argument(1, "ord", 2) == 2):
            dims = step.argument(2 if name == "linalg_vector_norm" else 1, "dim")
            return [
                [
                    self._reduced(name, row)
                    for row in self.of(step.args[0]).ravel()[groups(step.args[0].shape, dims)].tolist()
                ]
            ]
        if name in PRODUCTS and not step.kwargs:
            first = PRODUCTS[name]
            factors = step.args[first : first + 2]
            indices = factor_places(factors[0].shape, factors[1].shape)
            if indices[0].size > self.limit or indices[0].size == 0:
                raise Untraceable("it has too many scalar operations")
            left, right = (
                self.of(each).ravel()[own].reshape(-1, own.shape[-1]).tolist()
                for each, own in zip(factors, indices, strict=True)
            )
            starts = np.broadcast_to(self.of(step.args[0]) if first else ZERO, step.outputs[0].shape).ravel().tolist()
            return [
                [
                    reduce(graph.add, map(graph.mul, a, b), start)
                    for a, b, start in zip(left, right, starts, strict=True)
                ]
            ]
        raise Untraceable(f"it uses {name}")

    def _reduced(self, name: str, nodes: list[int]) -> int:
        graph = self.graph
        if name == "prod":
            return reduce(graph.mul, nodes, ONE)
        if name == "linalg_vector_norm":
            # Like torch, take the derivative at the origin to be zero.
            squares = reduce(graph.add, map(graph.mul, nodes, nodes), ZERO)
            positive = graph.apply("less", ZERO, squares)
            return graph.apply(
                "where",
                positive,
                graph.apply("sqrt", graph.apply("where", positive, squares, ONE)),
                graph.apply("sign", squares),
            )
        total = reduce(graph.add, nodes, ZERO)
        return graph.div(total, graph.constant(len(nodes))) if name == "mean" else total


def _pointwise_rules(graph: Graph) -> dict[str, Callable[..., int]]:
    """Only smooth operations, and ``abs``: anything else keeps autograd's conventions at its kinks."""
    return {name: (lambda a, name=name: graph.apply(name, a)) for name in FUNCTIONS} | {
        "add": lambda a, b, alpha=ONE: graph.add(a, graph.mul(alpha, b)),
        "sub": lambda a, b, alpha=ONE: graph.sub(a, graph.mul(alpha, b)),
        "rsub": lambda a, b, alpha=ONE: graph.sub(b, graph.mul(alpha, a)),
        "mul": graph.mul,
        "div": graph.div,
        "pow": graph.pow,
        "neg": lambda a: graph.scaled(-1, a),
        "reciprocal": lambda a: graph.div(ONE, a),
        "rsqrt": lambda a: graph.div(ONE, graph.apply("sqrt", a)),
    }
