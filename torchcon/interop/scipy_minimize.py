"""torchcon's methods for ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize

from torchcon.batch.tensors import ROUNDING_MARGIN
from torchcon.interop.scipy_functions import SciPyFunctions, constraint_part, dense, objective_part
from torchcon.model.callbacks import ArrayProblem
from torchcon.result import Progress, Result, Status
from torchcon.solve import METHODS, make_solver

_DIFFERENCED_TOLERANCE = 1e-6
_NO_LIMIT = 2**31 - 1
_UNCONFIRMED = (
    "x is stationary as far as differences can tell, but they cannot confirm it: a function is so large, or computed "
    "so coarsely, that rounding hides its slope. Give jac, compute in float64, or subtract a constant."
)


@dataclass
class Method:
    """What ``minimize`` calls."""

    name: str
    defaults: dict[str, Any]
    _serves_shgo: bool = False

    def __call__(self, *arguments: Any, **options: Any) -> scipy.optimize.OptimizeResult:
        if self._serves_shgo:
            options.pop("ftol", None)  # shgo adds it for SLSQP.
        return minimize(self.name, self.defaults, *arguments, **options)

    def lower(self) -> str:
        """``shgo`` takes its local method for a name, and passes on the bounds and constraints only to a few."""
        self._serves_shgo = True
        return "slsqp"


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
    is_one = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    listed = [constraints] * (constraints is not None) if is_one else list(constraints)
    if np.any(getattr(bounds, "keep_feasible", False)) and not METHODS[name].keeps_bounds:
        raise ValueError(f"{name} evaluates the functions outside the bounds, so it cannot keep_feasible. Use 'auto'.")
    if any(np.any(getattr(constraint, "keep_feasible", False)) for constraint in listed):
        warnings.warn("keep_feasible is ignored for constraints.", scipy.optimize.OptimizeWarning, stacklevel=3)
    parts = [constraint_part(index, constraint, len(x0)) for index, constraint in enumerate(listed)]
    parts.insert(0, objective_part(fun, args, jac, hess, hessp))

    show = any([options.pop("disp", False), options.pop("verbose", 0)])
    x_scale = options.pop("x_scale", None)
    with np.errstate(all="ignore"):
        functions = SciPyFunctions(parts, np.clip(x0, lower, upper), lower, upper)
        settings = _read_options(name, defaults, options)
        if functions.is_differenced and settings.get("tol") is None:
            settings["tol"] = _DIFFERENCED_TOLERANCE
        problem = ArrayProblem(lower=lower, upper=upper, functions=functions)
        watch = callback and _adapted(callback, functions)
        result = make_solver(name, **settings)(problem, x0, callback=watch, x_scale=x_scale)
        if (
            result.success
            and functions.is_differenced
            and not _is_confirmed(result, functions, lower, upper, settings["tol"])
        ):
            result = replace(result, status=Status.STALLED, message=_UNCONFIRMED)
        if show:
            print(result)
        return _translated(result, functions, lower, upper, bounds is not None)


def _is_confirmed(result: Result, functions: SciPyFunctions, lower: np.ndarray, upper: np.ndarray, tol: float) -> bool:
    """Whether the differences are accurate enough for the KKT check to mean anything."""
    x = result.x.numpy()
    weights = [np.ones(1), *_by_constraint(result, functions)]
    doubt = sum(np.abs(own) @ part.doubt(x, lower, upper) for part, own in zip(functions.parts, weights, strict=True))
    return bool(
        doubt
        <= ROUNDING_MARGIN
        * tol
        * max(1, np.abs(dense(functions.parts[0].jacobian(x, lower, upper)) * functions.sizes).max())
    )


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Iterable):
        bounds = list(bounds)
    if bounds is None or bounds == []:
        bounds = scipy.optimize.Bounds()
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            sides: tuple[Any, ...] = bounds.lb, bounds.ub
        else:
            pairs = [(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in bounds]
            sides = tuple(zip(*pairs, strict=True))
        lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), n).copy() for side in sides)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a Bounds or (min, max) pairs, for the {n} variables.") from None
    return lower, upper


def _limit(given: Any, default: float) -> float:
    """A number, None, or an array that holds one of those."""
    value = np.asarray(given).item()
    return default if value is None else float(value)


def _read_options(name: str, defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """As in SciPy, an option that the method lacks is ignored with a warning."""
    known = inspect.signature(type(make_solver(name)).__init__).parameters
    if (limit := options.pop("maxiter", None)) is not None:
        options["max_iterations"] = int(min(limit, _NO_LIMIT))
    if strays := [key for key in options if key not in known]:
        warnings.warn(f"Unknown solver options: {', '.join(strays)}", scipy.optimize.OptimizeWarning, stacklevel=4)
    return defaults | {key: value for key, value in options.items() if key in known}


def _adapted(callback: Callable[..., Any], functions: SciPyFunctions) -> Callable[[Progress], bool]:
    """SciPy's three forms: ``(intermediate_result)``, ``(xk)``, and trust-constr's ``(xk, state)``."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:
        parameters = []
    positional = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    # Any other default is how a function of xk alone binds a variable, as in ``lambda x, log=log: ...``.
    takes_state = len(positional) > 1 and any(positional[1].default is each for each in (inspect.Parameter.empty, None))

    def watch(progress: Progress) -> bool:
        x = progress.x.numpy().copy()
        state = scipy.optimize.OptimizeResult(
            **_common_fields(progress, functions, progress.iteration),
            x=x,
            v=_by_constraint(progress, functions),
        )
        try:
            if [each.name for each in parameters] == ["intermediate_result"]:
                callback(intermediate_result=state)
            elif takes_state:
                return bool(callback(x, state))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return watch


def _common_fields(point: Progress | Result, functions: SciPyFunctions, iterations: Any) -> dict[str, Any]:
    """Those of a callback's state and of the result, under the names of both SLSQP and trust-constr."""
    x, violation = point.x.numpy(), float(point.feasibility)
    return {
        "fun": float(point.objective),
        "nit": iterations,
        "niter": iterations,
        "constr": [part(x) for part in functions.parts[1:]],
        "nfev": functions.parts[0].calls,
        "maxcv": violation,
        "constr_violation": violation,
        "optimality": float(point.stationarity),
        "execution_time": point.time,
    }


def _by_constraint(point: Progress | Result, functions: SciPyFunctions) -> list[np.ndarray]:
    return functions.by_part(np.concatenate([[1], point.eq_multipliers.numpy(), point.ineq_multipliers.numpy()]))[1:]


def _translated(
    result: Result, functions: SciPyFunctions, lower: np.ndarray, upper: np.ndarray, bounded: bool
) -> scipy.optimize.OptimizeResult:
    x = result.x.numpy()
    gradient = dense(functions.parts[0].jacobian(x, lower, upper))[0]
    # No difference can be taken in a fixed variable.
    is_fixed, of_bounds = lower == upper, (result.upper_multipliers - result.lower_multipliers).numpy()
    gradient = np.where(is_fixed & (functions.parts[0].jac is None), np.nan, gradient)
    of_bounds = np.where(is_fixed & functions.is_differenced, np.nan, of_bounds)
    return scipy.optimize.OptimizeResult(
        x=x,
        **_common_fields(result, functions, result.iterations),
        jac=gradient,
        grad=gradient,
        success=result.success,
        status=int(result.status),
        message=result.message,
        njev=result.evaluations["gradients"],
        nhev=result.evaluations["hessians"],
        multipliers=np.concatenate([-result.eq_multipliers.numpy(), result.ineq_multipliers.numpy()]),
        v=_by_constraint(result, functions) + [of_bounds] * bounded,
    )
