"""Holds the derivatives that a solve has used to the user's functions, at its answers."""

from torchcon.batch.rows import choose, indices
from torchcon.core.clock import OutOfTime
from torchcon.derivatives.audit import Answer
from torchcon.driver.outcome import Outcome
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.rewritten import Solved, without_rewritten
from torchcon.result import Status


def agrees_with_functions(model: TorchModel, outcome: Outcome, rewritten: list[Solved]) -> bool:
    """Whether the functions themselves agree with the model wherever a status makes a claim about x."""
    claims = (outcome.status == int(Status.CONVERGED)) | (outcome.status == int(Status.INFEASIBLE))
    return model.confirms(
        indices(without_rewritten(claims, rewritten)), Answer(*(getattr(outcome.best, name) for name in Answer._fields))
    )


def with_graph_checked(model: TorchModel, outcome: Outcome, batched: bool) -> Outcome:
    """Raise if autograd's graph is cut where a row has ended. A claim that there is no time to check is withdrawn."""
    claims = (outcome.status == Status.CONVERGED) | (outcome.status == Status.INFEASIBLE)
    has_failed = (outcome.status == Status.STALLED) | (outcome.status == Status.MAX_ITERATIONS)
    rows = indices((claims | has_failed) & outcome.best.error.isfinite())
    if model.is_compiled or len(rows) == 0:
        return outcome
    try:
        with model.meter.finishing():
            model.check_answers(rows, outcome.best.x, batched)
    except OutOfTime:
        return choose(claims, outcome.ended(Status.TIME_LIMIT), outcome)
    return outcome
