"""Four variants of the safeguarded augmented Lagrangian method. ``variants_study.py`` compares them."""

import torch
from torch import Tensor

from torchcon import ALMState, Model, SafeguardedALM, Subproblem


class GrowingSafeguard(SafeguardedALM):
    """The box grows with the penalty, but so slowly that u / rho still vanishes."""

    power: float = 0.25

    def safeguarded_multipliers(self, model: Model, state: ALMState) -> Tensor:
        bound = state.penalties**self.power
        return state.multipliers.clamp(-bound, bound)


class Nonmonotone(SafeguardedALM):
    """The penalty stays if V has fallen beside the worst of its last few values."""

    memory: int = 3

    def init(self, model: Model, x: Tensor) -> ALMState:
        return super().init(model, x).with_fields(recent=x.new_full((len(x), self.memory), torch.inf))

    def next_penalty(self, model: Model, state: ALMState, new: ALMState) -> Tensor:
        return torch.where(self.tau * state.recent.amax(1) >= new.V, state.penalty, self.gamma * state.penalty)

    def step(self, model: Model, state: ALMState) -> ALMState:
        new = super().step(model, state)
        return new.replace(recent=torch.cat([state.recent[:, 1:], new.V.unsqueeze(1)], 1))


class PenaltiesByConstraint(SafeguardedALM):
    """Only those constraints get a greater penalty whose own share of V has not fallen enough."""

    def next_penalty(self, model: Model, state: ALMState, new: ALMState) -> Tensor:
        has_fallen = new.violations <= self.tau * state.V.unsqueeze(1)
        return torch.where(has_fallen, state.penalties, self.gamma * state.penalties)


class Exponential(SafeguardedALM):
    """An inequality has the term u (exp(rho g) - 1) / rho, so its multiplier is multiplied by exp(rho g)."""

    def safeguarded_multipliers(self, model: Model, state: ALMState) -> Tensor:
        u = super().safeguarded_multipliers(model, state)
        return torch.where(model.is_equality, u, u.clamp_min(1 / state.penalties))

    def subproblem(self, model: Model, state: ALMState, u: Tensor) -> Subproblem:
        def terms(x: Tensor, c: Tensor) -> Tensor:
            # Beyond 1 the exponential goes on as a parabola, lest it overflow.
            t = (rho := state.penalties) * c
            growth = t.clamp_max(1).expm1() + torch.e * (t - 1).relu() * (1 + (t - 1) / 2)
            return torch.where(model.is_equality, c * (u + t / 2), u * growth / rho)

        return Subproblem(model).plus(terms)
