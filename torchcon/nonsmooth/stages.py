"""The stages of a solve whose functions have kinks.

1  The problem as written, for as long as no kink holds it up. One that is sure to be held up skips this.
2  Its rewritings, one after the other. The KKT check holds each answer to the problem as written.
3  The problem as written again, with more patience.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from torchcon.batch.rows import choose, indices, on_rows
from torchcon.core.clock import OutOfTime
from torchcon.driver import chunks, loop
from torchcon.driver.chunks import solve_model
from torchcon.driver.context import MethodName, SolveContext, may_go_on
from torchcon.driver.outcome import Outcome, real_decrease
from torchcon.globalisation.progress import Stall
from torchcon.model.extended import inputs_of
from torchcon.model.sizes import variable_sizes
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.nearness import is_near_kink, is_on_kink
from torchcon.nonsmooth.rewritten import Rewriter, Solved
from torchcon.nonsmooth.watch import BESIDE_JUMPS, EAGER, PATIENT, KinkTest
from torchcon.optimality.kkt_check import in_own_units, in_users_units
from torchcon.optimality.neighbours import lower_neighbour
from torchcon.result import Status
from torchcon.trace.kinks.program import KinkedTape
from torchcon.trace.replay import MISFITS
from torchcon.trace.tape import Untraceable

_LARGEST_MATRIX_FREE = 10**6
"""A matrix-free problem that computes more entries stays as written."""
_MANY_ENTRIES, _ENTRIES_FOR_A_VARIABLE = 2000, 4
"""Those of the norms' arguments."""


class Method(chunks.Method, Protocol):
    """What the stages need of a ``Solver``."""

    rewrite_kinks: bool
    codegen: bool | str
    smooths_kinks: ClassVar[bool]

    def for_rewritten(self, model: Any, tol: float) -> Any: ...


class KinkOutcome(NamedTuple):
    model: TorchModel
    outcome: Outcome
    rewritten: list[Solved]
    """The rows whose solution comes from a rewriting."""


def solve_with_kinks(
    method: Method, model: TorchModel, program: KinkedTape, x: Tensor, context: SolveContext
) -> KinkOutcome:
    model = model.replace(is_near_kink=is_near_kink)
    if not (method.rewrite_kinks and program.can_be_rewritten) or _stays_as_written(method, model, program):
        is_watched = method.rewrite_kinks and method.smooths_kinks and not program.can_be_rewritten
        model, outcome = solve_model(
            method, model, x, replace(context, kink_test=_patient(program) if is_watched else None)
        )
        outcome = _without_false_minima(model, outcome, _on_kink(model, outcome), context.tol)
        return KinkOutcome(model, _with_kinks_blamed(model, outcome), [])

    # 1
    if model.is_rewritten_at_once or not method.smooths_kinks:
        with suppress(OutOfTime), model.meter.interrupting():
            sizes = variable_sizes(model.stored_as("matrix_free").replace(structures=set()), x)
            model = model.with_sizes(sizes)
        outcome = loop.unstarted(model, x, context.index_of(MethodName(method.name, {})), context.tol)
        outcome = outcome if model.meter.expired() else outcome.ended(Status.STALLED, Stall.KINK)
    else:
        kink_test = BESIDE_JUMPS if _has_many_distances(model, program, x) else EAGER
        model, outcome = solve_model(method, model, x, replace(context, kink_test=kink_test))
    is_doubtful = _on_kink(model, outcome)
    if not (is_doubtful | (outcome.status != Status.CONVERGED)).any():
        return KinkOutcome(model, outcome, [])

    # 2
    rewriter = Rewriter(method, model.replace(given_start=x) if method.smooths_kinks else model, program, context)
    has_come_far = model.structure == "matrix_free" or model.is_network
    starts = choose(is_doubtful | has_come_far, outcome.best.x, x)
    pending = is_doubtful | ~outcome.is_settled
    try:
        with suppress(OutOfTime), model.meter.interrupting():
            for plan, is_from_best in rewriter.in_turn(starts, pending & may_go_on(model, outcome, context)):
                starts = outcome.best.x if is_from_best else starts
                rows = indices(pending & may_go_on(model, outcome, context))
                if len(rows):
                    outcome, is_settled = rewriter.solved(plan, rows, starts, outcome)
                    pending = pending & ~is_settled
    except MISFITS as error:
        context.notes.append(f"The kinks could not be rewritten: {str(error).partition(chr(10))[0]}")

    # 3
    outcome = _without_false_minima(model, outcome, pending & is_doubtful, context.tol)
    if len(rows := indices(pending & ~is_doubtful & may_go_on(model, outcome, context))):
        outcome = outcome.put(rows, _as_written_again(method, model.take(rows), x[rows], outcome.take(rows), context))
    return KinkOutcome(model, _with_limits(model, outcome, context), rewriter.solutions)


