"""The losses of a fit, each as a function of a squared residual."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.core.options import require_between, require_choice
from torchcon.derivatives.autograd import backward
from torchcon.derivatives.residuals import squared_magnitudes
from torchcon.trace.squares import Square, huber

_LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": lambda squares: squares,
    "huber": lambda squares: 2 * huber(squares, 1.0),
    "soft_l1": lambda squares: 2 * (squares.log1p() / 2).expm1(),
    "cauchy": torch.log1p,
}


@dataclass(frozen=True)
class Loss:
    """It is the square for small residuals, and grows more slowly beyond the ``scale``."""

    name: str
    scale: float

    def __post_init__(self) -> None:
        require_choice("loss", self.name, _LOSSES)
        require_between("f_scale", self.scale, 0)

    def __call__(self, residuals: Tensor, square: Square) -> Tensor:
        if self.name == "huber" and square is squared_magnitudes and residuals.is_floating_point():
            # As one operation, it is known to have a continuous slope.
            return 2 * torch.nn.functional.huber_loss(residuals, torch.zeros_like(residuals), "none", self.scale)
        return self._of_squares(square(residuals))

    def variance(self, residuals: list[Tensor], freedom: Tensor, count: Tensor) -> Tensor:
        """The factor on the inverse of the Gauss-Newton matrix that gives the covariance, after Huber (1981).

        The ``residuals`` are ``[batch, entries]``. So many of them ``count``, and the others are masked by zeros.
        """
        pull = slopes = weights = total = torch.zeros_like(freedom, dtype=torch.float64)
        for each in residuals:
            squares, parts = squared_magnitudes(each.detach()).double(), 1 + each.is_complex()
            with torch.enable_grad():
                weight = backward(self._of_squares(squares.requires_grad_()).sum(), squares, graph=True)
                bend = backward(weight.sum(), squares)
            squares, weight = squares.detach(), weight.detach()
            pull, total = pull + (weight.square() * squares).sum(1), total + parts * each.shape[1]
            weights, slopes = weights + parts * weight.sum(1), slopes + (parts * weight + 2 * bend * squares).sum(1)
        weights, slopes = ((each - (total - count)) / count for each in (weights, slopes))
        return torch.where((freedom > 0) & (slopes > 0), pull / freedom * weights / slopes.square(), torch.inf)

    def _of_squares(self, squares: Tensor) -> Tensor:
        return squares if self.name == "linear" else self.scale**2 * _LOSSES[self.name](squares / self.scale**2)
