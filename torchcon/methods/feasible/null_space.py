"""The null-space method for linear equalities."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.linearity import require_linear_constraints
from torchcon.analysis.multipliers import fitted_multipliers
from torchcon.linalg.dense import least_squares
from torchcon.linalg.null_space import elimination_basis, orthonormal_basis
from torchcon.methods.solver import Solver
from torchcon.methods.state import State
from torchcon.model.base import Model, Point, Reformulation, Values
from torchcon.options import OutsideClassError, require_choice
from torchcon.result import Status
from torchcon.steps.minimisers import MINIMISERS, Minimiser
from torchcon.steps.subproblem import AugmentedLagrangian
from torchcon.tensors import cleaned, largest, per_row, times, transpose_times

_BASES = {"orthonormal": orthonormal_basis, "elimination": elimination_basis}


class _Reduced(Reformulation):
    """The unconstrained ``f(anchor + Z v)``. An entry of v whose column of Z is zero is fixed."""

    def __init__(self, base: Model, anchor: Tensor, Z: Tensor) -> None:
        reach = torch.zeros_like(anchor).masked_fill((Z != 0).any(1), torch.inf)
        super().__init__(base, -reach, reach, 0, 0)
        self.anchor, self.Z = anchor, Z

    def evaluate(self, x: Tensor) -> Values:
        return Values(x, self.base.evaluate(self._full(x)).objective, x[:, :0])

    def linearize(self, x: Tensor) -> Point:
        point = self.base.linearize(self._full(x))
        return Point(x, point.objective, x[:, :0], transpose_times(self.Z, point.gradient), self.Z[:, :0])

    def hessian(self, x: Tensor, multipliers: Tensor, weight: Tensor | None = None) -> Tensor:
        return self.Z.mT @ self.base.hessian(self._full(x), self.base.first_multipliers(), weight) @ self.Z

    def restore(self, point: Point, multipliers: Tensor) -> tuple[Point, Tensor]:
        full = self.base.linearize(self._full(point.x))
        return full, fitted_multipliers(self.base, full)

    def _full(self, v: Tensor) -> Tensor:
        return self.anchor + times(self.Z, v)


@dataclass
class NullSpaceState(State):
    memory: Any
    least_gradient: Tensor
    idle: Tensor


class NullSpace(Solver[NullSpaceState]):
    """Minimises ``f(x0 + Z v)`` over v, where x0 is feasible and Z spans the null space of the constraints.

    Each iteration is a Newton step with the reduced gradient Z'g and Hessian Z'HZ, or a BFGS step where
    there are no second derivatives. Dependent rows are allowed.

    Options:
        basis: ``"orthonormal"``, or ``"elimination"`` for ``Z = (-B^-1 N, I)``.
    """

    basis: str = "orthonormal"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("basis", self.basis, _BASES)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        require_linear_constraints(self.name, model, x, "grg or sqp")
        if model.m > model.m_eq or model.is_bounded:
            found = "inequalities" if model.m > model.m_eq else "bounds"
            raise OutsideClassError(
                f"{self.name} takes only linear equalities, but there are {found}. Use reduced_gradient."
            )
        for _ in range(2):
            point = model.linearize(x)
            x = x - cleaned(least_squares(point.jacobian, point.constraints))
        return _Reduced(model, x, _BASES[self.basis](point.jacobian)), torch.zeros_like(x)

    def init(self, model: Model, x: Tensor) -> NullSpaceState:
        point = model.linearize(x)
        state = NullSpaceState(
            point, x[:, :0], self._minimiser(model).blank(point), largest(point.gradient), per_row(x, 0, torch.long)
        )
        full = model.restore(point, state.multipliers)[0]
        inconsistent = full.constraints.abs() > (100 * full.rounding()).clamp_min(self.tolerance(x))
        return state.fail(inconsistent.any(1), Status.INFEASIBLE)

    def step(self, model: Model, state: NullSpaceState) -> NullSpaceState:
        old, zero = state.point, per_row(state.point.x, 0.0)
        descent = self._minimiser(model)(
            AugmentedLagrangian(model, state.multipliers, zero + 1), old, zero, state.memory
        )
        size = largest(descent.point.gradient)
        gained = (old.objective - descent.point.objective > old.noise(state.multipliers)) | (
            size < 0.9 * state.least_gradient
        )
        idle, least = (state.idle + 1) * ~gained, torch.minimum(size, state.least_gradient)
        return state.replace(point=descent.point, memory=descent.memory, least_gradient=least, idle=idle).fail(
            idle >= 10, Status.STALLED
        )

    def _minimiser(self, model: Model) -> Minimiser:
        return MINIMISERS["newton" if model.has_hessian else "bfgs"](max_iterations=1)
