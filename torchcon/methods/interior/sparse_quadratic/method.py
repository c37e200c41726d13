"""The method as a stage of ``auto``. It advances each row in turn, and the driver checks where that ends."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import SparseMatrix
from torchcon.batch.tensors import epsilon
from torchcon.core.clock import Clock
from torchcon.driver.advance import Advance, Horizon
from torchcon.driver.log import listed_columns
from torchcon.driver.state import State
from torchcon.globalisation.progress import Stall
from torchcon.history import Table
from torchcon.methods.interior.barrier_parameter import least_mu
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.interior.sparse_quadratic.presolve import Entries, QuadraticData
from torchcon.methods.interior.sparse_quadratic.run import Run, Target
from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.result import Status
from torchcon.solver.base import Solver


@dataclass
class QuadraticState(State):
    shared = ("runs",)

    runs: dict[int, Run]
    """By the rows' places in the whole batch. Unlike the rest of a state, they change in place."""
    mu: Tensor
    step_size: Tensor


class PredictorCorrector(Solver[QuadraticState]):
    """For a sparse model with a quadratic objective and linear constraints. It passes on rows that are not convex."""

    advice: ClassVar[dict[Status, str]] = InteriorPoint.advice

    def init(self, model: Model, x: Tensor) -> QuadraticState:
        point, tol, zero = model.linearize(x), self.tolerance(x), torch.zeros_like(x[:, 0])
        at_zero = model.replace().linearize(torch.zeros_like(x)) if x.any() else point
        hessian, jacobian = model.hessian(x, torch.zeros_like(point.constraints)), at_zero.jacobian
        assert isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)
        runs, orderings = {}, jacobian.pattern.derived.setdefault(PredictorCorrector, {})
        factors = model.variable_factors()
        for place, row in enumerate(model.rows.tolist()):
            objective = float(at_zero.objective[place]), _array(at_zero.gradient[place]), _entries(hessian, place)
            constraints = _array(at_zero.constraints[place]), _entries(jacobian, place), model.m_eq
            program = QuadraticData(*objective, *constraints, _array(model.lower[place]), _array(model.upper[place]))
            units = float(model.objective_unit[place]), _array(model.constraint_unit[place]), _array(factors[place])
            with np.errstate(all="ignore"):
                runs[row] = Run(program, Target(tol, least_mu(model, tol), *units), orderings)
        is_suitable = point.is_finite()
        is_suitable &= is_suitable.new_tensor([run.is_suitable(epsilon(x)) for run in runs.values()])
        state = QuadraticState(point, model.first_multipliers(), runs, zero, zero)
        # This status, unlike a stall, hands a row on without a search for the cause.
        return state.fail(~is_suitable, Status.MAX_ITERATIONS)

    def is_compiled(self, model: Model) -> bool:
        return True

    def advance(self, model: Model, state: QuadraticState, horizon: Horizon) -> Advance:
        assert isinstance(model.origin, UserModel)
        model.origin.structures.add("quadratic")
        runs, like = [state.runs[row] for row in model.rows.tolist()], state.point.x
        steps, lines = torch.zeros_like(horizon.steps), []
        x, multipliers, best_x, best_multipliers = (each.clone() for each in (like, state.multipliers) * 2)
        for place, run in enumerate(runs):
            with np.errstate(all="ignore"):
                own = _advanced(run, _array(like[place]), horizon, place, model.meter)
                if own:
                    x[place], multipliers[place] = map(torch.from_numpy, run.point())
                    best_x[place], best_multipliers[place] = map(torch.from_numpy, run.point(is_best=True))
            steps[place] = len(own)
            # The driver records the last step itself.
            lines += [{"row": place, "iteration": count} | line for count, line in enumerate(own[:-1], 1)]
        mu, step_size = (like.new_tensor([run.figures[key] for run in runs]) for key in ("mu", "step_size"))
        with Clock().interrupting():  # Steps that have been taken are never thrown away.
            state = state.replace(point=model.linearize(x), multipliers=multipliers, mu=mu, step_size=step_size)
        none = torch.zeros_like(steps, dtype=torch.bool)
        return Advance(
            state.give_up(none.new_tensor([run.has_failed for run in runs]), Stall.NO_DESCENT),
            steps,
            needs_step=none,
            has_best=(best_x != x).any(1),
            best_x=best_x,
            best_multipliers=best_multipliers,
            was_feasible=none,
            least_weight=torch.full_like(mu, torch.inf),
            history=[_table(lines, len(runs), like)] if lines else [],
        )

    def report(self, model: Model, state: QuadraticState) -> dict[str, Tensor]:
        return {"mu": state.mu, "step_size": state.step_size, "hessian_shift": torch.zeros_like(state.mu)}

    def is_strict_minimum(self, model: Model, state: QuadraticState) -> Tensor:
        """A convex program has nothing lower for a review to find."""
        return state.failure != Status.MAX_ITERATIONS


def _advanced(run: Run, start: np.ndarray, horizon: Horizon, place: int, clock: Clock) -> list[dict[str, Any]]:
    """Step until the KKT check should look, and return each step's line of the history."""
    lines: list[dict[str, Any]] = []
    listed = [listed_columns(len(each), horizon.is_watched) for each in (start, run.program.constraints)]
    system, most = None, int(horizon.steps[place])
    while len(lines) < most and not clock.expired():
        if system is None:
            system = run.new_system()
            most = int(horizon.steps_within(system.cost)[place])
        run.step(system, start)
        lines.append(run.figures | {"hessian_shift": 0.0})
        if any(listed):
            x, multipliers = run.point()
            vectors = {"x": x * run.target.variable_factors, "multipliers": multipliers}
            lines[-1] |= {key: each for (key, each), size in zip(vectors.items(), listed, strict=True) if size}
        if run.error <= run.target.tol:
            run.polish(system)
        if run.has_failed or run.may_have_converged:
            break
    return lines


def _table(lines: list[dict[str, Any]], rows: int, like: Tensor) -> Table:
    columns: dict[str, int | slice] = {}
    start = 0
    for key, entry in lines[0].items():
        columns[key], start = slice(start, start + len(entry)) if np.ndim(entry) else start, start + np.size(entry)
    del columns["row"]
    entries = np.column_stack([np.array([line[key] for line in lines]) for key in lines[0]])
    return Table(torch.arange(rows, device=like.device), like.new_tensor(entries), columns)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.double().numpy()


def _entries(matrix: SparseMatrix, place: int) -> Entries:
    return Entries(matrix.pattern.rows.numpy(), matrix.pattern.columns.numpy(), _array(matrix.values[place]))
