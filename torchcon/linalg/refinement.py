"""Iterative refinement of a batch of linear systems, each solved with the factors of a nearby matrix."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]

STATIC_REGULARISATION = 1e-10 * 2**0.5
"""Larger ones slow the refinement on long chains of constraints. It is irrational, so that no entry cancels it."""
MOST_STEPS, ACCURACY = 10, 1e-10
"""Refinement ends after so many steps, or at this relative residual."""
POOR_RESIDUAL = 1e-6
"""A system that is solved no better after refinement is factorised again with pivoting."""
LEAST_GAIN = 0.9
"""A step must leave at most this share of the residual. One that does not is dropped, and ends the refinement."""


def refined(times: Operator, solve: Operator, right: np.ndarray, solution: np.ndarray) -> np.ndarray:
    """The generalised conjugate residual method, with ``solve`` as its preconditioner. Each row is a system.

    Plain refinement crawls where the matrix has eigenvalues below the regularisation in the factors, as a long chain of
    constraints does. This method removes about one of those in each step.
    """
    residual = right - times(solution)
    size, enough = _dot(residual, residual), ACCURACY**2 * _dot(right, right)
    is_running = size > enough
    earlier: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    while is_running.any() and len(earlier) < MOST_STEPS:
        direction = solve(residual * is_running)
        image = times(direction)
        for old_direction, old_image, inverse_square in earlier:
            overlap = _dot(image, old_image) * inverse_square
            direction -= overlap * old_direction
            image -= overlap * old_image
        inverse_square, along = np.nan_to_num(1 / _dot(image, image), posinf=0), _dot(residual, image)
        is_running &= size - along**2 * inverse_square <= LEAST_GAIN**2 * size
        step = np.where(is_running, along * inverse_square, 0)
        solution += step * direction
        residual -= step * image
        size = _dot(residual, residual)
        is_running &= size > enough
        earlier.append((direction, image, inverse_square))
    return solution


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]
