"""``interior_point`` for a problem with matrix inequalities, on dense matrices.

Each inequality has a slack S = -c and a dual Z, which stay positive definite. Bounds and scalar inequalities are blocks
of order 1. The steps aim for S Z = mu I, in the scaling of Nesterov and Todd.

M. J. Todd, K. C. Toh and R. H. Tütüncü, "On the Nesterov-Todd direction in semidefinite programming", SIAM Journal on
Optimization 8, 1998.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.cones import Blocks, Cones, Spectrum
from torchcon.batch.rows import Rows, choose, on_rows, until_done
from torchcon.batch.sparse import Matrix, dense
from torchcon.batch.tensors import dot, epsilon, finite, identity, infinity_norm, per_row, times, transpose_times
from torchcon.driver.start import BOUND_PUSH
from torchcon.globalisation.filter import Filter, FilterTest
from torchcon.globalisation.progress import Stall
from torchcon.inner.predictor_corrector import centring
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.methods.interior import constants
from torchcon.methods.interior.scaling import Scaling, log_determinant
from torchcon.methods.newton_type import NewtonTypeSolver, NewtonTypeState
from torchcon.model.base import Model
from torchcon.model.points import Values
from torchcon.model.slacks import without_bounds

_LEAST_FRACTION, _GREATEST_FRACTION = 0.9, 0.99
"""The fraction of the way to the boundary that a step may take. It grows with the predictor's step."""
_FAR = 30
"""A convex program starts with slacks and duals of so many times their likely size, since too small ones jam."""
_TRUSTED_PREDICTOR = 0.3
"""The corrector shrinks with the square of a predictor's step that is shorter than this."""
_REFINEMENTS, _INEXACT_SHARE = 2, 0.01
"""A step is inexact if, after so many refinements, it misses by this share of the gradient and of the tolerance."""
_PROXIMAL, _QR_FLOOR = 1e-13, 1e-10
"""They hold the variables that change nothing, relative to the gradient and to the rounding of the Gram matrix."""
_PATIENCE = 5
"""So many tiny steps in a row call for restoration."""


@dataclass
class ConicState(NewtonTypeState):
    """The duals are the ``multipliers`` of the inequalities."""

    slacks: Tensor
    """Zero for the equalities."""
    mu: Tensor
    filter: Filter
    step_size: Tensor
    regularisation: Tensor
    is_inexact: Tensor
    """Whether rounding in the Gram matrix has spoilt a step."""


@dataclass
class _Direction(Rows):
    x: Tensor
    multipliers: Tensor
    slacks: Tensor
    scaled_slacks: Tensor
    scaled_duals: Tensor


