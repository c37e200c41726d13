"""From the outcome of a solve to the ``Result``, in the user's structure."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.model.user import UserModel
from torchcon.result import Result, Status
from torchcon.solver.messages import QUASI_NEWTON, write_messages


class Point(Protocol):
    """What a result shows of each row's best point, as tensors or as arrays."""

    x: Any
    objective: Any
    multipliers: Any
    bound_multipliers: Any
    feasibility: Any
    stationarity: Any
    complementarity: Any


def result_of(model: UserModel, point: Point, last_x: Any, shown: Callable[[Any], Tensor], **others: Any) -> Result:
    """``shown`` gives a tensor, without the batch dimension unless the user has one."""
    structured, y, z = model.variables.unflatten, point.multipliers, point.bound_multipliers
    size = abs(z)
    return Result(
        x=structured(shown(point.x)),
        objective=shown(point.objective),
        **model.split(y, shown),
        lower_multipliers=structured(shown((z < 0) * size)),
        upper_multipliers=structured(shown((z > 0) * size)),
        feasibility=shown(point.feasibility),
        stationarity=shown(point.stationarity),
        complementarity=shown(point.complementarity),
        last_x=structured(shown(last_x)),
        **others,
    )


def build_result(model: UserModel, outcome: Outcome, context: SolveContext, batched: bool) -> Result:
    def shown(values: Any) -> Any:
        return values if batched else values[0]

    def count(counts: Tensor) -> Tensor | int:
        return counts if batched else int(counts)

    names = [method.name for method in context.methods]
    # A problem that was rewritten at once has had no derivatives of its own.
    notes = model.notes() if model.structures or not context.notes else []
    return result_of(
        model,
        outcome.best,
        outcome.last_x,
        shown,
        status=outcome.status if batched else Status(int(outcome.status)),
        message=shown(write_messages(model, outcome, context)),
        iterations=count(outcome.iterations),
        inner_iterations=count(outcome.inner_iterations),
        evaluations={kind: count(counts) for kind, counts in model.meter.counts.items()},
        history=context.log.history,
        method=shown(list(map(names.__getitem__, outcome.method.tolist()))),
        time=model.meter.elapsed(),
        notes="\n".join(dict.fromkeys(notes + context.notes + [QUASI_NEWTON] * model.took_quasi_newton)),
    )
