"""The one check that grants convergence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.analysis.degeneracy import Estimate, limit_for, rate_of_change, rests_on_exploding_multipliers
from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import ROUNDING, ROUNDING_MARGIN, dot, epsilon, infinity_norm, transpose_times
from torchcon.model.base import Model, Point, Values

NEAR = 1e-2
"""A bound gets a multiplier only within this distance of x."""
TOTAL_ALLOWANCE = 10
"""All the constraints together may move the objective by this many times what one of them may."""


@dataclass
class Verdict(Rows):
    """A point of the user's problem with its multipliers and KKT residuals."""

    x: Tensor
    objective: Tensor
    constraints: Tensor
    multipliers: Tensor
    bound_multipliers: Tensor
    """The upper bounds' multipliers minus the lower bounds'."""
    feasibility: Tensor
    stationarity: Tensor
    complementarity: Tensor
    slope: Tensor
    """The size of the objective's gradient."""
    unit: Tensor
    """The s of ``judge``."""
    violation: Tensor
    """The feasibility, with each constraint in its own unit."""
    error: Tensor
    """The largest residual, each relative to its unit; infinite where anything is not finite."""
    converged: Tensor

    def to(self, dtype: torch.dtype) -> "Verdict":
        return self.replace(**{name: own.to(dtype) for name, own in vars(self).items() if own.is_floating_point()})


def default_tolerance(like: Tensor) -> float:
    return 1e-8 if like.dtype == torch.float64 else 1e-4


def judge(model: Model, point: Point, multipliers: Tensor, tol: float) -> Verdict:
    """Measure the KKT residuals in maximum norms. With s = max(the objective's unit, |grad f|), convergence needs

        violation <= tol,   stationarity <= tol * s,   complementarity <= tol * s.

    An entry may exceed its limit by up to a factor of 100 if it lies within the rounding error of its terms.
    Besides, the residuals together must not move the objective, and the multipliers must not be exploding.
    A Jacobian that autograd filled in by colours, or that was stored as constant, never grants convergence.
    """
    multipliers = model.signed(multipliers)
    residuals = _Residuals.at(model, point, multipliers, model.pullback(point, multipliers))
    is_close = residuals.verdict.error <= ROUNDING_MARGIN * tol
    return on_rows(is_close, _examined, residuals.verdict, model, point, residuals, tol)


def first_look(model: Model, point: Point, multipliers: Tensor, tol: float) -> Verdict:
    """``judge`` without its branches. It fails a point that only an allowance or a further evaluation would pass."""
    y = model.signed(multipliers)
    residuals = _Residuals.at(model, point, y, model.pullback(point, y))
    verdict = residuals.verdict
    error = torch.maximum(verdict.error, _total_error(model, point, residuals))
    rate = rate_of_change(model, verdict.slope, tol)
    estimate = Estimate.of(model, point.x, point.constraints, y, verdict.complementarity, rate)
    return verdict.replace(converged=(error <= tol) & ~estimate.may_exceed(limit_for(tol)), error=error)


def without_derivatives(model: Model, values: Values) -> Verdict:
    """The verdict on a point at which only the values are known."""
    zero, unknown = torch.zeros_like(values.constraints), torch.full_like(values.x, torch.nan)
    point = Point(values.x, values.objective, values.constraints, unknown, None)
    return _Residuals.at(model, point, zero, unknown).verdict.replace(bound_multipliers=torch.zeros_like(unknown))


