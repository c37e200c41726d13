"""Policies that act under limits on their mean outcomes."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcon.problems.training.task import Task, Terms, network, normal


class PolicyGradient(Task):
    """A policy for a random Markov decision process, whose mean cost for a step may be at most the ``limit``.

    A sample is an episode. As in proximal policy optimisation, the loss is a surrogate whose value is zero up to
    rounding. The objective behind it is the mean shortfall of the reward from 1, less a bonus for entropy.
    """

    samples, batch_size = 4096, 64
    transitions: Tensor
    shortfalls: Tensor
    costs: Tensor

    _STATES, _ACTIONS, _HORIZON, _ENTROPY = 12, 4, 5, 0.05

    def __init__(self, limit: float = 0.4) -> None:
        super().__init__()
        shape = self._STATES, self._ACTIONS
        self.register_buffer("transitions", (2 * normal(0, *shape, self._STATES)).softmax(2))
        self.register_buffer("shortfalls", normal(1, *shape).sigmoid())
        self.register_buffer("costs", (normal(2, *shape) - normal(1, *shape)).sigmoid())
        self.limit, self.logits = limit, nn.Parameter(torch.zeros(shape).float())

    def forward(self, rows: Tensor) -> Terms:
        policy, states, steps = self.logits.log_softmax(1), rows % self._STATES, []
        for _ in range(self._HORIZON):
            actions = _sampled(policy.detach()[states])
            steps.append(states * self._ACTIONS + actions)
            states = _sampled(self.transitions[states, actions].log())
        taken, outcomes = torch.stack(steps), self._outcomes(policy.detach()).flatten(1)
        to_go = outcomes[:, taken].flip(1).cumsum(1).flip(1)
        ratios = (policy - policy.detach()).exp().flatten()[taken]
        loss, excess = ((to_go - to_go.mean(2, keepdim=True)) * ratios).mean((1, 2))
        return Terms(loss, inequality=excess + outcomes[1, taken].mean() - self.limit)

    def outcome(self) -> tuple[float, float]:
        """The exact expectations."""
        policy, visits = self.logits.detach().log_softmax(1), [torch.full_like(self.costs[:, 0], 1 / self._STATES)]
        for _ in range(self._HORIZON - 1):
            visits.append(torch.einsum("s,sa,sat->t", visits[-1], policy.exp(), self.transitions))
        loss, cost = torch.einsum("s,sa,ksa->k", torch.stack(visits).mean(0), policy.exp(), self._outcomes(policy))
        return loss.item(), max(cost.item() / self.limit - 1, 0)

    def _outcomes(self, policy: Tensor) -> Tensor:
        return torch.stack([self.shortfalls + self._ENTROPY * policy, self.costs])


def _sampled(logits: Tensor) -> Tensor:
    """By the Gumbel-max trick."""
    return (logits - (-torch.rand_like(logits).log()).log()).argmax(1)


class PowerControl(Task):
    """The least mean power at which each of four interfering radio links has a mean rate of at least the ``limit``."""

    samples, batch_size = 4096, 64
    gains: Tensor

    def __init__(self, limit: float = 1.0, width: int = 32) -> None:
        super().__init__()
        fading = normal(0, self.samples, 4, 4, 2).square().mean(3)
        self.register_buffer("gains", fading * (0.1 + fading.new_tensor([4, 2, 1, 0.5]).diag()))
        self.limit, self.network = limit, network(4, width, 4)

    def forward(self, rows: Tensor) -> Terms:
        gains = self.gains[rows]
        direct = gains.diagonal(0, 1, 2)
        powers = functional.softplus(self.network(direct.log()))
        interference = (gains * powers.unsqueeze(1)).sum(2) - direct * powers
        rates = (1 + direct * powers / (1 + interference)).log2()
        return Terms(powers.sum(1).mean(), inequality=self.limit - rates.mean(0))
