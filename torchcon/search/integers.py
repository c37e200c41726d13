"""A solve with integer variables: the search, a last solve with the integers fixed, and what is known at the end."""

from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.tensors import infinity_norm
from torchcon.core.clock import Clock
from torchcon.core.host import isolated, noting_buffers, restore_buffers
from torchcon.driver.log import IterationLog
from torchcon.model.inputs import read_bounds, read_integers, read_start
from torchcon.model.modules import module_as_variables
from torchcon.result import Result, Status
from torchcon.search.relaxation import Relaxation
from torchcon.search.tree import Tree
from torchcon.solver.arguments import Arguments
from torchcon.solver.base import Solver
from torchcon.solver.call import call
from torchcon.solver.moving import HOST, NOTE, device_of, given_on_host, record_on
from torchcon.solver.placement import moves_to_host

NAME = "branch_and_bound"
_LAST_ITERATIONS, _LAST_SECONDS = 100, 0.5
"""The last solve starts at its answer, if there is one. It has so much time even after the limit."""

_GLOBAL = "x is the global minimum, since the relaxation is convex and the search has ruled out every other choice."
_LOCAL = (
    "x is the best of all choices of the integers, as far as local solutions show. The relaxation is not known to be "
    "convex, so a lower point may exist."
)
_UNCERTIFIED = "The search is complete, but with these integers fixed the KKT check fails."
_INFEASIBLE = "No point with whole integers meets the constraints."
_LOCALLY_INFEASIBLE = (
    "No point with whole integers was found, and local solutions show none. The relaxation is not known to be convex, "
    "so one may exist."
)
_ENDINGS = {
    Status.UNBOUNDED: "The objective falls without limit at points with whole integers.",
    Status.MAX_ITERATIONS: "The search has had max_iterations rounds.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.STALLED: "Some choices of the integers could not be solved, and so are not ruled out. The functions may "
    "not be finite there, or an integer may need bounds.",
    Status.INTERRUPTED: "The callback stopped the search.",
}


def solve_with_integers(solver: Solver[Any], given: Arguments) -> Result:
    clock, (problem, x0) = Clock(), module_as_variables(given.problem, given.x0)
    is_integer, device = read_integers(problem.integer, *read_start(x0, given.batched), given.batched), device_of(x0)
    given, solver = given._replace(problem=replace(problem, integer=None), x0=x0), copy(solver)
    if not is_integer.any():
        result = call(solver, given)[0]
        bound = result.objective.detach().where(torch.as_tensor(result.success), -torch.inf)
        return replace(result, bound=bound, gap=_gap(result.objective.detach(), bound))
    with isolated(x0, given.params), torch.no_grad():
        is_moved = device != HOST and moves_to_host(solver, given, device)
    if is_moved:
        given, is_integer = given_on_host(given, device), is_integer.cpu()
    elif device != HOST:
        solver.codegen = False  # No round moves on its own.
    with isolated(given.x0, given.params), torch.no_grad(), ExitStack() as stack:
        stack.callback(restore_buffers, buffers := dict[int, tuple[Tensor, Tensor]]())
        with noting_buffers(buffers):
            tree = Tree(Relaxation(solver, given, is_integer))
        log, rounds, limit = _searched(tree, given, solver.max_iterations)
    result = _reported(tree, _last_solve(solver, given, tree), rounds, limit, given.batched)
    notes = [f"Branch and bound solved {int(tree.solved.sum()):,} nodes.", *[NOTE.format(device=device)] * is_moved]
    result = replace(result, history=log.history, time=clock.elapsed(), notes="\n".join([*notes, result.notes]))
    return record_on(result, device) if is_moved else result


def _searched(tree: Tree, given: Arguments, most_rounds: int) -> tuple[IterationLog, Tensor, Status]:
    """It also returns each problem's number of rounds, and the status of those that still have open nodes."""
    relaxation, rounds = tree.relaxation, torch.zeros_like(tree.solved)
    log = IterationLog(relaxation.model, relaxation.start, given.batched, given.callback)
    while len(tree.open) and rounds.max() < most_rounds and not (log.interrupted or relaxation.clock.expired()):
        rows = tree.open.owners.unique()
        tree.advance()
        rounds[rows] += 1
        values = {name: each for name, each in vars(tree.best).items() if name not in ("status", "bound_multipliers")}
        values |= {"bound": tree.bound, "gap": _gap(tree.best.objective, tree.bound), "iteration": rounds}
        values |= {"nodes": tree.solved, "open_nodes": tree.open_counts}
        log.append(NAME, rows, {name: each[rows] for name, each in values.items()})
    limit = Status.TIME_LIMIT if relaxation.clock.expired() else Status.MAX_ITERATIONS
    return log, rounds, Status.INTERRUPTED if log.interrupted else limit


