"""Runs the kernel on a batch, with the rows spread over threads."""

import math
from functools import cache, partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchcon.core.clock import Clock, interruptibly
from torchcon.core.threads import together
from torchcon.driver.log import listed_columns
from torchcon.globalisation.line_search import FAINT_POWER
from torchcon.globalisation.progress import STILL_POWER, WINDOW, resting_move
from torchcon.history import Table
from torchcon.kernels.compilation import compiled
from torchcon.linalg.fill import LONG_FACTORISATION
from torchcon.methods.interior.barrier_parameter import least_mu
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Batch, Settings
from torchcon.methods.interior.compiled.loop import advance, advance_in_lanes
from torchcon.methods.interior.compiled.plan import Plan
from torchcon.methods.interior.iterate import is_large
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel
from torchcon.model.units import LEAST_UNIT_POWER
from torchcon.optimality.degeneracy import LEAST_RATE_POWER, limit_for

_OPERATIONS_AT_ONCE = 3 * 10**7
"""A call of the kernel takes about so many, some 50 ms, so that the time limit and Ctrl-C are noticed."""
_OPERATIONS_FOR_A_THREAD = 10**6
"""Less work than this is not worth handing to another thread."""
_TYPICAL_STEPS, _MOST_ROWS_AT_ONCE = 12, 256
_SHARES_FOR_A_THREAD = 8
_STEPS_IN_LANES = 60
"""A row that needs more would hold up the other lanes."""
_WORST_RESIDUAL = 1e-4
"""Beyond this, a problem with dense matrices is better served by the torch step, which pivots."""


class Options(Protocol):
    """What the kernel reads of an ``InteriorPoint``."""

    mu0: float
    barrier: str
    scaling: bool