@dataclass
class _NewtonSystem(Rows):
    """The slacks and duals are eliminated, which adds the scaled Jacobian's Gram matrix to the Hessian."""

    scaling: Scaling
    kkt: KKTSystem
    root: Tensor | None
    """If there is one, the ``kkt`` system is in the variables ``root dx``, in which the Gram matrix is the identity."""
    hessian: Tensor
    jacobian: Matrix
    gradient: Tensor
    m_eq: int

    @staticmethod
    def at(model: Model, state: ConicState, scaling: Scaling) -> "_NewtonSystem":
        point, y, m_eq, root = state.point, state.multipliers, model.m_eq, None
        hessian, jacobian = dense(state.curvature.matrix(model, point, y)), point.dense_jacobian
        normals, sparse, is_inexact = jacobian[:, :m_eq], scaling.sparse_form(jacobian), bool(state.is_inexact.any())
        if is_inexact and not hessian.any():
            diagonal = epsilon(y) * (columns := scaling.columns(jacobian)).square().sum(1)
            proximal = _PROXIMAL * model.gradient_unit(point).unsqueeze(1) / point.x.abs().clamp_min(1).square()
            root = torch.linalg.qr(
                torch.cat([columns, (proximal + _QR_FLOOR * diagonal).sqrt().diag_embed()], 1), "r"
            ).R
            normals = torch.linalg.solve_triangular(root, normals, upper=True, left=False)
            gram, floor = identity(point.x), 0 * diagonal
        else:
            if is_inexact or sparse is None:
                gram = (columns := scaling.columns(jacobian)).mT @ columns
            else:
                gram = scaling.gram(sparse)
            diagonal = epsilon(y) * gram.diagonal(0, 1, 2)
            floor = model.n * diagonal + epsilon(y) * (diagonal == 0)
        given = hessian + gram, normals, floor, torch.zeros_like(y[:, :m_eq])
        kkt = factorise_kkt(*given, last_regularisation=state.regularisation, trust_small_pivots=True)
        gradient = model.lagrangian_gradient(point, y)
        return _NewtonSystem(scaling, kkt, root, hessian, jacobian if sparse is None else sparse, gradient, m_eq)

    def _solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        if self.root is None:
            return self.kkt.solve(top, bottom, refine=False)
        top = torch.linalg.solve_triangular(self.root.mT, top.unsqueeze(2), upper=False).squeeze(2)
        move, multipliers = self.kkt.solve(top, bottom, refine=False)
        return torch.linalg.solve_triangular(self.root, move.unsqueeze(2), upper=True).squeeze(2), multipliers

    def miss(self, direction: _Direction) -> Tensor:
        """What a whole step would leave of the Lagrangian's gradient."""
        change = times(self.hessian, direction.x) + transpose_times(self.jacobian, direction.multipliers)
        return infinity_norm(self.gradient + change)

    def direction(self, residual: Tensor, target: Tensor) -> _Direction:
        """The step that removes the ``residual``, and makes the scaled product of slack and dual the ``target``."""
        scaling, jacobian, m_eq = self.scaling, self.jacobian, self.m_eq
        total = scaling.sum_of_steps(target)
        dx, slopes, scaled = torch.zeros_like(self.gradient), 0 * residual, total + scaling.of_slacks(residual)
        dy = scaling.to_duals(scaled)
        for _ in range(1 + _REFINEMENTS):
            bend = times(self.hessian, dx) + self.kkt.primal_regularisation.unsqueeze(1) * dx
            right = -self.gradient - bend - transpose_times(jacobian, dy), -(residual + slopes)[:, :m_eq]
            move, of_equalities = self._solve(*right)
            change = scaling.of_slacks(more := times(jacobian, move))
            dx, slopes, scaled, dy = dx + move, slopes + more, scaled + change, dy + scaling.to_duals(change)
            dy[:, :m_eq] += of_equalities
        slacks = -residual - slopes
        slacks[:, :m_eq] = 0
        return _Direction(dx, dy, slacks, scaling.of_slacks(slacks), scaled)


@dataclass
class _Trial(Rows):
    direction: _Direction
    t: Tensor
    values: Values
    slacks: Tensor
    accepted: Tensor
    done: Tensor


@dataclass
class _Search(Rows):
    """The filter line search of Wächter and Biegler (2006), with one second-order correction."""

    model: Model
    state: ConicState
    system: _NewtonSystem
    target: Tensor
    fraction: Tensor
    test: FilterTest

    def run(self, direction: _Direction) -> _Trial:
        longest = constants.LONGEST_STEP * infinity_norm(self.state.point.x).clamp_min(1) / infinity_norm(direction.x)
        t = self._to_boundary(direction).minimum(longest.nan_to_num(1.0))
        first = self._attempt(direction, t, t)
        return until_done(
            _Search._shorten, self, on_rows(~first.done, _Search._corrected, first, self, first), constants.MOST_TRIALS
        )

    def _to_boundary(self, direction: _Direction) -> Tensor:
        return self.system.scaling.longest_step(direction.scaled_slacks, self.fraction)

    def _attempt(self, direction: _Direction, t: Tensor, judged_as: Tensor) -> _Trial:
        model, state = self.model, self.state
        values = model.evaluate(model.origin.project(state.point.x + t.unsqueeze(1) * direction.x))
        slacks = state.slacks + t.unsqueeze(1) * direction.slacks
        theta = (values.constraints + slacks).abs().sum(1)
        phi = values.objective - state.mu * log_determinant(self.system.scaling.cones, slacks)
        accepted = self.test.accepts(judged_as, theta, phi) | (phi.isfinite() & model.origin.is_quadratic_program)
        return _Trial(direction, t, values.values(), slacks, accepted, accepted)

    def _corrected(self, first: _Trial) -> _Trial:
        residual = first.t.unsqueeze(1) * (self.state.point.constraints + self.state.slacks)
        direction = self.system.direction(residual + first.values.constraints + first.slacks, self.target)
        second = self._attempt(direction, self._to_boundary(direction), first.t)
        return choose(second.accepted, second, first)

    def _shorten(self, last: _Trial) -> _Trial:
        trial = self._attempt(last.direction, last.t / 2, last.t / 2)
        return trial.replace(done=trial.accepted | (trial.t < self.test.shortest()))


