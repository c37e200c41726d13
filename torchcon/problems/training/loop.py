"""The plain training loop that the lab and the benchmark share: Adam, with a cosine schedule."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchcon.problems.training.task import Task


def train(
    task: Task,
    batches: Iterable[Tensor],
    criterion: Callable[..., Tensor],
    steps: int,
    learning_rate: float,
    final_rate: float = 0.0,
) -> Iterator[Any]:
    """After each step it yields the ``task``'s terms on that batch. The parameters still hold their gradients."""
    optimiser = torch.optim.Adam(task.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps, final_rate)
    for _, rows in zip(range(steps), batches, strict=False):
        optimiser.zero_grad()
        criterion(*(terms := task(rows)), **task.masks(rows)).backward()
        optimiser.step()
        schedule.step()
        yield terms
