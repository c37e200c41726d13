"""Sequential quadratic programming with an L-BFGS Hessian and a Jacobian that is seldom formed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows, until_done
from torchcon.batch.tensors import ROUNDING, dot, epsilon, euclidean_norm, infinity_norm, per_row
from torchcon.core.clock import OutOfTime, tidy_up
from torchcon.derivatives.cost import FEW_CONSTRAINTS
from torchcon.driver.state import State
from torchcon.globalisation.progress import ProgressMonitor
from torchcon.inner.quasi_newton import MOST_STORED_ENTRIES, storage_dtype
from torchcon.methods.limited_memory_sqp.quadratic_model import Proposal, QuadraticModel
from torchcon.methods.limited_memory_sqp.search import Iterate, searched
from torchcon.model.base import Model
from torchcon.result import Status
from torchcon.solver.base import Solver

_REDUCTION, _MOST_STEPS = 0.03, 50
"""An iteration ends when the KKT error has fallen by this factor, or after so many steps."""
_STALE = 0.05
"""A row of the Jacobian is stale if its error over a step takes this share of the step's length to correct."""
_NEAR = 2
"""An inactive constraint matters if so many full steps like the last one would reach it."""
_REACH = 2
"""The longest step relative to the size of x. It is 1 until some curvature is known."""
_RUNAWAY = 1e8
"""If x grows by this factor in one iteration, the run ends. Along a ray the pairs would soon lose their precision."""
_EXPLOSION = 1e6
"""It also ends if a multiplier times its gradient exceeds the objective's gradient by this factor."""
_PATIENCE = 20
"""So many steps without progress end a run, and a failed search counts as half of them."""


@dataclass
class LimitedMemoryState(State):
    quadratic: QuadraticModel
    is_stale: Tensor
    """For each row of the Jacobian. The next step forms the stale ones again."""


@dataclass
class _Iteration(Rows):
    """What the steps of one iteration take from its start."""

    model: Model
    tol: float
    unit: Tensor
    """The gradient size to which stationarity is relative."""
    noise: Tensor
    length: Tensor
    """The Euclidean norm of x."""
    largest_size: Tensor
    """The size of x beyond which it has run away."""


@dataclass
class _Steps(Rows):
    at: Iterate
    size: Tensor
    """The maximum norm of x, or 1 if that is more."""
    quadratic: QuadraticModel
    is_stale: Tensor
    wanted_error: Tensor
    progress_monitor: ProgressMonitor
    count: Tensor
    has_diverged: Tensor
    done: Tensor


class LimitedMemorySQP(Solver[LimitedMemoryState]):
    """For many variables without bounds, under a few constraints. Each step solves

        minimise  (r - J' y) . d + d . H^-1 d / 2    subject to  h + J_h d = 0,  g + J_g d <= 0,

    where y are the multipliers and r is the Lagrangian's gradient. H is the L-BFGS approximation of the Lagrangian's
    inverse Hessian, with Powell's damping, and J is the Jacobian at earlier points. Since r is exact, an error in J
    slows the steps but does not move their limit. A step takes one backward pass, and one more for each row of J that
    has mispredicted its constraint.

    The multipliers move at every step, so the steps are about as few as L-BFGS would take without constraints. The
    merit function changes with them, so convergence is not assured, and ``auto`` has other methods follow this one.
    """

    @staticmethod
    def suits(model: Model) -> bool:
        return not model.is_bounded and 0 < model.m <= FEW_CONSTRAINTS and model.m * model.n <= MOST_STORED_ENTRIES

    def structure_for(self, model: Model) -> str:
        return "matrix_free"

    def matrix_order(self, model: Model) -> int:
        return model.m

    def init(self, model: Model, x: Tensor) -> LimitedMemoryState:
        point, multipliers = model.linearize(x), model.signed(model.first_multipliers())
        gradient = model.lagrangian_gradient(point, multipliers).to(storage_dtype(x))
        quadratic = QuadraticModel.first(gradient, model.m, 1 / model.gradient_unit(point).double())
        return LimitedMemoryState(point, multipliers, quadratic, torch.ones_like(multipliers, dtype=torch.bool))

    def step(self, model: Model, state: LimitedMemoryState) -> LimitedMemoryState:
        point, y, x = state.point, state.multipliers, state.point.x
        tol, size = self.tolerance(x), infinity_norm(x).clamp_min(1)
        iteration = _Iteration(
            model, tol, model.gradient_unit(point), point.noise(y), euclidean_norm(x), _RUNAWAY * size
        )
        at = Iterate.of(point.replace(gradient=model.lagrangian_gradient(point, y)), y, storage_dtype(x))
        error = _error(iteration, at)
        # An error within the tolerance must still be halved, since the KKT check has not accepted the point.
        wanted = (_REDUCTION * error).maximum((error / 2).clamp_max(tol))
        zero, no = per_row(x, 0, torch.long), per_row(x, False, torch.bool)
        start = _Steps(at, size, state.quadratic, state.is_stale, wanted, state.progress_monitor, zero, no, no)
        steps = until_done(_advance, iteration, start, _MOST_STEPS)

        end = steps.at.point
        pullback = tidy_up(lambda: model.pullback(end, steps.at.multipliers))
        state = state.replace(
            point=end.replace(gradient=end.gradient - pullback),
            multipliers=steps.at.multipliers,
            quadratic=steps.quadratic,
            is_stale=steps.is_stale,
            inner_iterations=state.inner_iterations + steps.count,
        )
        is_stuck_outside = steps.progress_monitor.has_reached(_PATIENCE) & (model.violation(end) > tol**0.5)
        state = on_rows(steps.has_diverged | is_stuck_outside, _abandoned, state, model, state)
        return state.monitored(steps.progress_monitor, _PATIENCE)


