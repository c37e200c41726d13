"""Where a method starts."""

from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.model.base import Model
from torchcon.model.scaled import scale_by_gradients

BOUND_PUSH = 1e-2
"""The relative distance that a start keeps from its bounds, if it must: kappa_1 of Wächter and Biegler (2006)."""


def usable_start(model: Model, x: Tensor) -> Tensor:
    """x, moved off the bounds in rows where a function or derivative is not finite on them."""
    return choose(model.linearize(x).is_finite(), x, model.interior(x, BOUND_PUSH)) if model.is_bounded else x


def scaled_start(model: Model, x: Tensor, scaling: bool) -> tuple[Model, Tensor]:
    """A usable start, and the model with its steep functions scaled down there if ``scaling`` is set."""
    x = usable_start(model, x)
    return scale_by_gradients(model, x) if scaling else model, x
