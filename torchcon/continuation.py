"""A series of neighbouring problems, each solved from the solution of the last."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import leaves, map_leaves, zip_leaves
from torchcon.core.host import outside_compilation
from torchcon.core.options import require_count
from torchcon.history import History
from torchcon.model.inputs import read_params, read_start
from torchcon.model.modules import module_as_variables
from torchcon.problem import Problem
from torchcon.result import WHOLE_BATCH, Progress, Result, Status
from torchcon.solve import make_solver
from torchcon.solver.base import Solver


@outside_compilation
def continuation(
    problem: Problem,
    x0: Any,
    params: Any,
    *,
    method: str | Solver[Any] = "auto",
    max_halvings: int = 3,
    callback: Callable[[Progress], Any] | None = None,
    **options: Any,
) -> Result:
    """Solve ``problem`` for each row of ``params`` in order, and return one batched result.

    Each solve is warm-started from the last solution, so its first step follows the tangent to the solution path.
    If a solve fails, the problem halfway to it is solved first, up to ``max_halvings`` deep, and counted in that
    row's iterations. The next row starts from the last one that converged. Unless asked to, ``auto`` makes no
    restarts here, since they could land on another path.

    Args:
        problem: the functions, which are called as ``f(x, params)``, and the bounds.
        x0: one start, for the first row.
        params: a tensor or dict of tensors, each with one row for each problem.
        method (default "auto"): a key of ``METHODS``, or a solver instance, for each solve.
        max_halvings (default 3): how many times a failed step between two rows may be halved.
        callback (default None): called with a ``Progress`` after each iteration; returning True stops the series.
        options: settings of the method, for each solve.

    Returns:
        A ``Result`` with one row for each problem.

    Raises:
        ValueError: if the tensors in ``params`` differ in length; and whatever ``solve`` raises.
    """
    require_count("max_halvings", max_halvings)
    problem, x0 = module_as_variables(problem, x0)
    solver = make_solver(method, **({"restarts": 0} | options if method == "auto" else options))

    def reach(start: Result, old: Any, new: Any, halvings: int) -> list[Result]:
        attempts = [
            solver(problem, map_leaves(Tensor.detach, start.x), params=new, warm_start=start, callback=callback)
        ]
        if halvings and attempts[0].status not in (Status.CONVERGED, Status.INTERRUPTED, Status.TIME_LIMIT):
            middle = zip_leaves(lambda a, b: (a + b) / 2 if a.is_floating_point() else b, old, new)
            halfway = reach(start, old, middle, halvings - 1)
            if halfway[-1].status == Status.INTERRUPTED:
                return attempts + halfway
            attempts = halfway + (
                attempts + reach(halfway[-1], middle, new, halvings - 1) if halfway[-1].success else attempts
            )
        return attempts

    results: list[Result] = []
    last: tuple[Result, Any] | None = None
    for row in _rows(x0, params):
        if results and results[-1].status == Status.INTERRUPTED:
            attempts = [solver(problem, results[-1].x, params=row, callback=lambda _: True)]
        else:
            attempts = reach(*last, row, max_halvings) if last else [solver(problem, x0, params=row, callback=callback)]
        totals = {
            name: [getattr(each, name) for each in attempts]
            for name in ("iterations", "inner_iterations", "evaluations", "time")
        }
        results.append(
            replace(attempts[-1], **{name: zip_leaves(lambda *each: sum(each), *own) for name, own in totals.items()})
        )
        last = (results[-1], row) if results[-1].success else last
    return _stacked(results)


def _rows(x0: Any, params: Any) -> list[Any]:
    x = read_start(x0, False)[1]
    tensors = None if params is None else map_leaves(lambda leaf: leaf[0], read_params(params, x, False))
    sizes = {len(leaf) if leaf is not None and leaf.ndim else 0 for _, leaf in leaves(tensors)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"Every tensor in params must have one row for each problem, but their lengths are {sorted(sizes)}."
        )
    return [map_leaves(lambda leaf, row=row: leaf[row], tensors) for row in range(sizes.pop())]  # type: ignore[misc]


def _stacked(results: list[Result]) -> Result:
    device = results[0].objective.device

    def stack(*entries: Any) -> Any:
        if isinstance(entries[0], str):
            return list(entries)
        return None if entries[0] is None else torch.stack([torch.as_tensor(each, device=device) for each in entries])

    names = [field.name for field in fields(Result) if field.name not in WHOLE_BATCH]
    columns = {name: zip_leaves(stack, *(getattr(result, name) for result in results)) for name in names}
    history = History(len(results), batched=True)
    for row, result in enumerate(results):
        if result.history:
            history.append(torch.full_like(result.history["iteration"], row), dict(result.history))
    notes = "\n".join(dict.fromkeys(line for result in results for line in result.notes.splitlines()))
    return Result(**columns, history=history, time=sum(result.time for result in results), notes=notes)
