"""MINRES on a batch of symmetric matrices that are known only by their products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.tensors import dot, epsilon, euclidean_norm, infinity_norm, non_finite_to_zero


def minres(product: Callable[[Tensor], Tensor], right: Tensor, reduction: float, limit: int) -> Tensor:
    """Solve ``A v = right`` by the method of Paige and Saunders (1975), in at most ``limit`` products.

    Each row stops by itself: when its residual has shrunk by ``reduction``, or lies in the null space of A.
    SciPy's routine would join the rows in one system, and measures the residual against ``|A| |v|``.
    """
    unit = infinity_norm(right).unsqueeze(1)
    right = non_finite_to_zero(right / unit)
    residual = euclidean_norm(right).unsqueeze(1)
    enough, running = reduction * residual, residual > 0
    basis = non_finite_to_zero(right / residual)
    solution, last_basis, direction, last_direction = (torch.zeros_like(right) for _ in range(4))
    beta, sine, last_sine, norm = (torch.zeros_like(residual) for _ in range(4))
    cosine, last_cosine = torch.ones_like(residual), torch.ones_like(residual)
    for _ in range(limit):
        # The Lanczos process gives a tridiagonal matrix the column (beta, alpha, next_beta).
        image = product(basis) - beta * last_basis
        alpha = dot(basis, image).unsqueeze(1)
        image -= alpha * basis
        next_beta = euclidean_norm(image).unsqueeze(1)
        norm = norm.maximum(alpha.hypot(next_beta))

        # The last two Givens rotations act on that column, and a new one makes the matrix triangular.
        far, rotated = last_sine * beta, last_cosine * beta
        near, diagonal = cosine * rotated + sine * alpha, cosine * alpha - sine * rotated
        running &= diagonal.hypot(cosine * next_beta) > epsilon(right) * norm
        pivot = diagonal.hypot(next_beta)
        last_cosine, last_sine, cosine, sine = cosine, sine, diagonal / pivot, next_beta / pivot

        direction, last_direction = (basis - near * direction - far * last_direction) / pivot, direction
        solution = torch.where(running, solution + cosine * residual * direction, solution)
        residual = -sine * residual
        running &= residual.abs() > enough
        if not running.any():
            break
        basis, last_basis, beta = torch.where(running, image / next_beta, 0.0), basis, next_beta
    return solution * unit
