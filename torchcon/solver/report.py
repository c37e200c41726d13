"""From the outcome of a solve to the ``Result``, in the user's structure."""

from typing import Any

from torch import Tensor

from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.model.user import UserModel
from torchcon.result import Result, Status
from torchcon.solver.messages import QUASI_NEWTON, write_messages


def build_result(model: UserModel, outcome: Outcome, context: SolveContext, batched: bool) -> Result:
    def shown(values: Any) -> Any:
        return values if batched else values[0]

    def count(counts: Tensor) -> Tensor | int:
        return counts if batched else int(counts)

    best, variables, names = outcome.best, model.variables, [method.name for method in context.methods]
    equality, inequality = model.split(shown(best.multipliers))
    of_bounds = shown(best.bound_multipliers)
    # A problem that was rewritten at once has had no derivatives of its own.
    notes = (
        (model.notes() if model.structures or not context.notes else [])
        + context.notes
        + [QUASI_NEWTON] * model.lacks_hessian
    )
    return Result(
        x=variables.unflatten(shown(best.x)),
        objective=shown(best.objective),
        status=outcome.status if batched else Status(int(outcome.status)),
        message=shown(write_messages(model, outcome, context)),
        eq_multipliers=equality,
        ineq_multipliers=inequality,
        lower_multipliers=variables.unflatten((0 - of_bounds).clamp_min(0)),
        upper_multipliers=variables.unflatten(of_bounds.clamp_min(0)),
        feasibility=shown(best.feasibility),
        stationarity=shown(best.stationarity),
        complementarity=shown(best.complementarity),
        iterations=count(outcome.iterations),
        inner_iterations=count(outcome.inner_iterations),
        evaluations={kind: count(counts) for kind, counts in model.meter.counts.items()},
        history=context.log.history,
        method=shown(list(map(names.__getitem__, outcome.method.tolist()))),
        time=model.meter.elapsed(),
        last_x=variables.unflatten(shown(outcome.last_x)),
        notes="\n".join(dict.fromkeys(notes)),
    )
