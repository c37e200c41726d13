"""Follows the central path beyond the tolerance, until each constraint shows whether it is active.

Among thousands of constraints, a converged point leaves dozens in doubt. Guessing them wrongly can make the equations
of an active-set step inconsistent. An interior step needs no guess, and is not troubled by dependent constraints.
"""

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import dot, epsilon, finite, infinity_norm, step_to_boundary
from torchcon.core.clock import check_time
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model
from torchcon.optimality.active_set import nearer_bounds

_STEPS, _CENTRING, _FRACTION_TO_BOUNDARY = 8, 0.05, 0.99
_SPREAD = 10
"""An inactive pair's product starts within this factor of the median, since its dual may be mere rounding."""
_LONGEST_STEP = 0.1
"""A longer relative step would leave this solution."""


def sharpened(model: Model, x: Tensor, multipliers: Tensor, guess: Tensor, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """x, the multipliers, and a better ``guess`` of which constraints, and which nearer bounds, are active."""
    point, m = model.linearize(x), model.m
    (nearer, inwards), free = nearer_bounds(model, x), model.lower < model.upper
    is_pair = torch.cat([~model.is_equality.expand_as(multipliers), nearer.isfinite() & free], 1)
    noise = torch.cat([point.rounding(), epsilon(x) * x.abs()], 1).clamp_min(epsilon(x))
    gaps = torch.cat([-point.constraints, inwards * (x - nearer)], 1).maximum(noise).where(is_pair, 1.0)
    duals = torch.cat([multipliers, inwards * model.lagrangian_gradient(point, multipliers)], 1).clamp_min(0) * is_pair
    # Most pairs of an interior method's solution have about the median product. The others are moved towards it.
    mu = (gaps * duals).where(is_pair & (duals > 0), torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(tol**2)
    central, is_inactive = mu / gaps, gaps * gaps > mu
    duals = torch.where(is_inactive, duals.minimum(_SPREAD * central), duals).maximum(central).where(is_pair, 1.0)
    is_active, is_running = guess, torch.ones_like(guess[:, 0])
    for _ in range(_STEPS):
        check_time()
        y = torch.where(model.is_equality, multipliers, duals[:, :m])
        mu = _CENTRING * dot(gaps * is_pair, duals).unsqueeze(1) / is_pair.sum(1, keepdim=True).clamp_min(1)
        stiffness, compliance = (duals / gaps * is_pair)[:, m:], (gaps / duals * is_pair)[:, :m]
        system = factorise_kkt(model.hessian(x, y), point.formed_jacobian, stiffness, compliance, free=free)
        dx, dy = system.solve(
            inwards * (mu / gaps * is_pair)[:, m:] - model.lagrangian_gradient(point, y),
            -point.constraints - (mu / duals * is_pair)[:, :m],
        )
        of_slacks, of_bounds = (mu - gaps[:, :m] * (y + dy)) / duals[:, :m], inwards * dx
        d_gaps = torch.cat([of_slacks, of_bounds], 1) * is_pair
        d_duals = torch.cat([dy, mu / gaps[:, m:] - duals[:, m:] - stiffness * of_bounds], 1) * is_pair
        t = step_to_boundary(torch.cat([gaps, duals], 1), torch.cat([d_gaps, d_duals], 1), _FRACTION_TO_BOUNDARY)
        is_running = (
            is_running & finite(dx) & finite(dy) & (t * infinity_norm(dx / x.abs().clamp_min(1)) <= _LONGEST_STEP)
        )
        if not is_running.any():
            break
        # Tapia's indicator: an active constraint's gap falls by a greater share than its dual does.
        is_active = choose(is_running, d_gaps / gaps < d_duals / duals, is_active)
        t = t.unsqueeze(1)
        x, multipliers = choose(is_running, model.project(x + t * dx), x), choose(is_running, y + t * dy, y)
        gaps, duals = choose(is_running, gaps + t * d_gaps, gaps), choose(is_running, duals + t * d_duals, duals)
        point = model.linearize(x)
    return x, multipliers, (is_active & is_pair) | (guess & ~is_pair)
