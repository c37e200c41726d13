"""When a CUTEst problem counts as solved. It uses S2MPJ's own evaluation routines, and nothing of torchcon.

optiprofiler's wrapper is passed over, because it linearises constraints that a problem mislabels as linear.
"""

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem


def is_solved(name: str, x: np.ndarray, best: float) -> bool:
    """The violation is at most 1e-6, and either f is within 1e-6 of the best known value, relatively, or
    the best sign-feasible multipliers leave a KKT residual of at most 1e-5 * max(1, |grad f|).
    """
    problem = getattr(_import_native_problem(name), name)()
    with np.errstate(all="ignore"):
        has_objective = len(getattr(problem, "objgrps", [])) or hasattr(problem, "H")
        objective, gradient = problem.fgx(x) if has_objective else (0.0, np.zeros_like(x))
        constraints, jacobian = problem.cJx(x)
    # Each side of each constraint and variable is one inequality.
    values, normals = np.append(constraints, x), np.vstack([jacobian.toarray(), np.eye(len(x))])
    low, high = np.append(problem.clower, problem.xlower), np.append(problem.cupper, problem.xupper)
    exists = np.abs(np.append(low, high)) < 1e20
    slacks, normals = np.append(values - low, high - values)[exists], np.vstack([-normals, normals])[exists]
    if not (slacks >= -1e-6).all():
        return False
    if abs(objective - best) <= 1e-6 * max(1, abs(best)):
        return True
    # The rows are stationarity, then complementarity.
    matrix = np.vstack([normals.T, np.diag(slacks * np.tile(low < high, 2)[exists])])
    target = np.append(-gradient, np.zeros(len(slacks)))
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        return False
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    multipliers = scipy.optimize.nnls(matrix, target, maxiter=100 * len(slacks))[0]
    return bool(np.abs(matrix @ multipliers - target).max() <= 1e-5 * max(1, np.abs(gradient).max()))