def _gap(objective: Tensor, bound: Tensor) -> Tensor:
    return (objective - bound).nan_to_num(torch.inf, torch.inf)


def _last_solve(solver: Solver[Any], given: Arguments, tree: Tree) -> Result:
    """It gives the KKT check and the gradients. A problem without an answer gets its root's integers, rounded."""
    relaxation, solver, x = tree.relaxation, copy(solver), tree.best.x
    lower, upper = read_bounds(given.problem.lower, given.problem.upper, relaxation.variables, x, given.batched)
    whole = x.round().clamp(relaxation.lower, relaxation.upper) + 0.0

    def shaped(continuous: Tensor) -> Any:
        flat = whole.where(relaxation.is_integer, continuous)
        return relaxation.variables.unflatten(flat if given.batched else flat[0])

    left = relaxation.clock.remaining()
    solver.max_iterations, solver.time_limit = _LAST_ITERATIONS, left and max(left, _LAST_SECONDS)
    problem = relaxation.problem(shaped(lower), shaped(upper))
    own = given._replace(problem=problem, x0=shaped(x), warm_start=None, callback=None)
    return call(solver, own._replace(preparation=relaxation.preparation))[0]


def _reported(tree: Tree, last: Result, rounds: Tensor, limit: Status, batched: bool) -> Result:
    def shown(values: Any) -> Any:
        return (
            values if batched else values[0] if isinstance(values, list) or values.is_floating_point() else int(values)
        )

    relaxation, objective = tree.relaxation, last.objective.detach().reshape(-1)
    x = relaxation.variables.flatten(last.x, relaxation.start, (len(rounds),) * batched).detach()
    outside = infinity_norm((relaxation.lower - x).maximum(x - relaxation.upper).clamp_min(0))
    has_answer = tree.best.objective < torch.inf
    is_solved = torch.as_tensor(last.success).to(outside.device) & (outside == 0)
    is_solved |= has_answer & (relaxation.is_integer | (relaxation.lower == relaxation.upper)).all(1)
    is_complete = (tree.unresolved >= tree.cutoff) & (has_answer | ~is_solved)
    status = torch.full_like(rounds, Status.INFEASIBLE).masked_fill(has_answer, Status.CONVERGED)
    status = status.masked_fill(~is_complete | (has_answer & ~is_solved), Status.STALLED)
    status = status.masked_fill(tree.open_counts > 0, limit).masked_fill(tree.is_unbounded, Status.UNBOUNDED)
    answer = objective.where(is_solved | has_answer, torch.inf)
    bound = tree.bound.minimum(answer)
    gap, spent = _gap(answer, bound), dict(relaxation.spent)
    figures = (each.tolist() for each in (status, relaxation.is_convex, is_complete, bound, gap, answer < torch.inf))
    columns = *figures, last.message if batched else [last.message]
    return replace(
        last,
        status=status if batched else Status(int(status)),
        message=shown([_message(*row) for row in zip(*columns, strict=True)]),
        bound=shown(bound),
        gap=shown(gap),
        feasibility=last.feasibility.maximum(shown(outside)),
        method=shown([NAME] * len(status)),
        iterations=shown(rounds),
        inner_iterations=shown(spent.pop("iterations")),
        evaluations={name: shown(counts) + last.evaluations[name] for name, counts in spent.items()},
    )


def _message(
    status: int, is_convex: bool, is_complete: bool, bound: float, gap: float, has_answer: bool, last: str
) -> str:
    if status == Status.CONVERGED:
        return f"{_GLOBAL if is_convex else _LOCAL} The gap is {gap:.1g}."
    if status == Status.INFEASIBLE:
        return _INFEASIBLE if is_convex else _LOCALLY_INFEASIBLE
    if status == Status.UNBOUNDED:
        return _ENDINGS[Status.UNBOUNDED]
    if status == Status.STALLED and is_complete:
        return f"{_UNCERTIFIED} {last}"
    ending = f"x is the best answer so far, with a gap of {gap:.3g}" if has_answer else "x is no answer"
    basis = "" if is_convex else ", which rests on local solutions"
    return f"{_ENDINGS[Status(status)]} {ending}. The bound is {bound:.10g}{basis}."
