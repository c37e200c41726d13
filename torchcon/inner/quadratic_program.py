"""Convex quadratic programs, in elastic form so that every one has a solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.tensors import dot, epsilon, finite, infinity_norm, outer, per_row, times, transpose_times
from torchcon.inner.predictor_corrector import Iterate, PredictorCorrector
from torchcon.linalg.factors import assemble_dense
from torchcon.linalg.kkt import factorise_kkt

_GUESSED_SETS, _FINAL_SETS = 4, 3
"""How many active sets are tried from a guess, and how many from the interior-point method's answer."""
_REFINEMENTS = 3
"""So many solves remove the error of a dual regularisation."""
_NOISE, _LEAST_STEP = 1000, 1e-3
"""A condition holds within so many roundings of its terms, which are taken for a step of at least this length."""
_MOST_INTERIOR_STEPS = 60
_GAP_POWER, _LEAST_GAP_SCALE, _SHORTEST_STEP = 0.8, 1e-6, 1e-10
"""The interior steps end at a mean product of this power of the precision, beside the objective; or when tiny."""
_LEAST_GRADIENT, _LEAST_FORCE = 1e-3, 1e-4
"""Floors under the gradient's size, where it serves as the unit of the gap and of the multipliers."""


@dataclass
class QPSolution(Rows):
    step: Tensor
    multipliers: Tensor
    side: Tensor
    """For each variable, -1 at its lower bound, 1 at its upper bound, and 0 between."""
    active: Tensor
    """The constraints that hold with equality."""
    elastic: Tensor
    """The sign of the violation of each constraint that is violated at a price, and 0 for the others."""
    done: Tensor
    """Whether the optimality conditions hold to rounding."""


@dataclass
class QuadraticProgram(Rows):
    """Minimise ``gradient . d + d . hessian d / 2 + weight * |violation|_1`` over ``lower <= d <= upper``.

    The constraints are ``constants + jacobian d``, equal to 0 where ``is_equality`` and at most 0 elsewhere.
    They hold exactly if they can and ``weight`` exceeds every multiplier; otherwise elastic variables take up
    the violation. The Hessian is positive semidefinite, and the box is finite and holds zero.
    """

    hessian: Tensor
    gradient: Tensor
    jacobian: Tensor
    constants: Tensor
    is_equality: Tensor
    lower: Tensor
    upper: Tensor
    weight: Tensor

    shared = ("is_equality",)

    def solve(self, guess: QPSolution | None = None) -> QPSolution:
        """Try the active set of ``guess`` and its neighbours. If that fails, an interior-point method finds it."""
        found = until_done(
            _next_active_set,
            self,
            (guess or self.equalities_only()).replace(done=per_row(self.weight, False, torch.bool)),
            _GUESSED_SETS,
        )
        return on_rows(~found.done, _from_the_interior, found, self)

    def equalities_only(self) -> QPSolution:
        """The guess that only the equalities are active."""
        zero, none = torch.zeros_like(self.gradient), torch.zeros_like(self.constants)
        return QPSolution(zero, none, zero, self.is_equality.expand_as(none), none, per_row(zero, False, torch.bool))

    def violation(self, step: Tensor) -> Tensor:
        """The size of each constraint's violation after ``step``."""
        values = self.constants + times(self.jacobian, step)
        return torch.where(self.is_equality, values.abs(), values.clamp_min(0))

    def least_multipliers(self) -> Tensor:
        return -self.weight.unsqueeze(1) * self.is_equality


def _next_active_set(qp: QuadraticProgram, guess: QPSolution) -> QPSolution:
    """Solve on the guessed active set, and move each variable and constraint that objects to another set."""
    weight, least = qp.weight.unsqueeze(1), qp.least_multipliers()
    free = (guess.side == 0) & (qp.lower < qp.upper)
    step = torch.where(free, 0.0, torch.where(guess.side > 0, qp.upper, qp.lower))
    # Dependent constraints have many multipliers; the solve keeps to those nearest the guess.
    multipliers = torch.where(guess.active, guess.multipliers, guess.elastic * weight)
    system = factorise_kkt(
        qp.hessian,
        qp.jacobian,
        torch.zeros_like(step),
        torch.zeros_like(least),
        free=free,
        used=guess.active,
        correct_inertia=False,
    )

    def residuals() -> tuple[Tensor, Tensor]:
        slope = qp.gradient + times(qp.hessian, step) + transpose_times(qp.jacobian, multipliers)
        return slope, qp.constants + times(qp.jacobian, step)

    for _ in range(_REFINEMENTS if bool((system.dual_regularisation > 0).any()) else 1):
        slope, values = residuals()
        move, change = system.solve(-slope, -values)
        step, multipliers = step + move, multipliers + change
    slope, values = residuals()

    eps, size = _NOISE * epsilon(step), qp.jacobian.abs()
    value_noise = eps * (qp.constants.abs() + times(size, step.abs()) + _LEAST_STEP * infinity_norm(size))
    slope_noise = eps * (
        infinity_norm(qp.gradient).unsqueeze(1)
        + times(qp.hessian.abs(), step.abs())
        + transpose_times(size, multipliers.abs())
    )
    noise = eps * infinity_norm(multipliers).unsqueeze(1)
    width = eps * infinity_norm(step).unsqueeze(1)
    side = torch.where(step < qp.lower - width, -1.0, torch.where(step > qp.upper + width, 1.0, guess.side))
    side = side.masked_fill((guess.side * slope > slope_noise) & (qp.lower < qp.upper), 0)
    above, below = guess.active & (multipliers > weight), guess.active & (multipliers < least - noise)
    joins = ~guess.active & torch.where(guess.elastic == 0, values > value_noise, guess.elastic * values < -value_noise)
    active = (guess.active & ~above & ~below) | joins
    elastic = guess.elastic * ~joins + above.to(step) - (below & qp.is_equality).to(step)
    exact = ((values.abs() <= value_noise) | ~guess.active).all(1) & ((slope.abs() <= slope_noise) | ~free).all(1)
    done = exact & (side == guess.side).all(1) & (active == guess.active).all(1)
    multipliers = multipliers.nan_to_num(0.0).clamp(least, weight)
    return QPSolution(step.clamp(qp.lower, qp.upper), multipliers, side, active, elastic, done)


