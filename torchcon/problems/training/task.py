"""What a training task is, and the parts from which the shipped ones are made."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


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
            order = drawn(torch.randperm, generator, self.samples)
            yield from order.tensor_split(self.samples // self.batch_size)

    def masks(self, rows: Tensor) -> dict[str, Tensor]:
        """The ``equality_mask`` and ``inequality_mask`` of these samples, if they may not show every constraint."""
        return {}

    def outcome(self) -> tuple[float, float]:
        """On all the samples: the loss, and the greatest violation relative to the limit."""
        loss, equality, inequality = self(torch.arange(self.samples))
        parts = ([] if equality is None else [equality.abs()]) + ([] if inequality is None else [inequality.relu()])
        return loss.item(), max(part.max().item() for part in parts) / self.limit

    def decay(self) -> Tensor:
        return torch.stack([weights.square().sum() for weights in self.parameters()]).sum()


def drawn(draw: Callable[..., Tensor], generator: torch.Generator, *shape: int, **options: Any) -> Tensor:
    """The same numbers on whichever device is the default."""
    return draw(*shape, generator=generator, device="cpu", **options).to(torch.get_default_device())


def normal(seed: int, *shape: int) -> Tensor:
    return drawn(torch.randn, torch.Generator().manual_seed(seed), *shape, dtype=torch.float32)


def network(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1]).float()
