"""The iteration: Algorithm 16.4 of Nocedal and Wright, with one step length for the primal and the dual."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, maybe_any
from torchcon.batch.tensors import dot, epsilon, infinity_norm, step_to_boundary, times
from torchcon.linalg.dense import cholesky_solve
from torchcon.methods.interior import constants
from torchcon.methods.interior.quadratic.reduction import Reduced

_STIFF = 1e8
"""A weight above this magnifies the rounding in the duals' step so much that the step is refined."""


@dataclass
class Iterate(Rows):
    w: Tensor
    gaps: Tensor
    duals: Tensor
    stationarity: Tensor
    """``H w + g + G' duals``."""
    residual: Tensor
    """``G w + gaps - h``."""
    mu: Tensor
    step_size: Tensor

    @staticmethod
    def at(problem: Reduced, w: Tensor, gaps: Tensor, duals: Tensor, mu: Tensor, step_size: Tensor) -> "Iterate":
        stationarity = times(problem.hessian, w) + problem.gradient + problem.transpose_times(duals)
        return Iterate(w, gaps, duals, stationarity, problem.times(w) + gaps - problem.limits, mu, step_size)


def cold_start(problem: Reduced) -> Iterate:
    """The minimiser of the objective plus ``|G w - h|^2 / 2``, with its gaps and duals pushed inside."""
    factor = _factorised(problem, torch.ones_like(problem.limits))
    w = cholesky_solve(factor, problem.transpose_times(problem.limits) - problem.gradient)
    excess = problem.times(w) - problem.limits
    push = infinity_norm(excess * problem.layout.real).clamp_min(1).sqrt().unsqueeze(1)
    zero = torch.zeros_like(w[:, 0])
    return Iterate.at(problem, w, (-excess).clamp_min(0) + push, excess.clamp_min(0) + push, zero, zero)


def warm_start(problem: Reduced, duals: Tensor, tol: float) -> Iterate:
    """The origin with the given duals, pushed inside by about its KKT error."""
    w, room = torch.zeros_like(problem.gradient), problem.limits
    zero = torch.zeros_like(w[:, 0])
    given = Iterate.at(problem, w, room.clamp_min(0), duals, zero, zero)
    parts = given.stationarity, given.residual, given.gaps.minimum(duals)
    mu = constants.WARM_MU_SHARE * infinity_norm(torch.cat(parts, 1)).square().clamp_min(tol).unsqueeze(1)
    gaps = torch.maximum(room, mu / torch.maximum(duals, mu.sqrt()))
    return Iterate.at(problem, w, gaps, torch.maximum(duals, mu / gaps), zero, zero)


def step(problem: Reduced, at: Iterate, least_mu: Tensor) -> Iterate:
    """A row whose matrix has no Cholesky factor becomes NaN."""
    gaps, duals, weights, layout = at.gaps, at.duals, at.duals / at.gaps, problem.layout
    factor, pull = _factorised(problem, weights), weights * at.residual - duals

    def direction(target: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        wanted = target / gaps
        dw = cholesky_solve(factor, -at.stationarity - problem.transpose_times(pull + wanted))
        d_gaps = -at.residual - problem.times(dw)
        return dw, d_gaps, (wanted - duals - weights * d_gaps) * layout.real

    def longest(d_gaps: Tensor, d_duals: Tensor, fraction: Tensor | float) -> Tensor:
        return step_to_boundary(torch.cat([gaps, duals], 1), torch.cat([d_gaps, d_duals], 1), fraction).unsqueeze(1)

    # The predictor
    _, d_gaps, d_duals = direction(0.0)
    t, total = longest(d_gaps, d_duals, 1.0), dot(gaps * layout.real, duals)
    share = (dot((gaps + t * d_gaps) * layout.real, duals + t * d_duals) / total).nan_to_num(0.0)
    mu = total / layout.count * share.pow(constants.CENTRING_POWER).clamp(constants.LEAST_CENTRING, 1)

    # The corrector
    mu = mu.clamp_min(least_mu)
    dw, d_gaps, d_duals = direction(mu.unsqueeze(1) - t * d_gaps * d_duals)
    if maybe_any(is_stiff := infinity_norm(weights) > _STIFF):
        miss = at.stationarity + times(problem.hessian, dw) + problem.transpose_times(d_duals)
        correction = cholesky_solve(factor, -miss) * is_stiff.unsqueeze(1)
        change = problem.times(correction)
        dw, d_gaps, d_duals = dw + correction, d_gaps - change, d_duals + weights * change
    t = longest(
        d_gaps,
        d_duals,
        (1 - share).clamp(constants.LEAST_FRACTION_TO_BOUNDARY, constants.GREATEST_FRACTION_TO_BOUNDARY),
    )
    return Iterate.at(problem, at.w + t * dw, gaps + t * d_gaps, duals + t * d_duals, mu, t.squeeze(1))


def _factorised(problem: Reduced, weights: Tensor) -> Tensor:
    """The diagonal is raised by its own rounding, which keeps the factor of a nearly singular matrix real."""
    matrix = problem.condensed(weights)
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + matrix.shape[1] * epsilon(matrix))
    factor, failure = torch.linalg.cholesky_ex(matrix)
    factor[:, 0, 0].masked_fill_(failure != 0, torch.nan)
    return factor
