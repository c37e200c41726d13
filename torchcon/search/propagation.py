"""Tightens bounds by the linear constraints, which refutes most infeasible nodes without a solve."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import times
from torchcon.model.torch_model import TorchModel

_PASSES = 4


class LinearRows(NamedTuple):
    """``A x <= limits`` in each problem of the batch, where an equality has two rows."""

    rows: Tensor
    columns: Tensor
    entries: Tensor
    limits: Tensor

    @staticmethod
    def of(model: TorchModel, x: Tensor, tol: float) -> "LinearRows | None":
        """The limits are widened by what a solve would tolerate, so that no feasible point is cut off."""
        if (varying := model.analysis.constancy().varying_rows) is None or model.structure == "matrix_free":
            return None
        point = model.linearize(x)
        if isinstance(jacobian := point.formed_jacobian, SparseMatrix):
            rows, columns, entries = jacobian.pattern.rows, jacobian.pattern.columns, jacobian.values
        else:
            rows, columns = (jacobian != 0).any(0).nonzero().T
            entries = jacobian[:, rows, columns]
        limits = (times(jacobian, x) - point.constraints).double()
        margins = tol * (1 + limits.abs() + times(jacobian.abs(), x.abs().clamp_min(1)))
        is_kept = ~torch.isin(rows, varying) & (rows < model.m - model.matrices.size)
        is_mirrored = is_kept & (rows < model.m_eq)
        return LinearRows(
            torch.cat([rows[is_kept], model.m + rows[is_mirrored]]),
            torch.cat([columns[is_kept], columns[is_mirrored]]),
            torch.cat([entries[:, is_kept], -entries[:, is_mirrored]], 1).double(),
            torch.cat([margins + limits, margins - limits], 1),
        )

    def tightened(self, owners: Tensor, lower: Tensor, upper: Tensor, is_integer: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds that hold wherever the rows do. They cross if no point is feasible."""
        entries, limits, columns = self.entries[owners], self.limits[owners], self.columns.expand(len(owners), -1)
        low, high = lower.double(), upper.double()
        for _ in range(_PASSES):
            least = (entries * low[:, self.columns].where(entries > 0, high[:, self.columns])).where(entries != 0, 0.0)
            is_endless = least.isinf()
            least = least.masked_fill(is_endless, 0)
            sums, counts = (
                torch.zeros_like(limits).index_add_(1, self.rows, each) for each in (least, is_endless.double())
            )
            room = ((limits - sums)[:, self.rows] + least) / entries
            is_known = (counts[:, self.rows] == is_endless) & room.isfinite()
            new_low = low.scatter_reduce(1, columns, room.where(is_known & (entries < 0), -torch.inf), "amax")
            new_high = high.scatter_reduce(1, columns, room.where(is_known & (entries > 0), torch.inf), "amin")
            new_low, new_high = new_low.ceil().where(is_integer, new_low), new_high.floor().where(is_integer, new_high)
            if new_low.equal(low) and new_high.equal(high):
                break
            low, high = new_low, new_high
        return low, high
