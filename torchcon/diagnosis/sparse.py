"""The questions of ``dense`` for a large problem. Gradients are the rows of a SciPy sparse matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components

from torchcon.diagnosis import dense
from torchcon.diagnosis.dense import Qualifications
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.methods.quadratic.presolve import Entries, QuadraticData, presolved
from torchcon.methods.quadratic.run import Stepper
from torchcon.optimality.negative_curvature import least_curved

_FILTERINGS = 8
"""Each one cuts a singular value of ten times the tolerance by a hundred."""
_DENSE_ROWS = 60
"""A cluster of dependent gradients with no more of them is examined as a dense matrix."""
_PROGRAM_STEPS, _SHARE = 100, 0.01
"""An auxiliary program is solved to this share of the tolerance."""


def best_fit(
    normals: Any, gradient: np.ndarray, distances: np.ndarray, is_equality: np.ndarray, tol: float
) -> np.ndarray:
    """Multipliers of the right signs with the least squares of stationarity and complementarity.

    Among thousands of constraints, some are neither clearly active nor clearly inactive, so all take part. The
    multipliers belong to the dual program: minimise ``|d + gradient|^2 + |t|^2`` with ``N d <= distances * t``.
    """
    order, size = np.argsort(~is_equality, kind="stable"), max(np.abs(gradient).max(), 1)
    rows = scipy.sparse.hstack([normals, -scipy.sparse.diags(distances)], "csr")[order]
    linear = np.concatenate([gradient / size, np.zeros(len(order))])
    free, best, least = np.full(len(linear), np.inf), np.zeros(len(order)), np.inf
    for _, found in _iterates(
        scipy.sparse.eye(len(linear)), linear, rows, int(is_equality.sum()), free, (_SHARE * tol) ** 2
    ):
        if (miss := np.abs(linear + rows.T @ found).max()) < least:
            best[order], least = size * found, miss
        if least <= _SHARE * tol:
            break
    return best


def qualifications(normals: Any, nearby: list[Any], is_equality: np.ndarray, tol: float) -> Qualifications:
    """Dependent gradients are found first, in clusters that share no variable. Only those can break a qualification."""
    found = Qualifications(licq=True, mfcq=True, cpld=True, dependent=[])
    for rows in _dependent_clusters(normals, tol):
        own, samples, equalities = normals[rows], [each[rows] for each in nearby], is_equality[rows]
        if len(rows) <= _DENSE_ROWS:
            columns = np.unique(np.concatenate([each.indices for each in (own, *samples)] + [[0]]))
            part = dense.qualifications(own[:, columns], [each[:, columns] for each in samples], equalities, tol)
        else:
            mfcq = _has_inward_direction(own, equalities, tol)
            part = Qualifications(False, mfcq, mfcq or dense.are_linear(own, samples) or None, [list(range(len(rows)))])
        cpld = False if False in (found.cpld, part.cpld) else found.cpld and part.cpld
        groups = found.dependent + [rows[group].tolist() for group in part.dependent]
        found = Qualifications(found.licq and part.licq, found.mfcq and part.mfcq, cpld, groups)
    return found


def curvature(hessian: Any, strong: Any, weak: Any, tol: float) -> tuple[float | None, int]:
    """The least curvature if it is known, and its sign beyond the tolerance.

    The critical cone lies between two subspaces: the one that ignores the weakly active constraints, and the one that
    holds them as equalities.
    """
    level, both = tol * abs(hessian).max(), scipy.sparse.vstack([strong, weak])
    wide = _factorised(hessian, strong, -level, 0.0)
    direction = least_curved(wide, hessian.shape[0], strong.shape[0])[0].numpy()
    least = direction @ hessian @ direction / (direction @ direction) if direction.any() else np.inf
    least = float(least) if np.abs(weak @ direction).max(initial=0) <= tol * np.abs(direction).max() else None
    if level > 0 and wide.primal_regularisation == 0:
        return least, 1
    return least, -1 if level > 0 and _factorised(hessian, both, level, 0.0).primal_regularisation > 0 else 0


def _factorised(hessian: Any, rows: Any, primal: float, dual: float) -> KKTSystem:
    m, n = rows.shape
    curvature = None if hessian is None else _entries(hessian).as_matrix((n, n))
    diagonals = (torch.from_numpy(np.full((1, size), each)) for size, each in ((n, primal), (m, dual)))
    return factorise_kkt(curvature, _entries(rows).as_matrix((m, n)), *diagonals)


def _dependent_clusters(normals: Any, tol: float) -> list[np.ndarray]:
    """The rows with weight in a combination that vanishes, found by filtering with ``tol^2 / (N N' + tol^2)``."""
    if normals.shape[0] == 0:
        return []
    solve = _factorised(None, normals, tol, tol).solve
    weights = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, (1, normals.shape[0])))
    for _ in range(_FILTERINGS):
        weights = solve(weights.new_zeros(1, normals.shape[1]), -tol * weights)[1]
    if weights.abs().max() < 2.0**-_FILTERINGS / normals.shape[0] ** 0.5:
        return []
    rows = np.flatnonzero((weights.abs() > tol * weights.abs().max())[0].numpy())
    links = normals[rows] != 0
    labels = connected_components(scipy.sparse.bmat([[None, links], [links.T, None]]))[1][: len(rows)]
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _has_inward_direction(normals: Any, is_equality: np.ndarray, tol: float) -> bool:
    """MFCQ: the equalities are independent, and a direction along them falls in all the inequalities."""
    if _dependent_clusters(normals[is_equality], tol):
        return False
    order, size = np.argsort(~is_equality, kind="stable"), normals.shape[1] + 1
    rows = scipy.sparse.hstack([normals, scipy.sparse.csr_matrix(1.0 * ~is_equality[:, None])], "csr")[order]
    linear = -1.0 * (np.arange(size) == size - 1)
    program = scipy.sparse.csr_matrix((size, size)), linear, rows, int(is_equality.sum()), np.ones(size)
    *_, (last, _) = _iterates(*program, _SHARE * tol)
    return bool(last[-1] > tol)


def _iterates(
    hessian: Any, linear: np.ndarray, rows: Any, m_eq: int, reach: np.ndarray, tol: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The points and multipliers for a convex program whose constraints hold at zero, within ``reach`` of zero."""
    m = rows.shape[0]
    program = QuadraticData(0.0, _entries(hessian), _entries(rows), m_eq, linear, np.zeros(m), -reach, reach)
    reduced, at = presolved(program, np.zeros(len(linear)), tol, {})
    units, factors = at.x.new_ones(1, 1 + m), at.x.new_ones(1, len(linear))
    stepper = Stepper(reduced, tol, tol / (m + 2 * len(linear)), units, factors, m_eq)
    run = stepper.begun(at)
    while not run.done and run.steps < _PROGRAM_STEPS:
        run = stepper.stepped(run)
        yield run.shown.x[0].numpy(), run.shown.multipliers[0].numpy()


def _entries(matrix: Any) -> Entries:
    entries = scipy.sparse.csr_matrix(matrix).sorted_indices().tocoo()
    return Entries(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data.astype(float))
