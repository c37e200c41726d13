"""The Newton system of one row: its factorisation with inertia correction, and its directions."""

import math

from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.derivatives.graph.interpreter import interpret
from torchcon.linalg import kkt
from torchcon.linalg.compiled_ldl import copy, factorise, refine, substitute
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    LAST_REGULARISATION,
    MU,
    Data,
    Direction,
    Iterate,
    Point,
    Routine,
    Shape,
    System,
)


@helper
def assemble(shape: Shape, routine: Routine, data: Data, iterate: Iterate, point: Point, system: System) -> bool:
    """Fill in the matrix, and return whether the Hessian is finite."""
    n, entries, registers = len(iterate.x), system.entries, routine.registers
    copy(iterate.x, registers)
    first = n + len(data.terms)
    registers[first] = data.scales[0]
    for row in range(len(iterate.multipliers)):
        registers[first + 1 + row] = data.scales[1 + row] * iterate.multipliers[row]
    interpret(routine.code, registers)

    first, bounds, check = len(system.numeric.upper), len(shape.columns), 0.0
    for index in range(len(system.places)):
        entries[first + index] = 0
    for entry in range(len(routine.outputs)):
        entries[system.hessian_places[entry]] = registers[routine.outputs[entry]]
        check += 0 * registers[routine.outputs[entry]]
    for entry in range(len(point.jacobian)):
        entries[system.jacobian_places[entry]] = point.jacobian[entry]
    for gap in range(bounds):
        entries[first + system.places[shape.columns[gap]]] += data.real[gap] * iterate.duals[gap] / iterate.gaps[gap]
    for gap in range(bounds, len(iterate.gaps)):
        entries[first + system.places[n + shape.m_eq + gap - bounds]] = -iterate.gaps[gap] / iterate.duals[gap]
    return math.isfinite(check)


@helper
def factorised(data: Data, system: System, primal: float, dual: float) -> int:
    """Regularise, equilibrate and factorise. A fixed variable gets a scale of zero, which takes it out."""
    symbolic, numeric, scale, sizes = system.symbolic, system.numeric, system.scale, system.solution
    first = len(numeric.upper)
    for index in range(len(scale)):
        added = primal if system.signs[index] > 0 else -dual * min(1 / scale[index] ** 2, 1.0) if dual > 0 else 0.0
        numeric.diagonal[index] = system.entries[first + index] + added
        sizes[index] = abs(numeric.diagonal[index])
    for entry in range(first):
        row, column, size = symbolic.rows[entry], symbolic.columns[entry], abs(system.entries[entry])
        sizes[row], sizes[column] = max(sizes[row], size), max(sizes[column], size)
    for index in range(len(scale)):
        scale[index] = 1 / math.sqrt(sizes[index]) if sizes[index] > 0 else 1.0
        numeric.diagonal[index] *= scale[index] ** 2
    for variable in range(len(data.lower)):
        if data.lower[variable] == data.upper[variable]:
            scale[system.places[variable]], numeric.diagonal[system.places[variable]] = 0.0, 1.0
    for entry in range(first):
        numeric.upper[entry] = system.entries[entry] * scale[symbolic.rows[entry]] * scale[symbolic.columns[entry]]
    return factorise(symbolic, numeric, system.signs)


@helper
def correct_inertia(data: Data, iterate: Iterate, system: System, eps: float) -> float:
    """Factorise as ``factorise_kkt`` does. It returns the primal regularisation, or NaN if none is enough."""
    m, last, primal, dual = len(iterate.multipliers), iterate.scalars[LAST_REGULARISATION], 0.0, 0.0
    for _ in range(kkt.MOST_ATTEMPTS):
        negative = factorised(data, system, primal, dual)
        if negative == m:
            return primal
        if negative > m or dual > 0:
            first = max(last / kkt.DECAY, kkt.LEAST_PRIMAL) if last > 0 else kkt.FIRST_PRIMAL
            primal = first if primal == 0 else primal * (kkt.GROWTH if last > 0 else kkt.FIRST_GROWTH)
        if negative < m:
            dual = max(
                kkt.DUAL_GROWTH * dual, math.sqrt(eps) * iterate.scalars[MU] ** constants.DUAL_REGULARISATION_POWER
            )
    return math.nan


@helper
def solve(system: System, direction: Direction, is_refined: bool) -> float:
    """From ``system.right`` to the steps of x and the multipliers. It returns a refined solve's relative residual."""
    places, right, solution, scale, n = system.places, system.right, system.solution, system.scale, len(direction.x)
    for index in range(len(right)):
        right[index] = solution[index] = right[index] * scale[index]
    substitute(system.symbolic, system.numeric, solution)
    miss = refine(system.symbolic, system.numeric, system.krylov, right, solution) if is_refined else 0.0
    for variable in range(n):
        direction.x[variable] = solution[places[variable]] * scale[places[variable]]
    for row in range(len(direction.multipliers)):
        direction.multipliers[row] = solution[places[n + row]] * scale[places[n + row]]
    return miss


@helper
def find_direction(
    shape: Shape,
    data: Data,
    iterate: Iterate,
    gradient: Floats,
    residual: Floats,
    target: Floats,
    system: System,
    direction: Direction,
    is_refined: bool,
) -> float:
    """``NewtonSystem.direction``. It returns the relative residual of a refined solve."""
    n, bounds, gaps, duals = len(iterate.x), len(shape.columns), iterate.gaps, iterate.duals
    places, right, offset = system.places, system.right, shape.m_eq - bounds
    for variable in range(n):
        right[places[variable]] = -gradient[variable]
    for row in range(len(residual)):
        right[places[n + row]] = -residual[row]
    for gap in range(bounds):
        pull = target[gap] * (data.real[gap] / gaps[gap] - data.damping[gap])
        right[places[shape.columns[gap]]] += shape.signs[gap] * pull
    for gap in range(bounds, len(gaps)):
        right[places[n + offset + gap]] -= target[gap] / duals[gap] - gaps[gap]
    miss = solve(system, direction, is_refined)
    for gap in range(bounds):
        direction.gaps[gap] = data.real[gap] * shape.signs[gap] * direction.x[shape.columns[gap]]
        direction.duals[gap] = data.real[gap] * (
            (target[gap] - duals[gap] * direction.gaps[gap]) / gaps[gap] - duals[gap]
        )
    for gap in range(bounds, len(gaps)):
        direction.duals[gap] = direction.multipliers[offset + gap]
        direction.gaps[gap] = (target[gap] - gaps[gap] * direction.duals[gap]) / duals[gap] - gaps[gap]
    return miss


@inlined
def step_to_boundary(positive: Floats, change: Floats, fraction: float) -> float:
    step = 1.0
    for index in range(len(positive)):
        if -change[index] * step > fraction * positive[index]:
            step = -fraction * positive[index] / change[index]
    return step


@inlined
def infinity_norm(vector: Floats) -> float:
    largest = 0.0
    for index in range(len(vector)):
        largest = max(largest, abs(vector[index]))
    return largest
