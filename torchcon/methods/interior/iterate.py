"""The interior-point iterate and its Newton steps.

Inequalities get slacks, g + s = 0. The gaps ``(x - lower, upper - x, s)`` stay positive, as do their
duals, whose last block holds the inequalities' multipliers. Only bounds that some row has are stored.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, indices, maybe_any
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import dot, epsilon, infinity_norm
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.methods.interior import constants
from torchcon.methods.interior.augmentation import Augmentation
from torchcon.methods.newton_type import NewtonTypeState
from torchcon.model.base import Model
from torchcon.model.points import Point, Values


def is_large(model: Model) -> bool:
    return model.n + model.m > constants.LARGE_ORDER


class Gaps(Rows):
    """Which bounds exist, and the maps between variables and gaps."""

    shared = ("columns", "signs")

    def __init__(self, model: Model) -> None:
        free = model.lower < model.upper
        below, above = (indices((bound.isfinite() & free).any(0)) for bound in (model.lower, model.upper))
        self.columns = torch.cat([below, above])
        self.signs = torch.cat([torch.ones_like(below), -torch.ones_like(above)]).to(model.lower)
        self.bounds, self.m_eq = len(self.columns), model.m_eq
        self.limits = torch.cat([model.lower[:, below], model.upper[:, above]], 1)
        real = self.limits.isfinite() & free[:, self.columns]
        self.real = torch.nn.functional.pad(real, (0, model.m - model.m_eq), value=True).to(model.lower)
        """1 for the gaps that the row has, and 0 for placeholders."""
        self.count = self.real.sum(1).clamp_min(1)
        self.free = None if bool(free.all()) else free
        # A variable with a single bound is pulled towards it a little, lest the barrier drive it away.
        one_sided = ~(model.lower.isfinite() & model.upper.isfinite())[:, self.columns]
        self.damping = constants.DAMPING * self.real * torch.nn.functional.pad(one_sided, (0, model.m - model.m_eq))

    def to_bounds(self, x: Tensor) -> Tensor:
        return (self.signs * (x[:, self.columns] - self.limits)).where(self.real[:, : self.bounds] > 0, 1.0)

    def on_variables(self, base: Tensor, entries: Tensor, signed: bool = True) -> Tensor:
        """``base`` plus each bound's entry, added to its variable."""
        entries = entries[:, : self.bounds]
        return (
            base.scatter_add(1, self.columns.expand_as(entries), entries * self.signs if signed else entries)
            if self.bounds
            else base
        )

    def on_constraints(self, entries: Tensor) -> Tensor:
        """The slacks' entries, with zeros for the equalities."""
        entries = entries[:, self.bounds :]
        return torch.nn.functional.pad(entries, (self.m_eq, 0)) if self.m_eq else entries

    def residual(self, values: Values, gaps: Tensor, relaxation: Tensor | None = None) -> Tensor:
        """``(h, g + s)``, less any ``relaxation``."""
        residual = values.constraints + self.on_constraints(gaps)
        return residual if relaxation is None else residual - relaxation

    def stationarity(self, gradient: Tensor, duals: Tensor) -> Tensor:
        """The size of the Lagrangian's ``gradient`` once the bounds' duals are added."""
        gradient = self.on_variables(gradient, -duals * self.real)
        return infinity_norm(gradient if self.free is None else gradient * self.free)


@dataclass
class PrimalDual(NewtonTypeState):
    """The part of the state from which the Newton system is built."""

    layout: Gaps
    gaps: Tensor
    duals: Tensor
    last_regularisation: Tensor
    """The last positive amount that was added to the Hessian's diagonal."""
    dependent_steps: Tensor
    """How many steps in a row have found the constraints dependent."""
    is_stabilised: Tensor
    """Whether the equalities are regularised in every step."""
    augmentation: Augmentation | None

    def residual(self) -> Tensor:
        relaxation = None if self.augmentation is None else self.augmentation.relaxation
        return self.layout.residual(self.point, self.gaps, relaxation)


@dataclass
class Direction(Rows):
    x: Tensor
    multipliers: Tensor
    gaps: Tensor
    duals: Tensor
    relaxation: Tensor | None


