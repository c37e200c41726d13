"""Derivatives as products with vectors, for problems whose matrices are never formed in full."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.model.autograd import backward


class Graph:
    """The functions' autograd graph at one point. One forward pass serves every product there.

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
        """``J' multipliers``."""
        if self._pulled is None or not torch.equal(self._pulled[0], multipliers):
            with torch.enable_grad():
                self._pulled = multipliers, backward((self.constraints * multipliers).sum(), self.leaf)
        return self._pulled[1]

    def lagrangian_gradient(self, weight: Tensor, multipliers: Tensor) -> Tensor:
        """The gradient of ``weight f + multipliers . c``, itself differentiable."""
        with torch.enable_grad():
            return backward(
                (self.objective * weight).sum() + (self.constraints * multipliers).sum(), self.leaf, graph=True
            )

    def directional(self, weight: Tensor, multipliers: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """``v -> (H v, J v)``, with H the Lagrangian's Hessian."""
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

    def products(self, weight: Tensor, multipliers: Tensor, stiffness: Tensor) -> Callable[[Tensor], Tensor]:
        """``v -> (H + J' diag(stiffness) J) v``."""
        along = self.directional(weight, multipliers)

        def product(vector: Tensor) -> Tensor:
            image, slopes = along(vector)
            return image + self.pullback(stiffness * slopes)

        return product