class ConicInteriorPoint(NewtonTypeSolver[ConicState]):
    """A program with linear constraints and a quadratic objective takes Mehrotra's predictor-corrector steps. Any other
    takes the monotone rule for mu."""

    mu0: float = 0.1

    takes_cones: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "interior_point"

    def matrix_order(self, model: Model) -> int:
        return model.n + model.m_eq

    def first_point(self, model: Model, x: Tensor) -> Tensor:
        return model.interior(x, BOUND_PUSH)

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        scaled, x = super().reformulate(model, x)
        return without_bounds(scaled), x

    def init(self, model: Model, x: Tensor) -> ConicState:
        """A block that is not well inside its cone gets a slack of the size of its terms. A bound keeps its own gap."""
        point, cones, zero = model.linearize(x), _all_cones(model), per_row(x, 0.0)
        c, lengths = point.constraints, model.cones.pooled(infinity_norm(point.dense_jacobian)).clamp_min(1)
        sizes = model.cones.pooled(c.abs()).maximum(lengths * infinity_norm(x).clamp_min(1).unsqueeze(1))
        slope = infinity_norm(point.gradient).clamp_min(1)
        if model.origin.is_quadratic_program:
            floors, mu = _FAR * sizes, _FAR**2 * slope * (sizes / lengths)[:, model.m_eq :].amax(1)
        else:
            floors, mu = constants.SLACK_PUSH * sizes, self.mu0 * slope
        floors[:, model.m_eq + model.origin.m - model.origin.m_eq :] = 0
        slacks, duals = [], []
        for room, floor in zip(map(Spectrum.of, cones.matrices(-c)), cones.matrices(floors), strict=True):
            gaps = room.values.abs().maximum(floor[..., 0])
            slacks.append(room.with_values(gaps))
            duals.append(room.with_values(mu.view(-1, 1, 1) / gaps))
        s, y = (cones.replaced(torch.zeros_like(c), each) for each in (slacks, duals))
        first = Filter.starting_at((c + s).abs().sum(1), model.m)
        return ConicState(point, y, self.first_curvature(model, x), s, mu, first, zero, zero, zero > 0)

    def step(self, model: Model, state: ConicState) -> ConicState:
        point, scaling = state.point, Scaling.of(_all_cones(model), state.slacks, state.multipliers)
        system, residual = _NewtonSystem.at(model, state, scaling), point.constraints + state.slacks
        least = model.objective_unit.clamp_max(1) * self.tolerance(residual) * constants.LEAST_MU_SHARE
        rule = _mehrotras_aim if model.origin.is_quadratic_program else _monotone_aim
        mu, target, fraction, share = rule(system, residual, state.mu, least)
        system = system.replace(gradient=share.unsqueeze(1) * system.gradient)
        direction = system.direction(residual, target)
        allowed = infinity_norm(system.gradient).maximum(self.tolerance(mu) * model.gradient_unit(point))
        is_inexact = state.is_inexact | (system.miss(direction) > _INEXACT_SHARE * allowed)

        theta, rounding = residual.abs().sum(1), point.rounding()
        phi = point.objective - mu * log_determinant(scaling.cones, state.slacks)
        slope = dot(point.gradient, direction.x) - mu * scaling.relative_change(direction.scaled_slacks)
        noise = rounding.sum(1), point.noise(state.multipliers, rounding)
        test = FilterTest(state.filter.cleared(mu != state.mu), theta, phi, slope, *noise)
        found = _Search(model, state.replace(mu=mu), system, target, fraction, test).run(direction)

        dual_step = scaling.longest_step(found.direction.scaled_duals, fraction).unsqueeze(1)
        if not model.origin.is_quadratic_program:
            dual_step = dual_step.where(~model.is_equality, found.t.unsqueeze(1))
        multipliers = state.multipliers + dual_step * found.direction.multipliers
        regularisation = system.kkt.primal_regularisation
        outcome = found.t, found.t == 1, regularisation == 0
        new = self.moved(model, state, model.linearize(found.values.x), multipliers, *outcome).replace(
            slacks=found.slacks, mu=mu, filter=test.augmented(found.t), step_size=found.t, regularisation=regularisation
        )
        is_sound = found.accepted & new.point.is_finite() & finite(multipliers)
        new = choose(is_sound, new, state).replace(is_inexact=is_inexact)
        is_stuck = ~is_sound | new.progress_monitor.has_reached(_PATIENCE)
        is_over = is_stuck & (model.violation(new.point) <= self.tolerance(mu) ** 0.5)
        is_over &= model.origin.is_quadratic_program | (mu <= self.tolerance(mu) ** 0.5)
        return on_rows(is_stuck & ~is_over, self._restored, new.give_up(is_over, Stall.TINY_STEPS), model, new)

    def report(self, model: Model, state: ConicState) -> dict[str, Tensor]:
        return {"mu": state.mu, "step_size": state.step_size, "hessian_shift": state.regularisation}

    def _restored(self, model: Model, state: ConicState) -> ConicState:
        def restart(x: Tensor, is_final: Tensor) -> ConicState:
            return self.init(model, choose(is_final, x, self.first_point(model.origin, x)))

        return self.restored(model, state, lambda found: restart(found.point.x, found.infeasible))


