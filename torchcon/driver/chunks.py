"""Runs a method on a smooth model: in chunks that fit in memory, and each of those in rounds."""

from contextlib import suppress
from functools import partial
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchcon.batch.rows import concatenate
from torchcon.core.clock import OutOfTime
from torchcon.driver import loop
from torchcon.driver.chunk_size import rows_at_once
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.outcome import Outcome
from torchcon.driver.rounds import Sized, solve_in_rounds
from torchcon.model.base import Model
from torchcon.model.user import UserModel

M = TypeVar("M", bound=UserModel)


class Method(loop.Method, Protocol):
    """What is needed here of a ``Solver``."""

    @property
    def sequential(self) -> bool: ...

    @property
    def scales_variables(self) -> bool: ...

    def structure_for(self, model: Model) -> str: ...

    def matrix_order(self, model: Model) -> int: ...

    def warn_if_set(self, option: str, reason: str) -> None: ...

    def run(self, model: Model, x: Tensor, context: SolveContext) -> Outcome: ...


def solve_model(method: Method, model: M, x: Tensor, context: SolveContext) -> tuple[M, Outcome]:
    """The ``model`` in the structure that the ``method`` wants, and its outcome from ``x``."""
    with suppress(OutOfTime), model.meter.interrupting():
        structure = model.structure if model.meter.is_overdue() else method.structure_for(model)
        model = model.stored_as(structure)
        if model.structure != structure and hasattr(method, "structure"):
            method.warn_if_set("structure", "on a problem given by NumPy callbacks, which choose their own matrices")
    if model.meter.is_overdue():  # No structure may have been chosen, and no matrix will be formed.
        return model, _solve_chunk(method, model, x, context, is_skipped=True)
    size = rows_at_once(method.name, model, x, method.matrix_order(model))
    size = 1 if method.sequential else size
    chunks, rows = [], torch.arange(len(x), device=x.device)
    while len(rows):
        own, rows = (rows, rows[:0]) if model.meter.expired() else (rows[:size], rows[size:])
        part, start = (model, x) if len(own) == len(x) else (model.take(own), x[own])
        run = partial(_solve_chunk, method, is_skipped=len(own) > size)
        chunks.append(solve_in_rounds(run, part, start, context, method.scales_variables))
    found: Sized = chunks[0] if len(chunks) == 1 else concatenate(chunks)
    return model.with_sizes(found.sizes), found.outcome


def _solve_chunk(method: Method, model: Model, x: Tensor, context: SolveContext, is_skipped: bool) -> Outcome:
    if is_skipped or model.meter.is_overdue():
        return loop.unstarted(model, x, context.index_of(MethodName(method.name, method.advice)), context.tol)
    return method.run(model, x, context)
