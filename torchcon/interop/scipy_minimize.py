"""torchcon's methods for ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from torchcon.interop.scipy_functions import SciPyFunctions, constraint_part, objective_part
from torchcon.model.callbacks import ArrayProblem
from torchcon.result import Progress, Result, Status
from torchcon.solve import make_solver

_DIFFERENCED_TOLERANCE = 1e-6


def minimize(
    name: str,
    defaults: dict[str, Any],
    /,
    fun: Any,
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> scipy.optimize.OptimizeResult:
    """Takes the arguments that SciPy gives a custom method."""
    x0 = np.asarray(x0, dtype=float)
    if not np.isfinite(x0).all():
        raise ValueError("x0 contains NaN or infinity; the start must be finite.")
    lower, upper = _read_bounds(bounds, len(x0))
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    if any(np.any(getattr(constraint, "keep_feasible", False)) for constraint in listed):
        warnings.warn("keep_feasible is ignored for constraints.", scipy.optimize.OptimizeWarning, stacklevel=3)
    parts = [constraint_part(index, constraint, len(x0)) for index, constraint in enumerate(listed)]
    parts.insert(0, objective_part(fun, args, jac, hess, hessp))

    show = options.pop("disp", False) or options.pop("verbose", 0)
    with np.errstate(all="ignore"):
        functions = SciPyFunctions(parts, np.clip(x0, lower, upper), lower, upper)
        settings = _read_options(name, defaults, options)
        if functions.is_differenced and settings.get("tol") is None:
            settings["tol"] = _DIFFERENCED_TOLERANCE
        problem = ArrayProblem(lower=lower, upper=upper, functions=functions)
        result = make_solver(name, **settings)(problem, x0, callback=callback and _adapted(callback))
        x, objective = result.x.numpy(), functions.parts[0]
        if result.success and objective.jac is None:
            unit = max(1, np.abs(objective.jacobian(x, lower, upper)).max())
            if objective.doubt(x) > 100 * settings["tol"] * unit:
                advice = "fun is so large that differences cannot confirm this point. Give jac, or subtract a constant."
                result = replace(result, status=Status.STALLED, message=advice)
        if show:
            print(result)
        return _translated(result, functions, lower, upper, bounds is not None)


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None or (not isinstance(bounds, scipy.optimize.Bounds) and len(bounds) == 0):
        bounds = scipy.optimize.Bounds()
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
            sides = tuple(zip(*pairs, strict=True))
        lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), n).copy() for side in sides)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a Bounds or (min, max) pairs, for the {n} variables.") from None
    return lower, upper


def _read_options(name: str, defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """As in SciPy, an option that the method lacks is ignored with a warning."""
    known = inspect.signature(type(make_solver(name)).__init__).parameters
    if (limit := options.pop("maxiter", None)) is not None:
        options["max_iterations"] = int(limit)
    if strays := [key for key in options if key not in known]:
        warnings.warn(f"Unknown solver options: {', '.join(strays)}", scipy.optimize.OptimizeWarning, stacklevel=4)
    return defaults | {key: value for key, value in options.items() if key in known}


def _adapted(callback: Callable[..., Any]) -> Callable[[Progress], bool]:
    """SciPy's three forms: ``(intermediate_result)``, ``(xk)``, and trust-constr's ``(xk, state)``."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:
        parameters = []
    required = [each for each in parameters if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD]

    def watch(progress: Progress) -> bool:
        x, violation = progress.x.numpy().copy(), float(progress.feasibility)
        state = scipy.optimize.OptimizeResult(
            x=x, fun=float(progress.objective), nit=progress.iteration, maxcv=violation
        )
        try:
            if [each.name for each in parameters] == ["intermediate_result"]:
                callback(intermediate_result=state)
            elif len(required) == 2:
                return bool(callback(x, state))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return watch


def _translated(
    result: Result, functions: SciPyFunctions, lower: np.ndarray, upper: np.ndarray, bounded: bool
) -> scipy.optimize.OptimizeResult:
    x, equality, inequality = result.x.numpy(), result.eq_multipliers.numpy(), result.ineq_multipliers.numpy()
    by_constraint = functions.by_part(np.concatenate([[1], equality, inequality]))[1:]
    return scipy.optimize.OptimizeResult(
        x=x,
        fun=float(result.objective),
        jac=functions.parts[0].jacobian(x, lower, upper)[0],
        success=result.success,
        status=int(result.status),
        message=result.message,
        nit=result.iterations,
        nfev=functions.parts[0].calls,
        njev=result.evaluations["gradients"],
        nhev=result.evaluations["hessians"],
        maxcv=float(result.feasibility),
        optimality=float(result.stationarity),
        multipliers=np.concatenate([-equality, inequality]),
        v=by_constraint + [(result.upper_multipliers - result.lower_multipliers).numpy()] * bounded,
    )
