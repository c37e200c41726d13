"""The filter test of Wächter and Biegler (2006), Section 2.3. theta is the violation, and phi the objective."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.globalisation.line_search import ARMIJO

THETA_MARGIN, PHI_MARGIN = 1e-5, 1e-8
"""gamma_theta and gamma_phi of the paper."""
THETA_POWER, PHI_POWER = 1.1, 2.3
"""s_theta and s_phi."""
SMALL_THETA = 1e-4
"""theta_min, relative to the first violation."""
SAFETY, SHORTEST_STEP = 0.05, 1e-12
"""gamma_alpha, and a floor under the shortest step that it gives."""
CEILING, CONSTRAINTS_PER_UNIT = 10, 50
"""theta_max, relative to the first violation, or to 1 for each so many constraints. The paper has 1e4."""
EXPLOSION, LEAST_PHI = 1e5, 10
"""phi may not rise by more than this factor of its size, of at least the latter, as with IPOPT's obj_max_inc."""
ENTRIES = 8


@dataclass
class Filter(Rows):
    """The latest pairs (theta, phi) that a trial must improve on in one of the two."""

    thetas: Tensor
    phis: Tensor
    small: Tensor
    """Below this violation, a descent step must lower phi."""
    ceiling: Tensor

    @staticmethod
    def starting_at(theta: Tensor, m: int) -> "Filter":
        """The ceiling on theta is far lower than the paper's: from so far out, few iterates come back."""
        empty, size = theta.new_full((len(theta), ENTRIES), torch.inf), theta.clamp_min(1)
        return Filter(empty, empty, SMALL_THETA * size, CEILING * size.clamp_min(m / CONSTRAINTS_PER_UNIT))

    def cleared(self, rows: Tensor) -> "Filter":
        return self.replace(thetas=self.thetas.masked_fill(rows.unsqueeze(1), torch.inf))

    def added(self, rows: Tensor, theta: Tensor, phi: Tensor) -> "Filter":
        thetas = torch.cat([self.thetas[:, 1:], ((1 - THETA_MARGIN) * theta).unsqueeze(1)], 1)
        phis = torch.cat([self.phis[:, 1:], (phi - PHI_MARGIN * theta).unsqueeze(1)], 1)
        return choose(rows, self.replace(thetas=thetas, phis=phis), self)


@dataclass
class FilterTest(Rows):
    """Judges trials along one direction, on which phi has the derivative ``slope``."""

    filter: Filter
    theta: Tensor
    phi: Tensor
    slope: Tensor
    theta_noise: Tensor
    phi_noise: Tensor

    def seeks_descent(self, t: Tensor) -> Tensor:
        """The switching condition (19): whether a step of this length is judged by phi alone."""
        promise = t * (-self.slope).clamp_min(0).pow(PHI_POWER)
        return (promise > self.theta.pow(THETA_POWER)) & (self.theta <= self.filter.small)

    def accepts(self, t: Tensor, theta: Tensor, phi: Tensor) -> Tensor:
        theta, phi = theta - self.theta_noise, phi - self.phi_noise
        armijo = phi <= self.phi + ARMIJO * t * self.slope
        progress = (theta <= (1 - THETA_MARGIN) * self.theta) | (phi <= self.phi - PHI_MARGIN * self.theta)
        barred = ((theta.unsqueeze(1) > self.filter.thetas) & (phi.unsqueeze(1) > self.filter.phis)).any(1)
        # No gain in feasibility pays for an objective that explodes.
        sane = (
            (theta <= self.filter.ceiling)
            & (phi - self.phi < EXPLOSION * self.phi.abs().clamp_min(LEAST_PHI))
            & phi.isfinite()
        )
        return torch.where(self.seeks_descent(t), armijo, progress) & ~barred & sane

    def augmented(self, t: Tensor) -> Filter:
        """(22): the filter after a step of length t. It gains this iterate, unless phi alone judged the step."""
        return self.filter.added(~self.seeks_descent(t), self.theta, self.phi)

    def shortest(self) -> Tensor:
        """(23): the step below which the linear models promise nothing acceptable."""
        decrease = (-self.slope).clamp_min(0)
        switch = torch.where(
            self.theta <= self.filter.small, self.theta.pow(THETA_POWER) / decrease.pow(PHI_POWER), 1.0
        )
        bound = torch.minimum(PHI_MARGIN * self.theta / decrease, switch).nan_to_num(1.0)
        return (SAFETY * bound.clamp_max(THETA_MARGIN)).clamp_min(SHORTEST_STEP)
