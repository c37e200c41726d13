"""The choice of mu: adaptive while the KKT error falls, and monotone until it does again.

J. Nocedal, A. Wächter and R. Waltz, "Adaptive barrier update strategies for nonlinear interior
methods", SIAM Journal on Optimization 19, 2009.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, maybe_any
from torchcon.batch.tensors import infinity_norm, per_row
from torchcon.inner.predictor_corrector import centring, predict
from torchcon.methods.interior import constants
from torchcon.methods.interior.iterate import NewtonSystem
from torchcon.model.base import Model


@dataclass
class BarrierParameter(Rows):
    mu: Tensor
    adaptive: Tensor
    errors: Tensor
    """The latest KKT errors in adaptive mode; the next must be below the largest."""

    @staticmethod
    def first(mu: Tensor, adaptive: bool) -> "BarrierParameter":
        errors = mu.new_full((len(mu), constants.REFERENCES), torch.inf if adaptive else 0.0)
        return BarrierParameter(mu, per_row(mu, adaptive, torch.bool), errors)

    def updated(self, system: NewtonSystem, least: Tensor, trusted: Tensor) -> tuple["BarrierParameter", Tensor]:
        """The parameter for this iteration, and the target of each product, which may hold a corrector."""
        layout, products = system.layout, system.gaps * system.duals * system.layout.real
        mean = products.sum(1) / layout.count
        stationarity = layout.stationarity(system.gradient, system.duals)
        unit = ((system.duals * layout.real).sum(1) / layout.count / constants.MULTIPLIER_UNIT).clamp_min(1)
        infeasibility = torch.maximum(stationarity / unit, infinity_norm(system.residual))
        error = infeasibility + mean
        progress = error <= constants.ERROR_DECREASE * self.errors.amax(1)

        mu, adaptive = self.mu, self.adaptive & progress
        if maybe_any(~adaptive):
            distance = torch.maximum(infeasibility, infinity_norm(products - mu.unsqueeze(1) * layout.real) / unit)
            solved = ~self.adaptive & (distance <= constants.SUBPROBLEM_ERROR * mu)
            adaptive = adaptive | (solved & progress)
            mu = torch.where(solved, next_mu(mu), mu)
            mu = torch.where(
                self.adaptive, (constants.MONOTONE_START * mean).clamp_max(constants.GREATEST_MU), mu
            ).clamp_min(least)
        target = mu.unsqueeze(1).expand_as(products)
        if products.shape[1] and maybe_any(adaptive):
            probed, corrector = _probe(system, mean)
            # A mu far below the infeasibility would jam the iterates against the boundary.
            floor = torch.minimum(constants.INFEASIBILITY_FLOOR * infeasibility.clamp_max(1).pow(2), self.mu)
            mu = torch.where(
                adaptive, torch.maximum(probed, floor).clamp_min(least).clamp_max(constants.GREATEST_MU), mu
            )
            target = mu.unsqueeze(1) - corrector * (
                adaptive & trusted & (system.kkt.primal_regularisation == 0)
            ).unsqueeze(1)
        errors = choose(adaptive, torch.cat([self.errors[:, 1:], error.unsqueeze(1)], 1), self.errors)
        return BarrierParameter(mu if products.shape[1] else least, adaptive, errors), target


def next_mu(mu: Tensor) -> Tensor:
    """By the monotone rule."""
    return torch.minimum(mu / constants.MU_DIVISOR, mu.pow(constants.MU_POWER))


def least_mu(model: Model, tol: float) -> float:
    """The floor under mu, in a row whose objective has the unit 1."""
    pairs = model.m - model.m_eq + 2 * model.n * model.is_bounded
    return min(constants.LEAST_MU_SHARE, 1 / max(pairs, 1)) * tol


def _probe(system: NewtonSystem, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Mehrotra's rule: see how far a step towards mu = 0 would get."""
    affine = system.direction(torch.zeros_like(system.gaps), refine=False)
    pairs = torch.stack([system.gaps, system.duals], 1)
    share, step = predict(pairs, torch.stack([affine.gaps, affine.duals], 1), system.layout.real)
    return mean * centring(share), step.prod(1)
