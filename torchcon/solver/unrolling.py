"""Runs a method so that its iterates can be differentiated, while the loop itself sees none of their graph."""

from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from torchcon.batch.layout import rows_of, tensors_of
from torchcon.batch.rows import choose, detached
from torchcon.driver import loop
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import SolveContext
from torchcon.driver.log import IterationLog
from torchcon.driver.outcome import Outcome
from torchcon.driver.state import State
from torchcon.model.base import Model
from torchcon.model.inputs import read_bounds, read_params
from torchcon.model.joined import Joined
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.kkt_check import Verdict, first_look
from torchcon.solver.arguments import Answer, Arguments

if TYPE_CHECKING:
    from torchcon.solver.base import Solver

_JOINED = "x", "objective", "multipliers", "bound_multipliers", "feasibility", "stationarity", "complementarity"


class Plain:
    """It stands in for the ``solver`` during one solve. Whatever it does not define is the solver's."""

    scales_variables = False
    """The sizes depend on the start and on the data, in a way that has no useful derivative."""

    def __init__(self, solver: "Solver[Any]") -> None:
        self._solver = solver

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)

    def structure_for(self, model: Model) -> str:
        return "dense"

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome:
        return loop.run(loop.Task(cast(Any, self)), model, x, context)


class Unrolled(Plain):
    def __init__(self, solver: "Solver[Any]", x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]) -> None:
        """These are joined to the user's tensors."""
        super().__init__(solver)
        self._x, self._params, self._bounds = x, params, bounds
        self._iterates: list[tuple[Tensor, Verdict]] = []
        """With their rows."""
        self._model: Model
        self._joined: Joined
        self._state: State

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        assert isinstance(model, TorchModel)
        with torch.enable_grad():
            lower, upper = rows_of(self._bounds, model.rows)
            self._joined = Joined(model, rows_of(self._params, model.rows), lower, upper)
            given = self._solver.first_point(self._joined, self._x[model.rows].clamp(lower, upper))
            self._model, self._start = self._solver.reformulate(self._joined, x + (given - given.detach()))
        return detached(self._model), self._start.detach()

    @torch.enable_grad()
    def init(self, model: Model, x: Tensor) -> State:
        return self._kept(self._solver.init(self._model, self._start))

    @torch.enable_grad()
    def step(self, model: Model, state: State) -> State:
        if len(model.rows) < len(self._model.rows):
            places = torch.isin(self._model.rows, model.rows).nonzero().squeeze(1)
            self._model, self._joined, self._state = (each.take(places) for each in self._own())
        return self._kept(self._solver.step(self._model, self._state))

    def report(self, model: Model, state: State) -> dict[str, Any]:
        verdict = self._iterates[-1][1]
        with torch.enable_grad():
            own = self._solver.report(self._model, self._state)
        return {name: getattr(verdict, name) for name in _JOINED if name != "bound_multipliers"} | own

    @torch.enable_grad()
    def joined(self, outcome: Outcome) -> Outcome:
        """The same outcome, whose best point and last x have the graphs of the iterates that they are."""
        best, last_x = outcome.best, outcome.last_x
        for rows, verdict in self._iterates:
            own = best.take(rows)
            joined = own.replace(**{name: _with_graph(getattr(own, name), getattr(verdict, name)) for name in _JOINED})
            best = best.put(rows, choose((verdict.x == own.x).all(1), joined, own))
            last_x = last_x.index_copy(0, rows, verdict.x)
        return outcome.replace(best=best, last_x=_with_graph(outcome.last_x, last_x))

    def _own(self) -> list[Any]:
        return [self._model, self._joined, self._state]

    def _kept(self, state: State) -> State:
        point, multipliers = self._model.restore(state.point, state.multipliers)
        model = self._joined.base.replace(lower=self._joined.lower, upper=self._joined.upper)
        self._iterates.append((model.rows, first_look(model, point, multipliers, self._solver.tolerance(point.x))))
        self._state = state
        return detached(state)


def unrolled(solver: "Solver[Any]", model: Model, x: Tensor, given: Arguments, is_tracking: bool) -> Answer:
    """Kinks stay as they are written. Without gradients the iterates are the same, but no graph is built."""
    if not isinstance(model, TorchModel):
        raise ValueError("A problem given by NumPy callbacks has no graph, so it cannot be unrolled.")
    model.analysis.check()
    problem, batched, log = given.problem, given.batched, IterationLog(model, x, given.batched, given.callback)
    context, method = SolveContext(solver.tolerance(x), solver.max_iterations, log), Plain(solver)
    if is_tracking:
        with torch.enable_grad():
            has_tensors = all(isinstance(each, Tensor) for each in tensors_of(given.x0))
            start = model.variables.flatten(given.x0, x, x.shape[:batched]).reshape(x.shape) if has_tensors else x
            bounds = read_bounds(problem.lower, problem.upper, model.variables, x, batched)
            method = Unrolled(solver, start, read_params(given.params, x, batched), bounds)
    model, outcome = solve_model(cast(Any, method), model, x, context)
    return Answer(model, method.joined(outcome) if isinstance(method, Unrolled) else outcome, context, [])


def _with_graph(value: Tensor, joined: Tensor) -> Tensor:
    return value.detach() + (joined - joined.detach()).nan_to_num(0.0)
