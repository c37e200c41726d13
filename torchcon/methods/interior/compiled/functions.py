"""The scaled problem's values and derivatives."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, Numbers, where
from torchcon.methods.interior.compiled.arrays import GRADIENTS, Functions, Shape, Work
from torchcon.trace.graph.interpreter import interpret


@inlined
def load_terms(work: Work) -> None:
    terms, n = work.data.terms, len(work.iterate.x)
    for index in range(len(terms)):
        work.functions.registers[n + index] = terms[index]


@inlined
def evaluate(functions: Functions, x: Numbers, scales: Numbers, values: Numbers) -> None:
    registers, outputs = functions.registers, functions.outputs
    for index in range(len(x)):
        registers[index] = functions.variable_scales[index] * x[index]
    interpret(functions.values, registers)
    for index in range(len(values)):
        values[index] = scales[index] * registers[outputs[index]]


@helper
def linearize(shape: Shape, work: Work) -> Mask:
    """Fill in the point at the iterate, and return whether all of it is finite."""
    evaluate(work.functions, work.iterate.x, work.data.scales, work.point.values)
    return differentiate(shape, work)


@helper
def differentiate(shape: Shape, work: Work) -> Mask:
    """The same, if the point has its values, and they were the last to be evaluated."""
    registers, outputs, scales, point = work.functions.registers, work.functions.outputs, work.data.scales, work.point
    gradient, jacobian, lagrangian = point.gradient, point.jacobian, point.lagrangian_gradient
    work.counters[GRADIENTS] += 1
    interpret(work.functions.first_derivatives, registers)
    first, scale, sizes = len(scales), scales[0], work.data.variable_scales
    for index in range(len(gradient)):
        gradient[index] = lagrangian[index] = scale * sizes[index] * registers[outputs[first + index]]
    first, rows, columns = first + len(gradient), shape.jacobian_rows, shape.jacobian_columns
    for entry in range(len(jacobian)):
        jacobian[entry] = slope = scales[1 + rows[entry]] * sizes[columns[entry]] * registers[outputs[first + entry]]
        lagrangian[columns[entry]] += slope * work.iterate.multipliers[rows[entry]]
    iterate = work.iterate
    check = point.values[0] + residual_of(shape, point.values, iterate.gaps, iterate.relaxation, point.residual)
    for index in range(len(lagrangian)):
        check += lagrangian[index]  # Even a multiplier of zero passes on an entry that is not finite.
    return math.isfinite(check)


@inlined
def signed(shape: Shape, row: int, value: Number) -> Number:
    """A constraint's violation, with its sign."""
    return value if row < shape.m_eq else where(value < 0, 0.0, value)


@helper
def violation(shape: Shape, values: Numbers) -> Number:
    largest = 0.0
    for row in range(len(values) - 1):
        largest = max(largest, abs(signed(shape, row, values[1 + row])))
    return largest


@inlined
def residual_of(shape: Shape, values: Numbers, gaps: Numbers, relaxation: Numbers, residual: Numbers) -> Number:
    """Fill in ``(h, g + s)`` less any ``relaxation``, and return its 1-norm, theta."""
    theta, offset = 0.0, len(shape.columns) - shape.m_eq
    for row in range(len(residual)):
        residual[row] = values[1 + row] + gaps[offset + row] if row >= shape.m_eq else values[1 + row]
        if len(relaxation):
            residual[row] -= relaxation[row]
        theta += abs(residual[row])
    return theta
