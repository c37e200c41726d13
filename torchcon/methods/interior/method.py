"""A primal-dual interior-point method with a filter line search.

A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter line-search algorithm
for large-scale nonlinear programming", Mathematical Programming 106, 2006.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.analysis.multipliers import first_estimate
from torchcon.linalg.factors import condensed_order
from torchcon.methods.interior.barrier_parameter import BarrierParameter
from torchcon.methods.interior.iterate import Gaps, NewtonSystem
from torchcon.methods.interior.search import Candidate, Search
from torchcon.methods.newton_type import NewtonTypeSolver, NewtonTypeState
from torchcon.model.base import Model
from torchcon.options import require_between, require_choice
from torchcon.result import Status
from torchcon.rows import choose, on_rows
from torchcon.steps.curvature import SecantCurvature
from torchcon.steps.filter import Filter, FilterTest
from torchcon.steps.line_search import with_cancellation
from torchcon.tensors import epsilon, finite, largest, per_row, step_to_boundary


@dataclass
class InteriorState(NewtonTypeState):
    layout: Gaps
    gaps: Tensor
    duals: Tensor
    barrier: BarrierParameter
    filter: Filter
    last_shift: Tensor
    shift: Tensor
    """What the last step added to the Hessian."""
    step_size: Tensor
    move: Tensor
    """The last step's relative length."""
    short: Tensor
    """How many steps in a row were shortened."""


