"""Secant updates. ``s`` is a step, and ``y`` the change of the gradient over it."""

import torch
from torch import Tensor

from torchcon.rows import choose
from torchcon.tensors import dot, epsilon, finite, length, outer, times


def has_curvature(s: Tensor, y: Tensor) -> Tensor:
    """Whether the pair can keep a matrix positive definite."""
    return dot(s, y) > epsilon(s) ** 0.75 * length(s) * length(y)


def bfgs_inverse(inverse: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """``(I - s y'/y's) H (I - y s'/y's) + s s'/y's``, skipped where the curvature is wrong."""
    curvature, image = dot(s, y).unsqueeze(1), times(inverse, y)
    half = ((1 + dot(y, image).unsqueeze(1) / curvature) * s / 2 - image) / curvature
    return _where_sound(inverse + outer(half, s) + outer(s, half), inverse, s, y)


def dfp_inverse(inverse: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """``H + s s'/y's - H y y' H / y'Hy``, skipped where the curvature is wrong."""
    image = times(inverse, y)
    change = outer(s, s) / dot(s, y).view(-1, 1, 1) - outer(image, image) / dot(y, image).view(-1, 1, 1)
    return _where_sound(inverse + change, inverse, s, y)


def damped_bfgs(matrix: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """``B - B s s' B / s'Bs + y y'/s'y``, with Powell's damping of y where ``s'y < 0.2 s'Bs``."""
    image = times(matrix, s)
    modelled, measured = dot(s, image), dot(s, y)
    share = torch.where(measured < 0.2 * modelled, 0.8 * modelled / (modelled - measured), 1.0)
    damped = torch.lerp(image, y, share.unsqueeze(1))
    # The direct update is the inverse DFP update with the roles of s and y exchanged.
    return dfp_inverse(matrix, damped, s)


def _where_sound(updated: Tensor, old: Tensor, s: Tensor, y: Tensor) -> Tensor:
    return choose(has_curvature(s, y) & finite(updated), updated, old)


def structured_kkt_update(K: Tensor, M: Tensor, p: Tensor, q: Tensor, d: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Ryang and Kim's update of ``B = [[K, M'], [M, 0]]``, after which ``B (p, q) = (d, z)``.

    M gets Broyden's update, and K the symmetric one of Powell, so B changes by a matrix of rank two.
    """
    unit = (p / dot(p, p).unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0)
    M = M + outer(z - times(M, p), unit)
    miss = d - times(M.mT, q) - times(K, p)
    half = miss - dot(miss, p).unsqueeze(1) * unit / 2
    return K + outer(half, unit) + outer(unit, half), M