class Runner:
    def __init__(
        self, options: Options, model: Model, tol: float, columns: np.ndarray, signs: np.ndarray, is_watched: bool
    ) -> None:
        """``columns`` and ``signs`` are those of ``Gaps``."""
        origin = model.origin
        assert isinstance(origin, TorchModel)
        origin.structures.add("compiled loop")
        self.model, self.terms, self.plan = (
            model,
            origin.compiled_path.terms.numpy(),
            Plan.of(origin.compiled_path.code),
        )
        self.variable_scales = origin.variable_factors().numpy()
        self._workspaces = origin.workspaces
        self.shape = self.plan.shape(model.m_eq, columns, signs)
        precision = torch.finfo(model.lower.dtype)
        self.settings = Settings(
            tol=tol,
            eps=precision.eps,
            faint=precision.eps**FAINT_POWER,
            still=precision.eps**STILL_POWER,
            at_rest=resting_move(model.lower, tol),
            least_unit=precision.tiny**LEAST_UNIT_POWER,
            least_rate=tol**LEAST_RATE_POWER,
            degenerate_limit=limit_for(tol),
            worst_residual=_WORST_RESIDUAL if model.structure == "dense" else math.inf,
            mu0=options.mu0,
            least_mu=least_mu(model, tol),
            is_adaptive=options.barrier == "adaptive",
            scales=bool(options.scaling),
            estimates_multipliers=model.m_eq > 0 and model.structure != "sparse",
            is_large=is_large(model),
            is_warm=model.warm is not None,
            attempt_steps=0,
            polishing_steps=0,
            steps_at_once=max(1, _OPERATIONS_AT_ONCE // self.plan.cost),
            listed_variables=listed_columns(model.n, is_watched),
            listed_multipliers=listed_columns(model.m, is_watched),
        )

    def batch(self, data: np.ndarray, iterates: np.ndarray, points: np.ndarray) -> Batch:
        width = len(arrays.RECORDED) + self.settings.listed_variables + self.settings.listed_multipliers
        counters = np.zeros((len(data), arrays.WAS_FEASIBLE + 1))
        return Batch(data, iterates, points, counters, np.full(len(data), np.inf), np.empty((0, width)))

    def run(self, batch: Batch, rows: np.ndarray, clock: Clock, width: int = 1) -> list[Table]:
        """Work until each row has an ending, or the time is up. It returns pieces of the history of the ``rows``.

        Each thread takes the next few rows when it is free. No row's arithmetic depends on that.
        """
        kernel, settings, count = compiled(advance if width == 1 else advance_in_lanes), self.settings, len(batch.data)
        if width > 1:
            settings = settings._replace(attempt_steps=min(settings.attempt_steps, _STEPS_IN_LANES))
        size, threads = self._share(count, width)
        starts = iter(range(0, count, size))
        stops: list[bool] = []
        found: dict[int, list[Table]] = {}
        least = width * settings.attempt_steps + min(
            settings.steps_at_once, size * WINDOW, _TYPICAL_STEPS * _MOST_ROWS_AT_ONCE
        )
        is_split = count > size

        def serve() -> None:
            records = batch.records
            gaps = len(self.shape.columns) + self.model.m - self.model.m_eq
            with self.plan.workspace(
                gaps, width, records.shape[1] * bool(settings.attempt_steps), self._workspaces
            ) as (work, system):
                for start in starts:
                    own = [array[start : start + size] for array in batch[:-1]] if is_split else batch[:-1]
                    while not batch.counters[start : start + size, arrays.ENDING].all():  # UNFINISHED is zero.
                        if stops or clock.expired():
                            return
                        if len(records) < least:
                            room = least + is_split * _TYPICAL_STEPS * (count - start) // threads
                            records = np.empty((room, records.shape[1]))
                        if written := kernel(self.shape, work, system, settings, Batch._make([*own, records])):
                            # A large batch's history stays where it was written, and a small one's frees the rest.
                            lines, records = (
                                (records[:written], records[written:])
                                if is_split
                                else (records[:written].copy(), records)
                            )
                            found.setdefault(start, []).append(self._table(lines, rows[start : start + size]))

        try:
            work = serve if threads == 1 else partial(together, serve, threads, lambda: stops.append(True))
            interruptibly(work, is_long=self.plan.cost > LONG_FACTORISATION)
        finally:
            stops.append(True)
        return [piece for start in sorted(found) for piece in found[start]]

    def _share(self, count: int, width: int) -> tuple[int, int]:
        """How many rows a thread takes at a time, and how many threads there are."""
        size, threads = min(self.settings.steps_at_once // _TYPICAL_STEPS, _MOST_ROWS_AT_ONCE), torch.get_num_threads()
        if threads > 1:
            least = _OPERATIONS_FOR_A_THREAD // (_TYPICAL_STEPS * self.plan.cost)
            size = min(size, max(count // (_SHARES_FOR_A_THREAD * threads), least))
        size = max(size // width, 1) * width
        return size, min(threads, -(-count // size))

    def _table(self, records: np.ndarray, rows: np.ndarray) -> Table:
        settings, has_both = self.settings, 0 < self.model.m_eq < self.model.m
        columns = _columns(has_both, settings.listed_variables, settings.listed_multipliers)
        entries = records.astype(np.float32 if self.model.lower.dtype is torch.float32 else np.float64, copy=False)
        return Table(torch.from_numpy(rows), torch.from_numpy(entries), columns)


@cache
def _columns(has_both_kinds: bool, variables: int, multipliers: int) -> dict[str, int | slice]:
    own, start = enumerate(arrays.RECORDED), len(arrays.RECORDED)
    columns: dict[str, int | slice] = {
        name: index for index, name in own if name != "row" and (has_both_kinds or "equality" not in name)
    }
    for name, size in (("x", variables), ("multipliers", multipliers)):
        if size:
            columns[name], start = slice(start, start + size), start + size
    return columns


def side_by_side(vectors: list[Tensor], scalars: list[Tensor]) -> np.ndarray:
    parts = [*(each.numpy() for each in vectors), *(each.numpy()[:, None] for each in scalars)]
    return np.ascontiguousarray(np.concatenate(parts, 1, dtype=np.float64))


def count_evaluations(model: Model, counters: np.ndarray) -> None:
    model.meter.table.numpy()[:, model.rows.numpy()] += counters[:, arrays.VALUES : arrays.HESSIANS + 1].T.astype(
        np.int64
    )
