"""The stage that solves the problem with variables for its narrow maps, and checks the answer as it was written."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcon.auto.stages import Stage
from torchcon.batch.rows import choose
from torchcon.core.clock import Clock, OutOfTime
from torchcon.driver import loop
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.globalisation.progress import Stall
from torchcon.model.base import Model
from torchcon.model.lifted import lifted_model
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.kkt_check import check_kkt
from torchcon.result import Status


@dataclass
class Lifting(Stage):
    """Its solver is an ``auto`` with a plan of its own."""

    tolerance_share: float = 1.0

    def takes(self, model: Model, x: Tensor, outcome: Outcome) -> Tensor:
        """A second run, from the best point, is for solutions that were not accurate enough as written."""
        return outcome.has_stalled(Stall.INACCURATE) if self.from_best else super().takes(model, x, outcome)

    def iterate(
        self, model: Model, x: Tensor, earlier: Outcome | None, context: SolveContext
    ) -> Iterator[loop.Finished | None]:
        assert isinstance(model, TorchModel)
        places, tol, lifted = torch.arange(len(x), device=x.device), context.tol, None
        x = earlier.best.x if earlier is not None and self.from_best else x
        warm = earlier.best.multipliers if earlier is not None and self.from_best else model.warm
        with suppress(OutOfTime), model.meter.interrupting():
            lifted = lifted_model(model)
        if lifted is None:
            first = earlier or loop.unstarted(model, x, context.index_of(MethodName(self.solver.name, {})), tol)
            yield loop.Finished(places, first.ended(Status.TIME_LIMIT if model.meter.expired() else Status.STALLED))
            return
        with Clock().interrupting():
            start = lifted.extended(users := model.users_x(x).double())
            lifted.warm = None if warm is None else lifted.extended_multipliers(users, warm.double())
        spent = torch.zeros_like(places) if earlier is None else earlier.iterations
        own = context.continued(model, spent, self.budget, lifted.written_constraints, tol=self.tolerance_share * tol)
        lifted, found = solve_model(replace(self.solver, tol=own.tol), lifted, start, own)
        lifted.choices.storage = ""
        context.notes += [note for note in lifted.notes() if note not in context.notes]

        is_solved = found.status == Status.CONVERGED
        with Clock().interrupting():  # Steps that have been taken are never thrown away.
            end = model.project(model.own_x(found.best.x[:, : model.n].to(x)))
            multipliers = lifted.written_constraints(found.best.multipliers).to(x)
            best = check_kkt(model, model.linearize(end), multipliers, tol, is_located=is_solved)
        later = found.replace(
            best=best,
            last_x=model.own_x(found.last_x[:, : model.n].to(x)),
            first_x=x,
            was_feasible=best.violation <= tol,
            strict_minimum=is_solved,
            is_confirmed=(found.status == Status.INFEASIBLE) & (best.violation > tol),
        )
        later = choose((found.status == Status.INFEASIBLE) & later.was_feasible, later.ended(Status.STALLED), later)
        later = choose(is_solved & ~best.converged, later.ended(Status.STALLED, Stall.INACCURATE), later)
        if earlier is not None:
            later = earlier.followed_by(
                model, later, later.is_settled | model.meter.expired() | context.log.interrupted, tol
            )
        yield loop.Finished(places, later)
