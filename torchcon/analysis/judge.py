"""The one check that grants convergence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.batch.tensors import ROUNDING, ROUNDING_MARGIN, epsilon, infinity_norm, transpose_times
from torchcon.model.base import Model, Point

_NEAR = 1e-2
"""A bound gets a multiplier only within this distance of x."""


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
    error: Tensor
    """The largest residual, each relative to its scale; infinite where anything is not finite."""
    converged: Tensor


def default_tolerance(like: Tensor) -> float:
    return 1e-8 if like.dtype == torch.float64 else 1e-4


def judge(model: Model, point: Point, multipliers: Tensor, tol: float) -> Verdict:
    """Measure the KKT residuals in maximum norms. With s = max(1, |grad f|), convergence needs

        feasibility <= tol,   stationarity <= tol * s,   complementarity <= tol * s.

    An entry may exceed its limit by up to a factor of 100 if it lies within the rounding error of its terms.
    A Jacobian that autograd filled in by colours, or that was stored as constant, never grants convergence.
    """
    multipliers = model.signed(multipliers)
    verdict = _measure(model, point, multipliers, model.pullback(point, multipliers), tol)
    if model.needs_confirmation and verdict.converged.any():
        return _measure(model, point, multipliers, model.exact_pullback(point, multipliers), tol)
    return verdict


def _measure(model: Model, point: Point, multipliers: Tensor, pullback: Tensor, tol: float) -> Verdict:
    x, residual = point.x, point.gradient + pullback
    violation = model.signed(point.constraints).abs()
    products = (multipliers * point.constraints)[:, model.m_eq :]
    bound_multipliers = torch.zeros_like(x)
    if model.is_bounded:
        slack = torch.where(residual > 0, x - model.lower, model.upper - x)
        near = slack <= _NEAR
        bound_multipliers = torch.where(near, -residual, 0.0)
        residual = residual + bound_multipliers
        violation = torch.cat([violation, (x - model.project(x)).abs()], 1)
        products = torch.cat([products, torch.where(near, bound_multipliers * slack, 0.0)], 1)

    unit = model.gradient_unit(point)
    feasibility, stationarity, complementarity = (
        infinity_norm(violation),
        infinity_norm(residual),
        infinity_norm(products),
    )
    error = torch.maximum(feasibility, torch.maximum(stationarity, complementarity) / unit)
    # Adding zero times the rest turns the error of a point with a non-finite value into NaN.
    error = (error + 0 * (point.objective + unit + infinity_norm(point.constraints))).nan_to_num(torch.inf, torch.inf)

    def within_rounding(point: Point, y: Tensor, z: Tensor, unit: Tensor, *residuals: Tensor) -> Tensor:
        eps = ROUNDING * epsilon(x)
        gradient_terms = point.gradient.abs() + z.abs()
        if point.jacobian is not None:
            gradient_terms = gradient_terms + transpose_times(point.jacobian.abs(), y.abs())
        values, weights = point.rounding(), y
        if model.is_bounded:
            values, weights = torch.cat([values, eps * point.x.abs()], 1), torch.cat([y, z], 1)
        errors = values, eps * gradient_terms, (weights.abs() * values)[:, model.m_eq :]
        limit = tol * unit.unsqueeze(1)
        met = [
            (entries.abs() <= rounding.clamp_min(least)).all(1)
            for entries, rounding, least in zip(residuals, errors, (limit.new_tensor(tol), limit, limit), strict=True)
        ]
        return met[0] & met[1] & met[2]

    borderline = (error > tol) & (error <= ROUNDING_MARGIN * tol)
    parts = point, multipliers, bound_multipliers, unit, violation, residual, products
    converged = on_rows(borderline, within_rounding, error <= tol, *parts)
    return Verdict(
        x,
        point.objective,
        point.constraints,
        multipliers,
        bound_multipliers,
        feasibility,
        stationarity,
        complementarity,
        error,
        converged,
    )
