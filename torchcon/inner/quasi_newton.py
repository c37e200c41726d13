"""Secant updates. ``s`` is a step, and ``y`` the change of the gradient over it."""

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import dot, epsilon, euclidean_norm, finite, outer, times

CURVATURE_POWER = 0.75
"""A pair has curvature if the cosine between s and y exceeds this power of the machine precision."""
_LEAST_CURVATURE = 0.2
"""Powell's damping keeps s'y above this share of s'Bs (Nocedal and Wright, Procedure 18.2)."""
MOST_STORED_ENTRIES = 10**8
"""A limited-memory method stores no larger Jacobian."""
_LONG = 10**5
"""Beyond so many variables, reading stored pairs and a stored Jacobian is a main cost of a step."""


def storage_dtype(x: Tensor) -> torch.dtype:
    """The precision in which a limited-memory method stores its vectors. Their errors only slow it."""
    return torch.float32 if x.shape[1] > _LONG else x.dtype


def has_curvature(s: Tensor, y: Tensor) -> Tensor:
    """Whether the pair can keep a matrix positive definite."""
    return dot(s, y) > curvature_threshold(euclidean_norm(s), euclidean_norm(y), s)


def curvature_threshold(s_length: Tensor, y_length: Tensor, like: Tensor) -> Tensor:
    """What ``s'y`` must exceed for that, in the precision of ``like``."""
    return epsilon(like) ** CURVATURE_POWER * s_length * y_length


def bfgs_inverse(inverse: Tensor, s: Tensor, y: Tensor, guarded: bool = True) -> Tensor:
    """``(I - s y'/y's) H (I - y s'/y's) + s s'/y's``, skipped where the curvature is wrong if ``guarded``."""
    curvature, image = dot(s, y).unsqueeze(1), times(inverse, y)
    half = ((1 + dot(y, image).unsqueeze(1) / curvature) * s / 2 - image) / curvature
    return _where_sound(inverse + outer(half, s) + outer(s, half), inverse, has_curvature(s, y) | (not guarded))


def dfp_inverse(inverse: Tensor, s: Tensor, y: Tensor, guarded: bool = True) -> Tensor:
    """``H + s s'/y's - H y y' H / y'Hy``, skipped where the curvature is wrong if ``guarded``."""
    image = times(inverse, y)
    change = outer(s, s) / dot(s, y).view(-1, 1, 1) - outer(image, image) / dot(y, image).view(-1, 1, 1)
    return _where_sound(inverse + change, inverse, has_curvature(s, y) | (not guarded))


def bfgs(matrix: Tensor, s: Tensor, y: Tensor, guarded: bool = False) -> Tensor:
    """``B - B s s' B / s'Bs + y y'/s'y``: the inverse DFP update with the roles of s and y exchanged."""
    return dfp_inverse(matrix, y, s, guarded)


def damped_bfgs(matrix: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """``bfgs`` with Powell's damping, which moves y towards Bs where the curvature is too small."""
    image = times(matrix, s)
    damping = powell_damping(dot(s, image), dot(s, y))
    return bfgs(matrix, s, torch.lerp(image, y, damping.unsqueeze(1)), guarded=True)


def powell_damping(modelled: Tensor, measured: Tensor) -> Tensor:
    """The share of y in its mixture with Bs, given the curvatures ``s'Bs`` and ``s'y``."""
    damping = (1 - _LEAST_CURVATURE) * modelled / (modelled - measured)
    return torch.where(measured < _LEAST_CURVATURE * modelled, damping, 1.0)


def _where_sound(updated: Tensor, old: Tensor, is_wanted: Tensor) -> Tensor:
    return choose(is_wanted & finite(updated), updated, old)


def structured_kkt_update(K: Tensor, M: Tensor, p: Tensor, q: Tensor, d: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Ryang and Kim's update of ``B = [[K, M'], [M, 0]]``, after which ``B (p, q) = (d, z)``.

    M gets Broyden's update, and K the symmetric one of Powell, so B changes by a matrix of rank two.
    """
    unit = (p / dot(p, p).unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0)
    M = M + outer(z - times(M, p), unit)
    miss = d - times(M.mT, q) - times(K, p)
    half = miss - dot(miss, p).unsqueeze(1) * unit / 2
    return K + outer(half, unit) + outer(unit, half), M
