"""Fits of functions and of distributions to synthetic data."""

import math

import torch
from torch import Tensor, nn

from torchcon.problems.training.task import Task, Terms, drawn, network, normal


class PhysicsInformed(Task):
    """Fits noisy readings of u with a network that should obey ``u'' = -u - 3 sin 2x`` on [0, 3].

    The two boundary values are equalities. They are those of ``u = cos x + sin 2x``, which the readings exceed.
    With a ``data_weight`` of zero it is a plain boundary value problem, whose loss and multipliers tend to zero.
    """

    samples, batch_size, limit = 512, 64, 1.0
    places: Tensor
    readings: Tensor
    ends: Tensor

    def __init__(self, width: int = 32, data_weight: float = 1.0) -> None:
        super().__init__()
        places = torch.linspace(0, 3, self.samples, dtype=torch.float32)
        noise = drawn(torch.randn, torch.Generator().manual_seed(0), self.samples, dtype=torch.float32)
        self.register_buffer("places", places)
        self.register_buffer("readings", places.cos() + (2 * places).sin() + 0.3 + 0.2 * noise)
        self.register_buffer("ends", places.new_tensor([1, math.cos(3) + math.sin(6)]))
        self.data_weight, self.network = data_weight, network(1, width, width, 1)

    def forward(self, rows: Tensor) -> Terms:
        with torch.enable_grad():
            x = torch.cat([self.places[rows], self.places[:: self.samples - 1]]).requires_grad_()
            u = self.network(x.unsqueeze(1))[:, 0]
            (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
            (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = (curvature + u + 3 * (2 * x).sin())[:-2]
        misfit = (u[:-2] - self.readings[rows]).square().mean()
        return Terms(residual.square().mean() + self.data_weight * misfit, u[-2:] - self.ends)


class ManyGroups(Task):
    """The least offsets, one for each group, with which every group's squared error is at most the ``limit``."""

    batch_size = 128
    readings: Tensor

    def __init__(self, limit: float = 0.25, groups: int = 100) -> None:
        super().__init__()
        self.samples, self.limit, self.offsets = 64 * groups, limit, nn.Parameter(torch.zeros(groups).float())
        self.register_buffer("readings", normal(0, groups).repeat(64) + 0.2 * normal(1, self.samples))

    def forward(self, rows: Tensor) -> Terms:
        groups = rows % len(self.offsets)
        errors = (self.offsets[groups] - self.readings[rows]).square()
        means = self._by_group(rows, errors) / self._by_group(rows, torch.ones_like(errors)).clamp_min(1)
        return Terms(self.offsets.square().mean(), inequality=means - self.limit)

    def masks(self, rows: Tensor) -> dict[str, Tensor]:
        return {"inequality_mask": self._by_group(rows, torch.ones_like(self.readings[rows])) > 0}

    def _by_group(self, rows: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.offsets)).scatter_add(0, rows % len(self.offsets), values)


class Forgetting(Task):
    """Fits a new function, while the mean squared change of the outputs on old inputs is at most the ``limit``.

    The constraint holds at the start, and binds only once the fit has gone some way.
    """

    samples, batch_size = 2048, 64
    inputs: Tensor
    targets: Tensor

    def __init__(self, limit: float = 0.05, width: int = 32) -> None:
        super().__init__()
        self.limit, self.network = limit, network(4, width, width, 1)
        new, old = normal(0, self.samples, 4) + 0.6, normal(1, self.samples, 4) - 0.6
        wanted = new[:, 0].sin() * new[:, 1] + new[:, 2] + 0.3 * normal(2, self.samples)
        self.register_buffer("inputs", torch.stack([new, old], 1))
        self.register_buffer("targets", torch.stack([wanted, self.network(old)[:, 0].detach()], 1))

    def forward(self, rows: Tensor) -> Terms:
        loss, change = (self.network(self.inputs[rows])[..., 0] - self.targets[rows]).square().mean(0)
        return Terms(loss, inequality=change - self.limit)


class Coverage(Task):
    """The narrowest prediction intervals that miss a share of the readings of at most the ``limit``.

    The constraint has the value of the true share, and the gradient of a smooth one.
    """

    samples, batch_size = 4096, 128
    inputs: Tensor
    readings: Tensor

    def __init__(self, limit: float = 0.1, width: int = 32) -> None:
        super().__init__()
        self.register_buffer("inputs", inputs := normal(0, self.samples, 2))
        noise = (0.2 + 0.5 * inputs[:, 1].abs()) * normal(1, self.samples)
        self.register_buffer("readings", (2 * inputs[:, 0]).sin() + noise)
        self.limit, self.network = limit, network(2, width, 2)

    def forward(self, rows: Tensor) -> Terms:
        centres, radii = self.network(self.inputs[rows]).unbind(1)
        excess = (self.readings[rows] - centres).abs() - radii.exp()
        smooth = (4 * excess).sigmoid().mean()
        return Terms(
            2 * radii.exp().mean(), inequality=(excess > 0).float().mean() + smooth - smooth.detach() - self.limit
        )


class Moments(Task):
    """Moves Gaussian points in the plane as little as possible, so that five of their moments take given values."""

    samples, batch_size, limit = 4096, 256, 1.0
    points: Tensor

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.register_buffer("points", normal(0, self.samples, 2))
        self.network = network(2, width, 2)

    def forward(self, rows: Tensor) -> Terms:
        moves = self.network(self.points[rows])
        x, y = (self.points[rows] + moves).unbind(1)
        moments = torch.stack([x, y, x * x, y * y, x * y]).mean(1)
        return Terms(moves.square().sum(1).mean(), moments - moments.new_tensor([0.5, 0, 2, 0.6, 0.6]))
