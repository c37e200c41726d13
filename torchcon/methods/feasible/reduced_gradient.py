"""The reduced gradient, convex simplex and generalised reduced gradient methods.

The slides assume standard form, a feasible start, full rank and a basis. Here inequalities get slacks,
variables keep their own bounds or none, a feasible start is searched for, and ``Tableau`` finds the rest.
With r the reduced gradient, the non-basic variables move by a rule s(r), and the basic ones by ``-B^-1 N s``.

Beyond the slides, unless ``as_printed``: steep functions are scaled, the basis changes whenever a much better
conditioned one exists, the search is less exact and has a limit, and a distance to a bound counts as at most the size
of its variable.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.tensors import dot, epsilon, identity, infinity_norm, per_row
from torchcon.core.options import require_choice
from torchcon.driver.state import State
from torchcon.globalisation.line_search import Trial, with_cancellation, wolfe
from torchcon.globalisation.progress import Stall
from torchcon.globalisation.restoration import minimise_violation
from torchcon.inner.minimisers.base import LONGEST_STEP
from torchcon.inner.minimisers.variable_metric import free_direction
from torchcon.inner.quasi_newton import bfgs_inverse
from torchcon.methods.feasible.path import FEASIBILITY_SHARE, FeasiblePath
from torchcon.methods.feasible.tableau import Tableau
from torchcon.methods.paper import PaperMethod
from torchcon.model.base import Model
from torchcon.model.scaled import scale_by_gradients, with_unit_constraints
from torchcon.model.slacks import Slacks
from torchcon.optimality.linearity import require_linear_constraints
from torchcon.result import Status

_PRINTED_SEARCH, _NEARLY_EXACT_SEARCH, _QUASI_NEWTON_SEARCH = 1e-6, 1e-2, 0.5
"""The factor by which a search must cut the slope."""
_PATIENCE, _WEIGHT_OF_NO_STEP = 30, 10
_GAIN = 0.99
"""These methods converge linearly, so a residual below this share of the least so far counts as progress."""
_NEGLIGIBLE = 0.1
"""A reduced gradient below this share of the tolerance is no reason to pivot."""
_PIVOTS_PER_COLUMN = 100


@dataclass
class BasisState(State):
    basis: Tensor
    inverse: Tensor
    """The inverse of the reduced Hessian, by BFGS."""
    step_size: Tensor


class _BasisSolver(PaperMethod[BasisState]):
    max_iterations: int = 3000

    sequential: ClassVar[bool] = True
    linear_only: ClassVar[bool] = True
    advice: ClassVar[dict[Status, str]] = {Status.MAX_ITERATIONS: "This method converges slowly; sqp is faster."}

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        """The non-basic part of the direction."""
        raise NotImplementedError

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        if self.linear_only:
            require_linear_constraints(self.name, model, x, "grg or sqp")
        constraints = with_unit_constraints(model)
        if constraints.violation(constraints.linearize(x)) > (tol := FEASIBILITY_SHARE * self.tolerance(x)):
            x = minimise_violation(constraints, x, tol).point.x
        standard = Slacks(model if self.as_printed else scale_by_gradients(model, x), squared=False)
        return standard, standard.start(x, least=0.0)

    def init(self, model: Model, x: Tensor) -> BasisState:
        assert isinstance(model, Slacks)
        point, rows = model.linearize(x), torch.arange(model.m, device=x.device)
        # The first basis: each inequality's slack, and each equality's artificial variable.
        tableau = Tableau(model, point, torch.where(rows < model.base.m_eq, model.n, model.n - model.m) + rows)
        tableau.improve(only_degenerate=self.as_printed)
        state = BasisState(
            point,
            tableau.multipliers.unsqueeze(0),
            basis=tableau.basis.unsqueeze(0),
            inverse=identity(tableau.reduced.unsqueeze(0)),
            step_size=per_row(x, 0.0),
        )
        infeasible = point.constraints.abs() > point.rounding().clamp_min(self.tolerance(x))
        return state.give_up(infeasible.any(1), Stall.NO_FEASIBLE_START)

    def step(self, model: Model, state: BasisState) -> BasisState:
        # The direction
        point, tol = state.point, self.tolerance(state.point.x)
        tableau = Tableau(model, point, state.basis[0])
        direction, pivots = tableau.complete(self.rule(tableau, state)), 0
        if tableau.ratios(direction).min() == 0:
            direction, pivots = _pivot_past_degeneracy(tableau, _NEGLIGIBLE * tol * float(model.gradient_unit(point)))

        # The line search, up to the first bound
        multipliers, slope = tableau.multipliers.unsqueeze(0), (tableau.reduced @ direction).unsqueeze(0)
        start = Trial(0 * slope, point.objective + dot(multipliers, point.constraints), slope, point)
        path = FeasiblePath(model, point, direction, tableau.basis, tableau.ratios(direction), tol)
        found = self._search(path, start, state, point.noise(multipliers))

        # The pivot
        new = tableau if found.t == 0 else Tableau(model, found.payload, tableau.basis)
        moved = torch.nn.functional.pad(found.payload.x - point.x, (0, model.m)).index_fill(1, tableau.basis, 0)
        inverse = bfgs_inverse(state.inverse, moved, (new.reduced - tableau.reduced).unsqueeze(0))
        if found.t > 0:
            new.improve(only_degenerate=self.as_printed)
        keeps_metric = found.t > 0 and torch.equal(new.basis, state.basis[0])

        residual = infinity_norm(new.reduced * new.room.clamp_max(1)).unsqueeze(0)
        monitor = state.progress_monitor.observed_descent(
            start.value - found.value,
            point.noise(multipliers),
            residual,
            1 + _WEIGHT_OF_NO_STEP * (found.t == 0),
            _GAIN,
        )
        return state.replace(
            point=found.payload,
            multipliers=new.multipliers.unsqueeze(0),
            basis=new.basis.unsqueeze(0),
            inverse=inverse if keeps_metric else identity(moved),
            step_size=found.t,
            inner_iterations=state.inner_iterations + pivots,
        ).monitored(monitor, _PATIENCE)

    def _search(self, path: FeasiblePath, start: Trial, state: BasisState, noise: Tensor) -> Trial:
        scale = infinity_norm(state.point.x).clamp_min(1) / infinity_norm(path.direction)
        first, longest = self.first_step(state).minimum(scale), path.ratios.min().minimum(LONGEST_STEP * scale)
        if self.as_printed and path.ratios.min().isfinite():
            longest = path.ratios.min()
        noise = with_cancellation(noise, start.value, start.slope, path.model.objective_unit)
        return wolfe(path, start, first, noise, self.curvature_condition, longest)

    @property
    def curvature_condition(self) -> float:
        return _PRINTED_SEARCH if self.as_printed else _NEARLY_EXACT_SEARCH

    def first_step(self, state: BasisState) -> Tensor:
        return state.step_size.where(state.step_size > 0, 1.0)

    def report(self, model: Model, state: BasisState) -> dict[str, Tensor]:
        return {"step_size": state.step_size}


def _one_coordinate(tableau: Tableau, column: int) -> Tensor:
    direction = torch.zeros_like(tableau.reduced)
    direction[column] = -tableau.reduced[column]
    return direction


def _pivot_past_degeneracy(tableau: Tableau, negligible: float) -> tuple[Tensor, int]:
    """A direction with room to move, or zero at a KKT point, and the count of pivots that it took.

    Bland's rule cannot cycle: the first improving variable enters, and the first blocking one leaves.
    """
    limit = _PIVOTS_PER_COLUMN * len(tableau.reduced)
    for pivots in range(limit):
        improving = (tableau.reduced.abs() * tableau.room.clamp_max(1) > negligible).nonzero()
        if len(improving) == 0:
            return torch.zeros_like(tableau.reduced), pivots
        direction = tableau.complete(_one_coordinate(tableau, int(improving[0])))
        blocking = tableau.ratios(direction)[tableau.basis] == 0
        if not blocking.any():
            return direction, pivots
        tableau.pivot(int(tableau.basis.masked_fill(~blocking, limit).argmin()), int(improving[0]))
    return torch.zeros_like(tableau.reduced), limit


class ReducedGradient(_BasisSolver):
    """Wolfe's method, for linear constraints and bounds.

    Options:
        direction: ``"plain"``: s = -r, or 0 where a bound blocks that. ``"convergent"``: towards a bound,
            that times the distance to it, as in ``s_j = -x_j r_j``; the slides print this with the wrong
            sign of r. ``"quasi_newton"``: BFGS on the reduced problem, which the slides do not have.
    """

    direction: str = "convergent"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("direction", self.direction, ["plain", "convergent", "quasi_newton"])
        self.refuse_as_printed(self.direction == "quasi_newton" != type(self).direction, "direction='quasi_newton'")

    @property
    def direction_rule(self) -> str:
        """The ``direction`` that is followed."""
        return "convergent" if self.as_printed and self.direction == "quasi_newton" else self.direction

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        r, room = tableau.reduced, tableau.room
        if self.direction_rule == "convergent":
            return -r * (room if self.as_printed else room.minimum(tableau.sizes)).where(room.isfinite(), 1.0)
        plain = -r * (room > 0)
        if self.direction_rule == "plain":
            return plain
        held = (room == 0).unsqueeze(0)
        s = free_direction(state.inverse, -plain.unsqueeze(0), held)
        s = free_direction(state.inverse, -plain.unsqueeze(0), held | (tableau.ratios(s[0]) == 0))[0]
        return s if s @ plain > epsilon(s) ** 0.5 * s.norm() * plain.norm() and tableau.ratios(s).min() > 0 else plain

    @property
    def curvature_condition(self) -> float:
        return _QUASI_NEWTON_SEARCH if self.direction_rule == "quasi_newton" else super().curvature_condition

    def first_step(self, state: BasisState) -> Tensor:
        return torch.ones_like(state.step_size) if self.direction_rule == "quasi_newton" else super().first_step(state)


class ConvexSimplex(_BasisSolver):
    """Moves one non-basic variable at a time. On a linear objective it is the simplex method.

    The slides only raise a variable, so ``as_printed`` stalls when a superbasic one must fall. Otherwise Zangwill's
    rule also lowers one, if ``x_j r_j`` exceeds the best gain ``-r_k`` from raising another.
    """

    def rule(self, tableau: Tableau, state: BasisState) -> Tensor:
        if self.as_printed:
            # In standard form, a variable without a lower bound rises by moving where no bound stops it.
            rises = torch.where(tableau.below.isfinite(), tableau.reduced < 0, tableau.room.isinf()) & (
                tableau.room > 0
            )
            return _one_coordinate(tableau, int((tableau.reduced.abs() * rises).argmax())) * rises
        weights = torch.minimum(tableau.room, tableau.sizes).where(tableau.room.isfinite(), 1.0)
        return _one_coordinate(tableau, int((tableau.reduced.abs() * weights).argmax()))


class GRG(ReducedGradient):
    """The generalised method: the same on the linearised constraints, with Newton's restoration of feasibility.

    With ``as_printed``, the slides' convergent direction takes the place of the quasi-Newton one.
    """

    direction: str = "quasi_newton"

    linear_only: ClassVar[bool] = False