@dataclass
class _Residuals(Rows):
    """A verdict that is still negative, and the entries of its residuals. Those of the bounds come last."""

    verdict: Verdict
    violations: Tensor
    gradient: Tensor
    products: Tensor

    @staticmethod
    def at(model: Model, point: Point, multipliers: Tensor, pullback: Tensor) -> "_Residuals":
        x, gradient = point.x, point.gradient + pullback
        absolute = model.signed(point.constraints).abs()
        violations, products = absolute / model.constraint_unit, (multipliers * point.constraints)[:, model.m_eq :]
        feasibility, bound_multipliers = infinity_norm(absolute), torch.zeros_like(x)
        if model.is_bounded:
            slack, outside = torch.where(gradient > 0, x - model.lower, model.upper - x), (x - model.project(x)).abs()
            near = slack <= NEAR
            bound_multipliers = torch.where(near, -gradient, 0.0)
            gradient = gradient + bound_multipliers
            feasibility, violations = feasibility.maximum(outside.amax(1)), torch.cat([violations, outside], 1)
            products = torch.cat([products, torch.where(near, bound_multipliers * slack, 0.0)], 1)

        slope = infinity_norm(point.gradient)
        unit = torch.maximum(slope, model.objective_unit)
        violation, stationarity, complementarity = map(infinity_norm, (violations, gradient, products))
        error = torch.maximum(violation, torch.maximum(stationarity, complementarity) / unit)
        # Adding zero times the rest turns the error of a point with a non-finite value into NaN.
        error = error + 0 * (point.objective + unit + infinity_norm(point.constraints))
        verdict = Verdict(
            x,
            point.objective,
            point.constraints,
            multipliers,
            bound_multipliers,
            feasibility,
            stationarity,
            complementarity,
            slope,
            unit,
            violation,
            error.nan_to_num(torch.inf, torch.inf),
            converged=error < 0,
        )
        return _Residuals(verdict, violations, gradient, products)


def _total_error(model: Model, point: Point, residuals: _Residuals) -> Tensor:
    """To first order, how far the objective is from its value at the solution, relative to what is allowed."""
    y, unit = residuals.verdict.multipliers, residuals.verdict.unit
    total = dot(y[:, : model.m_eq], point.constraints[:, : model.m_eq]).abs() + residuals.products.abs().sum(1)
    return total / (TOTAL_ALLOWANCE * torch.maximum(unit, (point.gradient * point.x).abs().sum(1)))


def _examined(model: Model, point: Point, residuals: _Residuals, tol: float) -> Verdict:
    """The verdict on points that are close to passing."""
    y = residuals.verdict.multipliers
    if model.needs_confirmation:
        residuals = _Residuals.at(model, point, y, model.exact_pullback(point, y))
    verdict, total = residuals.verdict, _total_error(model, point, residuals)
    error = torch.maximum(verdict.error, total)
    borderline = (error > tol) & (error <= ROUNDING_MARGIN * tol)
    passed = on_rows(borderline, _is_within_rounding, error <= tol, model, point, residuals, total, tol)
    rate = rate_of_change(model, verdict.slope, tol)
    passed = passed & ~rests_on_exploding_multipliers(passed, model, point, y, verdict.complementarity, rate, tol)
    return verdict.replace(converged=passed, error=error.nan_to_num(torch.inf, torch.inf))


def _is_within_rounding(model: Model, point: Point, residuals: _Residuals, total: Tensor, tol: float) -> Tensor:
    verdict, eps = residuals.verdict, ROUNDING * epsilon(total)
    y, z, limit = verdict.multipliers.abs(), verdict.bound_multipliers.abs(), tol * verdict.unit.unsqueeze(1)
    of_gradient = point.gradient.abs() + z
    if point.jacobian is not None:
        of_gradient = of_gradient + transpose_times(point.jacobian.abs(), y)
    rounding = point.rounding()
    of_violations, of_products = rounding / model.constraint_unit, y * rounding
    if model.is_bounded:
        of_x = eps * point.x.abs()
        of_violations, of_products = torch.cat([of_violations, of_x], 1), torch.cat([of_products, z * of_x], 1)
    equalities = (point.constraints.abs() <= rounding)[:, : model.m_eq].all(1)
    return (
        (residuals.violations <= of_violations.clamp_min(tol)).all(1)
        & (residuals.gradient.abs() <= (eps * of_gradient).clamp_min(limit)).all(1)
        & (residuals.products.abs() <= of_products[:, model.m_eq :].clamp_min(limit)).all(1)
        & ((total <= tol) | (equalities & (verdict.complementarity <= infinity_norm(of_products))))
    )
