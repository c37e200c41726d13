"""The scaled problem's values and derivatives in one row."""

import math

from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.derivatives.graph.interpreter import interpret
from torchcon.linalg.compiled_ldl import copy
from torchcon.methods.interior.compiled.arrays import GRADIENTS, Routine, Shape, Work


@helper
def load_terms(work: Work) -> None:
    terms, n = work.data.terms, len(work.iterate.x)
    for index in range(len(terms)):
        work.values.registers[n + index] = work.first_derivatives.registers[n + index] = terms[index]
        work.second_derivatives.registers[n + index] = terms[index]


@inlined
def evaluate(routine: Routine, x: Floats, scales: Floats, values: Floats) -> None:
    copy(x, routine.registers)
    interpret(routine.code, routine.registers)
    for index in range(len(values)):
        values[index] = scales[index] * routine.registers[routine.outputs[index]]


@helper
def linearize(shape: Shape, work: Work) -> bool:
    """Fill in the point at the iterate, and return whether all of it is finite."""
    routine, iterate, scales, point = work.first_derivatives, work.iterate, work.data.scales, work.point
    work.tallies[GRADIENTS] += 1
    evaluate(routine, iterate.x, scales, point.values)
    registers, outputs, first, check = routine.registers, routine.outputs, len(scales), 0.0
    for index in range(len(point.gradient)):
        point.gradient[index] = point.lagrangian_gradient[index] = scales[0] * registers[outputs[first + index]]
        check += 0 * point.gradient[index]
    first += len(point.gradient)
    for entry in range(len(point.jacobian)):
        row, column = shape.jacobian_rows[entry], shape.jacobian_columns[entry]
        point.jacobian[entry] = scales[1 + row] * registers[outputs[first + entry]]
        point.lagrangian_gradient[column] += point.jacobian[entry] * iterate.multipliers[row]
        check += 0 * point.jacobian[entry]
    return math.isfinite(check + point.values[0] + residual_of(shape, point.values, iterate.gaps, point.residual))


@inlined
def signed(shape: Shape, row: int, value: float) -> float:
    """A constraint's violation, with its sign."""
    return value if row < shape.m_eq or not value < 0 else 0.0


@helper
def violation(shape: Shape, values: Floats) -> float:
    largest = 0.0
    for row in range(len(values) - 1):
        largest = max(largest, abs(signed(shape, row, values[1 + row])))
    return largest


@inlined
def residual_of(shape: Shape, values: Floats, gaps: Floats, residual: Floats) -> float:
    """Fill in ``(h, g + s)``, and return its 1-norm, theta."""
    theta, offset = 0.0, len(shape.columns) - shape.m_eq
    for row in range(len(residual)):
        residual[row] = values[1 + row] + (gaps[offset + row] if row >= shape.m_eq else 0.0)
        theta += abs(residual[row])
    return theta
