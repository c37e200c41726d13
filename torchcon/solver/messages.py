"""What a result says about how each row ended."""

from functools import cache

import numpy as np
import torch

from torchcon.driver.context import SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.globalisation.progress import EXPLANATIONS, Stall
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.result import Status
from torchcon.trace.counts import constraints_count
from torchcon.trace.kinks.program import KinkedTape

_NAMED_CONSTRAINTS = 5

SUCCESS = "The KKT conditions hold to the tolerance."
_NOISY = (
    "A black box may be too noisy for the tolerance. If it has few digits, give its precision, and a tol near the "
    "square root of that."
)
QUASI_NEWTON = "Second derivatives are not available, so a quasi-Newton model was used."
_ADVICE = {
    Status.CONVERGED: SUCCESS,
    Status.INFEASIBLE: "x is a local minimum of the violation. Check these constraints, or try another start:",
    Status.UNBOUNDED: "The objective falls without limit on the feasible set. Add bounds or constraints.",
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise max_iterations, or try another method.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit, or loosen tol.",
    Status.STALLED: "No step makes progress{reason}. Loosen tol, {remedies}or try another method.",
    Status.NON_FINITE: "A function or derivative is NaN or infinite. Check the parameters, start elsewhere, "
    "or add bounds that keep x where the functions are defined.",
    Status.INTERRUPTED: "The callback stopped the solve.",
}
_DEGENERATE = "the multipliers grow without bound as the residuals fall, so a constraint qualification fails there"
_FINDINGS = {
    Stall.NO_MULTIPLIERS: f"x is near a point at which no Lagrange multipliers exist: {_DEGENERATE}. It may or may not "
    "be a minimum, which method='auto' examines. torchcon.diagnose names the constraints.",
    Stall.MINIMUM_WITHOUT_MULTIPLIERS: "x is near a local minimum at which no Lagrange multipliers exist: "
    f"{_DEGENERATE}, and no lower feasible point was found nearby. The KKT check cannot pass at such a minimum. "
    "torchcon.diagnose names the constraints; rewriting them may help.",
    Stall.LOWER_NEIGHBOUR: "A stationary point was reached that is no minimum. x is a feasible point with a lower "
    "objective, from which no solution was found. Try another start.",
    Stall.UNITS: "The slopes at x are small, but they do not cancel, so x is no solution. It may lie on a plateau, or "
    "a variable may be on its way to infinity, or be far from its typical size. Add bounds, or try another start.",
}
"""Stalls that are findings about the problem, and so have a message of their own."""
_SUBGRADIENTS = "They were checked with subgradients at the kinks of {kinks}."
_JUMPS = (
    "The value of {jumps} jumps, and its derivative is zero, so no step can aim for a better one. Use a smooth "
    "stand-in, such as tanh for sign, or fix that value and solve for each choice."
)
_COUNT = (
    "A constraint counts entries, and a count has no slope to follow. Give each entry a switch: with the variables "
    '{"x": x, "on": on}, write x.abs() <= limit * on and on.sum() <= k as inequalities, bound on by 0 and 1, and pass '
    'integer={"on": True} to the Problem.'
)
_KINK = "x is at a kink or a jump, where no step makes progress."
_NOT_REWRITTEN = "Its kinks cannot be rewritten, because {obstacle}. Use tensor operations such as abs, max and relu."
_UNRESOLVED = "It may come from {operations}. Write a choice with abs, max or relu, or smooth the function."
_NOT_ASKED = "If x is at a kink of {kinks}, pass rewrite_kinks=True, or use method='auto'."
_RESTARTS = "starting afresh again and again has not helped"
_START = "No iterate was better than the start, so x is the start; last_x is the last iterate."
_RESTARTED = "The given start led to a dead end, so x comes from displaced start number {count}."
_SHARED = -1