class InteriorPoint(NewtonTypeSolver[InteriorState]):
    """Newton's method on the KKT conditions with each product of gap and multiplier set to mu.

    It departs from the paper in four ways. Bounds are not relaxed, so the functions are never evaluated
    outside them. mu is adaptive. Slacks are raised to their constraints' room after each step. And the
    restoration phase minimises the squared violation with the shared inner minimisers.

    Options:
        mu0: the first barrier parameter. A warm start takes its own from the KKT error.
        barrier: ``"adaptive"``, or ``"monotone"`` for the paper's rule.
        structure: ``"dense"``, ``"sparse"``, or ``"auto"`` to look for sparsity where it could pay.
    """

    mu0: float = 0.1
    barrier: str = "adaptive"
    structure: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("mu0", self.mu0, 0)
        require_choice("barrier rule", self.barrier, ["adaptive", "monotone"])
        require_choice("structure", self.structure, ["auto", "dense", "sparse"])
        if self.structure == "sparse" and self.hessian == "bfgs":
            raise ValueError("A BFGS matrix is dense; structure='sparse' needs exact Hessians.")

    def structure_for(self, model: Model) -> str:
        if self.structure != "auto":
            return self.structure
        size = model.n + model.m
        could_pay = size >= 50 and len(model.rows) * size**2 >= 200**2 and self.hessian != "bfgs"
        return "sparse" if could_pay and model.is_sparse() else "dense"

    def matrix_order(self, model: Model) -> int:
        return condensed_order(model.n, model.m_eq, model.m)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return super().reformulate(model, model.interior(x, 1e-2) if model.warm is None and model.is_bounded else x)

    def init(self, model: Model, x: Tensor) -> InteriorState:
        if model.warm is None:
            return self.restart(model, Gaps(model), x, per_row(x, self.mu0), None)
        point = model.linearize(x)
        gradient = model.lagrangian_gradient(point, model.warm)
        error = torch.maximum(largest(model.project(x - gradient) - x), largest(model.signed(point.constraints)))
        mu = (error.square() / 10).nan_to_num(self.mu0).clamp(self._least_mu(model, x), x.new_tensor(self.mu0))
        margin = torch.minimum(mu.unsqueeze(1) / gradient.abs(), mu.sqrt().unsqueeze(1)).clamp(100 * epsilon(x), 1e-2)
        return self.restart(model, Gaps(model), model.interior(x, margin), mu, model.warm)

    def restart(self, model: Model, layout: Gaps, x: Tensor, mu: Tensor, warm: Tensor | None) -> InteriorState:
        """The state at an interior x."""
        point, mu_ = model.linearize(x), mu.unsqueeze(1)
        room = -point.constraints[:, model.m_eq :]
        if warm is None:
            slacks = torch.maximum(room, torch.minimum(mu_ / 10, mu_.new_tensor(1e-2)) * room.abs().clamp_min(1))
            gaps = torch.cat([layout.to_bounds(x), slacks], 1)
            duals = (mu_ / self.mu0).clamp_max(1).expand_as(gaps)
            known = layout.on_constraints(duals)
            multipliers = known + first_estimate(
                model, point, layout.on_variables(torch.zeros_like(x), -duals * layout.real), known
            )
        else:
            given = warm[:, model.m_eq :]
            gaps = torch.cat([layout.to_bounds(x), torch.maximum(room, mu_ / torch.maximum(given, mu_.sqrt()))], 1)
            pressure = model.lagrangian_gradient(point, warm)[:, layout.columns] * layout.signs
            duals = torch.maximum(torch.cat([pressure * (gaps[:, : layout.bounds] < 0.1), given], 1), mu_ / gaps)
            multipliers = torch.cat([warm[:, : model.m_eq], duals[:, layout.bounds :]], 1)
        zero = per_row(x, 0.0)
        return InteriorState(
            **self.first_fields(model, point, multipliers),
            layout=layout,
            gaps=gaps,
            duals=duals,
            barrier=BarrierParameter.first(mu, self.barrier == "adaptive"),
            filter=Filter.starting_at(layout.residual(point, gaps).abs().sum(1), model.m),
            last_shift=zero,
            shift=zero,
            step_size=zero,
            move=zero + torch.inf,
            short=per_row(x, 0, torch.long),
        )

    def step(self, model: Model, state: InteriorState) -> InteriorState:
        point, layout = state.point, state.layout
        hessian = state.curvature.matrix(model, point, state.multipliers)
        gradient = model.lagrangian_gradient(point, state.multipliers)
        system = NewtonSystem.at(
            layout, point, hessian, gradient, state.gaps, state.duals, state.barrier.mu, state.last_shift
        )
        barrier, target = state.barrier.updated(system, self._least_mu(model, point.x), state.short == 0)
        direction, mu = system.direction(target), barrier.mu

        theta, phi = system.residual.abs().sum(1), layout.barrier(point, state.gaps, mu)
        slope, rounding = system.slope(point, direction, mu), point.rounding()
        noise = with_cancellation(point.noise(state.multipliers, rounding), phi, slope, model.objective_scale)
        # The filter is also cleared when it has kept the steps short for long.
        old = state.filter.cleared((mu != state.barrier.mu) | (state.short % 5 == 4))
        test = FilterTest(old, theta, phi, slope, rounding.sum(1), noise)
        share = (1 - mu).clamp(0.99, 1 - 100 * epsilon(mu))
        longest = 1e3 * largest(point.x).clamp_min(1) / largest(direction.x)
        found = Search(model, system, point, mu, target, share, test).run(direction, longest.nan_to_num(1.0))

        moved = state.replace(
            barrier=barrier,
            filter=old.added(~test.seeks_descent(found.t), theta, phi),
            shift=system.kkt.shift,
            last_shift=torch.where(system.kkt.shift > 0, system.kkt.shift, state.last_shift),
        )
        moved = on_rows(found.accepted, self._advance, moved, model, moved, found, share)
        # Multipliers explode where the linearised constraints cannot be met inside the bounds.
        exploded = (largest(moved.multipliers) > 1e10) & (theta > 1e-3) & (found.t < 0.1)
        # Inconsistent equalities leave the violation level, however long the steps.
        level = (theta > 1e-3) & ((found.theta - theta).abs() < 1e-4 * theta)
        moved.idle = torch.where(level, torch.maximum(moved.idle, state.idle + 1), moved.idle)
        blocked = ~found.accepted | (moved.idle >= 15) | exploded
        return on_rows(blocked, self._recover, moved, model, moved)

    def report(self, model: Model, state: InteriorState) -> dict[str, Tensor]:
        return {"mu": state.barrier.mu, "step_size": state.step_size, "hessian_shift": state.shift}

    def is_clear_minimum(self, model: Model, state: InteriorState) -> Tensor:
        """The Hessian needed no shift, the last step was short and full, and no pair is in doubt."""
        tol, small, large = self.tolerance(state.move), state.gaps.minimum(state.duals), state.gaps.maximum(state.duals)
        separated = (((small <= 3 * tol) & (large >= tol**0.5)) | (state.layout.real == 0)).all(1)
        exact = not isinstance(state.curvature, SecantCurvature)
        return separated & (state.shift == 0) & (state.step_size > 0.9) & (state.move <= tol**0.5) & exact

    def _least_mu(self, model: Model, x: Tensor) -> Tensor:
        return model.objective_scale.clamp_max(1) * (self.tolerance(x) / 1000)

    def _advance(self, model: Model, state: InteriorState, found: Candidate, share: Tensor) -> InteriorState:
        direction, mu = found.direction, state.barrier.mu.unsqueeze(1)
        point = model.linearize(found.values.x)
        dual_step = step_to_boundary(state.duals, direction.duals, share).unsqueeze(1)
        central = mu / found.gaps
        duals = (state.duals + dual_step * direction.duals).clamp(central / 1e10, central * 1e10)
        equality = (state.multipliers + found.t.unsqueeze(1) * direction.multipliers)[:, : model.m_eq]
        multipliers = torch.cat([equality, duals[:, state.layout.bounds :]], 1)
        new = self.moved(model, state, point, multipliers, found.t).replace(
            gaps=found.gaps,
            duals=duals,
            step_size=found.t,
            move=largest((point.x - state.point.x) / point.x.abs().clamp_min(1)),
            short=(state.short + 1) * (found.t < 0.5),
        )
        return choose(finite(point.gradient) & finite(point.jacobian), new, state.replace(idle=state.idle + 100))

    def _recover(self, model: Model, state: InteriorState) -> InteriorState:
        """The restoration phase; at a feasible point, a fresh start with a larger mu."""
        x, state = self.restored(model, state)
        mu = state.barrier.mu.clamp(1e-4, self.mu0)
        x = choose(state.failure == Status.INFEASIBLE, x, model.interior(x, (mu / 10).unsqueeze(1)))
        fresh = self.restart(model, state.layout, x, mu, None)
        return self.resumed(state, fresh)
