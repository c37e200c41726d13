"""Recognises linear constraints from the user's functions."""

import torch
from torch import Tensor

from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.options import OutsideClassError
from torchcon.tensors import cleaned, epsilon, scattered, times


def nonlinear_constraints(model: Model, x: Tensor) -> Tensor:
    """Which constraints bend, in any row, on the way from x to points scattered near and far within the bounds.

    Only values are compared, since a singular objective can spoil the Jacobian.
    """
    start, curved = model.linearize(x), torch.zeros_like(model.is_equality)
    for seed, reach in enumerate((0.3, -0.3, 10.0, -10.0)):
        far = model.project(x + reach * x.abs().clamp_min(1) * scattered(x, seed // 2))
        middle, end = (model.evaluate(each).constraints for each in ((x + far) / 2, far))
        terms = start.constraints.abs() + end.abs() + times(cleaned(start.jacobian).abs(), x.abs() + far.abs())
        straight = ((start.constraints + end) / 2 - middle).abs() <= 100 * epsilon(x) * terms
        curved |= (~(straight & end.isfinite()) & start.constraints.isfinite()).any(0)
        if curved.any():
            break
    return curved


def require_linear_constraints(method: str, model: Model, x: Tensor, alternative: str) -> None:
    if (curved := nonlinear_constraints(model, x)).any():
        assert isinstance(model, UserModel)
        name = model.label(int(curved.nonzero()[0]))
        raise OutsideClassError(f"{method} takes only linear constraints, but {name} is nonlinear. Use {alternative}.")
