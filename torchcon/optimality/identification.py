"""Finds the active set of a solution, to the precision of the arithmetic and not just to the tolerance.

A converged point leaves in doubt every constraint whose multiplier and distance are both below the square root of the
tolerance. So the guess is corrected by a primal-dual active-set method: take Newton's step with the guessed
constraints as equalities, release those whose multiplier turns negative, add those that the step violates, and
repeat. Here the constraints and each variable's nearer bound are treated alike, stacked in that order.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import epsilon, finite, infinity_norm, non_finite_to_zero, per_row, times, transpose_times
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.optimality.active_set import ActiveSet, nearer_bounds, strongly_active, weakly_active
from torchcon.optimality.adjoint import LastSolver, Solve
from torchcon.optimality.sharpening import sharpened

_MOST_ROUNDS, _MOST_STEPS = 12, 3
"""A degenerate solution attracts Newton's method only linearly, so a stable set is accepted after a few steps."""
_NOISE = 4
"""The error of a sum, in roundings of the root of its squared terms."""
_LONGEST_STEP = 0.1
"""A longer relative step is no correction of this solution."""
_STEEP, _CLOSER, _STEEPENING = 1e-3, 1e-3, 2
"""A constraint is examined if reaching it would change its multiplier by the first share. It repels if, the second
share of the way from it, the multiplier has fallen by the third factor more than the Hessian foresaw."""


@dataclass
class Identified(Rows):
    multipliers: Tensor
    active: ActiveSet
    weak: ActiveSet
    """The weakly active constraints and bounds: their multiplier and their distance both vanish."""
    is_settled: Tensor


@dataclass
class _Guess(Rows):
    x: Tensor
    multipliers: Tensor
    active: Tensor
    weak: Tensor
    repelling: Tensor
    """Those on which the objective steepens without limit, as an entropy does at zero. They are never active."""
    steps: Tensor
    is_stable: Tensor
    done: Tensor


def identify(model: Model, point: Point, multipliers: Tensor, tol: float, last: LastSolver | None = None) -> Identified:
    """Without second derivatives or matrices, or beside matrix inequalities, the first guess has to do."""
    first, no = strongly_active(model, point, multipliers, tol, margin=1), per_row(point.x, False, torch.bool)
    if point.matrix_free or model.cones or not model.has_hessian or (model.m == model.m_eq and not model.is_bounded):
        return Identified(multipliers, first, weakly_active(model, point, multipliers, tol), ~no)
    active = torch.cat([first.constraints, ~first.free], 1)
    none = torch.zeros_like(active)
    found = _Guess(point.x, multipliers, active, none, none, no.long(), no, no)
    correct = partial(_corrected, last or LastSolver())
    if model.structure == "sparse":
        corrected = correct(model, found)
        corrected = on_rows(~corrected.is_stable, _from_central_path, corrected, model, found, tol)
        found = until_done(correct, model, corrected, _MOST_STEPS)
        # Where the corrections do not settle, they run away, and the sharpened guess is the better one.
        found = choose(found.is_stable, found, corrected)
    else:
        found = until_done(correct, model, found, _MOST_ROUNDS)
    active_set, weak = (
        ActiveSet(each[:, : model.m], ~each[:, model.m :], found.x) for each in (found.active, found.weak)
    )
    return Identified(found.multipliers * active_set.constraints, active_set, weak, found.is_stable)


def _from_central_path(model: Model, first: _Guess, tol: float) -> _Guess:
    x, multipliers, active = sharpened(model, first.x, first.multipliers, first.active, tol)
    return first.replace(x=x, multipliers=multipliers, active=active)


