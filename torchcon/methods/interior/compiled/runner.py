"""Runs the kernel on a batch, with the rows spread over threads."""

import math
from functools import partial
from typing import Protocol

import numpy as np
import torch

from torchcon.core.clock import Clock, interruptibly
from torchcon.core.threads import together
from torchcon.derivatives.cost import ROWS_FOR_LANES
from torchcon.driver.advance import PAUSED, UNFINISHED, UNSTARTED, Horizon
from torchcon.driver.log import RECORDED, listed_columns, table_of
from torchcon.globalisation.line_search import FAINT_POWER
from torchcon.globalisation.progress import STILL_POWER, resting_move
from torchcon.history import Table
from torchcon.kernels.compilation import compiled
from torchcon.kernels.lanes import WIDTH
from torchcon.linalg.fill import LONG_FACTORISATION
from torchcon.methods.interior.barrier_parameter import least_mu
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Batch, Settings
from torchcon.methods.interior.compiled.loop import advance, advance_in_lanes
from torchcon.methods.interior.compiled.plan import Plan, iterate_sizes
from torchcon.methods.interior.iterate import Gaps, is_large
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel
from torchcon.model.units import LEAST_UNIT_POWER
from torchcon.optimality.degeneracy import LEAST_RATE_POWER, limit_for

CHEAP_STEP = 3 * 10**5
"""A compiled step of so many operations takes as long as the overhead of one on tensors. It has no supernodes."""
_OPERATIONS_FOR_A_THREAD = 10**6
"""Less work than this is not worth handing to another thread."""
_OPERATIONS_FOR_LANES = 3 * 10**6
"""Even a few rows repay the loading of their kernel, if one step in all of them takes so many."""
_TYPICAL_STEPS, _MOST_ROWS_AT_ONCE = 12, 256
_SHARES_FOR_A_THREAD = 8
_POLISHING_STEPS, _POLISHING_OPERATIONS = 20, 6 * 10**6
"""A weakly active pair only halves in each step. Polishing cannot be interrupted, so its cost is limited too."""
_WORST_RESIDUAL = 1e-4
"""Beyond this, a problem with dense matrices is better served by the torch step, which pivots."""


class Options(Protocol):
    """What the kernel reads of an ``InteriorPoint``."""

    mu0: float
    barrier: str
    hessian: str
    scaling: bool


