"""The basis of one problem in standard form: ``c(z) = 0`` with bounds on z. Nothing here is batched.

Every row gets an artificial variable that is fixed at zero. So a basis always exists, and a dependent
row simply keeps its artificial variable in it.
"""

import torch
from torch import Tensor

from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon
from torchcon.linalg.factors import SMALL_PIVOT_POWER
from torchcon.model.base import Model
from torchcon.model.points import Point

_SWAPS_PER_ROW, _WORTHWHILE_GAIN = 10, 2
_LEAST_ROOM = 1e-20
"""It stands for zero room, so that any usable pivot gains by taking such a variable out of the basis."""
_STILL_POWER = 0.8
"""An entry of a direction below this power of the machine precision, relatively, is rounding."""


class Tableau:
    """``B^-1 A``, the multipliers and the reduced gradient at one point."""

    def __init__(self, model: Model, point: Point, basis: Tensor) -> None:
        pad, z = torch.nn.functional.pad, point.x[0]
        self.n = model.n
        self.matrix = torch.cat([point.dense_jacobian[0], torch.eye(model.m, dtype=z.dtype, device=z.device)], 1)
        self.gradient = pad(point.gradient[0], (0, model.m))
        near = ROUNDING_MARGIN * epsilon(z) * z.abs().clamp_min(1)
        self.below, self.above = (
            pad(gap * (gap > near), (0, model.m)) for gap in (z - model.lower[0], model.upper[0] - z)
        )
        """Each variable's room to fall and to rise."""
        self.sizes = pad(z.abs(), (0, model.m)).clamp_min(1)
        self.basis = basis.clone()
        self._refresh()

    def pivot(self, row: int, column: int) -> None:
        self.basis[row] = column
        self._refresh()

    def improve(self, only_degenerate: bool = False) -> None:
        """Swap for a basis that is well conditioned and far from its bounds.

        Each swap at least doubles the basis's volume, with columns weighted by their variables' room.
        With ``only_degenerate``, a variable leaves only if it is on a bound.
        """
        room = torch.minimum(self.below, self.above).clamp_max(1)
        for _ in range(_SWAPS_PER_ROW * len(self.basis)):
            gains = self.table.abs() * room / room[self.basis].clamp_min(_LEAST_ROOM).unsqueeze(1)
            if only_degenerate:
                gains = gains * (room[self.basis] == 0).unsqueeze(1)
            if not gains.max() > _WORTHWHILE_GAIN:
                break
            self.pivot(*divmod(int(gains.argmax()), gains.shape[1]))

    def complete(self, nonbasic: Tensor) -> Tensor:
        """The direction in the null space with the given non-basic part."""
        return nonbasic.index_copy(0, self.basis, -self.table @ nonbasic)

    def ratios(self, direction: Tensor) -> Tensor:
        """The step at which each variable meets a bound."""
        moving = direction.abs() > epsilon(direction) ** _STILL_POWER * direction.abs().max()
        return (torch.where(direction > 0, self.above, self.below) / direction.abs()).where(moving, torch.inf)

    def _refresh(self) -> None:
        inverse = torch.linalg.inv_ex(self.matrix[:, self.basis])[0]
        table = inverse @ self.matrix
        # What is left of a cancellation must never become a pivot.
        terms = inverse.abs() @ self.matrix[:, : self.n].abs()
        self.table = table * (table.abs() > epsilon(table) ** SMALL_PIVOT_POWER * terms.amax(1, keepdim=True))
        self.multipliers = -self.gradient[self.basis] @ inverse
        self.reduced = (self.gradient + self.multipliers @ self.matrix).index_fill(0, self.basis, 0)
        self.room = torch.where(self.reduced > 0, self.below, self.above).index_fill(0, self.basis, 0)
        """Each non-basic variable's room in the sense that lowers the objective."""