@dataclass
class _Interior(Rows):
    at: Iterate
    done: Tensor


def _from_the_interior(qp: QuadraticProgram) -> QPSolution:
    """A fixed variable, whose step is zero, is cut off and given some room."""
    n, m, free = qp.gradient.shape[1], qp.constants.shape[1], qp.lower < qp.upper
    matrices = qp.hessian * outer(free, free), qp.jacobian * free.unsqueeze(1)
    lower, upper, weight = qp.lower.where(free, -1.0), qp.upper.where(free, 1.0), qp.weight.unsqueeze(1)
    least = torch.cat([lower, -qp.constants.where(qp.is_equality, torch.inf)], 1)
    system, limits = (
        assemble_dense(*matrices, None, int(qp.is_equality.sum())),
        (least, torch.cat([upper, -qp.constants], 1)),
    )
    method = PredictorCorrector(system, *matrices, qp.gradient * free, limits, is_elastic=True)

    margin = ((upper - lower) / 4).clamp_max(1)
    step = torch.zeros_like(margin).clamp(lower + margin, upper - margin)
    (gaps, room), owners = method.room(method.lifted(step)).tensor_split([2 * n], 1), method.places[2 * n :] - n
    pull = torch.minimum(infinity_norm(qp.gradient + times(qp.hessian, step)).clamp_min(1).unsqueeze(1), weight / 2)
    mu, forces = (
        pull * infinity_norm(room).clamp_min(1).unsqueeze(1),
        torch.where(qp.is_equality[owners], weight / 2, pull),
    )
    duals = torch.cat([mu / gaps, forces, weight - forces], 1)
    start = _Interior(
        method.at(step, torch.zeros_like(qp.constants), torch.stack([mu / duals, duals], 1)), ~finite(room)
    )
    end = until_done(_interior_step, method, start, _MOST_INTERIOR_STEPS).at

    (gaps, duals), unit = end.pairs.unbind(1), infinity_norm(qp.gradient).clamp_min(_LEAST_FORCE).unsqueeze(1)
    (of_bounds, on_limits, within), ratios = (gaps * unit < duals).split([2 * n, *[len(owners)] * 2], 1), gaps / duals
    is_lower = ratios[:, : 2 * n : 2] < ratios[:, 1 : 2 * n : 2]
    side = torch.where(is_lower, -of_bounds[:, ::2].to(step), of_bounds[:, 1::2].to(step)) * free
    elastic = step.new_zeros(len(step), m).index_add(1, owners, -method.signs[:, 2 * n :] * ~within)
    active = (step.new_zeros(len(step), m).index_add(1, owners, on_limits.to(step)) > 0) & (elastic == 0)
    near = QPSolution(end.x.clamp(qp.lower, qp.upper), end.forces[:, n:], side, active, elastic, start.done)
    exact = until_done(_next_active_set, qp, near, _FINAL_SETS)
    return choose(exact.done, exact, near)


def _interior_step(method: PredictorCorrector, old: _Interior) -> _Interior:
    mu, (new, _, t) = old.at.pairs.prod(1).mean(1), method.step(old.at)
    is_broken = ~(finite(new.pairs) & finite(new.x))
    least = _LEAST_GAP_SCALE * infinity_norm(method.gradient).clamp_min(_LEAST_GRADIENT)
    is_settled = (mu <= epsilon(mu) ** _GAP_POWER * (dot(method.gradient.abs(), new.x.abs()) + least)) & (t > 0.5)
    return _Interior(choose(is_broken, old.at, new), is_broken | is_settled | (t < _SHORTEST_STEP))
