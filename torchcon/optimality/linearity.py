"""Recognises linear constraints from the user's functions."""

import torch
from torch import Tensor

from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, random_step, times
from torchcon.core.options import OutsideClassError
from torchcon.model.base import Model
from torchcon.model.user import UserModel

_REACHES = (0.3, -0.3, 10.0, -10.0)
"""The relative distances of the points that are compared."""


def nonlinear_constraints(model: Model, x: Tensor) -> Tensor:
    """Some constraints that bend, if any do, on the way from x to random points near and far within the bounds.

    Only values are compared, since a singular objective can spoil the Jacobian.
    """
    start, curved = model.linearize(x), torch.zeros_like(model.is_equality)
    for seed, reach in enumerate(_REACHES):
        far = model.project(x + random_step(x, reach, seed // 2))
        middle, end = (model.evaluate(each).constraints for each in ((x + far) / 2, far))
        terms = (
            start.constraints.abs()
            + end.abs()
            + times(start.formed_jacobian.nan_to_num(0.0, 0.0, 0.0).abs(), x.abs() + far.abs())
        )
        straight = ((start.constraints + end) / 2 - middle).abs() <= ROUNDING_MARGIN * epsilon(x) * terms
        curved |= (~(straight & end.isfinite()) & start.constraints.isfinite()).any(0)
        if curved.any():
            break
    return curved


def require_linear_constraints(method: str, model: Model, x: Tensor, alternative: str) -> None:
    if (curved := nonlinear_constraints(model, x)).any():
        assert isinstance(model, UserModel)
        name = model.label(int(curved.nonzero()[0]))
        raise OutsideClassError(f"{method} takes only linear constraints, but {name} is nonlinear. Use {alternative}.")
