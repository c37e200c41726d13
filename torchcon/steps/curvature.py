"""The Lagrangian's Hessian, exact or by BFGS, and its convexification."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.model.base import Model, Point
from torchcon.rows import Rows, choose, on_rows, until_done
from torchcon.steps.quasi_newton import damped_bfgs, has_curvature
from torchcon.tensors import cleaned, dot, epsilon, identity, largest, length, per_row

HESSIANS = ("auto", "exact", "bfgs")


class Curvature(Rows):
    """The exact Hessian, which needs no memory."""

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Tensor:
        return model.hessian(point.x, multipliers)

    def updated(self, model: Model, old: Point, new: Point, multipliers: Tensor) -> "Curvature":
        return self


@dataclass
class SecantCurvature(Curvature):
    """Damped BFGS, with both gradients of a pair taken at the newer multipliers."""

    estimate: Tensor
    unscaled: Tensor
    """Whether the identity still waits to be scaled by the first pair."""

    def matrix(self, model: Model, point: Point, multipliers: Tensor) -> Tensor:
        return self.estimate

    def updated(self, model: Model, old: Point, new: Point, multipliers: Tensor) -> "Curvature":
        s = new.x - old.x
        y = model.lagrangian_gradient(new, multipliers) - model.lagrangian_gradient(old, multipliers)
        size = torch.where(self.unscaled & has_curvature(s, y), dot(s, y) / dot(s, s), 1.0).clamp(1e-4, 1e4)
        return SecantCurvature(damped_bfgs(size.view(-1, 1, 1) * self.estimate, s, y), torch.zeros_like(self.unscaled))


def first_curvature(choice: str, model: Model, x: Tensor, rescale: bool = True) -> Curvature:
    """The curvature model that one of ``HESSIANS`` stands for."""
    if choice == "exact" or (choice == "auto" and model.has_hessian):
        return Curvature()
    return SecantCurvature(identity(x), per_row(x, rescale, torch.bool))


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
    rounding = 100 * epsilon(matrix) * largest(matrix) + torch.finfo(matrix.dtype).tiny
    return torch.linalg.cholesky_ex(matrix + torch.diag_embed(rounding))[1] == 0


@dataclass
class _Stiffening(Rows):
    base: Tensor
    gram: Tensor
    first: Tensor


def _convexify(hessian: Tensor, normals: Tensor) -> Convexified:
    gram = cleaned(normals.mT @ normals)
    tangents = tangent_basis(normals)
    base = hessian - 2 * tangents @ _negative_part(tangents.mT @ hessian @ tangents) @ tangents.mT

    def stiffen(context: _Stiffening, last: Convexified) -> Convexified:
        weight = torch.maximum(10 * last.weight, context.first)
        matrix = context.base + weight.view(-1, 1, 1) * context.gram
        return Convexified(matrix, weight, _is_semidefinite(matrix))

    size = length(hessian.flatten(1))
    start = Convexified(base, 0 * size, _is_semidefinite(base))
    found = until_done(stiffen, _Stiffening(base, gram, 1e-4 * size), start, 9 if epsilon(size) < 1e-10 else 6)
    # Where the null space is flat, no weight suffices; what is left of the negative curvature is small.
    return found.replace(matrix=choose(found.done, found.matrix, found.matrix - 2 * _negative_part(found.matrix)))


def _negative_part(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(cleaned(matrix))
    return (vectors * values.clamp_max(0).unsqueeze(1)) @ vectors.mT


def tangent_basis(normals: Tensor) -> Tensor:
    """Orthonormal columns that span the null space of unit ``normals``, padded with zero columns."""
    spread, axes = torch.linalg.eigh(cleaned(normals.mT @ normals))
    return axes * (spread <= epsilon(axes) ** 0.6).unsqueeze(1)


def hessian_or_differences(model: Model, point: Point, multipliers: Tensor) -> Tensor:
    """The Lagrangian's Hessian; without second derivatives, from differences of its gradient inside the bounds."""
    if model.has_hessian:
        return model.hessian(point.x, multipliers)
    x = point.x
    width = epsilon(x) ** (1 / 3) * x.abs().clamp_min(1)
    width = model.project(x + torch.where(model.upper - x >= x - model.lower, width, -width)) - x
    rows = torch.arange(len(x), device=x.device).repeat_interleave(model.n)
    copies = model.take(rows)
    moved = copies.linearize(x[rows] + torch.diag_embed(width).flatten(0, 1))
    gradients = copies.lagrangian_gradient(moved, multipliers[rows]).view(len(x), model.n, model.n)
    matrix = cleaned((gradients - model.lagrangian_gradient(point, multipliers).unsqueeze(1)) / width.unsqueeze(2))
    return (matrix + matrix.mT) / 2
