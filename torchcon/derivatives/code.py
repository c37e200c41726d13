"""A tape's values and sparse derivatives as programs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torchcon.batch.gram import Gram
from torchcon.batch.sparse import Pattern
from torchcon.core.clock import check_time
from torchcon.core.memory import available_memory
from torchcon.derivatives.cost import UNLIMITED, Budget
from torchcon.trace.graph.builder import GraphBuilder
from torchcon.trace.graph.interpreter import Instructions
from torchcon.trace.graph.nodes import PARAMETERS, GraphFull
from torchcon.trace.graph.operations import ONE, SPECIAL, ZERO
from torchcon.trace.graph.program import Program
from torchcon.trace.graph.sweeps import Entries
from torchcon.trace.graph.unrolling import Unrolling
from torchcon.trace.lowering import lower
from torchcon.trace.tape import Tape, Untraceable

_FEW_OPERATIONS, _FEW_NODES = 400, 1500
"""Within these sizes the kernels run as plain Python, which spares them a first compilation."""
_MANY_NODES = 50_000
"""A sum of squares of more nodes gets no Hessian, which would fill the graph, unless its constraints weigh more."""

T = TypeVar("T")


class Code(NamedTuple):
    """The outputs are ``(f, h, g)``. All the programs but the first take x and the first one's results."""

    parameter_terms: Program
    """From the parameters, all that depends on them alone."""
    values: Program
    first_derivatives: Program
    """The values, the objective's gradient, and the entries of the constraints' Jacobian."""
    residuals: Program
    """Those of a sum of squares, or none."""
    linearised: Program
    """The residuals, their weights, and the entries of their Jacobian."""
    second_derivatives: Program
    """The entries of the Hessian of ``weights . values``; the weights are its last inputs."""
    levels: list[Instructions]
    """The code of the values, and of each order of derivatives above, which goes on from the last on its registers."""
    jacobian: Pattern
    residual_jacobian: Pattern
    hessian: Pattern
    is_quadratic_program: bool
    """Whether the Jacobian and the Hessian are constant, and nothing has a kink or a jump."""
    has_hessian: bool
    """If not, the ``second_derivatives`` are zeros in the pattern of the Gauss-Newton matrix."""

    @property
    def size(self) -> int:
        """The instructions that give all the values and derivatives."""
        return sum(len(level.op) for level in self.levels)


class ParameterCode(NamedTuple):
    """Gradients by the parameters. Both take x, the parameters and a cotangent for each value."""

    of_values: Program
    of_gradient: Program
    """It adds ``cotangents . gradient of (weights . values)``, and takes the weights and those cotangents too."""


def compile_tape(tape: Tape, budget: Budget, needs_hessian: bool = False) -> Code:
    return _built(partial(_code, needs_hessian=needs_hessian), tape, budget)


def compile_values(tape: Tape) -> Program:
    """The outputs alone, as machine code."""
    return _built(
        lambda builder: builder.program([builder.variables], builder.outputs), tape, UNLIMITED._replace(is_hot=True)
    )


def compile_parameter_gradients(tape: Tape) -> ParameterCode:
    return _built(_parameter_code, tape, UNLIMITED)


def _built(build: Callable[[GraphBuilder], T], tape: Tape, budget: Budget) -> T:
    if tape.obstacle is None and tape.activations() > budget.operations:
        raise Untraceable("its tensors are so large that autograd is quicker")
    budget = budget.within(available_memory())
    algebra = Unrolling(budget.operations, budget.dense_terms)
    outputs, n = lower(tape, algebra), tape.inputs[0].shape[0]
    unrolled = algebra.unrolled()
    attempts = [(budget.nodes, True)]
    if not budget.is_hot and len(unrolled.op) <= _FEW_OPERATIONS and unrolled.op.max() < SPECIAL.start:
        attempts.insert(0, (_FEW_NODES, False))
    for capacity, is_compiled in attempts:
        try:
            return build(GraphBuilder(unrolled, algebra.tables, outputs, n, capacity, is_compiled))
        except GraphFull:
            continue
    raise Untraceable("its derivatives are too dense for a scalar graph")


def _code(builder: GraphBuilder, needs_hessian: bool) -> Code:
    values, x, m = builder.outputs, builder.variables, len(builder.outputs) - 1
    written, jacobian, (residuals, factors) = builder.size, builder.jacobian(values[1:]), builder.squares(values[0])
    is_large = len(residuals) > 0 and written > max(_MANY_NODES, builder.size - written)
    if has_hessian := needs_hessian or not is_large:
        gradient, slopes = builder.gradient(values[:1], np.array([ONE], np.int32)), builder.forward_jacobian(residuals)
    else:
        gradient = builder.gradient_of_squares(residuals, factors, slopes := builder.jacobian(residuals))
    of_squares, weights = _pattern(slopes.rows, slopes.columns, (len(residuals), len(x))), builder.weights(1 + m)
    check_time()
    if has_hessian:
        hessian, second = _symmetric(builder.hessian(values, weights), len(x))
        of_squares.derived["product"] = hessian
    else:
        hessian = Gram.of(of_squares).pattern
        second = np.full(len(hessian.rows), ZERO, np.int32)
    check_time()
    first = np.concatenate([values, gradient, jacobian.nodes])
    linearised = np.concatenate([residuals, factors, slopes.nodes])
    terms = builder.parameter_terms(np.concatenate([first, linearised, second]))
    outputs = np.concatenate([values, residuals]), first, linearised, second
    (both, of_first, of_residuals, of_second), levels = builder.nested_programs([x, terms, weights], *outputs)
    return Code(
        parameter_terms=builder.program([builder.parameters], terms),
        values=both.part([slice(None)], slice(1 + m)),
        first_derivatives=of_first,
        residuals=both.part([slice(None)], slice(1 + m, None)),
        linearised=of_residuals,
        second_derivatives=of_second,
        levels=levels,
        jacobian=_pattern(jacobian.rows, jacobian.columns, (m, len(x))),
        residual_jacobian=of_squares,
        hessian=hessian,
        is_quadratic_program=has_hessian and builder.are_constant(np.concatenate([jacobian.nodes, second])),
        has_hessian=has_hessian,
    )


def _symmetric(triangle: Entries, n: int) -> tuple[Pattern, np.ndarray]:
    mirrored = triangle.rows != triangle.columns
    rows, columns, nodes = (
        np.concatenate([own, other[mirrored]])
        for own, other in zip(triangle, (triangle.columns, triangle.rows, triangle.nodes), strict=True)
    )
    return _pattern(rows, columns, (n, n)), nodes


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    return Pattern(torch.from_numpy(rows.astype(np.int64)), torch.from_numpy(columns.astype(np.int64)), shape, True)


def _parameter_code(builder: GraphBuilder) -> ParameterCode:
    values, inputs = builder.outputs, [builder.variables, builder.parameters]
    of_values, weights, of_gradient = (builder.weights(len(each)) for each in (values, values, builder.variables))
    outputs, seeds = (
        np.concatenate([values, builder.gradient(values, weights)]),
        np.concatenate([of_values, of_gradient]),
    )
    return ParameterCode(
        builder.program([*inputs, of_values], builder.gradient(values, of_values, PARAMETERS)),
        builder.program([*inputs, of_values, weights, of_gradient], builder.gradient(outputs, seeds, PARAMETERS)),
    )
