"""The Newton system of a step: its factorisation with inertia correction, and its directions."""

import math

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    Numbers,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy
from torchcon.linalg import kkt
from torchcon.linalg.compiled_ldl import factorise, measure_rows, refine, set_pivot, size_of_row, substitute
from torchcon.linalg.refinement import ACCURACY
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled.arrays import (
    COMPLIANCE,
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
from torchcon.trace.graph.interpreter import interpret


@helper
def assemble(
    shape: Shape, functions: Functions, data: Data, iterate: Iterate, point: Point, system: System, is_exact: Mask
) -> Mask:
    """Fill in the matrix after ``linearize_residuals``, with the Hessian where ``is_exact``. Say if it is finite."""
    n, entries, registers, places = len(iterate.x), system.entries, functions.registers, system.places
    first, scales, gaps, duals = n + len(data.terms), data.scales, iterate.gaps, iterate.duals
    registers[first] = scales[0]
    for row in range(len(iterate.multipliers)):
        registers[first + 1 + row] = scales[1 + row] * iterate.multipliers[row]
    if any_lane(is_exact):
        interpret(functions.second_derivatives, registers)

    first, bounds, check = len(system.numeric.upper), len(shape.columns), 0.0
    for index in range(first, len(entries)):
        entries[index] = 0.0
    hessian, hessian_places = functions.hessian, system.hessian_places
    rows, columns, sizes = functions.hessian_rows, functions.hessian_columns, data.variable_scales
    for entry in range(len(hessian)):
        value = where(is_exact, sizes[rows[entry]] * sizes[columns[entry]] * registers[hessian[entry]], 0.0)
        entries[hessian_places[entry]] = value
        check += value
    jacobian, jacobian_places = point.jacobian, system.jacobian_places
    for entry in range(len(jacobian)):
        entries[jacobian_places[entry]] = jacobian[entry]
    for gap in range(bounds):
        entries[first + places[shape.columns[gap]]] += data.real[gap] * duals[gap] / gaps[gap]
    for gap in range(bounds, len(gaps)):
        entries[first + places[n + shape.m_eq + gap - bounds]] = -gaps[gap] / duals[gap]
    for row in range(len(iterate.relaxation)):
        entries[first + places[n + row]] -= iterate.scalars[COMPLIANCE]
    return math.isfinite(check)


@helper
def factorised(data: Data, system: System, primal: Number, dual: Number) -> Number:
    """Regularise and factorise. An infinite pivot takes a fixed variable out."""
    numeric, sizes, signs = system.numeric, system.krylov.solution, system.signs
    weights, static = numeric.weights, numeric.regularisation
    measure_rows(system.symbolic, numeric, sizes)
    for index in range(len(signs)):
        entry = system.entries[len(numeric.upper) + index]
        if signs[index] > 0:
            entry += primal
        else:  # A constraint whose whole row is small is regularised by that much less.
            entry -= dual * min(size_of_row(sizes[index], entry), 1.0)
        set_pivot(numeric, index, entry, sizes[index], signs[index])
    for variable in range(len(data.lower)):
        is_fixed, place = data.lower[variable] == data.upper[variable], system.places[variable]
        if any_lane(is_fixed):
            weights[place], static[place] = (
                where(is_fixed, 0.0, weights[place]),
                where(is_fixed, math.inf, static[place]),
            )
    return factorise(system.symbolic, numeric)


@inlined
def least_dual_regularisation(iterate: Iterate, eps: float) -> Number:
    return math.sqrt(eps) * iterate.scalars[MU] ** constants.DUAL_REGULARISATION_POWER


@helper
def correct_inertia(data: Data, iterate: Iterate, system: System, eps: float, dual: Number, running: Mask) -> Number:
    """Factorise as ``factorise_kkt`` does. It returns the primal regularisation, or NaN if none is enough."""
    m, last, primal = len(iterate.multipliers), iterate.scalars[LAST_REGULARISATION], 0.0
    for _ in range(kkt.MOST_ATTEMPTS):
        negative = factorised(data, system, primal, dual)
        running &= negative != m
        if not any_lane(running):
            break
        first = where(last > 0, max(last / kkt.DECAY, kkt.LEAST_PRIMAL), kkt.FIRST_PRIMAL)
        raised = where(primal == 0, first, primal * where(last > 0, kkt.GROWTH, kkt.FIRST_GROWTH))
        primal = where(running & ((negative > m) | (dual > 0)), raised, primal)
        is_lacking = running & (negative < m)
        if any_lane(is_lacking):
            dual = where(is_lacking, max(kkt.DUAL_GROWTH * dual, least_dual_regularisation(iterate, eps)), dual)
    return where(running, math.nan, primal)


@helper
def solve(system: System, direction: Direction, is_refined: bool) -> Number:
    """From the right side to the steps of x and the multipliers. It returns a refined solve's relative residual."""
    places, right, solution, n = system.places, system.krylov.right, system.krylov.solution, len(direction.x)
    copy(right, solution)
    substitute(system.symbolic, system.numeric, solution)
    accuracy = constants.LARGE_STEP_ACCURACY if len(right) > constants.LARGE_ORDER else ACCURACY
    miss = refine(system.symbolic, system.numeric, system.krylov, accuracy) if is_refined else 0.0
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
    gradient: Numbers,
    residual: Numbers,
    target: Numbers,
    system: System,
    direction: Direction,
    is_refined: bool,
) -> Number:
    """``NewtonSystem.direction``. It returns the relative residual of a refined solve."""
    n, bounds, gaps, duals = len(iterate.x), len(shape.columns), iterate.gaps, iterate.duals
    places, right, offset = system.places, system.krylov.right, shape.m_eq - bounds
    for variable in range(n):
        right[places[variable]] = -gradient[variable]
    for row in range(len(residual)):
        right[places[n + row]] = -residual[row]
    for gap in range(bounds):
        pull = target[gap] * (data.real[gap] / gaps[gap] - data.damping[gap])
        right[places[shape.columns[gap]]] += shape.signs[gap] * pull
    for gap in range(bounds, len(gaps)):
        right[places[n + offset + gap]] -= target[gap] / duals[gap] - gaps[gap]
    for row in range(len(iterate.relaxation)):
        misfit = iterate.relaxation[row] - iterate.scalars[COMPLIANCE] * (
            iterate.multipliers[row] - iterate.anchor[row]
        )
        right[places[n + row]] -= misfit
        direction.relaxation[row] = -misfit
    miss = solve(system, direction, is_refined)
    for row in range(len(iterate.relaxation)):
        direction.relaxation[row] += iterate.scalars[COMPLIANCE] * direction.multipliers[row]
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
def step_to_boundary(positive: Numbers, change: Numbers, fraction: Number) -> Number:
    step = 1.0
    for index in range(len(positive)):
        is_blocked = -change[index] * step > fraction * positive[index]
        if any_lane(is_blocked):
            step = where(is_blocked, -fraction * positive[index] / change[index], step)
    return step


@inlined
def infinity_norm(vector: Numbers) -> Number:
    largest = 0.0
    for index in range(len(vector)):
        largest = max(largest, abs(vector[index]))
    return largest


@inlined
def push(mask: Mask, queue: Numbers, entry: Number) -> None:
    """In the masked lanes, drop the first entry and append another."""
    for index in range(1, len(queue)):
        queue[index - 1] = where(mask, queue[index], queue[index - 1])
    last = len(queue) - 1
    queue[last] = where(mask, entry, queue[last])
