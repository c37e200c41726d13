"""Networks that are trained on minibatches under constraints. Each task is seeded, and runs in float32."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional


class Terms(NamedTuple):
    """The arguments of a ``ConstrainedLoss``."""

    loss: Tensor
    equality: Tensor | None = None
    inequality: Tensor | None = None


class Task(nn.Module):
    """A network with its data. Called with the indices of some samples, it gives their ``Terms``."""

    samples: int
    batch_size: int
    limit: float
    """The size of the number that each constraint is held to. Violations are reported relative to it."""

    def batches(self, seed: int) -> Iterator[Tensor]:
        """Shuffled epochs, without end."""
        generator = torch.Generator().manual_seed(seed)
        while True:
            order = _drawn(torch.randperm, generator, self.samples)
            yield from order.tensor_split(self.samples // self.batch_size)

    def outcome(self) -> tuple[float, float]:
        """On all the samples: the loss, and the greatest violation relative to the limit."""
        loss, equality, inequality = self(torch.arange(self.samples))
        parts = ([] if equality is None else [equality.abs()]) + ([] if inequality is None else [inequality.relu()])
        return loss.item(), max(part.max().item() for part in parts) / self.limit

    def decay(self) -> Tensor:
        return torch.stack([weights.square().sum() for weights in self.parameters()]).sum()


def _drawn(draw: Callable[..., Tensor], generator: torch.Generator, *shape: int, **options: Any) -> Tensor:
    """The same numbers on whichever device is the default."""
    return draw(*shape, generator=generator, device="cpu", **options).to(torch.get_default_device())


def _network(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1]).float()


class Fairness(Task):
    """A classifier whose mean score may differ between two groups by at most the ``limit``."""

    samples, batch_size = 5000, 500
    features: Tensor
    group: Tensor
    labels: Tensor

    def __init__(self, limit: float = 0.02, width: int = 60) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        features, noise = _drawn(torch.randn, generator, self.samples, 21, dtype=torch.float32).split(20, 1)
        group = _drawn(torch.rand, generator, self.samples) < 0.4
        features[group, :3] += 0.8
        signal = features[:, :5].sum(1) + features[:, 5] * features[:, 6] + 1.5 * noise[:, 0]
        for name, data in {"features": features, "group": group, "labels": signal > 1}.items():
            self.register_buffer(name, data.float().contiguous())
        self.limit, self.network = limit, _network(20, width, width, 1)

    def forward(self, rows: Tensor) -> Terms:
        logits, group = self.network(self.features[rows])[:, 0], self.group[rows]
        loss = functional.binary_cross_entropy_with_logits(logits, self.labels[rows]) + 1e-3 * self.decay()
        difference = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return Terms(loss, inequality=torch.stack([difference, -difference]) - self.limit)


class _Digits(Task):
    """The 1,797 handwritten digits that scikit-learn ships, which E. Alpaydin and C. Kaynak collected and labelled."""

    samples, batch_size = 1797, 128
    images: Tensor
    labels: Tensor

    def __init__(self, limit: float, width: int) -> None:
        super().__init__()
        try:
            from sklearn.datasets import load_digits
        except ImportError:
            raise ImportError('The digits come with scikit-learn. Install it with pip install ".[digits]".') from None
        images, labels = load_digits(return_X_y=True)
        self.register_buffer("images", torch.from_numpy(images).float() / 16)
        self.register_buffer("labels", torch.from_numpy(labels).long())
        self.limit, self.network = limit, _network(64, width, 10, activation=nn.ReLU)

    def losses(self, rows: Tensor) -> Tensor:
        return functional.cross_entropy(self.network(self.images[rows]), self.labels[rows], reduction="none")


class ClassLoss(_Digits):
    """A classifier of digits whose mean loss on one ``digit`` may be at most the ``limit``."""

    def __init__(self, limit: float = 0.1, width: int = 32, digit: int = 8) -> None:
        super().__init__(limit, width)
        self.digit, self.share = digit, float((self.labels == digit).float().mean())

    def forward(self, rows: Tensor) -> Terms:
        losses = self.losses(rows)
        excess = ((losses - self.limit) * (self.labels[rows] == self.digit)).mean() / self.share
        return Terms(losses.mean() + 2e-3 * self.decay(), inequality=excess)


class Sparsity(_Digits):
    """A classifier of digits whose weights have an L1 norm of at most the ``limit``."""

    def __init__(self, limit: float = 150, width: int = 32) -> None:
        super().__init__(limit, width)

    def forward(self, rows: Tensor) -> Terms:
        size = torch.stack([weights.abs().sum() for weights in self.parameters() if weights.ndim == 2]).sum()
        return Terms(self.losses(rows).mean(), inequality=size - self.limit)


class FeatureGates(_Digits):
    """A classifier of digits that may read only a share of the pixels, the ``limit``, on average.

    Each pixel has a hard concrete gate (Louizos, Welling and Kingma, 2018). The gates close no faster than the learning
    rate allows, however large the multiplier is.
    """

    _TEMPERATURE, _STRETCH = 2 / 3, 0.1

    def __init__(self, limit: float = 0.3, width: int = 32) -> None:
        super().__init__(limit, width)
        self.log_odds = nn.Parameter(torch.ones(64, dtype=torch.float32))

    def forward(self, rows: Tensor) -> Terms:
        images = self.images[rows]
        soft = ((torch.rand_like(images).logit(1e-6) + self.log_odds) / self._TEMPERATURE).sigmoid()
        gates = (soft * (1 + 2 * self._STRETCH) - self._STRETCH).clamp(0, 1)
        open_share = (self.log_odds + self._TEMPERATURE * math.log(1 + 1 / self._STRETCH)).sigmoid().mean()
        loss = functional.cross_entropy(self.network(images * gates), self.labels[rows])
        return Terms(loss, inequality=open_share - self.limit)


class Autoencoder(_Digits):
    """A variational autoencoder of digits with the least KL divergence whose squared error is at most the ``limit``.

    This is the form of Rezende and Viola (2018). The loss starts near zero, and says nothing of the multiplier's size.
    """

    _CODE = 5
    """The encoder's ten outputs are the code's means and log variances."""

    def __init__(self, limit: float = 2.0, width: int = 64) -> None:
        super().__init__(limit, width)
        self.decoder = _network(self._CODE, width, 64, activation=nn.ReLU)

    def forward(self, rows: Tensor) -> Terms:
        means, log_variances = self.network(self.images[rows]).split(self._CODE, 1)
        decoded = self.decoder(means + (log_variances / 2).exp() * torch.randn_like(means)).sigmoid()
        divergence = (means.square() + log_variances.exp() - 1 - log_variances).sum(1).mean() / 2
        return Terms(divergence, inequality=(decoded - self.images[rows]).square().sum(1).mean() - self.limit)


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
        noise = _drawn(torch.randn, torch.Generator().manual_seed(0), self.samples, dtype=torch.float32)
        self.register_buffer("places", places)
        self.register_buffer("readings", places.cos() + (2 * places).sin() + 0.3 + 0.2 * noise)
        self.register_buffer("ends", places.new_tensor([1, math.cos(3) + math.sin(6)]))
        self.data_weight, self.network = data_weight, _network(1, width, width, 1)

    def forward(self, rows: Tensor) -> Terms:
        with torch.enable_grad():
            x = torch.cat([self.places[rows], self.places[:: self.samples - 1]]).requires_grad_()
            u = self.network(x.unsqueeze(1))[:, 0]
            (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
            (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        residual = (curvature + u + 3 * (2 * x).sin())[:-2]
        misfit = (u[:-2] - self.readings[rows]).square().mean()
        return Terms(residual.square().mean() + self.data_weight * misfit, u[-2:] - self.ends)
