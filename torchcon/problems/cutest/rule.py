"""When a CUTEst problem counts as solved. It uses S2MPJ's own evaluation routines, and nothing of torchcon.

optiprofiler's wrapper is passed over, because it linearises constraints that a problem mislabels as linear.
"""

from typing import Any

import numpy as np
import scipy.optimize
from scipy.sparse import csr_array

_VIOLATION, _GAP, _RESIDUAL = 1e-6, 1e-6, 1e-5


def is_solved(problem: Any, best: float | None, x: Any) -> bool:
    """The violation is at most 1e-6, and either f is within 1e-6 of the best known value, relatively, or
    the best sign-feasible multipliers leave a KKT residual of at most 1e-5 * max(1, |grad f|).
    """
    x = np.asarray(x, float)
    with np.errstate(all="ignore"):
        has_objective = len(getattr(problem, "objgrps", [])) or hasattr(problem, "H")
        objective, gradient = problem.fgx(x) if has_objective else (0.0, np.zeros_like(x))
        constraints, jacobian = problem.cJx(x) if problem.m else ([], csr_array((0, len(x))))
    # Each side of each constraint and variable is one inequality.
    values, normals = np.append(constraints, x), np.vstack([jacobian.toarray(), np.eye(len(x))])
    low, high = (
        np.append(getattr(problem, f"c{side}", []), getattr(problem, f"x{side}")) for side in ("lower", "upper")
    )
    exists = np.abs(np.append(low, high)) < 1e20
    slacks, normals = np.append(values - low, high - values)[exists], np.vstack([-normals, normals])[exists]
    if not (slacks >= -_VIOLATION).all():
        return False
    if best is not None and abs(objective - best) <= _GAP * max(1, abs(best)):
        return True
    # The rows are stationarity, then complementarity.
    matrix = np.vstack([normals.T, np.diag(slacks * np.tile(low < high, 2)[exists])])
    target = np.append(-gradient, np.zeros(len(slacks)))
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        return False
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    multipliers = scipy.optimize.nnls(matrix, target, maxiter=100 * len(slacks))[0] if len(slacks) else slacks
    return bool(np.abs(matrix @ multipliers - target).max() <= _RESIDUAL * max(1, np.abs(gradient).max()))
