"""The KKT residuals. They only say when to stop, and fill the history: every status is the KKT check's."""

import math

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.driver.log import RECORDED
from torchcon.kernels.compilation import helper
from torchcon.kernels.lanes import (
    Numbers,
    where,
)
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import DELTA, ERROR, OBJECTIVE, UNIT, VIOLATION, WEIGHT, Settings, Work
from torchcon.optimality.kkt_check import NEAR, TOTAL_ALLOWANCE

_OWN_COLUMNS = len(RECORDED)


@helper
def measure(m_eq: int, work: Work, settings: Settings) -> None:
    """The residuals of ``check_kkt`` and the estimate of ``degeneracy``, in the user's scaling."""
    data, iterate, point, judged = work.data, work.iterate, work.point, work.judged
    unscale, scalars = 1 / data.scales[0], judged.scalars
    feasibility = violation = stationarity = complementarity = product = weight = shift = products = 0.0
    for row in range(len(judged.multipliers)):
        c, y = point.values[1 + row] / data.scales[1 + row], iterate.multipliers[row] * data.scales[1 + row] * unscale
        judged.multipliers[row], judged.violations[row] = y, abs(c) if row < m_eq else max(c, 0.0)
        feasibility = max(feasibility, judged.violations[row])
        violation = max(violation, judged.violations[row] / data.units[1 + row])
        product, weight = max(product, abs(y * c)), max(weight, abs(y) * data.constraint_sizes[row])
        if row < m_eq:
            shift += y * c
        else:
            complementarity, products = max(complementarity, abs(y * c)), products + abs(y * c)
    largest = terms = imbalance = 0.0
    for variable in range(len(iterate.x)):
        x, slope = iterate.x[variable], point.lagrangian_gradient[variable] * unscale
        slack = where(slope > 0, x - data.lower[variable], data.upper[variable] - x)
        of_bound = where(slack <= NEAR, abs(slope) * slack, 0.0)
        complementarity, products = max(complementarity, of_bound), products + of_bound
        left = where(slack <= NEAR, 0.0, abs(slope))
        imbalance, stationarity = max(imbalance, left), max(stationarity, left / data.variable_scales[variable])
        largest, terms = max(largest, abs(point.gradient[variable])), terms + abs(point.gradient[variable] * x)
        judged.x[variable] = x
    unit = max(largest * unscale, data.units[0])
    error = max(violation, max(imbalance, complementarity) / unit)
    total = (abs(shift) + products) / (TOTAL_ALLOWANCE * max(data.units[0], terms * unscale))
    error = where(error <= ROUNDING_MARGIN * settings.tol, max(error, total), error)
    scalars[OBJECTIVE], scalars[VIOLATION], scalars[UNIT] = point.values[0] * unscale, violation, unit
    scalars[ERROR], scalars[arrays.FEASIBILITY], scalars[arrays.STATIONARITY] = error, feasibility, stationarity
    scalars[arrays.COMPLEMENTARITY], scalars[arrays.IMBALANCE] = complementarity, imbalance
    rate = max(largest * unscale, settings.least_rate * data.units[0])
    scalars[DELTA], scalars[WEIGHT] = max(product, complementarity) / rate, weight / rate


@helper
def record(m_eq: int, work: Work, settings: Settings, entries: Numbers) -> None:
    """One line of the history, from what ``measure`` has found. The caller fills in the row."""
    judged, own, squares = work.judged, work.iterate.scalars, 0.0
    entries[1], entries[2], entries[3] = work.counters[arrays.STEPS], own[arrays.MU], own[arrays.STEP_SIZE]
    entries[4], entries[5] = own[arrays.REGULARISATION], judged.scalars[OBJECTIVE]
    entries[6], entries[7] = judged.scalars[arrays.FEASIBILITY], judged.scalars[arrays.STATIONARITY]
    of_equalities = of_inequalities = 0.0
    for index in range(len(judged.multipliers)):
        squares += judged.multipliers[index] * judged.multipliers[index]
        if index < m_eq:
            of_equalities = max(of_equalities, judged.violations[index])
        else:
            of_inequalities = max(of_inequalities, judged.violations[index])
    entries[8], entries[9] = judged.scalars[arrays.COMPLEMENTARITY], math.sqrt(squares)
    entries[10], entries[11] = of_equalities, of_inequalities
    for index in range(settings.listed_variables):
        entries[_OWN_COLUMNS + index] = judged.x[index] * work.data.variable_scales[index]
    for index in range(settings.listed_multipliers):
        entries[_OWN_COLUMNS + settings.listed_variables + index] = judged.multipliers[index]
