"""The units of the functions, as in ``model.units``, and their scale factors, as in ``model.scaled``."""

import math

import numpy as np

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import (
    Mask,
    Number,
    Numbers,
    any_lane,
    where,
)
from torchcon.kernels.vector_operations import copy, fill
from torchcon.methods.interior.compiled.arrays import GRADIENTS, Settings, Shape, Work
from torchcon.methods.interior.compiled.functions import linearize
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.model import scaled, units


@helper
def _sizes(shape: Shape, work: Work, sizes: Numbers) -> Mask:
    """Fill them in, and return whether any is small."""
    fill(sizes, 0.0)
    sizes[0], is_small = infinity_norm(work.point.gradient), False
    for entry in range(len(work.point.jacobian)):
        sizes[1 + shape.jacobian_rows[entry]] += abs(work.point.jacobian[entry])
    for index in range(len(sizes)):
        sizes[index] = where(math.isfinite(sizes[index]), sizes[index], 0.0)
        is_small |= sizes[index] < units.SMALL
    return is_small


@helper
def _linearize_nearby(shape: Shape, work: Work) -> None:
    """It leaves the old x in ``work.trial``."""
    data, x = work.data, work.iterate.x
    copy(x, work.trial.x)
    for variable in range(len(x)):
        step = units.REACH * max(abs(x[variable]), 1.0) * shape.random[variable]
        lower, upper = data.lower[variable], data.upper[variable]
        step = where((lower <= x[variable] + step) & (x[variable] + step <= upper), step, -step)
        x[variable] = min(max(x[variable] + step, lower), upper)
    linearize(shape, work)


@helper
def find_units(shape: Shape, work: Work, settings: Settings) -> None:
    """At an unscaled point that has been linearised, and is again so afterwards."""
    data, sizes, nearby = work.data, work.data.units, work.trial.values
    is_small = _sizes(shape, work, sizes)
    if any_lane(is_small):
        _linearize_nearby(shape, work)
        _sizes(shape, work, nearby)
        for index in range(len(sizes)):
            sizes[index] = max(sizes[index], where(is_small, abs(nearby[index] - sizes[index]) / units.REACH, 0.0))
        copy(work.trial.x, work.iterate.x)
        linearize(shape, work)
        work.counters[GRADIENTS] -= where(is_small, 0, 2)
    for row in range(len(data.constraint_sizes)):
        data.constraint_sizes[row] = sizes[1 + row]
    for index in range(len(sizes)):
        data.units[index] = where(
            (settings.least_unit < sizes[index]) & (sizes[index] < units.SMALL), sizes[index], 1.0
        )


@inlined
def power_of_two(wanted: Number) -> Number:
    return 2.0 ** np.floor(math.log2(wanted) + 0.5) if any_lane(wanted != 1) else wanted


@helper
def _raise_to_steepest(shape: Shape, work: Work, sizes: Numbers) -> None:
    for entry in range(len(work.point.jacobian)):
        index, size = 1 + shape.jacobian_rows[entry], abs(work.point.jacobian[entry])
        sizes[index] = max(sizes[index], where(math.isfinite(size), size, 0.0))


@helper
def find_scales(shape: Shape, work: Work, settings: Settings) -> Mask:
    """At an unscaled point that has been linearised. It returns whether any factor differs from 1."""
    data, sizes, is_scaled = work.data, work.trial.values, False
    fill(sizes, 0.0)
    sizes[0] = infinity_norm(work.point.gradient)
    _raise_to_steepest(shape, work, sizes)
    if settings.is_large:
        _linearize_nearby(shape, work)
        _raise_to_steepest(shape, work, sizes)
        copy(work.trial.x, work.iterate.x)
        linearize(shape, work)
        work.counters[GRADIENTS] -= 1  # It only repeats an earlier one.
    for index in range(len(sizes)):
        wanted = where(sizes[index] > scaled.STEEP, max(scaled.STEEP / sizes[index], scaled.LEAST_FACTOR), 1.0)
        data.scales[index] = power_of_two(where(data.units[index] < 1, 1 / data.units[index], wanted))
        is_scaled |= data.scales[index] != 1
    return is_scaled
