"""Multipliers, curvature, and the constraint qualifications of Kanzow and Steck (2017), extended to equalities.

Gradients are the rows of a matrix, each scaled by its size near the point. The public functions take SciPy's sparse
matrices, and work on dense copies.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

_SUBSETS = 5000
_MOST_WEAK = 10
"""With more weakly active constraints, the critical cone has too many faces."""
_UNCHANGED = 1e-12
"""A unit normal that changes by less than this nearby belongs to a linear constraint."""


class Qualifications(NamedTuple):
    licq: bool
    mfcq: bool
    cpld: bool | None
    dependent: list[list[int]]


def best_fit(normals: Any, gradient: np.ndarray, is_equality: np.ndarray, tol: float) -> np.ndarray:
    """Multipliers of the right signs that leave the least of the gradient."""
    shortest = np.linalg.lstsq(normals.toarray().T, -gradient, rcond=tol)[0]
    if (shortest[~is_equality] >= 0).all():
        return shortest
    from scipy.optimize import lsq_linear  # Importing it takes a while.

    return lsq_linear(normals.toarray().T, -gradient, (np.where(is_equality, -np.inf, 0), np.inf), method="bvls").x


def qualifications(normals: Any, nearby: list[Any], is_equality: np.ndarray, tol: float) -> Qualifications:
    gradients = normals.toarray()
    if _rank(gradients, tol) == len(gradients):
        return Qualifications(True, True, True, [])
    mfcq, groups = not _positively_dependent(gradients, is_equality, tol), _dependent_groups(gradients, tol)
    if mfcq or are_linear(normals, nearby):
        return Qualifications(False, mfcq, True, groups)
    samples = [each.toarray() for each in nearby]
    return Qualifications(False, mfcq, _sampled_cpld(gradients, samples, groups, is_equality, tol), groups)


def are_linear(normals: Any, nearby: list[Any]) -> bool:
    return all(np.abs((each - normals).data).max(initial=0) <= _UNCHANGED for each in nearby)


def curvature(hessian: Any, strong: Any, weak: Any, tol: float) -> tuple[float | None, int]:
    """The least curvature on the critical cone if it is known, and its sign beyond the tolerance."""
    least, level = _least_curvature(hessian.toarray(), strong.toarray(), weak.toarray(), tol), tol * abs(hessian).max()
    return least, 0 if least is None or abs(least) <= level else int(np.sign(least))


def _rank(gradients: np.ndarray, tol: float) -> int:
    return int(np.linalg.matrix_rank(gradients, tol)) if len(gradients) else 0


def _positively_dependent(gradients: np.ndarray, is_equality: np.ndarray, tol: float) -> bool:
    """Whether a combination vanishes whose weights are not all zero, and non-negative on the inequalities."""
    if _rank(gradients, tol) == len(gradients):
        return False
    equalities, inequalities = gradients[is_equality], gradients[~is_equality]
    if _rank(equalities, tol) < len(equalities):
        return True
    from scipy.optimize import nnls  # Importing it takes a while.

    projected = inequalities - inequalities @ np.linalg.pinv(equalities) @ equalities
    # The origin lies in the convex hull of what the equalities cannot cancel.
    return bool(nnls(np.vstack([projected.T, np.ones(len(projected))]), np.eye(projected.shape[1] + 1)[-1])[1] <= tol)


def _dependent_groups(gradients: np.ndarray, tol: float) -> list[list[int]]:
    """Each gradient that depends on earlier ones, with those on which it depends."""
    basis: list[int] = []
    groups = []
    for index, gradient in enumerate(gradients):
        if _rank(gradients[[*basis, index]], tol) > len(basis):
            basis.append(index)
        else:
            weights = np.linalg.lstsq(gradients[basis].T, gradient, rcond=None)[0]
            groups.append(
                [*(member for member, weight in zip(basis, weights, strict=True) if abs(weight) > tol), index]
            )
    return groups


def _sampled_cpld(
    gradients: np.ndarray, nearby: list[np.ndarray], groups: list[list[int]], is_equality: np.ndarray, tol: float
) -> bool | None:
    """Whether each positively dependent subset stays dependent at the ``nearby`` samples.

    None means that there are too many subsets to try.
    """
    # Supersets of a set that stays dependent stay so too, so only the smallest sets matter.
    involved = sorted({index for group in groups for index in group})
    settled: list[set[int]] = []
    subsets = (list(subset) for size in range(1, len(involved) + 1) for subset in combinations(involved, size))
    for count, subset in enumerate(subsets):
        if count > _SUBSETS:
            return None
        if not any(known <= set(subset) for known in settled) and _positively_dependent(
            gradients[subset], is_equality[subset], tol
        ):
            if any(_rank(sample[subset], 1e-3 * tol) == len(subset) for sample in nearby):
                return False
            settled.append(set(subset))
    return True


def _least_curvature(hessian: np.ndarray, strong: np.ndarray, weak: np.ndarray, tol: float) -> float | None:
    """The least ``d'Hd`` over unit d with ``strong d = 0`` and ``weak d <= 0``; None if that has too many faces.

    The minimum is an eigenvalue of H on one of the cone's faces.
    """
    if len(weak) > _MOST_WEAK:
        return None
    least = np.inf
    for face in (list(subset) for size in range(len(weak) + 1) for subset in combinations(range(len(weak)), size)):
        normals = np.vstack([strong, weak[face], np.zeros(len(hessian))])
        tangents = np.linalg.svd(normals)[2][_rank(normals, tol) :]
        values, vectors = np.linalg.eigh(tangents @ hessian @ tangents.T)
        slopes = weak @ tangents.T @ vectors
        least = values[(slopes <= tol).all(0) | (slopes >= -tol).all(0)].min(initial=least)
    return float(least)
