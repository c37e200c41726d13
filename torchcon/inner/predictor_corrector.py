"""Mehrotra's (1992) predictor-corrector iteration for convex quadratic programs, over any form of the KKT system.

    minimise  q . x + x'Px / 2    subject to    least <= w <= greatest,    where w is x followed by A x

Each finite limit of w that is no equality has a gap and a dual. With D the sum of dual / gap over an entry's limits,

    [ P + D_x    A'      ] [dx]
    [ A         -1 / D_w ] [dy]

is the Newton system, in which an equality has a zero in the place of 1 / D_w. The iterates may leave the limits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcon.batch.rows import Rows
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import ROUNDING, dot, epsilon, infinity_norm, step_to_boundary, times, transpose_times
from torchcon.linalg.factors import Assembled, Factors

CENTRING_POWER, LEAST_CENTRING = 3, 1e-6
"""Mehrotra's rule for the centring parameter, and its floor."""
WARM_MU_SHARE = 0.1
"""A warm start's mu is this share of its squared KKT error."""
_LEAST_FRACTION, _GREATEST_FRACTION = 0.99, 0.9999
"""The fraction of the way to the boundary that a step may take. It grows as the predictor nears a full step."""
_GAP_REGULARISATION = 1e-17
"""A dual regularisation of the limits. Without an interior, gaps fall below their own rounding, and duals explode."""
_HELD, _RELEASED = 1e-10, 1e-20
"""A gap of the first share of its dual holds a limit, without drowning the dual's step in rounding. A dual of the
second share of its gap has no effect."""
_START_MARGIN, _LEAST_START = 1.5, 1e-4
"""The first gaps and duals are raised by so many times the most negative one, and to no less than the second number."""
_CONVEXITY_MARGIN = 1e-9
"""P counts as positive semidefinite if this relative shift, or its own rounding, makes it definite."""