def _patient(program: KinkedTape | None) -> KinkTest:
    return BESIDE_JUMPS if program is not None and program.jumps else PATIENT


def _has_many_distances(model: TorchModel, program: KinkedTape, x: Tensor) -> bool:
    """Whether all the kinks are Euclidean norms, and too many to vanish. A false alarm then costs a large rewriting."""
    if model.analysis.tape.activations() < _MANY_ENTRIES / 2:
        return False
    norms = program.norms_at([each[0] for each in (x.double(), *inputs_of(model))]) or []
    is_many = sum(each.numel() for each in norms) > max(_MANY_ENTRIES, _ENTRIES_FOR_A_VARIABLE * model.n)
    return is_many and all(each.shape[1] > 1 for each in norms)


def _stays_as_written(method: Method, model: TorchModel, program: KinkedTape) -> bool:
    """Without matrices, the rewriting of a network or of a very large problem takes time and is never solved."""
    is_large = model.analysis.tape.activations() > _LARGEST_MATRIX_FREE
    is_large = is_large and isinstance(model.analysis.lifted(), Untraceable) and not program.has_spectra
    return (is_large or model.is_network or model.analysis.is_rectified()) and _is_matrix_free(method, model)


def _is_matrix_free(method: Any, model: TorchModel) -> bool:
    with suppress(OutOfTime), model.meter.interrupting():
        return bool(method.structure_for(model) == "matrix_free")
    return True


def _on_kink(model: TorchModel, outcome: Outcome) -> Tensor:
    """The successes that rest on autograd's choice of a slope at a kink."""
    best, is_solved = outcome.best, outcome.status == Status.CONVERGED
    with suppress(OutOfTime), model.meter.interrupting():
        return on_rows(is_solved, is_on_kink, is_solved, model, best.x, best.multipliers, best.unit)
    return is_solved


def _with_kinks_blamed(model: TorchModel, outcome: Outcome) -> Outcome:
    """To a line search, a kink looks like rounding."""
    best, is_held = outcome.best, outcome.has_stalled(Stall.ROUNDING)
    with suppress(OutOfTime), model.meter.interrupting():
        is_held = on_rows(is_held, is_on_kink, is_held, model, best.x, best.multipliers, best.unit)
        return choose(is_held, outcome.ended(Status.STALLED, Stall.KINK), outcome)
    return outcome


def _without_false_minima(model: TorchModel, outcome: Outcome, rows: Tensor, tol: float) -> Outcome:
    def examined(model: TorchModel, outcome: Outcome) -> Outcome:
        sized, best = model.sized(), outcome.best
        found = in_users_units(sized, lower_neighbour(sized, in_own_units(sized, best), tol))
        lower = outcome.refuted_by(found)
        return choose(found.objective < outcome.best.objective - real_decrease(outcome, tol), lower, outcome)

    with suppress(OutOfTime), model.meter.interrupting():
        return on_rows(rows & (outcome.status == Status.CONVERGED), examined, outcome, model, outcome)
    return choose(rows, outcome.ended(Status.TIME_LIMIT), outcome)


def _as_written_again(method: Method, model: TorchModel, x: Tensor, earlier: Outcome, context: SolveContext) -> Outcome:
    kink_test = _patient(model.analysis.kinks()) if method.smooths_kinks else None
    is_matrix_free = _is_matrix_free(method, model)
    if is_matrix_free or model.is_network:  # First-order steps go on gaining among kinks, so they resume.
        model, x = model.replace(warm=earlier.best.multipliers), earlier.best.x
        kink_test = None if is_matrix_free else kink_test
    model, later = solve_model(method, model, x, context.continued(model, earlier.iterations, kink_test=kink_test))
    later = _without_false_minima(model, later, _on_kink(model, later), context.tol)
    is_refuted = (later.status == Status.INFEASIBLE) & earlier.was_feasible
    later = choose(is_refuted, later.ended(Status.STALLED, Stall.KINK), later)
    return earlier.followed_by(model, later, later.status <= Status.UNBOUNDED, context.tol).replace(
        status=later.status, stall=later.stall
    )


def _with_limits(model: TorchModel, outcome: Outcome, context: SolveContext) -> Outcome:
    """A row that a limit kept from its next stage ends with that limit's status."""
    limit = (
        Status.INTERRUPTED
        if context.log.interrupted
        else Status.TIME_LIMIT
        if model.meter.expired()
        else Status.MAX_ITERATIONS
    )
    is_cut = outcome.has_stalled(Stall.KINK) & ~may_go_on(model, outcome, context)
    return choose(is_cut, outcome.ended(limit), outcome)
