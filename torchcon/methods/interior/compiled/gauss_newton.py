"""``GaussNewtonCurvature``. Without it, each function only says that the exact Hessian is taken."""

import math

from torchcon.inner import gauss_newton
from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, any_lane, where
from torchcon.kernels.vector_operations import copy
from torchcon.methods.interior.compiled.arrays import DAMPING, SLOW_ABOVE, Settings, System, Work
from torchcon.trace.graph.interpreter import interpret


@helper
def linearize_residuals(work: Work, settings: Settings) -> Number:
    """At the point that was linearised last. It returns the weighted sum of their squares."""
    squares, registers, sizes, total = work.squares, work.functions.registers, work.data.variable_scales, 0.0
    interpret(work.functions.residual_derivatives, registers)
    if not settings.is_gauss_newton:
        return total
    count, outputs = len(squares.values), squares.outputs
    for row in range(count):
        squares.values[row] = value = registers[outputs[row]]
        squares.weights[row] = weight = work.data.scales[0] * max(registers[outputs[count + row]], 0.0)
        total += weight * value * value
    for entry in range(len(squares.jacobian)):
        squares.jacobian[entry] = sizes[squares.columns[entry]] * registers[outputs[2 * count + entry]]
    return total


@helper
def add_damped_product(work: Work, system: System, is_exact: Mask) -> Mask:
    """To the assembled matrix. It returns whether all that it adds is finite."""
    squares, data, x, entries, slope = work.squares, work.data, work.iterate.x, system.entries, 0.0
    if any_lane(~is_exact):
        pair = 0
        for row in range(len(squares.values)):
            weight, first = where(is_exact, 0.0, squares.weights[row]), squares.starts[row]
            for left in range(first, squares.starts[row + 1]):
                weighted = weight * squares.jacobian[left]
                slope += 0 * weighted
                for right in range(first, left + 1):
                    entries[squares.places[pair]] += weighted * squares.jacobian[right]
                    pair += 1
    is_finite = math.isfinite(slope)
    for variable in range(len(x)):
        gradient = work.point.lagrangian_gradient[variable]
        room = where(gradient > 0, x[variable] - data.lower[variable], data.upper[variable] - x[variable])
        slope = max(slope, abs(gradient) * min(room, max(abs(x[variable]), 1.0)))
    damping, first = work.iterate.scalars[DAMPING] * slope, len(system.numeric.upper)
    for variable in range(len(x)):
        entries[first + system.places[variable]] += damping / max(x[variable] * x[variable], 1.0)
    return is_finite


@helper
def bend_gradient(work: Work, is_exact: Mask) -> None:
    """Into ``work.scratch``: the Lagrangian's gradient, with the bend towards the trial that was evaluated last."""
    squares, registers = work.squares, work.functions.registers
    copy(work.point.lagrangian_gradient, work.scratch)
    for row in range(len(squares.values) if any_lane(~is_exact) else 0):
        error = registers[squares.outputs[row]] - squares.values[row]
        for entry in range(squares.starts[row], squares.starts[row + 1]):
            column = squares.columns[entry]
            error -= squares.jacobian[entry] * (work.trial.x[column] - work.iterate.x[column])
        for entry in range(squares.starts[row], squares.starts[row + 1]):
            pull = squares.weights[row] * error * squares.jacobian[entry]
            work.scratch[squares.columns[entry]] += where(is_exact, 0.0, pull)


@inlined
def update_damping(work: Work, squares: Number, is_whole: Mask, may_be_exact: Mask) -> None:
    scalars = work.iterate.scalars
    raised = max(gauss_newton.TIGHTENING * scalars[DAMPING], gauss_newton.LEAST_DAMPING)
    scalars[DAMPING] = where(
        is_whole, scalars[DAMPING] / gauss_newton.RELAXATION, min(raised, gauss_newton.GREATEST_DAMPING)
    )
    scalars[SLOW_ABOVE] = where(is_whole & may_be_exact, gauss_newton.SLOW_SHARE * squares, math.inf)
