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
        self.products = torch.zeros_like(self.table[0])
        """Those with a Hessian. All at one point count as one evaluation."""

    def passes(self, rows: Tensor) -> Tensor:
        return (self.counts["gradients"] + self.products)[rows]

    def count(self, kind: str, rows: Tensor) -> None:
        check_time()
        if len(rows) == 1 == self.table.shape[1]:
            self.counts[kind] += 1
        else:
            self.counts[kind].index_add_(0, rows, torch.ones_like(rows))
