"""Classifiers of synthetic data."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcon.problems.training.task import Task, Terms, drawn, network, normal


class Fairness(Task):
    """A classifier whose mean score may differ between two groups by at most the ``limit``."""

    samples, batch_size = 5000, 500
    features: Tensor
    group: Tensor
    labels: Tensor

    def __init__(self, limit: float = 0.02, width: int = 60) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        features, noise = drawn(torch.randn, generator, self.samples, 21, dtype=torch.float32).split(20, 1)
        group = drawn(torch.rand, generator, self.samples) < 0.4
        features[group, :3] += 0.8
        signal = features[:, :5].sum(1) + features[:, 5] * features[:, 6] + 1.5 * noise[:, 0]
        for name, data in {"features": features, "group": group, "labels": signal > 1}.items():
            self.register_buffer(name, data.float().contiguous())
        self.limit, self.network = limit, network(20, width, width, 1)

    def forward(self, rows: Tensor) -> Terms:
        logits, group = self.network(self.features[rows])[:, 0], self.group[rows]
        loss = functional.binary_cross_entropy_with_logits(logits, self.labels[rows]) + 1e-3 * self.decay()
        difference = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return Terms(loss, inequality=torch.stack([difference, -difference]) - self.limit)


class RareClass(Task):
    """The least loss on the common class, if that on a class of one sample in fifty is at most the ``limit``."""

    samples, batch_size = 5000, 64
    features: Tensor
    is_rare: Tensor

    def __init__(self, limit: float = 0.3, width: int = 24) -> None:
        super().__init__()
        self.register_buffer("is_rare", torch.arange(self.samples) % 50 == 0)
        self.register_buffer("features", normal(0, self.samples, 8) + 0.6 * self.is_rare.unsqueeze(1))
        self.limit, self.network = limit, network(8, width, 1)

    def forward(self, rows: Tensor) -> Terms:
        logits, is_rare = self.network(self.features[rows])[:, 0], self.is_rare[rows]
        missed = (functional.softplus(-logits) * is_rare).sum() / is_rare.sum().clamp_min(1)
        loss = (functional.softplus(logits) * ~is_rare).mean() + 5e-3 * self.decay()
        return Terms(loss, inequality=missed - self.limit)

    def masks(self, rows: Tensor) -> dict[str, Tensor]:
        return {"inequality_mask": self.is_rare[rows].any()}


class LoadBalance(Task):
    """A mixture of six linear experts, each of which may get a mean weight of at most the ``limit``."""

    samples, batch_size = 4096, 128
    features: Tensor
    labels: Tensor

    _EXPERTS = 6

    def __init__(self, limit: float = 0.2) -> None:
        super().__init__()
        features = normal(0, self.samples, 10)
        regimes = (features[:, 0] > 0.3).long() + (features[:, 0] > 1.2)
        signal = (features * normal(1, 3, 10)[regimes]).sum(1) + normal(2, self.samples)
        self.register_buffer("features", features)
        self.register_buffer("labels", signal.sign())
        self.limit, self.network = limit, network(10, 2 * self._EXPERTS)

    def forward(self, rows: Tensor) -> Terms:
        scores, logits = self.network(self.features[rows]).split(self._EXPERTS, 1)
        losses, weights = functional.softplus(-self.labels[rows].unsqueeze(1) * logits), scores.softmax(1)
        return Terms((weights * losses).sum(1).mean() + 1e-4 * self.decay(), inequality=weights.mean(0) - self.limit)