class _Aim(NamedTuple):
    mu: Tensor
    target: Tensor
    """That of the scaled product of the slacks and the duals."""
    fraction_to_boundary: Tensor
    share: Tensor
    """How much of the Lagrangian's gradient the step should remove."""


def _mehrotras_aim(system: _NewtonSystem, residual: Tensor, _: Tensor, least: Tensor) -> _Aim:
    """The gradient falls only as fast as mu. Otherwise x would run far out where the solutions are unbounded."""
    scaling, eye = system.scaling, system.scaling.identity
    affine, gap = system.direction(residual, 0 * eye), dot(scaling.point, scaling.point)
    changes, mean = (affine.scaled_slacks, affine.scaled_duals), gap / eye.sum(1)
    steps = [scaling.longest_step(each, torch.ones_like(gap)) for each in changes]
    left = dot(*(scaling.point + t.unsqueeze(1) * each for t, each in zip(steps, changes, strict=True)))
    mu, trust = (mean * centring(left / gap)).maximum(least), (steps[0] * steps[1] / _TRUSTED_PREDICTOR**2).clamp_max(1)
    target = mu.unsqueeze(1) * eye - trust.unsqueeze(1) * scaling.product(*changes)
    fraction = _LEAST_FRACTION + (_GREATEST_FRACTION - _LEAST_FRACTION) * torch.minimum(*steps)
    return _Aim(mu, target, fraction, (1 - mu / mean).where(mu > least, 1.0).clamp_min(0))


def _monotone_aim(system: _NewtonSystem, residual: Tensor, mu: Tensor, least: Tensor) -> _Aim:
    """mu falls by a fixed factor once its barrier problem is solved. The eigenvectors cannot follow a quicker fall."""
    eye = system.scaling.identity
    errors = system.gradient, residual, system.scaling.point.square() - mu.unsqueeze(1) * eye
    is_solved = infinity_norm(torch.cat(errors, 1)) <= constants.SUBPROBLEM_ERROR * mu
    mu = (mu / constants.MU_DIVISOR).where(is_solved, mu).maximum(least)
    return _Aim(mu, mu.unsqueeze(1) * eye, per_row(mu, _GREATEST_FRACTION), torch.ones_like(mu))


def _all_cones(model: Model) -> Cones:
    """The model's own, and a block of order 1 for each other inequality."""
    groups, start = list[Blocks](), model.m_eq
    for own in model.cones.groups:
        groups, start = [*groups, Blocks(start, own.start - start, 1), own], own.end
    return Cones([*groups, Blocks(start, model.m - start, 1)])