class Runner:
    def __init__(self, options: Options, model: Model, horizon: Horizon, layout: Gaps | None = None) -> None:
        """Without the ``layout`` of a state, the rows begin at their starts."""
        origin = model.origin
        assert isinstance(origin, TorchModel)
        origin.structures.add("compiled loop")
        is_gauss_newton = options.hessian == "gauss_newton" and model.residual_count > 0
        if is_gauss_newton:
            origin.choices.takes_gauss_newton = True
        self.model, self.terms, self.plan = (
            model,
            origin.compiled_path.terms.numpy(),
            Plan.of(origin.compiled_path.code),
        )
        self.variable_scales = origin.variable_factors().numpy()
        self._workspaces = origin.workspaces
        self.lower, self.upper, self.rows = model.lower.numpy(), model.upper.numpy(), model.rows.numpy()
        if layout is None:
            is_real = np.isfinite([self.lower, self.upper]) & (self.lower < self.upper)
            sides, columns = np.nonzero(is_real.any(1))
            self.shape = self.plan.shape(model.m_eq, columns, 1.0 - 2 * sides)
        else:
            self.shape = self.plan.shape(model.m_eq, layout.columns.numpy(), layout.signs.numpy())
        self.gaps, self._is_watched = len(self.shape.columns) + model.m - model.m_eq, horizon.is_watched
        self.relaxed = model.m * (options.barrier == "augmented")
        self._counters = np.zeros((len(self.rows), arrays.AT_START + 1))
        self._counters[:, arrays.MOST_STEPS] = horizon.steps_within(self.plan.cost).numpy()
        self._counters[:, arrays.LEAST_WEIGHT], tol, is_watched = np.inf, horizon.tol, horizon.is_watched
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
            is_augmented=options.barrier == "augmented",
            is_gauss_newton=is_gauss_newton,
            has_hessian=not model.has_costly_hessian,
            scales=bool(options.scaling),
            is_sparse=model.structure == "sparse",
            is_large=is_large(model),
            is_warm=model.warm is not None,
            claims=layout is None,
            polishes=horizon.polishes,
            polishing_steps=min(_POLISHING_STEPS, _POLISHING_OPERATIONS // self.plan.cost) * horizon.polishes,
            steps_at_once=self.plan.steps_at_once,
            listed_variables=listed_columns(model.n, is_watched),
            listed_multipliers=listed_columns(model.m, is_watched),
        )

    def batch(self, data: np.ndarray, iterates: np.ndarray, points: np.ndarray) -> Batch:
        width = len(RECORDED) + self.settings.listed_variables + self.settings.listed_multipliers
        return Batch(data, iterates, points, self._counters.copy(), np.empty((0, width)))

    def batch_from(self, starts: np.ndarray, terms: np.ndarray, warm: np.ndarray | None) -> Batch:
        """If the time runs out before a row has started, its start stands as its best point."""
        (count, n), m, given = starts.shape, self.model.m, [terms, self.lower, self.upper, self.variable_scales]
        data = np.empty((count, sum(self.plan.data_sizes(self.gaps))))
        iterates = np.empty((count, sum(iterate_sizes(n, m, self.gaps, self.relaxed))))
        points = np.ones((count, 2 * n + 4 * m + arrays.UNIT + 2))
        np.concatenate(given, 1, out=data[:, : terms.shape[1] + 3 * n])
        iterates[:, :n], iterates[:, n : n + m] = starts, 0.0 if warm is None else warm
        points[:, : n + m], points[:, -n - 2 * m - 1 : -2 * m - 1] = iterates[:, : n + m], starts
        return self.batch(data, iterates, points)

    def run(self, batch: Batch, clock: Clock) -> list[Table]:
        """Work until each row has an ending, or the time is up. It returns pieces of the history.

        Many rows begin in the lanes. Those that cannot finish there go on by themselves.
        """
        count, cost = len(self.rows), self.plan.cost
        has_lanes = count >= ROWS_FOR_LANES or (count >= WIDTH and count * cost >= _OPERATIONS_FOR_LANES)
        if not (has_lanes and self.settings.claims and cost <= CHEAP_STEP):
            return self._run(batch, clock, 1)
        history = self._run(batch, clock, WIDTH)
        return history + self._run(batch, clock, 1) if batch.counters[:, arrays.ENDING].min() < PAUSED else history

    def _run(self, batch: Batch, clock: Clock, width: int) -> list[Table]:
        """Each thread takes the next few rows when it is free. No row's arithmetic depends on that."""
        kernel, settings, count = compiled(advance if width == 1 else advance_in_lanes), self.settings, len(batch.data)
        size, threads = self._share(count, width)
        starts, is_split, last = iter(range(0, count, size)), count > size, UNFINISHED if width == 1 else UNSTARTED
        stops: list[bool] = []
        found: dict[int, list[Table]] = {}

        def serve() -> None:
            records, sizes = batch.records, (self.gaps, self.relaxed, width)
            with self.plan.workspace(*sizes, records.shape[1], self._workspaces) as (work, system):
                least = width * len(work.trail) + min(settings.steps_at_once, _TYPICAL_STEPS * size)
                for start in starts:
                    own = [array[start : start + size] for array in batch[:-1]] if is_split else batch[:-1]
                    while batch.counters[start : start + size, arrays.ENDING].min() <= last:
                        if stops or clock.expired():
                            return
                        if len(records) < least:
                            room = least + (is_split and width > 1) * _TYPICAL_STEPS * (count - start) // threads
                            records = np.empty((room, records.shape[1]))
                        if written := kernel(self.shape, work, system, settings, Batch._make([*own, records])):
                            # A large batch's history stays where it was written, and any other frees the rest.
                            lines = records[:written] if width > 1 else records[:written].copy()
                            records = records[written:] if width > 1 else records
                            rows, entries = map(torch.from_numpy, (self.rows[start : start + size], lines))
                            found.setdefault(start, []).append(table_of(self.model, rows, entries, self._is_watched))

        try:
            work = serve if threads == 1 else partial(together, serve, threads, lambda: stops.append(True))
            interruptibly(work, is_long=self.plan.cost > LONG_FACTORISATION)
        finally:
            stops.append(True)
        return [piece for start in sorted(found) for piece in found[start]]

    def _share(self, count: int, width: int) -> tuple[int, int]:
        """How many rows a thread takes at a time, and how many threads there are."""
        size, threads = (
            min(self.settings.steps_at_once // _TYPICAL_STEPS, _MOST_ROWS_AT_ONCE, count + width),
            torch.get_num_threads(),
        )
        if threads > 1:
            least = _OPERATIONS_FOR_A_THREAD // (_TYPICAL_STEPS * self.plan.cost)
            size = min(size, max(count // (_SHARES_FOR_A_THREAD * threads), least))
        size = max(size // width, 1) * width
        return size, min(threads, -(-count // size))
