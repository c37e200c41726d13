"""Recognises linear constraints from the user's functions."""

from torch import Tensor

from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.options import OutsideClassError
from torchcon.tensors import epsilon, largest, scattered


def require_linear_constraints(method: str, model: Model, x: Tensor, alternative: str) -> None:
    """Raise if a constraint's gradient differs between x and points scattered near and far, within the bounds."""
    reference = model.linearize(x).jacobian
    for seed, reach in enumerate((0.3, -0.3, 10.0, -10.0)):
        moved = model.project(x + reach * x.abs().clamp_min(1) * scattered(x, seed // 2))
        jacobian = model.linearize(moved).jacobian
        undefined = ~jacobian.isfinite().all(2) & reference.isfinite().all(2)
        curved = ((largest(jacobian - reference) > 1000 * epsilon(x) * largest(reference)) | undefined).any(0)
        if curved.any():
            assert isinstance(model, UserModel)
            name = model.label(int(curved.nonzero()[0]))
            raise OutsideClassError(
                f"{method} takes only linear constraints, but {name} is nonlinear. Use {alternative}."
            )
