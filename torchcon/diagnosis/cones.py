"""Examines a point of a problem with matrix inequalities. The multipliers that fit best solve a small conic problem."""

import torch
from torch import Tensor

from torchcon.auto import Auto
from torchcon.batch.cones import Spectrum, symmetrised
from torchcon.batch.tensors import infinity_norm, weighted_gram
from torchcon.diagnosis import dense
from torchcon.diagnosis.report import Diagnosis
from torchcon.inner.curvature import hessian_or_differences
from torchcon.model.points import Point
from torchcon.model.slacks import BoundsAsConstraints
from torchcon.model.units import with_units
from torchcon.model.user import UserModel
from torchcon.optimality.faces import Faces
from torchcon.optimality.kkt_check import check_kkt
from torchcon.problem import Problem


class _Active:
    """The equalities, the active inequalities, and of each matrix the eigenvectors that are active."""

    def __init__(self, model: BoundsAsConstraints, point: Point, names: list[str], tol: float) -> None:
        c, jacobian, cones = point.constraints[0], point.dense_jacobian[0], model.cones
        self.sizes = cones.pooled(jacobian.abs() @ point.x[0].abs().clamp_min(1)).clamp_min(torch.finfo(c.dtype).eps)
        self.scalars = cones.filled(model.is_equality | (c >= -tol * self.sizes), False).nonzero()[:, 0]
        self.is_equality, self.names = model.is_equality[self.scalars], [names[each] for each in self.scalars]
        self.violated = list(dict.fromkeys(names[each] for each in (model.excess(c) > tol * self.sizes).nonzero()))
        self.bases: list[tuple[int, Tensor]] = []
        for group in cones.groups:
            for place, values, vectors in zip(
                range(group.start, group.end, group.order**2), *Spectrum.of(group.of(c)), strict=True
            ):
                if count := int((is_active := values >= -tol * self.sizes[place]).sum()):
                    self.bases.append((place, vectors[:, is_active]))
                    self.names.append(f"{names[place]} ({count} of {group.order} eigenvalues)")

    def restricted(self, vector: Tensor) -> list[Tensor]:
        """From ``[..., m]`` to the scalars, and then each matrix on its active eigenvectors."""
        own = vector / self.sizes
        blocks = [
            basis.T @ own[..., place : place + len(basis) ** 2].unflatten(-1, (len(basis), -1)) @ basis
            for place, basis in self.bases
        ]
        return [own[..., self.scalars], *blocks]

    def extended(self, parts: list[Tensor]) -> Tensor:
        """It is the transpose of ``restricted``."""
        vector = torch.zeros_like(self.sizes).index_copy(0, self.scalars, parts[0])
        for (place, basis), own in zip(self.bases, parts[1:], strict=True):
            vector[place : place + len(basis) ** 2] = (basis @ symmetrised(own) @ basis.T).flatten()
        return vector / self.sizes


def _best_fit(active: _Active, normals: list[Tensor], gradient: Tensor | None) -> tuple[list[Tensor], float]:
    """Multipliers in the cones that leave the least of the ``gradient``; without one, those with a trace of 1."""

    def residual(parts: dict[int, Tensor]) -> Tensor:
        force = sum(own.flatten(1) @ each.flatten() for own, each in zip(normals, parts.values(), strict=True))
        return (force + (0 if gradient is None else gradient)).square().sum()  # type: ignore[union-attr]

    def trace(parts: dict[int, Tensor]) -> Tensor:
        scalars, *matrices = parts.values()
        return (scalars * ~active.is_equality).sum() + sum(each.trace() for each in matrices) - 1

    start = {place: torch.zeros_like(each[0]) for place, each in enumerate(normals)}
    if not any(each.numel() for each in start.values()):
        return list(start.values()), torch.inf
    cones = (lambda parts: [symmetrised(each) for each in list(parts.values())[1:]]) if active.bases else None
    lower = {0: torch.zeros_like(start[0]).masked_fill(active.is_equality, -torch.inf)}
    problem = Problem(residual, trace if gradient is None else None, lower=lower, semidefinite=cones)
    found = Auto(tol=torch.finfo(start[0].dtype).eps ** 0.8, codegen=False, max_iterations=60)(problem, start)
    return list(found.x.values()), float(found.objective) ** 0.5


def with_cones(base: UserModel, x: Tensor, tol: float) -> Diagnosis:
    """``base`` is sized. LICQ stands for nondegeneracy, and MFCQ for Robinson's condition."""
    import scipy.sparse  # Importing SciPy takes a while.

    base = with_units(base, written := base.linearize(x))
    model, unit = BoundsAsConstraints(base), base.gradient_unit(written)
    point, names = model.linearize(x), model.labels(base)
    active = _Active(model, point, names, tol)
    normals = active.restricted(point.dense_jacobian[0].T)
    parts = _best_fit(active, normals, point.gradient[0] / unit)[0]
    y = model.signed(unit * active.extended(parts).unsqueeze(0))
    own = y[:, model.fixed : model.fixed + base.m]
    verdict = check_kkt(base, written, own, tol, is_located=unit > 0)

    triangles = [each[:, torch.ones_like(each[0], dtype=torch.bool).tril()] for each in normals[1:]]
    gradients, equalities = torch.cat([normals[0], *triangles], 1), normals[0][:, active.is_equality]
    licq, are_independent = (
        int(torch.linalg.matrix_rank(each, tol)) == each.shape[1] for each in (gradients, equalities)
    )
    mfcq = licq or (are_independent and _best_fit(active, normals, None)[1] > tol**0.5)
    forces = [
        *parts[0].abs().masked_fill(active.is_equality, 1),
        *(Spectrum.of(each[None]).values.min() for each in parts[1:]),
    ]
    weak = [name for name, force in zip(active.names, forces, strict=True) if force <= tol**0.5]

    second_order, curvature = "no KKT point", None
    if verdict.converged:
        faces = Faces(model, point, y, tol)
        jacobian = faces.turned(point.dense_jacobian.mT).mT
        hessian = hessian_or_differences(base, written, own)
        hessian = hessian + weighted_gram(jacobian, (1 / faces.compliances).where(faces.compliances > 0, 0.0))  # type: ignore[operator]
        is_held = faces.rigid[0].index_copy(0, active.scalars, active.is_equality | (parts[0] > tol**0.5))
        given = hessian[0], (jacobian[0] / active.sizes.unsqueeze(1))[is_held], hessian[0, :0]
        curvature, sign = dense.curvature(*(scipy.sparse.csr_matrix(each.cpu().numpy()) for each in given), tol)  # type: ignore[call-arg]
        is_decisive = licq and not weak
        second_order = (
            "inconclusive" if sign == 0 or not is_decisive else "strict minimum" if sign > 0 else "no minimum"
        )
    on_bounds = (model.on_bounds(y) / base.variable_factors())[0]
    return Diagnosis(
        is_kkt=bool(verdict.converged),
        feasibility=float(verdict.feasibility),
        stationarity=float(infinity_norm(model.lagrangian_gradient(point, y) / base.variable_factors())),
        complementarity=float(verdict.complementarity),
        **base.split(own[0]),
        lower_multipliers=base.variables.unflatten((0 - on_bounds).clamp_min(0)),
        upper_multipliers=base.variables.unflatten(on_bounds.clamp_min(0)),
        active=active.names,
        violated=active.violated,
        licq=licq,
        mfcq=mfcq,
        emfcq=mfcq,
        cpld=mfcq or None,
        dependent=[],
        strict_complementarity=not weak,
        weakly_active=weak,
        second_order=second_order,
        least_curvature=curvature,
    )
