"""When a CUTEst problem counts as solved. It uses optiprofiler's evaluations, and nothing of torchcon."""

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj import s2mpj_load


def is_solved(name: str, x: np.ndarray, best: float) -> bool:
    """The violation is at most 1e-6, and either f is within 1e-6 of the best known value, relatively, or
    the best sign-feasible multipliers leave a KKT residual of at most 1e-5 * max(1, |grad f|).
    """
    problem = s2mpj_load(name)
    with np.errstate(all="ignore"):
        if not problem.maxcv(x) <= 1e-6:
            return False
        if abs(problem.fun(x) - best) <= 1e-6 * max(1, abs(best)):
            return True
        gradient, unit = problem.grad(x), np.eye(len(x))
        equalities = np.vstack([problem.aeq, problem.jceq(x)])
        normals = np.vstack([problem.aub, problem.jcub(x), -unit, unit])
        slacks = np.concatenate([problem.bub - problem.aub @ x, -problem.cub(x), x - problem.xl, problem.xu - x])
    normals, slacks = normals[np.isfinite(slacks)], slacks[np.isfinite(slacks)]
    # The rows are stationarity, then complementarity. An equality's multiplier is the difference of two.
    columns = np.vstack([normals, equalities, -equalities]).T
    matrix = np.vstack([columns, np.eye(len(slacks), columns.shape[1]) * slacks[:, None]])
    if not (np.isfinite(matrix).all() and np.isfinite(gradient).all()):
        return False
    target = np.concatenate([-gradient, np.zeros(len(slacks))])
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    multipliers = scipy.optimize.nnls(matrix, target, maxiter=100 * matrix.shape[1])[0]
    return bool(np.abs(matrix @ multipliers - target).max() <= 1e-5 * max(1, np.abs(gradient).max()))
