"""The one check that grants convergence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import ROUNDING, ROUNDING_MARGIN, dot, epsilon, infinity_norm
from torchcon.model.base import Model
from torchcon.model.points import Point, Values
from torchcon.model.user import UserModel
from torchcon.optimality.cancellation import hides_long_step
from torchcon.optimality.degeneracy import Estimate, limit_for, rate_of_change, rests_on_exploding_multipliers
from torchcon.optimality.own_terms import constraint_terms, is_on_constraints, probed_terms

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
    """It is in the user's variables, whatever the model's are."""
    imbalance: Tensor
    """The stationarity in the model's variables."""
    complementarity: Tensor
    slope: Tensor
    """The size of the objective's gradient."""
    unit: Tensor
    """The s of ``check_kkt``."""
    violation: Tensor
    """The feasibility, with each constraint in its own unit."""
    error: Tensor
    """The largest residual, each relative to its unit; infinite where anything is not finite."""
    converged: Tensor
    is_coarse: Tensor
    """Whether the ``error`` is within the tolerance, but the units in which it is measured are too coarse here."""

    def to(self, dtype: torch.dtype) -> "Verdict":
        return self.replace(**{name: own.to(dtype) for name, own in vars(self).items() if own.is_floating_point()})


def default_tolerance(like: Tensor) -> float:
    return 1e-8 if like.dtype == torch.float64 else 1e-4


def check_kkt(model: Model, point: Point, multipliers: Tensor, tol: float, is_located: Tensor | None = None) -> Verdict:
    """Measure the KKT residuals in maximum norms. With s = max(the objective's unit, |grad f|), a method aims for

        violation <= tol,   stationarity <= tol * s,   complementarity <= tol * s.

    Once it is there, convergence needs each residual to be small beside its own terms, and multipliers that are not
    exploding. Where a Newton step has shown that x ``is_located``, the gradient's terms need not be probed.
    A Jacobian that autograd filled in by colours, or that was stored as constant, never grants convergence.
    """
    multipliers = model.signed(multipliers)
    residuals = _Residuals.at(model, point, multipliers, model.pullback(point, multipliers), tol)
    is_close = residuals.verdict.error <= ROUNDING_MARGIN * tol
    is_located = torch.zeros_like(is_close) if is_located is None else is_located
    return on_rows(is_close, _examined, residuals.verdict, model, point, residuals, is_located, tol)


def first_look(model: Model, point: Point, multipliers: Tensor, tol: float) -> Verdict:
    """``check_kkt`` without its branches, for a point that is located. It fails one that needs a further evaluation."""
    y = model.signed(multipliers)
    residuals = _Residuals.at(model, point, y, model.pullback(point, y), tol)
    verdict = residuals.verdict
    error = torch.maximum(verdict.error, _total_error(model, point, residuals))
    rate = rate_of_change(model, verdict.slope, tol)
    estimate = Estimate.of(model, point.x, point.constraints, y, verdict.complementarity, rate)
    is_regular = is_on_constraints(model, point, residuals.terms, tol) & ~estimate.may_exceed(limit_for(tol))
    return verdict.replace(converged=(error <= tol) & is_regular, error=error)


def in_users_units(model: Model, verdict: Verdict) -> Verdict:
    """With x and the bounds' multipliers in the user's variables. The relative measures stay as they are."""
    scale = model.origin.variable_scale
    if scale is None:
        return verdict
    return verdict.replace(x=model.origin.users_x(verdict.x), bound_multipliers=verdict.bound_multipliers / scale)


def in_own_units(model: UserModel, verdict: Verdict) -> Verdict:
    """The inverse of ``in_users_units``."""
    scale = model.variable_factors()
    return verdict.replace(x=model.own_x(verdict.x), bound_multipliers=verdict.bound_multipliers * scale)


def duality_gap(model: Model, verdict: Verdict) -> Tensor:
    """The sum of the products of each constraint and bound with its multiplier, which is an error of the objective."""
    gap = model.complementarity(verdict.multipliers, verdict.constraints).abs().sum(1)
    if not model.is_bounded:
        return gap
    room = torch.minimum(verdict.x - model.lower, model.upper - verdict.x)
    return gap + (verdict.bound_multipliers * room).abs().nan_to_num(0.0).sum(1)


def without_derivatives(model: Model, values: Values) -> Verdict:
    """The verdict on a point at which only the values are known."""
    zero, unknown = torch.zeros_like(values.constraints), torch.full_like(values.x, torch.nan)
    point = Point(values.x, values.objective, values.constraints, unknown, None)
    return _Residuals.at(model, point, zero, unknown, 1.0).verdict.replace(bound_multipliers=torch.zeros_like(unknown))


