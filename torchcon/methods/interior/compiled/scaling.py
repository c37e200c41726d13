"""The units of one row's functions, as in ``model.units``, and their scale factors, as in ``model.scaled``."""

import math

from torchcon.derivatives.graph.compilation import Floats, helper, inlined
from torchcon.linalg.compiled_ldl import copy, fill
from torchcon.methods.interior.compiled.arrays import Settings, Shape, Work
from torchcon.methods.interior.compiled.functions import linearize
from torchcon.methods.interior.compiled.iterate import infinity_norm
from torchcon.model import scaled, units


@helper
def _sizes(shape: Shape, work: Work, sizes: Floats) -> bool:
    """Fill them in, and return whether any is small."""
    fill(sizes, 0.0)
    sizes[0], is_small = infinity_norm(work.point.gradient), False
    for entry in range(len(work.point.jacobian)):
        sizes[1 + shape.jacobian_rows[entry]] += abs(work.point.jacobian[entry])
    for index in range(len(sizes)):
        sizes[index] = sizes[index] if math.isfinite(sizes[index]) else 0.0
        is_small |= sizes[index] < units.SMALL
    return is_small


@helper
def find_units(shape: Shape, work: Work, settings: Settings) -> None:
    """At an unscaled point that has been linearised, and is again so afterwards."""
    data, x, sizes, nearby = work.data, work.iterate.x, work.data.units, work.trial.values
    if _sizes(shape, work, sizes):
        copy(x, work.trial.x)
        for variable in range(len(x)):
            step = units.REACH * max(abs(x[variable]), 1.0) * shape.random[variable]
            lower, upper = data.lower[variable], data.upper[variable]
            step = step if lower <= x[variable] + step <= upper else -step
            x[variable] = min(max(x[variable] + step, lower), upper)
        linearize(shape, work)
        _sizes(shape, work, nearby)
        for index in range(len(sizes)):
            sizes[index] = max(sizes[index], abs(nearby[index] - sizes[index]) / units.REACH)
        copy(work.trial.x, x)
        linearize(shape, work)
    for row in range(len(data.constraint_sizes)):
        data.constraint_sizes[row] = sizes[1 + row]
    for index in range(len(sizes)):
        data.units[index] = sizes[index] if settings.least_unit < sizes[index] < units.SMALL else 1.0


@inlined
def power_of_two(wanted: float) -> float:
    return 1.0 if wanted == 1 else 2.0 ** math.floor(math.log2(wanted) + 0.5)


@helper
def find_scales(shape: Shape, work: Work) -> bool:
    """At an unscaled point that has been linearised. It returns whether any factor differs from 1."""
    data, sizes, is_scaled = work.data, work.trial.values, False
    fill(sizes, 0.0)
    sizes[0] = infinity_norm(work.point.gradient)
    for entry in range(len(work.point.jacobian)):
        index = 1 + shape.jacobian_rows[entry]
        sizes[index] = max(sizes[index], abs(work.point.jacobian[entry]))
    for index in range(len(sizes)):
        wanted = max(scaled.STEEP / sizes[index], scaled.LEAST_FACTOR) if sizes[index] > scaled.STEEP else 1.0
        data.scales[index] = power_of_two(1 / data.units[index] if data.units[index] < 1 else wanted)
        is_scaled |= data.scales[index] != 1
    return is_scaled
