"""Convex quadratic programs, in elastic form so that every one has a solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.tensors import (
    dot,
    epsilon,
    finite,
    infinity_norm,
    per_row,
    step_to_boundary,
    times,
    transpose_times,
)
from torchcon.linalg.factors import assemble_dense
from torchcon.linalg.kkt import factorise_kkt

_GUESSED_SETS, _FINAL_SETS = 4, 3
"""How many active sets are tried from a guess, and how many from the interior-point method's answer."""
_REFINEMENTS = 3
"""So many solves remove the error of a dual regularisation."""
_NOISE, _LEAST_STEP = 1000, 1e-3
"""A condition holds within so many roundings of its terms, which are taken for a step of at least this length."""
_MOST_INTERIOR_STEPS, _FRACTION_TO_BOUNDARY, _CENTRING_POWER = 60, 0.995, 3
"""Mehrotra's method, with its usual constants (Nocedal and Wright, Section 14.2)."""
_GAP_POWER, _LEAST_GAP_SCALE, _SHORTEST_STEP = 0.8, 1e-6, 1e-10
"""It ends at a mean product of this power of the precision, relative to the objective's terms; or at a tiny step."""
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
    the violation. The
    Hessian is positive semidefinite, and the bounds are finite.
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
    """Pairs whose products go to zero: the gaps to both bounds, then each constraint's excess and room."""

    step: Tensor
    primal: Tensor
    dual: Tensor
    done: Tensor


def _from_the_interior(qp: QuadraticProgram) -> QPSolution:
    n, m = qp.gradient.shape[1], qp.constants.shape[1]
    weight, least, free = qp.weight.unsqueeze(1), qp.least_multipliers(), qp.lower < qp.upper
    margin = ((qp.upper - qp.lower) / 4).clamp_max(1)
    step = torch.zeros_like(margin).clamp(qp.lower + margin, qp.upper - margin)
    values = qp.constants + times(qp.jacobian, step)
    pull = torch.minimum(infinity_norm(qp.gradient + times(qp.hessian, step)).clamp_min(1).unsqueeze(1), weight / 2)
    mu = pull * infinity_norm(values).clamp_min(1).unsqueeze(1)
    multipliers = pull * ~qp.is_equality
    gaps = torch.cat([step - qp.lower, qp.upper - step], 1).where(free.repeat(1, 2), 1.0)
    limits = torch.cat([weight - multipliers, multipliers - least], 1)
    start = _Interior(step, torch.cat([gaps, mu / limits], 1), torch.cat([mu / gaps, limits], 1), ~finite(values))
    end = until_done(_mehrotra, qp, start, _MOST_INTERIOR_STEPS)

    tight = (end.primal * infinity_norm(qp.gradient).clamp_min(_LEAST_FORCE).unsqueeze(1) < end.dual).split(
        [n, n, m, m], 1
    )
    ratio = (end.primal / end.dual).split([n, n, m, m], 1)
    side = torch.where(ratio[0] < ratio[1], -tight[0].to(step), tight[1].to(step))
    elastic = (~tight[2]).to(step) - (~tight[3] & qp.is_equality).to(step)
    near = QPSolution(
        end.step.clamp(qp.lower, qp.upper), _multipliers(qp, end), side, tight[2] & tight[3], elastic, start.done
    )
    exact = until_done(_next_active_set, qp, near, _FINAL_SETS)
    return choose(exact.done, exact, near)


def _multipliers(qp: QuadraticProgram, state: _Interior) -> Tensor:
    return qp.least_multipliers() + state.dual[:, state.dual.shape[1] - qp.constants.shape[1] :]


def _mehrotra(qp: QuadraticProgram, state: _Interior) -> _Interior:
    n, m = qp.gradient.shape[1], qp.constants.shape[1]
    sizes, free = [n, n, m, m], qp.lower < qp.upper
    counted = torch.cat([free, free, torch.ones_like(qp.constants, dtype=torch.bool).repeat(1, 2)], 1)
    primal, dual = state.primal, state.dual
    (_, _, excess, room), (low, high, _, _) = primal.split(sizes, 1), dual.split(sizes, 1)
    slope = qp.gradient + times(qp.hessian, state.step) + transpose_times(qp.jacobian, _multipliers(qp, state))
    slope = (slope - low + high) * free
    values = qp.constants + times(qp.jacobian, state.step) - excess + room
    stiff, soft = (dual / primal).split(sizes, 1), (primal / dual).split(sizes, 1)
    factors = assemble_dense(qp.hessian, qp.jacobian, counted[:, n : 2 * n + m], int(qp.is_equality.sum())).factorise(
        torch.cat([stiff[0] + stiff[1], -soft[2] - soft[3]], 1)
    )

    def direction(change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Newton step that changes the products by ``change``."""
        by_primal, by_dual = (change / primal).split(sizes, 1), (change / dual).split(sizes, 1)
        right = torch.cat([(by_primal[0] - by_primal[1] - slope) * free, by_dual[2] - by_dual[3] - values], 1)
        dx, dy = factors.solve(right).split([n, m], 1)
        d_primal = torch.cat([dx, -dx, by_dual[2] + soft[2] * dy, by_dual[3] - soft[3] * dy], 1)
        d_dual = torch.cat([by_primal[0] - stiff[0] * dx, by_primal[1] + stiff[1] * dx, -dy, dy], 1)
        return dx, d_primal * counted, d_dual * counted

    def reach(d_primal: Tensor, d_dual: Tensor, fraction: float) -> Tensor:
        return step_to_boundary(torch.cat([primal, dual], 1), torch.cat([d_primal, d_dual], 1), fraction).unsqueeze(1)

    products, count = primal * dual * counted, counted.sum(1).clamp_min(1)
    _, d_primal, d_dual = direction(-products)
    t = reach(d_primal, d_dual, 1.0)
    mu, predicted = products.sum(1) / count, dot((primal + t * d_primal) * counted, dual + t * d_dual) / count
    target = (mu * (predicted / mu).pow(_CENTRING_POWER).clamp_max(1)).unsqueeze(1)
    dx, d_primal, d_dual = direction((target - products - t * d_primal * d_dual) * counted)
    t = reach(d_primal, d_dual, _FRACTION_TO_BOUNDARY)
    new = _Interior(state.step + t * dx, primal + t * d_primal, dual + t * d_dual, state.done)
    broken = ~(finite(new.primal) & finite(new.dual) & finite(new.step))
    scale = dot(qp.gradient.abs(), new.step.abs()) + _LEAST_GAP_SCALE * infinity_norm(qp.gradient).clamp_min(
        _LEAST_GRADIENT
    )
    settled = (mu <= epsilon(mu) ** _GAP_POWER * scale) & (t.squeeze(1) > 0.5)
    return choose(broken, state, new).replace(done=broken | settled | (t.squeeze(1) < _SHORTEST_STEP))