@dataclass
class _Residuals(Rows):
    """A verdict that is still negative, and the product of each inequality and bound with its multiplier."""

    verdict: Verdict
    products: Tensor
    terms: Tensor
    """Those of each constraint."""

    @staticmethod
    def at(model: Model, point: Point, multipliers: Tensor, pullback: Tensor, tol: float) -> "_Residuals":
        x, gradient = point.x, point.gradient + pullback
        absolute, scale = model.excess(point.constraints), model.variable_scale
        terms = constraint_terms(model, point)
        violations = absolute / model.constraint_unit.maximum(ROUNDING * epsilon(x) / tol * terms)
        products = model.complementarity(multipliers, point.constraints)[:, model.m_eq :]
        feasibility, bound_multipliers = infinity_norm(absolute), torch.zeros_like(x)
        if model.is_bounded:
            slack, outside = torch.where(gradient > 0, x - model.lower, model.upper - x), (x - model.project(x)).abs()
            near = slack <= NEAR
            bound_multipliers = torch.where(near, -gradient, 0.0)
            gradient = gradient + bound_multipliers
            feasibility = feasibility.maximum((outside if scale is None else outside * scale).amax(1))
            violations = torch.cat([violations, outside / model.size_of(x).clamp_max(1)], 1)
            products = torch.cat([products, torch.where(near, bound_multipliers * slack, 0.0)], 1)

        slope = infinity_norm(point.gradient)
        unit = model.unit_for(slope)
        violation, imbalance, complementarity = map(infinity_norm, (violations, gradient, products))
        error = torch.maximum(violation, torch.maximum(imbalance, complementarity) / unit)
        # Adding zero times the rest turns the error of a point with a non-finite value into NaN.
        error = error + 0 * (point.objective + unit + infinity_norm(point.constraints))
        verdict = Verdict(
            x,
            point.objective,
            point.constraints,
            multipliers,
            bound_multipliers,
            feasibility,
            imbalance if scale is None else infinity_norm(gradient / scale),
            imbalance,
            complementarity,
            slope,
            unit,
            violation,
            error.nan_to_num(torch.inf, torch.inf),
            converged=error < 0,
            is_coarse=error < 0,
        )
        return _Residuals(verdict, products, terms)


def _total_error(model: Model, point: Point, residuals: _Residuals) -> Tensor:
    """To first order, how far the objective is from its value at the solution, relative to what is allowed."""
    y, unit = residuals.verdict.multipliers, model.objective_unit
    total = dot(y[:, : model.m_eq], point.constraints[:, : model.m_eq]).abs() + residuals.products.abs().sum(1)
    return total / (TOTAL_ALLOWANCE * torch.maximum(unit, (point.gradient * point.x).abs().sum(1)))


def _examined(model: Model, point: Point, residuals: _Residuals, is_located: Tensor, tol: float) -> Verdict:
    """The verdict on points that are close to passing."""
    y = residuals.verdict.multipliers
    if model.needs_confirmation:
        residuals = _Residuals.at(model, point, y, model.exact_pullback(point, y), tol)
    verdict = residuals.verdict
    error = torch.maximum(verdict.error, _total_error(model, point, residuals)).nan_to_num(torch.inf, torch.inf)
    is_small = (error <= tol) & ~has_exploding_multipliers(error <= tol, model, point, verdict, tol)
    # Where a constraint's gradient has faded, only a probe shows that it has any terms, and x may be far from its root.
    is_near_roots = is_on_constraints(model, point, residuals.terms, tol)
    in_doubt = is_small & ~(is_located & is_near_roots)
    passed = on_rows(in_doubt, lambda *arguments: probed_terms(*arguments)[1], is_small, model, point, y, tol)
    is_coarse = is_small & ~(passed & is_near_roots)
    passed = passed & ~hides_long_step(passed & ~is_located, model, point, y, tol)
    return verdict.replace(converged=passed, is_coarse=is_coarse, error=error)


def has_exploding_multipliers(rows: Tensor, model: Model, point: Point, verdict: Verdict, tol: float) -> Tensor:
    """The test of ``degeneracy``, in the masked ``rows``."""
    rate = rate_of_change(model, verdict.slope, tol)
    return rests_on_exploding_multipliers(rows, model, point, verdict.multipliers, verdict.complementarity, rate, tol)