def predict(pairs: Tensor, change: Tensor, counted: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """The share of the complementarity that a step along the affine ``change`` would leave, and that step.

    The gaps and their duals are stacked as ``[batch, 2, pairs]``, and each of the two has a step length of its own.
    """
    step = step_to_boundary(pairs, change, 1.0).unsqueeze(2) * change
    after, before = (dot(each[:, 0] * counted, each[:, 1]) for each in (pairs + step, pairs))
    return (after / before).nan_to_num(0.0), step


def centring(share: Tensor) -> Tensor:
    return share.pow(CENTRING_POWER).clamp(LEAST_CENTRING, 1)


@dataclass
class Iterate(Rows):
    x: Tensor
    multipliers: Tensor
    """Those of the equalities, and zero in the other rows of A."""
    pairs: Tensor
    w: Tensor
    gradient: Tensor
    """The objective's."""
    forces: Tensor
    """On each entry of w: its multiplier, or its upper dual minus its lower one."""
    stationarity: Tensor
    of_equalities: Tensor
    of_gaps: Tensor
    """These three are the residuals."""


class PredictorCorrector(Rows):
    shared = ("places",)

    def __init__(
        self,
        system: Assembled,
        hessian: Matrix,
        rows: Matrix,
        gradient: Tensor,
        limits: tuple[Tensor, Tensor],
        is_elastic: bool = False,
    ) -> None:
        """If it ``is_elastic``, the limits of A x may be passed at a price, and none of them is an equality.

        Each then has a second pair: its excess, and what its dual lacks of the price. The start sets that sum.
        """
        self.system, self.hessian, self.rows, self.gradient = system, hessian, rows, gradient
        (self.least, self.greatest), self.n = limits, gradient.shape[1]
        is_equality = (self.least == self.greatest)[:, self.n :] & (not is_elastic)
        self.equalities, self.targets = is_equality.to(gradient), self.least[:, self.n :].where(is_equality, 0.0)
        signed = torch.stack([self.least, -self.greatest], 2)
        is_real = signed.isfinite() & ~pad(is_equality, (self.n, 0)).unsqueeze(2)
        self.places, sides = is_real.any(0).nonzero().T.contiguous()
        # A row that lacks a limit which other rows have gets 0 >= -1 in its place.
        self.signs = ((1 - 2 * sides) * is_real[:, self.places, sides]).to(gradient)
        self.limits = signed[:, self.places, sides].where(self.signs != 0, -1.0)
        self.elastic = int((self.places >= self.n).sum()) if is_elastic else 0
        """The number of elastic limits, which come last."""

    def is_convex(self, eps: float) -> Tensor:
        """By the inertia with the constraints all but cut off. ``eps`` is the precision of the program's data."""
        sums, cut = times(self.hessian.abs(), torch.ones_like(self.gradient)), torch.finfo(self.least.dtype).max ** 0.5
        shift = max(_CONVEXITY_MARGIN, eps) * sums + ROUNDING * epsilon(sums) * infinity_norm(sums).unsqueeze(1)
        m = self.targets.shape[1]
        return self.system.factorise(pad(shift.where(sums > 0, 1.0), (0, m), value=-cut)).negative == m

    def at(self, x: Tensor, multipliers: Tensor, pairs: Tensor) -> Iterate:
        (gaps, duals), n = pairs.unbind(1), self.n
        w, gradient = self.lifted(x), times(self.hessian, x) + self.gradient
        forces = pad(multipliers, (n, 0)) - self._summed(self.signs * duals[:, : len(self.places)])
        stationarity = gradient + forces[:, :n] + transpose_times(self.rows, forces[:, n:])
        residuals = stationarity, (w[:, n:] - self.targets) * self.equalities, self.room(w) - self._folded(gaps)
        return Iterate(x, multipliers, pairs, w, gradient, forces, *residuals)

    def lifted(self, x: Tensor) -> Tensor:
        return torch.cat([x, times(self.rows, x)], 1)

    def room(self, w: Tensor) -> Tensor:
        """The distance to each limit, which is negative beyond it."""
        return self._towards(w) - self.limits

    def cold_start(self, x: Tensor) -> Iterate:
        """Minimise the objective plus the squared distance from the nearest w within the limits; then move inside."""
        nearest, counts, n = self.lifted(x).clamp(self.least, self.greatest), self._summed(self.signs.abs()), self.n
        right = torch.cat([counts[:, :n] * nearest[:, :n] - self.gradient, nearest[:, n:]], 1)
        solution = self._factorised(counts)[0].solve(right)
        w = self.lifted(solution[:, :n])
        pairs = torch.stack([self.room(w), self._towards(nearest - w)], 1)
        pairs = (pairs - _START_MARGIN * pad(pairs, (0, 1)).amin(2, keepdim=True)).clamp_min(_LEAST_START)
        pairs = pairs + dot(*pairs.unbind(1)).view(-1, 1, 1) / 2 / pairs.sum(2, keepdim=True).flip(1)
        return self.at(solution[:, :n], solution[:, n:] * self.equalities, pairs)

    def warm_start(self, x: Tensor, forces: Tensor, tol: float) -> Iterate:
        """The given point and ``forces``, pushed inside by about their KKT error."""
        room, duals = self.room(self.lifted(x)), self._towards(-forces).clamp_min(0)
        given = self.at(x, forces[:, self.n :] * self.equalities, torch.stack([room.clamp_min(0), duals], 1))
        error = infinity_norm(torch.cat([given.stationarity, given.of_gaps, given.pairs.amin(1)], 1))
        mu = WARM_MU_SHARE * error.square().clamp_min(tol).unsqueeze(1)
        gaps = torch.maximum(room, mu / torch.maximum(duals, mu.sqrt()))
        return self.at(x, given.multipliers, torch.stack([gaps, torch.maximum(duals, mu / gaps)], 1))

    def step(self, at: Iterate, least_mu: Tensor | float = 0.0) -> tuple[Iterate, Tensor, Tensor]:
        """The next iterate, mu, and the primal step length."""
        direction, count = self._newton(at), max(at.pairs.shape[2], 1)

        # The predictor
        affine = direction(torch.zeros_like(at.pairs[:, 0]), False)[2]
        share = predict(at.pairs, affine)[0]

        # The corrector
        mu = (centring(share) * dot(*at.pairs.unbind(1)) / count).clamp_min(least_mu)
        dx, dy, change = direction(mu.unsqueeze(1) - affine[:, 0] * affine[:, 1], True)
        t = step_to_boundary(at.pairs, change, (1 - share).clamp(_LEAST_FRACTION, _GREATEST_FRACTION).unsqueeze(1))
        pairs = at.pairs.addcmul(t.unsqueeze(2), change)
        return self.at(at.x.addcmul(t[:, :1], dx), at.multipliers.addcmul(t[:, 1:], dy), pairs), mu, t[:, 0]

    def polished(self, at: Iterate) -> Iterate:
        """The minimiser on the limits that seem active. Interior steps locate a weakly active one only slowly."""
        gaps, duals = at.pairs.unbind(1)
        is_active = duals > gaps
        pairs = torch.stack([gaps.where(~is_active, _HELD * duals), duals.where(is_active, _RELEASED * gaps)], 1)
        dx, dy, change = self._newton(self.at(at.x, at.multipliers, pairs))(torch.zeros_like(gaps), True)
        pairs = (pairs + change).clamp_min(0)
        pairs[:, 1] *= is_active
        return self.at(at.x + dx, at.multipliers + dy, pairs)

    def _newton(self, at: Iterate) -> Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor]]:
        """Factorise, and return what gives the direction towards some targets for ``gap * dual``."""
        (gaps, duals), n = at.pairs.unbind(1), self.n
        ratios = gaps / duals
        weights = (self._folded(ratios, 1) + _GAP_REGULARISATION).reciprocal()
        factors, compliance = self._factorised(self._summed(weights * self.signs.abs()))

        def direction(targets: Tensor, refine: bool) -> tuple[Tensor, Tensor, Tensor]:
            shifts = targets / duals - gaps
            wanted = weights * (self._folded(shifts) - at.of_gaps)  # The change of the duals if w stays where it is.
            on_x, on_rows = self._summed(self.signs * wanted).tensor_split([n], 1)
            right = torch.cat([on_x - at.stationarity, on_rows * compliance - at.of_equalities], 1)
            dx, dy = factors.solve(right, refine).tensor_split([n], 1)
            d_duals = wanted - weights * self._towards(torch.cat([dx, (dy + on_rows) * compliance], 1))
            if self.elastic:
                d_duals = torch.cat([d_duals, -d_duals[:, -self.elastic :]], 1)
            return dx, dy * self.equalities, torch.stack([shifts - ratios * d_duals, d_duals], 1)

        return direction

    def _factorised(self, stiffness: Tensor) -> tuple[Factors, Tensor]:
        """For this D; and ``1 / D_w``."""
        least = torch.finfo(stiffness.dtype).tiny ** 0.25
        compliance = (1 - self.equalities) / stiffness[:, self.n :].clamp_min(least)
        return self.system.factorise(torch.cat([stiffness[:, : self.n], -compliance], 1)), compliance

    def _towards(self, change: Tensor) -> Tensor:
        """From a change of w to that of each limit's room."""
        return self.signs * change.gather(1, self.places.expand_as(self.signs))

    def _summed(self, entries: Tensor) -> Tensor:
        """From one entry for each limit to one for each entry of w."""
        return torch.zeros_like(self.least).scatter_add_(1, self.places.expand_as(entries), entries)

    def _folded(self, entries: Tensor, sign: int = -1) -> Tensor:
        """From one entry for each pair to one for each limit."""
        if not self.elastic:
            return entries
        count = len(self.places)
        return entries[:, :count] + sign * pad(entries[:, count:], (count - self.elastic, 0))