@dataclass
class _Newton:
    """The linearised problem on a guessed active set. Multipliers and slacks are stacked."""

    hessian: Matrix
    jacobian: Matrix
    solve: Solve
    inwards: Tensor
    """1 where a variable's nearer bound is its lower one, and -1 where it is the upper."""

    def step(self, gradient: Tensor, violation: Tensor, onto_bounds: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of x and of the multipliers that cancel these three."""
        gradient = gradient + times(self.hessian, onto_bounds)
        dx, dy = self.solve(-gradient, -violation - times(self.jacobian, onto_bounds))
        pressure = gradient + times(self.hessian, dx) + transpose_times(self.jacobian, dy)
        return dx + onto_bounds, torch.cat([dy, self.inwards * pressure], 1)


def _corrected(solver: LastSolver, model: Model, guess: _Guess) -> _Guess:
    x, m, pad = guess.x, model.m, torch.nn.functional.pad
    used, held = guess.active.split([m, model.n], 1)
    point, y = model.linearize(x), guess.multipliers * used
    hessian, jacobian = model.hessian(x, y), point.formed_jacobian
    solve, singular = solver(hessian, jacobian, ~held, used)
    (nearer, inwards), zero = nearer_bounds(model, x), torch.zeros_like(x)
    newton = _Newton(hessian, jacobian, solve, inwards)

    to_stationary, by_residual = newton.step(model.lagrangian_gradient(point, y), 0 * y, zero)
    to_active, by_moving = newton.step(zero, point.constraints, (nearer - x).where(held, 0.0))
    step, duals = to_stationary + to_active, pad(y, (0, model.n)) + by_residual + by_moving
    slacks = torch.cat([-point.constraints - times(jacobian, step), newton.inwards * (x + step - nearer)], 1)
    dual_noise, slack_noise = _noise(point, hessian, x.abs() + step.abs(), y.abs().maximum(duals[:, :m].abs()))

    is_optional = torch.cat([~model.is_equality.expand_as(used), model.lower < model.upper], 1)
    is_steep = guess.active & is_optional & (by_moving.abs() > (_STEEP * duals).maximum(dual_noise)) & (duals > 0)
    repelling = guess.repelling
    if is_steep.any():
        closer = model.linearize(model.project(x + (1 - _CLOSER) * to_active))
        surprise = newton.step(model.lagrangian_gradient(closer, y), 0 * y, zero)[1] - by_residual - by_moving
        repelling = repelling | (is_steep & ~(surprise >= -_STEEPENING * by_moving.abs() - dual_noise))

    active = torch.where(guess.active, duals >= -dual_noise, slacks < -slack_noise)
    active = (active & ~repelling) | ~is_optional
    weak = torch.where(guess.active, duals.abs() <= dual_noise, slacks.abs() <= slack_noise) & is_optional & ~repelling
    is_stable, length = (active == guess.active).all(1), infinity_norm(step / x.abs().clamp_min(1))
    moves = is_stable & ~singular & ~repelling.any(1) & (length <= _LONGEST_STEP) & finite(duals)
    is_final = (length <= epsilon(x) ** 0.5) | (guess.steps + 1 >= (1 if model.is_quadratic_program else _MOST_STEPS))
    return _Guess(
        choose(moves, model.project(x + step), x),
        choose(moves, model.signed(duals[:, :m]), guess.multipliers),
        active,
        weak,
        repelling,
        guess.steps + moves,
        is_stable,
        done=is_stable & (~moves | is_final),
    )


def _noise(point: Point, hessian: Matrix, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The rounding errors of the stacked multipliers and slacks, given the sizes of x and y."""
    eps, squares = _NOISE * epsilon(x), point.formed_jacobian.square()
    terms = point.gradient.square() + times(hessian.square(), x.square()) + transpose_times(squares, y.square())
    force, stiffness = eps * infinity_norm(terms).sqrt().unsqueeze(1), infinity_norm(hessian)
    # An error in the gradient moves a variable by that over its curvature; without any, the constraints place it.
    reach = eps * x + torch.where(stiffness > 0, force / stiffness, eps * infinity_norm(x).unsqueeze(1))
    lengths = infinity_norm(point.formed_jacobian)
    typical_reach = non_finite_to_zero(times(squares, reach.square()) / times(squares, torch.ones_like(x))).sqrt()
    of_constraints = eps * times(squares, x.square()).sqrt() + lengths * typical_reach
    return torch.cat([non_finite_to_zero(force / lengths), force.expand_as(x)], 1), torch.cat(
        [of_constraints, reach], 1
    )
