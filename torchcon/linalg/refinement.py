"""Iterative refinement of a batch of linear systems, each solved with the factors of a nearby matrix."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchcon.batch.rows import maybe_any
from torchcon.batch.tensors import dot, non_finite_to_zero

Operator = Callable[[Tensor], Tensor]

MOST_STEPS, ACCURACY = 10, 1e-10
"""Refinement ends after so many steps, or at this relative residual."""
POOR_RESIDUAL, _LEAST_ORDER = 1e-6, 200
"""A system that is solved no better after refinement is factorised again, more carefully, if its order is above this.
A smaller one is then as good as singular, and ``auto`` turns to dense matrices."""
CLEAR_GAIN, REGULARISATION_SHARE = 0.01, 1e-5
"""The careful factors must leave at most the first share of the residual, or they only magnify noise in a singular
system. They need only the second share of the static regularisation, which is often what has spoilt the solution."""
LEAST_GAIN = 0.9
"""A step must leave at most this share of the residual. One that does not is dropped, and ends the refinement."""


def is_poor(residuals: np.ndarray, order: int) -> np.ndarray:
    return (residuals > POOR_RESIDUAL) & (order > _LEAST_ORDER)


def refined(times: Operator, solve: Operator, right: Tensor, accuracy: float, most_steps: int = MOST_STEPS) -> Tensor:
    """The solution by the generalised conjugate residual method, with ``solve`` as its preconditioner.

    Plain refinement crawls where the matrix has eigenvalues below the regularisation in the factors, as a long chain of
    constraints does. This method removes about one of those in each step.
    """
    solution = solve(right)
    residual = right - times(solution)
    size, enough = dot(residual, residual), accuracy**2 * dot(right, right)
    is_running = size > enough
    earlier: list[tuple[Tensor, Tensor, Tensor]] = []
    while len(earlier) < most_steps and maybe_any(is_running):
        direction = non_finite_to_zero(solve(residual))
        image = times(direction)
        for old_direction, old_image, square in earlier:
            overlap = non_finite_to_zero(dot(image, old_image) / square).unsqueeze(1)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        square, along = dot(image, image), dot(residual, image)
        is_running &= size - along * (along / square) <= LEAST_GAIN**2 * size
        length = (along / square).where(is_running, 0.0).unsqueeze(1)
        solution, residual = solution + length * direction, residual - length * image
        size = dot(residual, residual)
        is_running &= size > enough
        earlier.append((direction, image, square))
    return solution
