"""The least change that makes a Hessian fit for a convex quadratic program."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.decompositions import eigh
from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, euclidean_norm, infinity_norm, non_finite_to_zero, per_row
from torchcon.linalg.dense import cholesky
from torchcon.linalg.null_space import tangent_basis

_FIRST_WEIGHT, _WEIGHT_GROWTH = 1e-4, 10
"""The curvature along the normals is first raised by this share of the Hessian's norm, and then by this factor."""
_MOST_INCREASES = {torch.float64: 9, torch.float32: 6}
"""More would leave too few digits of the Hessian."""


@dataclass
class Convexified(Rows):
    """``matrix`` is the Hessian plus ``weight * N'N``, plus a change on the null space of N if it needs one."""

    matrix: Tensor
    weight: Tensor
    done: Tensor


def convexify(hessian: Tensor, normals: Tensor) -> Convexified:
    """A positive semidefinite matrix that differs from the Hessian only as much as it must.

    ``normals`` holds the active constraints' unit gradients as rows. Curvature along them does not
    move a step that keeps them active, so it is raised first. Only negative curvature on their null
    space is changed for real, by reversing its sign.
    """
    zero = per_row(hessian, 0.0)
    start = Convexified(hessian, zero, _is_semidefinite(hessian))
    return on_rows(~start.done, _convexify, start, hessian, normals)


def _is_semidefinite(matrix: Tensor) -> Tensor:
    rounding = ROUNDING_MARGIN * epsilon(matrix) * infinity_norm(matrix) + torch.finfo(matrix.dtype).tiny
    return ~cholesky(matrix + torch.diag_embed(rounding))[1]


@dataclass
class _Stiffening(Rows):
    base: Tensor
    gram: Tensor
    first: Tensor


def _convexify(hessian: Tensor, normals: Tensor) -> Convexified:
    gram = non_finite_to_zero(normals.mT @ normals)
    tangents = tangent_basis(normals)
    base = hessian - 2 * tangents @ _negative_part(tangents.mT @ hessian @ tangents) @ tangents.mT

    def stiffen(context: _Stiffening, last: Convexified) -> Convexified:
        weight = torch.maximum(_WEIGHT_GROWTH * last.weight, context.first)
        matrix = context.base + weight.view(-1, 1, 1) * context.gram
        return Convexified(matrix, weight, _is_semidefinite(matrix))

    size = euclidean_norm(hessian.flatten(1))
    start = Convexified(base, 0 * size, _is_semidefinite(base))
    found = until_done(stiffen, _Stiffening(base, gram, _FIRST_WEIGHT * size), start, _MOST_INCREASES[size.dtype])
    # Where the null space is flat, no weight suffices; what is left of the negative curvature is small.
    return found.replace(matrix=choose(found.done, found.matrix, found.matrix - 2 * _negative_part(found.matrix)))


def _negative_part(matrix: Tensor) -> Tensor:
    values, vectors = eigh(matrix)
    return (vectors * values.clamp_max(0).unsqueeze(1)) @ vectors.mT
