"""Barrier terms B(t) for t > 0, and the subproblem built from them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.inner.subproblem import AugmentedLagrangian

_STIFFNESS = 10
"""Across the margin, the parabola's slope grows by this many times the multiplier, so the minimiser stays inside."""


@dataclass
class Term:
    r: float = 1.0

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """B, B' and B''."""
        raise NotImplementedError

    def where_curvature_is(self, curvature: Tensor) -> Tensor | None:
        """For a quasi-barrier, which is finite at 0: the t at which B'' has this value."""
        return None


class Logarithm(Term):
    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return -t.log(), -1 / t, t.pow(-2)


@dataclass
class Inverse(Term):
    r: float = 2.0

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = t.pow(-self.r)
        return value, -self.r * value / t, self.r * (self.r + 1) * value / t.square()


class Entropy(Term):
    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return t * t.log(), t.log() + 1, 1 / t

    def where_curvature_is(self, curvature: Tensor) -> Tensor:
        return 1 / curvature


@dataclass
class Power(Term):
    r: float = 0.5

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = -t.pow(self.r)
        return value, self.r * value / t, self.r * (self.r - 1) * value / t.square()

    def where_curvature_is(self, curvature: Tensor) -> Tensor:
        return (curvature / (self.r * (1 - self.r))).pow(1 / (self.r - 2))


TERMS: dict[str, type[Term]] = {"log": Logarithm, "inverse": Inverse, "entropy": Entropy, "power": Power}


@dataclass
class BarrierFunction(AugmentedLagrangian):
    """``f + mu sum B(-g)``, with the augmented Lagrangian's terms for equalities. It is infinite where g >= 0.

    A quasi-barrier's minimiser soon lies closer to the boundary than floating point can tell: for the
    entropy, at ``exp(-multiplier / mu)``. So its boundary is moved inwards by ``margin``, and its last
    stretch is replaced by a stiff parabola.
    """

    term: Term
    mu: Tensor
    margin: float | None
    """None leaves a quasi-barrier as it is printed."""
    close_enough: Tensor
    """The squared Newton decrement at which the minimiser may stop."""

    def terms(self, constraints: Tensor) -> Tensor:
        value = self._barrier(constraints)[0].masked_fill(constraints >= 0, torch.inf)
        return torch.where(self.model.is_equality, super().terms(constraints), value)

    def multipliers(self, constraints: Tensor) -> Tensor:
        return torch.where(self.model.is_equality, super().multipliers(constraints), -self._barrier(constraints)[1])

    def curvatures(self, constraints: Tensor) -> Tensor:
        return torch.where(self.model.is_equality, self.penalty.unsqueeze(1), self._barrier(constraints)[2])

    def hinges(self, constraints: Tensor) -> tuple[Tensor, Tensor]:
        junction = self._junction()
        if junction is None or self.margin is None:
            return (torch.zeros_like(constraints),) * 2
        gaps = -constraints - self.margin - junction
        return gaps, self._stiffness(self.margin) * ((gaps > 0) & ~self.model.is_equality)

    def sufficient_decrement(self) -> Tensor:
        return self.close_enough

    def _stiffness(self, margin: float) -> Tensor:
        return _STIFFNESS * self.estimate.abs().clamp_min(1) / margin

    def _junction(self) -> Tensor | None:
        """The distance from the boundary at which the parabola takes over, if there is one."""
        if self.margin is None:
            return None
        return self.term.where_curvature_is(self._stiffness(self.margin) / self.mu.unsqueeze(1))

    def _barrier(self, constraints: Tensor) -> tuple[Tensor, ...]:
        mu, junction = self.mu.unsqueeze(1), self._junction()
        if junction is None or self.margin is None:
            return tuple(mu * each for each in self.term.derivatives(-constraints))
        t = -constraints - self.margin
        value, slope, curvature = (mu * each for each in self.term.derivatives(torch.maximum(t, junction)))
        beyond = (t - junction).clamp_max(0)
        return value + beyond * (slope + curvature * beyond / 2), slope + curvature * beyond, curvature
