"""The method as a stage of ``auto``."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows, until_done
from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import epsilon
from torchcon.core.clock import OutOfTime
from torchcon.core.host import below_autograd
from torchcon.driver.advance import PAUSED, Advance, Horizon
from torchcon.driver.log import listed_columns, table_of
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.inner.predictor_corrector import Iterate
from torchcon.methods.interior.barrier_parameter import least_mu
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.quadratic.elimination import eliminated
from torchcon.methods.quadratic.presolve import Entries, QuadraticData, presolved
from torchcon.methods.quadratic.run import Reduced, Run, Stepper
from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.result import Status
from torchcon.solver.base import Solver


@dataclass
class QuadraticState(State):
    stepper: Stepper
    run: Run


@dataclass
class _Going(Rows):
    stepper: Stepper
    places: Tensor
    most_steps: Tensor
    factors: Tensor


class PredictorCorrector(Solver[QuadraticState]):
    """It takes a sparse model of one row, or a dense one of any number. It passes on the rows that are not convex."""

    advice: ClassVar[dict[Status, str]] = InteriorPoint.advice

    def init(self, model: Model, x: Tensor) -> QuadraticState:
        point, tol = model.linearize(x), self.tolerance(x)
        reduced, at = _presolved(model, x, tol) if model.structure == "sparse" else eliminated(model, point, tol)
        units = torch.cat([model.objective_unit.unsqueeze(1), model.constraint_unit], 1).double()
        stepper = Stepper(reduced, tol, least_mu(model, tol), units, model.variable_factors().double(), model.m_eq)
        is_suitable = point.is_finite() & reduced.is_regular & reduced.method.is_convex(epsilon(x))
        state = QuadraticState(point, model.first_multipliers(), stepper, stepper.begun(at))
        # This status, unlike a stall, hands a row on without a search for the cause.
        return state.fail(~is_suitable, Status.MAX_ITERATIONS)

    def is_compiled(self, model: Model) -> bool:
        return True

    def advance(self, model: Model, start: QuadraticState | Tensor, horizon: Horizon) -> Advance | None:
        if isinstance(start, Tensor):
            return None
        assert isinstance(model, UserModel)
        model.structures.add("quadratic")
        listed, lines = [listed_columns(size, horizon.is_watched) for size in (model.n, model.m)], []

        def step(going: _Going, run: Run) -> Run:
            try:
                run = going.stepper.stepped(run)
            except OutOfTime:
                return run.replace(done=~run.done)
            own = torch.stack([going.places, run.steps, run.mu, run.step_size, torch.zeros_like(run.mu)], 1)
            vectors = run.shown.x[:, : listed[0]] * going.factors, run.shown.multipliers[:, : listed[1]]
            lines.append(torch.cat([own, run.shown.figures, *vectors], 1))
            return run.replace(done=run.done | (run.steps >= going.most_steps) | model.meter.expired())

        zero, most = torch.zeros_like(horizon.steps), horizon.steps_within(start.stepper.reduced.cost)
        going = _Going(start.stepper, torch.arange(len(zero)).to(zero), most, model.variable_factors()[:, : listed[0]])
        with below_autograd():
            run = until_done(step, going, start.run.replace(steps=zero, done=zero > 0), int(most.max()))
            with suppress(OutOfTime):
                run = on_rows(run.shown.error <= run.aim, Stepper.polished, run, start.stepper, run)
        x, multipliers = model.project(run.shown.x.to(model.lower)), run.shown.multipliers.to(model.lower)
        history = [table_of(model, model.rows, torch.cat(lines), horizon.is_watched)] if lines else []
        endless = torch.full_like(x[:, 0], torch.inf)
        return Advance(zero + PAUSED, run.steps, x, x, multipliers, zero > 0, endless, history, run, _resumed)

    def is_strict_minimum(self, model: Model, state: QuadraticState) -> Tensor:
        """A convex program has nothing lower for a review to find."""
        return state.failure != Status.MAX_ITERATIONS


def _resumed(model: Model, state: QuadraticState, advance: Advance) -> QuadraticState:
    run, point = advance.iterates, model.linearize(advance.x)
    state = state.replace(point=point, multipliers=advance.best_multipliers, run=run)
    return state.give_up(run.has_failed, Stall.NO_DESCENT)


def _presolved(model: Model, x: Tensor, tol: float) -> tuple[Reduced, Iterate]:
    at_zero = model.replace().linearize(torch.zeros_like(x)) if x.any() else model.linearize(x)
    hessian, jacobian = model.hessian(x, torch.zeros_like(at_zero.constraints)), at_zero.jacobian
    assert isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix) and len(x) == 1
    vectors = (each[0].double().numpy() for each in (at_zero.gradient, at_zero.constraints, model.lower, model.upper))
    data = QuadraticData(float(at_zero.objective), Entries.of(hessian), Entries.of(jacobian), model.m_eq, *vectors)
    return presolved(data, x[0].double().numpy(), tol, jacobian.pattern.derived.setdefault(QuadraticData, {}))
