"""A tape's values and sparse derivatives as programs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torchcon.batch.sparse import Pattern
from torchcon.clock import check_time
from torchcon.derivatives.cost import UNLIMITED, Budget
from torchcon.derivatives.graph.interpreter import Instructions
from torchcon.derivatives.graph.nodes import PARAMETERS, GraphFull
from torchcon.derivatives.graph.operations import ONE, SPECIAL
from torchcon.derivatives.graph.program import Program
from torchcon.derivatives.graph.unrolling import Unrolling
from torchcon.derivatives.graph.workshop import Workshop
from torchcon.derivatives.lowering import lower
from torchcon.derivatives.tape import Tape, Untraceable
from torchcon.memory import available_memory

_FEW_OPERATIONS, _FEW_NODES = 400, 1500
"""Within these sizes the kernels run as plain Python, which spares them a first compilation."""

T = TypeVar("T")


class Code(NamedTuple):
    """The outputs are ``(f, h, g)``. All the programs but the first take x and the first one's results."""

    parameter_terms: Program
    """From the parameters, all that depends on them alone."""
    values: Program
    first_derivatives: Program
    """The values, the objective's gradient, and the entries of the constraints' Jacobian."""
    second_derivatives: Program
    """The entries of the Hessian of ``weights . values``; the weights are its last inputs."""
    continuation: Instructions
    """What is left of that once the first derivatives have been computed on the same registers."""
    jacobian: Pattern
    hessian: Pattern
    is_quadratic_program: bool
    """Whether the Jacobian and the Hessian are constant, and nothing has a kink or a jump."""


class ParameterCode(NamedTuple):
    """Gradients by the parameters. Both take x, the parameters and a cotangent for each value."""

    of_values: Program
    of_gradient: Program
    """It adds ``cotangents . gradient of (weights . values)``, and takes the weights and those cotangents too."""


def compile_tape(tape: Tape, budget: Budget) -> Code:
    return _built(_code, tape, budget)


def compile_values(tape: Tape) -> Program:
    """The outputs alone, as machine code."""
    return _built(lambda shop: shop.program([shop.variables], shop.outputs), tape, UNLIMITED._replace(is_hot=True))


def compile_parameter_gradients(tape: Tape) -> ParameterCode:
    return _built(_parameter_code, tape, UNLIMITED)


def _built(build: Callable[[Workshop], T], tape: Tape, budget: Budget) -> T:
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
            return build(Workshop(unrolled, outputs, n, capacity, is_compiled))
        except GraphFull:
            continue
    raise Untraceable("its derivatives are too dense for a scalar graph")


def _code(shop: Workshop) -> Code:
    values, x, m = shop.outputs, shop.variables, len(shop.outputs) - 1
    gradient, jacobian = shop.gradient(values[:1], np.array([ONE], np.int32)), shop.jacobian(values[1:])
    check_time()
    weights = shop.weights(1 + m)
    triangle = shop.hessian(values, weights)
    check_time()
    mirrored = triangle.rows != triangle.columns
    rows, columns, second = (
        np.concatenate([own, other[mirrored]])
        for own, other in zip(triangle, (triangle.columns, triangle.rows, triangle.nodes), strict=True)
    )
    first = np.concatenate([values, gradient, jacobian.nodes])
    terms = shop.parameter_terms(np.concatenate([first, triangle.nodes]))
    return Code(
        shop.program([shop.parameters], terms),
        *shop.nested_programs([x, terms, weights], values, first, second),
        _pattern(jacobian.rows, jacobian.columns, (m, len(x))),
        _pattern(rows, columns, (len(x), len(x))),
        shop.are_constant(np.concatenate([jacobian.nodes, triangle.nodes])),
    )


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    return Pattern(torch.from_numpy(rows.astype(np.int64)), torch.from_numpy(columns.astype(np.int64)), shape, True)


def _parameter_code(shop: Workshop) -> ParameterCode:
    values, inputs = shop.outputs, [shop.variables, shop.parameters]
    of_values, weights, of_gradient = (shop.weights(len(each)) for each in (values, values, shop.variables))
    outputs, seeds = np.concatenate([values, shop.gradient(values, weights)]), np.concatenate([of_values, of_gradient])
    return ParameterCode(
        shop.program([*inputs, of_values], shop.gradient(values, of_values, PARAMETERS)),
        shop.program([*inputs, of_values, weights, of_gradient], shop.gradient(outputs, seeds, PARAMETERS)),
    )
