"""A report on one point of a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcon.analysis.judge import default_tolerance
from torchcon.analysis.qualifications import dependent_groups, least_curvature, positively_dependent, rank, sampled_cpld
from torchcon.batch.sparse import dense
from torchcon.batch.tensors import seeded_random_vector
from torchcon.host import isolated, outside_compilation
from torchcon.inner.curvature import hessian_or_differences
from torchcon.model.build import build_model
from torchcon.model.inputs import read_start
from torchcon.model.modules import module_as_variables
from torchcon.model.slacks import BoundsAsConstraints
from torchcon.options import require_between
from torchcon.problem import Problem

_LARGEST = 5000
_TOLERANCE_FACTOR, _LOOSEST_TOLERANCE = 100, 1e-3
"""The default tolerance is looser than a solve's, so that a converged point's active constraints are seen."""
_NEARBY, _DIRECTIONS = (1e-2, -1e-3, 0.1), 4
"""Gradients are sampled at these relative distances, in so many directions."""
_UNCHANGED = 1e-12
"""A unit normal that changes by less than this nearby belongs to a linear constraint."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What ``diagnose`` finds at a point. Constraints and bounds are listed by the user's names.

    Attributes:
        is_kkt: whether the KKT conditions hold, with the multipliers that fit best on the active set.
        feasibility: the largest violation.
        stationarity: the largest entry of the Lagrangian's gradient.
        complementarity: the largest product of a multiplier and its inequality.
        eq_multipliers: the best-fit multipliers, structured as in a ``Result``.
        ineq_multipliers: the same for the inequalities.
        lower_multipliers: the same for the lower bounds.
        upper_multipliers: the same for the upper bounds.
        active: the equalities, and the inequalities and bounds that hold with equality.
        violated: those that do not hold.
        licq: whether the active gradients are linearly independent.
        mfcq: whether the Mangasarian-Fromovitz constraint qualification holds.
        emfcq: whether its extended form holds, which includes the violated constraints.
        cpld: whether constant positive linear dependence holds. It speaks of a neighbourhood, so True means only
            that no sample contradicted it; None means that there were too many subsets to try.
        dependent: the groups of active constraints whose gradients are dependent.
        strict_complementarity: whether every active inequality has a positive multiplier.
        weakly_active: those that have none.
        second_order: ``"strict minimum"``, ``"no minimum"``, ``"inconclusive"``, or ``"no KKT point"``.
        least_curvature: the Lagrangian's least curvature on the critical cone, or None if it is not known.
    """

    is_kkt: bool
    feasibility: float
    stationarity: float
    complementarity: float
    eq_multipliers: Any
    ineq_multipliers: Any
    lower_multipliers: Any
    upper_multipliers: Any
    active: list[str]
    violated: list[str]
    licq: bool
    mfcq: bool
    emfcq: bool
    cpld: bool | None
    dependent: list[list[str]]
    strict_complementarity: bool
    weakly_active: list[str]
    second_order: str
    least_curvature: float | None

    def __repr__(self) -> str:
        words = {True: "holds", False: "fails", None: "not decided"}
        curvature = "" if self.least_curvature is None else f" (least curvature {self.least_curvature:.3g})"
        lines = {
            **{name: f"{getattr(self, name):.2e}" for name in ("feasibility", "stationarity", "complementarity")},
            "active": _listed(self.active),
            "violated": _listed(self.violated),
            **{name.upper(): words[getattr(self, name)] for name in ("licq", "mfcq", "emfcq")},
            "CPLD": f"{words[self.cpld]} (sampled nearby)",
            "dependent": _listed(["{" + _listed(group) + "}" for group in self.dependent]),
            "strict complementarity": words[self.strict_complementarity]
            + f" at {_listed(self.weakly_active)}" * bool(self.weakly_active),
            "second order": self.second_order + curvature,
        }
        head = "Diagnosis: a KKT point" if self.is_kkt else "Diagnosis: not a KKT point"
        return "\n".join([head, *(f"  {name:<23} {text}" for name, text in lines.items())])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:20] + [f"and {len(names) - 20} more"] * (len(names) > 20)) or "none"


@outside_compilation
def diagnose(
    problem: Problem, x: Any, *, params: Any = None, tol: float | None = None, verbose: bool = True
) -> Diagnosis:
    """Print and return what holds at x: the KKT conditions, constraint qualifications, and curvature.

    Args:
        problem: the functions and bounds.
        x: the point, structured like a start. It need not be a solution, or feasible.
        params (default None): those of one instance.
        tol (default None): what counts as zero, for residuals and for the distance to a constraint. None means
            1e-6 in float64 and 1e-3 in float32.
        verbose (default True): whether to print the report.

    Returns:
        A ``Diagnosis``.

    Raises:
        ValueError: if a function or derivative is not finite at x, or there are over 5,000 variables and constraints.
    """
    if tol is not None:
        require_between("tol", tol, 0)
    with isolated(x, params), torch.no_grad():
        report = _diagnose(*module_as_variables(problem, x), params, tol)
    if verbose:
        print(report)
    return report


def _diagnose(problem: Problem, x: Any, params: Any, tol: float | None) -> Diagnosis:
    base, flat = build_model(problem, x, params)[0], read_start(x, False)[1]
    if base.n + base.m > _LARGEST:
        raise ValueError(f"diagnose uses dense matrices, so it takes at most {_LARGEST} variables and constraints.")
    tol = min(_TOLERANCE_FACTOR * default_tolerance(flat), _LOOSEST_TOLERANCE) if tol is None else tol
    model = BoundsAsConstraints(base)
    point, names = model.linearize(flat), np.array(model.labels(base))
    if not point.is_finite():
        raise ValueError("A function or derivative is not finite at x, so nothing can be said about it.")
    c, gradient, jacobian = (
        each[0].double().cpu().numpy() for each in (point.constraints, point.gradient, point.dense_jacobian)
    )
    is_equality, unit = model.is_equality.cpu().numpy(), max(1.0, float(np.abs(gradient).max()))

    moves = [
        size * flat.abs().clamp_min(1) * seeded_random_vector(flat, seed)
        for seed in range(_DIRECTIONS)
        for size in _NEARBY
    ]
    nearby = np.stack([model.linearize(flat + move).dense_jacobian[0].double().cpu().numpy() for move in moves])
    nearby = nearby[np.isfinite(nearby).all((1, 2))]
    # Against its size nearby, a gradient can be told to vanish, however the constraint is scaled.
    sizes = np.linalg.norm(np.concatenate([nearby, jacobian[None]]), axis=2).max(0)
    sizes[sizes == 0] = 1
    normals, nearby = jacobian / sizes[:, None], nearby / sizes[:, None]
    margin = tol * np.maximum(sizes, 1)
    active, violation = is_equality | (np.abs(c) <= margin), np.where(is_equality, np.abs(c), np.maximum(c, 0))
    reached = active | (c > 0)

    y = np.zeros_like(c)
    usable = active & (np.linalg.norm(normals, axis=1) > tol)
    y[usable] = _best_fit(normals[usable], gradient, is_equality[usable], tol) / sizes[usable]
    residuals = (
        violation.max(initial=0),
        np.abs(gradient + y @ jacobian).max(),
        np.abs(y * c)[~is_equality].max(initial=0),
    )
    is_kkt = bool(residuals[0] <= tol and max(residuals[1:]) <= tol * unit)
    weak, licq = active & ~is_equality & (y * sizes <= tol * unit), rank(normals[active], tol) == active.sum()

    multipliers, verdict, curvature = torch.from_numpy(y).to(flat).unsqueeze(0), "no KKT point", None
    if is_kkt:
        hessian = dense(hessian_or_differences(model, point, multipliers))[0].double().cpu().numpy()
        curvature, level = (
            least_curvature(hessian, normals[active & ~weak], normals[weak], tol),
            tol * np.abs(hessian).max(),
        )
        # Without LICQ other multipliers might show positive curvature, unless the constraints are linear.
        decisive = licq or bool(np.abs(nearby - normals)[:, active].max(initial=0) <= _UNCHANGED)
        falls, rises = curvature is not None and curvature < -level, curvature is not None and curvature > level
        verdict = "strict minimum" if rises else "no minimum" if falls and decisive else "inconclusive"
    on_bounds = model.on_bounds(multipliers)[0]
    equality, inequality = base.split(model.restore(point, multipliers)[1][0])
    return Diagnosis(
        is_kkt=is_kkt,
        feasibility=float(residuals[0]),
        stationarity=float(residuals[1]),
        complementarity=float(residuals[2]),
        eq_multipliers=equality,
        ineq_multipliers=inequality,
        lower_multipliers=base.variables.unflatten((0 - on_bounds).clamp_min(0)),
        upper_multipliers=base.variables.unflatten(on_bounds.clamp_min(0)),
        active=names[active].tolist(),
        violated=names[violation > tol].tolist(),
        licq=bool(licq),
        mfcq=not positively_dependent(normals[active], is_equality[active], tol),
        emfcq=not positively_dependent(normals[reached], is_equality[reached], tol),
        cpld=sampled_cpld(normals[active], nearby[:, active], is_equality[active], tol),
        dependent=[names[active][group].tolist() for group in dependent_groups(normals[active], tol)],
        strict_complementarity=not weak.any(),
        weakly_active=names[weak].tolist(),
        second_order=verdict,
        least_curvature=curvature,
    )


def _best_fit(normals: np.ndarray, gradient: np.ndarray, is_equality: np.ndarray, tol: float) -> np.ndarray:
    """Multipliers of the right signs that leave the least of the gradient."""
    shortest = np.linalg.lstsq(normals.T, -gradient, rcond=tol / _TOLERANCE_FACTOR)[0]
    if (shortest[~is_equality] >= 0).all():
        return shortest
    from scipy.optimize import lsq_linear  # Importing SciPy takes a while.

    return lsq_linear(normals.T, -gradient, (np.where(is_equality, -np.inf, 0), np.inf), method="bvls").x
