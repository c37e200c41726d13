"""The Newton system of one row: its factorisation with inertia correction, and its directions."""

import math

from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.derivatives.graph.interpreter import interpret
from torchcon.linalg import kkt
from torchcon.linalg.compiled_ldl import copy, factorise, refine, substitute
from torchcon.linalg.refinement import STATIC_REGULARISATION
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    LAST_REGULARISATION,
    MU,
    Data,
    Direction,
    Functions,
    Iterate,
    Point,
    Shape,
    System,
)


@helper
def assemble(shape: Shape, functions: Functions, data: Data, iterate: Iterate, point: Point, system: System) -> bool:
    """Fill in the matrix at the point that was linearised last, and return whether the Hessian is finite."""
    n, entries, registers, places = len(iterate.x), system.entries, functions.registers, system.places
    first, scales, gaps, duals = n + len(data.terms), data.scales, iterate.gaps, iterate.duals
    registers[first] = scales[0]
    for row in range(len(iterate.multipliers)):
        registers[first + 1 + row] = scales[1 + row] * iterate.multipliers[row]
    interpret(functions.second_derivatives, registers)

    first, bounds, check = len(system.numeric.upper), len(shape.columns), 0.0
    for index in range(first, len(entries)):
        entries[index] = 0
    hessian, hessian_places = functions.hessian, system.hessian_places
    for entry in range(len(hessian)):
        entries[hessian_places[entry]] = value = registers[hessian[entry]]
        check += value
    jacobian, jacobian_places = point.jacobian, system.jacobian_places
    for entry in range(len(jacobian)):
        entries[jacobian_places[entry]] = jacobian[entry]
    for gap in range(bounds):
        entries[first + places[shape.columns[gap]]] += data.real[gap] * duals[gap] / gaps[gap]
    for gap in range(bounds, len(gaps)):
        entries[first + places[n + shape.m_eq + gap - bounds]] = -gaps[gap] / duals[gap]
    return math.isfinite(check)


@helper
def factorised(data: Data, system: System, primal: float, dual: float) -> int:
    """Regularise and factorise. An infinite pivot takes a fixed variable out."""
    numeric, sizes, signs, entries = system.numeric, system.solution, system.signs, system.entries
    upper, diagonal, weights, static = numeric.upper, numeric.diagonal, numeric.weights, numeric.regularisation
    for index in range(len(signs)):
        added = primal if signs[index] > 0 else -dual / max(weights[index], 1.0) if dual > 0 else 0.0
        diagonal[index] = entries[len(upper) + index] + added
        sizes[index] = abs(diagonal[index])
    rows, columns = system.symbolic.rows, system.symbolic.columns
    for entry in range(len(upper)):
        row, column, size = rows[entry], columns[entry], abs(upper[entry])
        sizes[row], sizes[column] = max(sizes[row], size), max(sizes[column], size)
    for index in range(len(signs)):
        size = sizes[index] if sizes[index] > 0 else 1.0
        weights[index], static[index] = 1 / size, STATIC_REGULARISATION * signs[index] * size
    for variable in range(len(data.lower)):
        if data.lower[variable] == data.upper[variable]:
            weights[system.places[variable]], static[system.places[variable]] = 0.0, math.inf
    return factorise(system.symbolic, numeric)


@inlined
def least_dual_regularisation(iterate: Iterate, eps: float) -> float:
    return math.sqrt(eps) * iterate.scalars[MU] ** constants.DUAL_REGULARISATION_POWER


@helper
def correct_inertia(data: Data, iterate: Iterate, system: System, eps: float, dual: float) -> float:
    """Factorise as ``factorise_kkt`` does. It returns the primal regularisation, or NaN if none is enough."""
    m, last, primal = len(iterate.multipliers), iterate.scalars[LAST_REGULARISATION], 0.0
    for _ in range(kkt.MOST_ATTEMPTS):
        negative = factorised(data, system, primal, dual)
        if negative == m:
            return primal
        if negative > m or dual > 0:
            first = max(last / kkt.DECAY, kkt.LEAST_PRIMAL) if last > 0 else kkt.FIRST_PRIMAL
            primal = first if primal == 0 else primal * (kkt.GROWTH if last > 0 else kkt.FIRST_GROWTH)
        if negative < m:
            dual = max(kkt.DUAL_GROWTH * dual, least_dual_regularisation(iterate, eps))
    return math.nan


@helper
def solve(system: System, direction: Direction, is_refined: bool) -> float:
    """From ``system.right`` to the steps of x and the multipliers. It returns a refined solve's relative residual."""
    places, right, solution, n = system.places, system.right, system.solution, len(direction.x)
    copy(right, solution)
    substitute(system.symbolic, system.numeric, solution)
    miss = refine(system.symbolic, system.numeric, system.krylov, right, solution) if is_refined else 0.0
    for variable in range(n):
        direction.x[variable] = solution[places[variable]]
    for row in range(len(direction.multipliers)):
        direction.multipliers[row] = solution[places[n + row]]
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
