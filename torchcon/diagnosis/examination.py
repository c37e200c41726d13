"""Examines one point. The linear algebra is that of ``dense``, or for a large problem that of ``sparse``."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Matrix, SparseMatrix
from torchcon.batch.tensors import random_step
from torchcon.core.host import isolated, noting_buffers, outside_compilation, restore_buffers
from torchcon.core.options import require_between
from torchcon.diagnosis import dense
from torchcon.diagnosis.cones import with_cones
from torchcon.diagnosis.kinks import at_kinks
from torchcon.diagnosis.report import Diagnosis
from torchcon.inner.curvature import hessian_or_differences
from torchcon.model.build import build_model
from torchcon.model.inputs import read_bounds, read_integers, read_start, whole_bounds
from torchcon.model.modules import module_as_variables
from torchcon.model.points import Point
from torchcon.model.sizes import sizes_at_answer
from torchcon.model.slacks import BoundsAsConstraints
from torchcon.model.units import with_units
from torchcon.model.user import UserModel
from torchcon.optimality.at_rest import checked_at_rest
from torchcon.optimality.kkt_check import check_kkt, default_tolerance
from torchcon.problem import Problem

_LEAST_SPARSE, _LARGEST_DENSE = 300, 5000
"""These count the variables and constraints."""
_TOLERANCE_FACTOR, _LOOSEST_TOLERANCE = 100, 1e-3
"""The default tolerance is looser than a solve's, so that a converged point's active constraints are seen."""
_NEARBY, _DIRECTIONS = (1e-2, -1e-3, 0.1), 4
"""Gradients are sampled at these relative distances, in so many directions."""


@outside_compilation
def diagnose(
    problem: Problem, x: Any, *, params: Any = None, tol: float | None = None, verbose: bool = True, x_scale: Any = None
) -> Diagnosis:
    """Print and return what holds at x: the KKT conditions, constraint qualifications, and curvature.

    Integer variables are held at the nearest whole numbers.

    Args:
        problem: the functions and bounds.
        x: the point, structured like a start. It need not be a solution, or feasible.
        params (default None): the parameters of one instance.
        tol (default None): what counts as zero, for residuals and for the distance to a constraint. None means
            1e-6 in float64 and 1e-3 in float32. It is relative, as in the KKT check of a solve.
        verbose (default True): whether to print the report.
        x_scale (default None): the variables' typical sizes, as in ``solve``.

    Returns:
        A ``Diagnosis``.

    Raises:
        ValueError: if a function or derivative is not finite at x, or the derivatives are dense and there are over
            5,000 variables and constraints.
    """
    if tol is not None:
        require_between("tol", tol, 0)
    buffers: dict[int, tuple[Tensor, Tensor]] = {}
    with isolated(x, params), torch.no_grad(), noting_buffers(buffers), ExitStack() as stack:
        stack.callback(restore_buffers, buffers)
        problem, x = module_as_variables(problem, x)
        report = _diagnose(_with_integers_held(problem, x), x, params, tol, x_scale)
    if verbose:
        print(report)
    return report


def _with_integers_held(problem: Problem, x: Any) -> Problem:
    """They are fixed at the nearest whole numbers within their bounds."""
    if getattr(problem, "integer", None) is None:
        return problem
    variables, flat = read_start(x, False)
    is_integer = read_integers(problem.integer, variables, flat, False)
    bounds = read_bounds(problem.lower, problem.upper, variables, flat, False)
    whole = flat.round().clamp(*whole_bounds(*bounds, is_integer))
    lower, upper = (variables.unflatten(whole.where(is_integer, each)[0]) for each in bounds)
    return replace(problem, lower=lower, upper=upper, integer=None)


def _model(problem: Problem, x: Any, params: Any, n: int, x_scale: Any = None) -> UserModel:
    model = build_model(problem, x, params, codegen=n > _LEAST_SPARSE and "auto", x_scale=x_scale)[0]
    if model.n + model.m > _LEAST_SPARSE and model.has_hessian and not model.cones and model.is_sparse():
        return model.stored_as("sparse")
    if model.n + model.m > _LARGEST_DENSE:
        raise ValueError(
            f"This problem has dense derivatives, or no second ones, so diagnose takes at most {_LARGEST_DENSE} "
            "variables and constraints."
        )
    return model


def _diagnose(problem: Problem, x: Any, params: Any, tol: float | None, x_scale: Any) -> Diagnosis:
    flat = read_start(x, False)[1]
    base = _model(problem, x, params, flat.shape[1], x_scale)
    base = base.with_sizes(sizes := sizes_at_answer(base, base.project(flat)))
    tol = min(_TOLERANCE_FACTOR * default_tolerance(flat), _LOOSEST_TOLERANCE) if tol is None else tol
    if base.cones:
        return with_cones(sized := base.sized(), sized.own_x(flat), tol)
    if (found := at_kinks(problem, base, flat, tol)) is None:
        sized = base.sized()
        return _examined(sized, sized, sized.own_x(flat), tol)
    straight, bent = (
        _model(found.problem, found.x, each, base.n).with_sizes(sizes.double()).sized()
        for each in (found.straight, found.bent)
    )
    report = _examined(straight, bent, straight.own_x(flat.double()), tol, found.unit.double())
    verdict = "inconclusive" if found.is_concave and report.second_order == "strict minimum" else report.second_order
    return replace(report, second_order=verdict, kinks=found.operations)


def _is_kkt(model: UserModel, point: Point, multipliers: Tensor, is_at_kink: bool, tol: float) -> bool:
    """The verdict of a solve that could get no further."""
    verdict = check_kkt(model, point, multipliers, tol, torch.full_like(point.objective, is_at_kink, dtype=torch.bool))
    return bool(verdict.converged or checked_at_rest(model, verdict, tol, is_final=True).converged)


def _examined(
    base: UserModel, curved: UserModel, flat: Tensor, tol: float, kink_unit: Tensor | None = None
) -> Diagnosis:
    """The Hessian comes from the model that is ``curved``, and all else from the ``base``. Both are sized.

    At a kink the subgradients have cancelled the gradient's terms, so the ``kink_unit`` stands for them.
    """
    import scipy.sparse  # Importing SciPy takes a while.

    model, point = BoundsAsConstraints(base), base.linearize(flat)
    if not point.is_finite():
        raise ValueError("A function or derivative is not finite at x, so nothing can be said about it.")
    c, gradient, names = _array(model.evaluate(flat).constraints), _array(point.gradient), np.array(model.labels(base))
    is_equality, measured = model.is_equality.cpu().numpy(), with_units(base, point)
    if kink_unit is not None:
        measured = measured.replace(objective_unit=kink_unit)
    unit, scale = float(measured.gradient_unit(point)), base.variable_factors()
    to_user = np.ones_like(c)
    of_bounds = np.r_[: model.fixed, model.fixed + base.m : model.m]
    to_user[of_bounds] = _array(scale[:, model.columns])

    moves = [random_step(flat, size, seed) for seed in range(_DIRECTIONS) for size in _NEARBY]
    jacobian, *nearby = (_jacobian(model, each) for each in (flat, *(flat + move for move in moves)))
    nearby = [each for each in nearby if np.isfinite(each.data).all()]
    # Against its size nearby, a gradient can be told to vanish, however the constraint is scaled.
    sizes = np.max([_lengths(each) for each in (jacobian, *nearby)], 0)
    sizes[sizes == 0] = 1
    normals, *nearby = (scipy.sparse.diags(1 / sizes) @ each for each in (jacobian, *nearby))
    margin = tol * np.maximum(sizes, abs(jacobian) @ np.abs(_array(flat)))
    active, violation = is_equality | (np.abs(c) <= margin), np.where(is_equality, np.abs(c), np.maximum(c, 0))
    reached, usable = active | (c > 0), _lengths(normals) > tol

    algebra: Any = dense
    if base.structure == "sparse":
        from torchcon.diagnosis import sparse

        algebra = sparse

    def fitted(rows: np.ndarray) -> tuple[np.ndarray, bool]:
        """Multipliers for these constraints, and whether they make x a KKT point."""
        y, distances = np.zeros_like(c), np.abs(c) / sizes * ~is_equality
        if algebra is dense:
            y[rows] = dense.best_fit(normals[rows], gradient, is_equality[rows], tol / _TOLERANCE_FACTOR)
        else:
            y[rows] = algebra.best_fit(normals[rows], gradient, distances[rows], is_equality[rows], tol)
        own = torch.from_numpy(y / sizes).to(flat)[None, model.fixed : model.fixed + base.m]
        return y / sizes, _is_kkt(measured, point, own, kink_unit is not None, tol)

    y, is_kkt = fitted(usable & active if algebra is dense else usable)
    # A constraint with a weak pull may be left some way off by a solve that has converged.
    is_near = usable & (active | (np.abs(c) <= margin / tol**0.5))
    if not is_kkt and algebra is dense and (is_near & ~active).any() and (wider := fitted(is_near))[1]:
        y, is_kkt = wider
    residuals = (
        (violation * to_user).max(initial=0),
        np.abs((gradient + jacobian.T @ y) / _array(scale)).max(),
        np.abs(y * c)[~is_equality].max(initial=0),
    )
    weak, samples = active & ~is_equality & (y * sizes <= tol * unit), [each[active] for each in nearby]
    found = extended = algebra.qualifications(normals[active], samples, is_equality[active], tol)
    if (reached != active).any():
        extended = algebra.qualifications(normals[reached], [], is_equality[reached], tol)

    multipliers, verdict, curvature = torch.from_numpy(y).to(flat).unsqueeze(0), "no KKT point", None
    own = multipliers[:, model.fixed : model.fixed + base.m]
    is_violated = (violation > margin) & (not is_kkt)
    if is_kkt:
        # A constraint that is only nearly active, but carries a force, holds the point as well.
        strong = (active & ~weak) | (y * sizes > np.maximum(tol, np.abs(c) / sizes) * unit)
        hessian = _matrix(hessian_or_differences(curved, point, own))
        curvature, sign = algebra.curvature(hessian, normals[strong], normals[weak], tol)
        # Without LICQ other multipliers might show positive curvature, unless the constraints are linear.
        decisive = found.licq or dense.are_linear(normals[active], samples)
        verdict = "strict minimum" if sign > 0 else "no minimum" if sign < 0 and decisive else "inconclusive"
    on_bounds = (model.on_bounds(multipliers) / scale)[0]
    return Diagnosis(
        is_kkt=is_kkt,
        feasibility=float(residuals[0]),
        stationarity=float(residuals[1]),
        complementarity=float(residuals[2]),
        **base.split(own[0]),
        lower_multipliers=base.variables.unflatten((0 - on_bounds).clamp_min(0)),
        upper_multipliers=base.variables.unflatten(on_bounds.clamp_min(0)),
        active=names[active].tolist(),
        violated=names[is_violated].tolist(),
        licq=found.licq,
        mfcq=found.mfcq,
        emfcq=extended.mfcq,
        cpld=found.cpld,
        dependent=[names[active][group].tolist() for group in found.dependent],
        strict_complementarity=not weak.any(),
        weakly_active=names[weak].tolist(),
        second_order=verdict,
        least_curvature=curvature,
    )


def _array(batch: Tensor) -> np.ndarray:
    return batch[0].double().cpu().numpy(force=True)


def _matrix(batch: Matrix) -> Any:
    import scipy.sparse

    if not isinstance(batch, SparseMatrix):
        return scipy.sparse.csr_matrix(_array(batch))
    places = batch.pattern.rows.cpu().numpy(), batch.pattern.columns.cpu().numpy()
    return scipy.sparse.csr_matrix((_array(batch.values), places), batch.pattern.shape)


def _jacobian(model: BoundsAsConstraints, x: Tensor) -> Any:
    import scipy.sparse

    columns = model.columns.cpu().numpy()
    places = np.arange(len(columns)), columns
    of_bounds = scipy.sparse.csr_matrix((_array(model.signs[None]), places), (len(columns), model.n))
    own = _matrix(model.base.linearize(x).formed_jacobian)
    return scipy.sparse.vstack([of_bounds[: model.fixed], own, of_bounds[model.fixed :]], "csr")


def _lengths(matrix: Any) -> np.ndarray:
    return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))
