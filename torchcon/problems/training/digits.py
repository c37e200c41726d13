"""Tasks on images of handwritten digits."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcon.problems.training.task import Task, Terms, network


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
        self.limit, self.network = limit, network(64, width, 10, activation=nn.ReLU)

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
        self.decoder = network(self._CODE, width, 64, activation=nn.ReLU)

    def forward(self, rows: Tensor) -> Terms:
        means, log_variances = self.network(self.images[rows]).split(self._CODE, 1)
        decoded = self.decoder(means + (log_variances / 2).exp() * torch.randn_like(means)).sigmoid()
        divergence = (means.square() + log_variances.exp() - 1 - log_variances).sum(1).mean() / 2
        return Terms(divergence, inequality=(decoded - self.images[rows]).square().sum(1).mean() - self.limit)
