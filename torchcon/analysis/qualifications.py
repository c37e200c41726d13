"""Constraint qualifications, as in Definition 2.1 of Kanzow and Steck (2017), extended to equalities.

Gradients are the rows of a NumPy matrix, each scaled by its size near the point.
"""

from itertools import combinations

import numpy as np

_SUBSETS = 5000


def rank(gradients: np.ndarray, tol: float) -> int:
    return int(np.linalg.matrix_rank(gradients, tol)) if len(gradients) else 0


def positively_dependent(gradients: np.ndarray, is_equality: np.ndarray, tol: float) -> bool:
    """Whether a combination vanishes whose weights are not all zero, and non-negative on the inequalities."""
    if rank(gradients, tol) == len(gradients):
        return False
    equalities, inequalities = gradients[is_equality], gradients[~is_equality]
    if rank(equalities, tol) < len(equalities):
        return True
    from scipy.optimize import nnls  # Importing SciPy takes a while.

    projected = inequalities - inequalities @ np.linalg.pinv(equalities) @ equalities
    # The origin lies in the convex hull of what the equalities cannot cancel.
    return bool(nnls(np.vstack([projected.T, np.ones(len(projected))]), np.eye(projected.shape[1] + 1)[-1])[1] <= tol)


def dependent_groups(gradients: np.ndarray, tol: float) -> list[list[int]]:
    """Each gradient that depends on earlier ones, with those on which it depends."""
    basis: list[int] = []
    groups = []
    for index, gradient in enumerate(gradients):
        if rank(gradients[[*basis, index]], tol) > len(basis):
            basis.append(index)
        else:
            weights = np.linalg.lstsq(gradients[basis].T, gradient, rcond=None)[0]
            groups.append(
                [*(member for member, weight in zip(basis, weights, strict=True) if abs(weight) > tol), index]
            )
    return groups


def sampled_cpld(gradients: np.ndarray, nearby: np.ndarray, is_equality: np.ndarray, tol: float) -> bool | None:
    """Whether each positively dependent subset stays dependent at the ``nearby`` samples.

    None means that there are too many subsets to try.
    """
    if not positively_dependent(gradients, is_equality, tol) or np.abs(nearby - gradients).max() <= 1e-12:
        return True
    # Supersets of a set that stays dependent stay so too, so only the smallest sets matter.
    involved = sorted({index for group in dependent_groups(gradients, tol) for index in group})
    settled: list[set[int]] = []
    subsets = (list(subset) for size in range(1, len(involved) + 1) for subset in combinations(involved, size))
    for count, subset in enumerate(subsets):
        if count > _SUBSETS:
            return None
        if not any(known <= set(subset) for known in settled) and positively_dependent(
            gradients[subset], is_equality[subset], tol
        ):
            if any(rank(sample[subset], 1e-3 * tol) == len(subset) for sample in nearby):
                return False
            settled.append(set(subset))
    return True


def least_curvature(hessian: np.ndarray, strong: np.ndarray, weak: np.ndarray, tol: float) -> float | None:
    """The least ``d'Hd`` over unit d with ``strong d = 0`` and ``weak d <= 0``; None if that has too many faces.

    The minimum is an eigenvalue of H on one of the cone's faces.
    """
    if len(weak) > 10:
        return None
    least = np.inf
    for face in (list(subset) for size in range(len(weak) + 1) for subset in combinations(range(len(weak)), size)):
        normals = np.vstack([strong, weak[face], np.zeros(len(hessian))])
        tangents = np.linalg.svd(normals)[2][rank(normals, tol) :]
        values, vectors = np.linalg.eigh(tangents @ hessian @ tangents.T)
        slopes = weak @ tangents.T @ vectors
        least = values[(slopes <= tol).all(0) | (slopes >= -tol).all(0)].min(initial=least)
    return float(least)
