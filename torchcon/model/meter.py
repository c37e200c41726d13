"""The counts of evaluations, beside the clock."""

import torch
from torch import Tensor

from torchcon.core.clock import Clock, check_time

KINDS = ("values", "gradients", "hessians")
"""The kinds of evaluation that are counted."""


class Meter(Clock):
    """What one solve has spent: evaluations in each row, and time."""

    def __init__(self, x: Tensor, time_limit: float | None = None) -> None:
        super().__init__(time_limit)
        self.table = x.new_zeros((len(KINDS), len(x)), dtype=torch.long)
        self.counts = dict(zip(KINDS, self.table.unbind(), strict=True))

    def count(self, kind: str, rows: Tensor) -> None:
        check_time()
        if len(rows) == 1 == self.table.shape[1]:
            self.counts[kind] += 1
        else:
            self.counts[kind].index_add_(0, rows, torch.ones_like(rows))