def _abandoned(model: Model, state: LimitedMemoryState) -> LimitedMemoryState:
    """End a run that is lost. Its multipliers mean nothing, and they may have drowned the objective's gradient.

    It counts as having used up its budget, since a stall would start a search for infeasibility from a poor point.
    """
    state = state.replace(point=model.linearize(state.point.x), multipliers=torch.zeros_like(state.multipliers))
    return state.fail(torch.ones_like(state.failure, dtype=torch.bool), Status.MAX_ITERATIONS)


def _advance(iteration: _Iteration, steps: _Steps) -> _Steps:
    try:
        return _stepped(iteration, steps)
    except OutOfTime:
        return steps.replace(done=torch.ones_like(steps.done))


def _stepped(iteration: _Iteration, old: _Steps) -> _Steps:
    model, point, c, quadratic = iteration.model, old.at.point, old.at.point.constraints, old.quadratic
    is_due = old.is_stale.any(1)
    quadratic = on_rows(is_due, QuadraticModel.with_fresh_rows, quadratic, quadratic, model, point, old.is_stale)
    proposal = quadratic.solved(c, old.at.multipliers, model.is_equality)

    lengths = quadratic.gram.diagonal(0, 1, 2).sqrt().to(c)
    rounding = ROUNDING * epsilon(c) * (c.abs() + lengths * iteration.length.unsqueeze(1))
    noise = iteration.noise + dot(proposal.multipliers.abs(), rounding)
    reach = torch.where(quadratic.inverse.is_used.any(1), _REACH, 1) * old.size
    trial, decrease = searched(model, old.at, proposal, reach, noise)
    at, t = trial.payload, trial.t

    error, size = _error(iteration, at), infinity_norm(at.point.x).clamp_min(1)
    monitor = old.progress_monitor.observed_descent(decrease, noise, error, 1 + (t == 0) * (_PATIENCE // 2))
    has_exploded = infinity_norm(at.multipliers * lengths) > _EXPLOSION * iteration.unit * model.n**0.5
    has_diverged = has_exploded | (size > iteration.largest_size)
    done = (error <= old.wanted_error) | has_diverged | monitor.has_reached(_PATIENCE)
    return old.replace(
        at=at,
        size=size,
        quadratic=quadratic.moved(proposal, t.double(), at.gradient),
        is_stale=_stale_rows(iteration, at, at.point.constraints - c, proposal, t.unsqueeze(1), rounding),
        progress_monitor=monitor,
        count=old.count + 1,
        has_diverged=has_diverged,
        done=done | model.meter.expired(),
    )


def _stale_rows(
    iteration: _Iteration, at: Iterate, change: Tensor, proposal: Proposal, t: Tensor, rounding: Tensor
) -> Tensor:
    """The rows that have mispredicted the ``change`` of a constraint that matters, or all after a failed search."""
    misprediction = (change - t * proposal.slopes).abs() - rounding
    allowed = _STALE * t * (proposal.compliance * proposal.curvature.unsqueeze(1)).sqrt()
    # At a stationary point only the constraints hold up convergence, and one step with fresh rows settles them.
    is_stationary = (at.stationarity <= iteration.tol * iteration.unit).unsqueeze(1)
    allowed = allowed.masked_fill(is_stationary & (_constraint_errors(iteration, at) > iteration.tol), 0)
    is_near = at.point.constraints + _NEAR * change.abs() / t > 0
    return ((misprediction > allowed) & (iteration.model.is_equality | (at.multipliers > 0) | is_near)) | (t == 0)


def _constraint_errors(iteration: _Iteration, at: Iterate) -> Tensor:
    """The larger of each constraint's violation and complementarity, in the KKT check's units."""
    model, c = iteration.model, at.point.constraints
    products = (at.multipliers * c).abs() * ~model.is_equality / iteration.unit.unsqueeze(1)
    return (model.signed(c).abs() / model.constraint_unit).maximum(products)


def _error(iteration: _Iteration, at: Iterate) -> Tensor:
    return infinity_norm(_constraint_errors(iteration, at)).maximum(at.stationarity / iteration.unit)