@dataclass
class NewtonSystem(Rows):
    """The primal-dual equations at one iterate, with the gaps and the bounds' duals eliminated."""

    layout: Gaps
    kkt: KKTSystem
    gaps: Tensor
    duals: Tensor
    gradient: Tensor
    """``grad f + J'y``."""
    residual: Tensor
    augmentation: Augmentation | None
    multipliers: Tensor

    @staticmethod
    def at(model: Model, state: PrimalDual, hessian: Matrix, mu: Tensor) -> "NewtonSystem":
        layout, point, gaps, duals = state.layout, state.point, state.gaps, state.duals
        gradient, residual = model.lagrangian_gradient(point, state.multipliers), state.residual()
        dual_diagonal = layout.on_constraints(gaps / duals)
        if state.augmentation is not None:
            dual_diagonal = dual_diagonal + state.augmentation.compliance.unsqueeze(1)
        if layout.m_eq and maybe_any(state.is_stabilised):
            error = torch.maximum(layout.stationarity(gradient, duals), infinity_norm(residual))
            stabilisation = (constants.STABILISATION_SHARE * error).clamp_max(constants.GREATEST_STABILISATION)
            dual_diagonal = dual_diagonal + (stabilisation * state.is_stabilised).unsqueeze(1) * model.is_equality
        damping = state.curvature.damping(model, point, state.multipliers)
        kkt = factorise_kkt(
            hessian,
            point.formed_jacobian,
            layout.on_variables(damping, layout.real * duals / gaps, signed=False),
            dual_diagonal,
            free=layout.free,
            first_inequality=layout.m_eq,
            last_regularisation=state.last_regularisation,
            dual_regularisation=epsilon(mu) ** 0.5 * mu.pow(constants.DUAL_REGULARISATION_POWER),
            is_dependent=state.dependent_steps >= constants.DEPENDENT_STEPS,
        )
        return NewtonSystem(layout, kkt, gaps, duals, gradient, residual, state.augmentation, state.multipliers)

    def direction(self, target: Tensor, residual: Tensor | None = None, refine: bool = True) -> Direction:
        """The step after which, to first order, each product ``gap * dual`` equals its ``target``."""
        layout, gaps, duals = self.layout, self.gaps, self.duals
        wanted = target * layout.real / gaps
        pull = wanted - duals
        residual = self.residual if residual is None else residual
        if (own := self.augmentation) is not None:
            residual = residual + own.misfit(self.multipliers)
        dx, dy = self.kkt.solve(
            layout.on_variables(-self.gradient, wanted - target * layout.damping),
            -residual - layout.on_constraints(pull * gaps / duals),
            refine,
        )
        bounds = layout.bounds
        to_bounds = dx.gather(1, layout.columns.expand(len(dx), -1)) * layout.signs
        slack_duals = dy[:, layout.m_eq :]
        d_gaps = torch.cat([to_bounds, (pull[:, bounds:] - slack_duals) * gaps[:, bounds:] / duals[:, bounds:]], 1)
        d_duals = torch.cat([pull[:, :bounds] - duals[:, :bounds] / gaps[:, :bounds] * to_bounds, slack_duals], 1)
        d_relaxation = None if own is None else own.compliance.unsqueeze(1) * dy - own.misfit(self.multipliers)
        return Direction(dx, dy, d_gaps * layout.real, d_duals * layout.real, d_relaxation)

    def barrier(self, values: Values, gaps: Tensor, relaxation: Tensor | None, mu: Tensor) -> Tensor:
        phi = values.objective + mu * (self.layout.damping * gaps - self.layout.real * gaps.log()).sum(1)
        return phi if self.augmentation is None or relaxation is None else phi + self.augmentation.term(relaxation)

    def slope(self, point: Point, direction: Direction, mu: Tensor) -> Tensor:
        """The barrier function's derivative along a direction."""
        layout, own = self.layout, self.augmentation
        slope = dot(point.gradient, direction.x) + mu * dot(layout.damping - layout.real / self.gaps, direction.gaps)
        return slope if own is None or direction.relaxation is None else slope + own.slope(direction.relaxation)
