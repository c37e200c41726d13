"""Derivatives as products with vectors, for methods that form no matrix in full."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.tensors import times, transpose_times
from torchcon.derivatives.autograd import backward

Directional = Callable[[Tensor], tuple[Tensor, Tensor]]
Stiffness = Tensor | Callable[[Tensor], Tensor]
"""A symmetric matrix S on the constraints: its diagonal, or its product with a vector."""


def force(stiffness: Stiffness, change: Tensor) -> Tensor:
    """``S change``."""
    return stiffness * change if isinstance(stiffness, Tensor) else stiffness(change)


class Products:
    """The functions at one point x."""

    x: Tensor
    objective: Tensor
    constraints: Tensor

    def gradient(self) -> Tensor:
        """The objective's."""
        raise NotImplementedError

    def pullback(self, multipliers: Tensor) -> Tensor:
        """``J' multipliers``."""
        raise NotImplementedError

    def weighted_gradient(self, weight: Tensor, multipliers: Tensor) -> Tensor:
        """That of ``weight f + multipliers . c``."""
        return weight.unsqueeze(1) * self.gradient() + self.pullback(multipliers)

    def directional(self, weight: Tensor, multipliers: Tensor) -> Directional:
        """``v -> (H v, J v)``, with H the Hessian of ``weight f + multipliers . c``."""
        raise NotImplementedError

    def curvature(self, weight: Tensor, multipliers: Tensor, stiffness: Stiffness) -> Callable[[Tensor], Tensor]:
        """``v -> (H + J' S J) v``."""
        along = self.directional(weight, multipliers)

        def product(vector: Tensor) -> Tensor:
            image, slopes = along(vector)
            return image + self.pullback(force(stiffness, slopes))

        return product


class MatrixProducts(Products):
    """From sparse matrices."""

    def __init__(
        self, x: Tensor, objective: Tensor, constraints: Tensor, gradient: Tensor, jacobian: Any, hessian: Any
    ) -> None:
        """``hessian`` is a function of the stacked weights."""
        self.x, self.objective, self.constraints = x, objective, constraints
        self._gradient, self._jacobian, self._hessian = gradient, jacobian, hessian

    def gradient(self) -> Tensor:
        return self._gradient

    def pullback(self, multipliers: Tensor) -> Tensor:
        return transpose_times(self._jacobian, multipliers)

    def directional(self, weight: Tensor, multipliers: Tensor) -> Directional:
        hessian = self._hessian(torch.cat([weight.unsqueeze(1), multipliers], 1))
        return lambda vector: (times(hessian, vector), times(self._jacobian, vector))


class AutogradProducts(Products):
    """From autograd. One forward pass serves every product at the point.

    The objective and the constraints are kept apart, so that a product passes through only those that it needs.
    """

    def __init__(self, parts: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor) -> None:
        self.x = x
        with torch.enable_grad():
            self.leaf = x.detach().requires_grad_()
            self.objective, self.constraints = parts(self.leaf)
        self._pulled: tuple[Tensor, Tensor] | None = None

    def gradient(self) -> Tensor:
        with torch.enable_grad():
            return backward(self.objective.sum(), self.leaf)

    def pullback(self, multipliers: Tensor) -> Tensor:
        if self._pulled is None or not torch.equal(self._pulled[0], multipliers):
            with torch.enable_grad():
                self._pulled = multipliers, backward((self.constraints * multipliers).sum(), self.leaf)
        return self._pulled[1]

    def weighted_gradient(self, weight: Tensor, multipliers: Tensor) -> Tensor:
        return self.lagrangian_gradient(weight, multipliers, graph=False)

    def lagrangian_gradient(self, weight: Tensor | None, multipliers: Tensor | None, graph: bool = True) -> Tensor:
        """The same, and with ``graph`` itself differentiable. None leaves a term out."""
        with torch.enable_grad():
            pairs = (self.objective, weight), (self.constraints, multipliers)
            terms = [(values * factors).sum() for values, factors in pairs if factors is not None]
            return backward(sum(terms[1:], terms[0]), self.leaf, graph)

    def directional(self, weight: Tensor, multipliers: Tensor) -> Directional:
        multipliers = multipliers.detach().requires_grad_()
        gradient = self.lagrangian_gradient(weight, multipliers)

        def along(vector: Tensor) -> tuple[Tensor, Tensor]:
            if not gradient.requires_grad:
                return torch.zeros_like(vector), torch.zeros_like(multipliers)
            with torch.enable_grad():
                slope = torch.dot(gradient.flatten(), vector.flatten())
            image, slopes = torch.autograd.grad(
                slope, (self.leaf, multipliers), retain_graph=True, materialize_grads=True
            )
            return image.detach(), slopes.detach()

        return along