def write_messages(model: UserModel, outcome: Outcome, context: SolveContext) -> list[str]:
    """One for each row. Only infeasibility, a restart and a handover give a row a message of its own."""

    program = model.analysis.kinks() if isinstance(model, TorchModel) else None
    remedies = "use float64, " * (model.lower.dtype != torch.float64) + "give x_scale, " * (model.x_scale is None)

    def message(row: int, status: int, stall: int, method: int, at_start: bool, is_rewritten: bool) -> str:
        reason = _RESTARTS if stall == Stall.RESTORATIONS and model.m == 0 else EXPLANATIONS.get(Stall(stall))
        parts = [_ADVICE[Status(status)].format(reason=f": {reason}" if reason else "", remedies=remedies)]
        if status == Status.STALLED and stall in _FINDINGS:
            parts = [_FINDINGS[Stall(stall)]]
        elif status == Status.STALLED and stall == Stall.KINK:
            parts = [_KINK, _START * at_start]
        elif status == Status.MAX_ITERATIONS and stall in _FINDINGS:
            parts = ["The iteration limit was reached.", _FINDINGS[Stall(stall)]]
        elif at_start and status != Status.NON_FINITE:
            parts.append(_START)
        if status == Status.INFEASIBLE:
            parts.append(_worst_constraints(model, outcome, row, context.tol))
        if status == Status.STALLED and model.has_black_box:
            parts = [_NOISY] if stall == Stall.KINK else [*parts, _NOISY]
        elif program is not None:
            parts.append(_about_kinks(program, status, stall, is_rewritten, context.rewrites_kinks))
        if status != Status.CONVERGED and isinstance(model, TorchModel) and constraints_count(model.analysis.tape):
            parts.append(_COUNT)
        if row in context.restarts:
            parts.append(_RESTARTED.format(count=context.restarts[row]))
        if row in context.handovers:
            parts.append(f"Methods run: {', '.join(context.handovers[row])}.")
        parts += [context.methods[method].advice.get(Status(status), ""), QUASI_NEWTON * model.took_quasi_newton]
        return " ".join(filter(None, parts))

    is_plain = len(context.methods) == 1 and not (context.handovers or context.restarts or context.rewritten)
    if len(outcome.status) == 1 or (is_plain and bool((outcome.status == Status.CONVERGED).all())):
        status, stall, method = (int(each[0]) for each in (outcome.status, outcome.stall, outcome.method))
        at_start = status > Status.UNBOUNDED and outcome.best.x.equal(outcome.first_x)
        return [message(0, status, stall, method, at_start, bool(context.rewritten))] * len(outcome.status)
    keys = _keys(outcome, context)
    texts, cached = [message(*keys[0].tolist())] * len(keys), cache(message)
    for row in np.flatnonzero((keys != keys[0]).any(1)).tolist():
        texts[row] = cached(*keys[row].tolist())
    return texts


def _about_kinks(program: KinkedTape, status: int, stall: int, is_rewritten: bool, may_rewrite: bool) -> str:
    parts = [_SUBGRADIENTS.format(kinks=program.kinks)] * is_rewritten
    if program.jumps:
        parts.append(_JUMPS.format(jumps=program.jumps))
    elif status == Status.STALLED and stall == Stall.KINK:
        operations, obstacle = ", ".join(filter(None, [program.switches, program.kinks])), program.tape.obstacle
        parts.append(
            _NOT_REWRITTEN.format(obstacle=obstacle)
            if obstacle
            else _UNRESOLVED.format(operations=operations or "a custom function")
        )
    elif Status.MAX_ITERATIONS <= status <= Status.STALLED and program.can_be_rewritten and not may_rewrite:
        parts.append(_NOT_ASKED.format(kinks=program.kinks))
    return " ".join(parts)


def _keys(outcome: Outcome, context: SolveContext) -> np.ndarray:
    """For each row, all on which its message depends."""
    status, stall, method = (each.cpu().numpy() for each in (outcome.status, outcome.stall, outcome.method))
    is_start = status > Status.UNBOUNDED
    if is_start.any():
        is_start &= (outcome.best.x == outcome.first_x).all(1).cpu().numpy()
    own_rows = np.where(status == Status.INFEASIBLE, np.arange(len(status)), _SHARED)
    for row in (*context.handovers, *context.restarts):
        own_rows[row] = row
    is_rewritten = np.zeros_like(is_start)
    is_rewritten[list(context.rewritten)] = True
    return np.stack([own_rows, status, stall, method, is_start, is_rewritten], 1)


def _worst_constraints(model: UserModel, outcome: Outcome, row: int, tol: float) -> str:
    excess = model.excess(outcome.best.constraints[row])
    for matrices in model.cones.matrices(excess):  # Each is named once, with its worst eigenvalue.
        matrices[:, :-1] = 0
    tol = min(tol, float(excess.max()) / 2)  # A constraint in small units may be violated by less than tol.
    worst = [index for index in excess.argsort(descending=True).tolist() if excess[index] > tol]
    named = [f"{model.label(index)} by {excess[index]:.3g}" for index in worst[:_NAMED_CONSTRAINTS]]
    others = len(worst) - len(named)
    return ", ".join(named + [f"and {others} more"] * (others > 0)) + "."
