"""From the torch state to the kernel and back, with the rows spread over threads."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchcon.analysis.degeneracy import limit_for
from torchcon.batch.tensors import epsilon
from torchcon.clock import Clock
from torchcon.derivatives.compiled_path import CompiledPath
from torchcon.derivatives.graph.compilation import unchecked
from torchcon.driver.leap import Horizon, Leap
from torchcon.driver.log import listed_columns
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Batch, Settings, Shape
from torchcon.methods.interior.compiled.loop import advance
from torchcon.methods.interior.compiled.plan import Plan, iterate_sizes
from torchcon.methods.interior.state import InteriorState
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel

_OPERATIONS_AT_ONCE = 3 * 10**7
"""A call of the kernel takes about so many, some 50 ms, so that the time limit and Ctrl-C are noticed."""
_TYPICAL_STEPS, _MOST_ROWS_AT_ONCE = 12, 256
_WORST_RESIDUAL = 1e-4
"""Beyond this, a problem with dense matrices is better served by the torch step, which pivots."""


def leap(model: Model, state: InteriorState, horizon: Horizon, least_mu: Tensor) -> Leap:
    origin = model.origin
    assert isinstance(origin, TorchModel) and isinstance(origin.path, CompiledPath)
    origin.structures.add("compiled loop")
    plan, like = Plan.of(origin.path.code), state.point.x
    worst = _WORST_RESIDUAL if model.structure == "dense" else math.inf
    steps, listed = max(1, _OPERATIONS_AT_ONCE // plan.cost), [listed_columns(size) for size in (model.n, model.m)]
    settings = Settings(horizon.tol, epsilon(like), limit_for(horizon.tol), worst, steps, *listed)
    best = horizon.best
    batch = Batch(
        _data(model, origin.path.terms, state, horizon, least_mu),
        _packed(state),
        _side_by_side(
            [best.x, best.multipliers, origin.signed(best.constraints).abs()],
            [best.objective, best.violation, best.error, best.unit],
        ),
        np.zeros((len(like), arrays.WAS_FEASIBLE + 1), np.int32),
        np.full(len(like), np.inf),
        np.empty((0, len(arrays.RECORDED) + sum(listed))),
    )
    records = _run(plan, plan.shape(state.layout), state.gaps.shape[1], settings, batch, model.meter)

    tallies, bests = torch.from_numpy(batch.tallies).long(), torch.from_numpy(batch.bests)
    taken, counts = tallies[:, arrays.STEPS], model.meter.counts
    for kind, spent in (("values", tallies[:, arrays.VALUES]), ("gradients", taken), ("hessians", taken)):
        counts[kind].index_add_(0, model.rows, spent)
    gradients = counts["gradients"].clone()  # Unpacking repeats the kernel's last linearisation, which counts once.
    with Clock().interrupting():  # Steps that have been taken are never thrown away.
        moved = _unpacked(model, state, torch.from_numpy(batch.iterates).to(like.dtype))
    counts["gradients"].copy_(gradients)
    return Leap(
        moved,
        taken,
        needs_step=(tallies[:, arrays.ENDING] == arrays.FOR_THE_TORCH_STEP) & (taken == 0),
        has_best=tallies[:, arrays.HAS_BEST] > 0,
        best_x=bests[:, : model.n].to(like.dtype),
        best_multipliers=bests[:, model.n : model.n + model.m].to(like.dtype),
        was_feasible=tallies[:, arrays.WAS_FEASIBLE] > 0,
        least_weight=torch.from_numpy(batch.least_weights).to(like.dtype),
        history=_columns(torch.from_numpy(records), model, listed, like.dtype),
    )


def _run(plan: Plan, shape: Shape, gaps: int, settings: Settings, batch: Batch, clock: Clock) -> np.ndarray:
    """Each thread takes the next few rows when it is free. No row's arithmetic depends on that."""
    kernel, count = unchecked(advance), len(batch.data)
    size = min(max(1, settings.steps_at_once // _TYPICAL_STEPS), _MOST_ROWS_AT_ONCE)
    starts, stop = iter(range(0, count, size)), threading.Event()
    found: dict[int, list[np.ndarray]] = {}

    def serve() -> None:
        work, system = plan.workspace(gaps)
        records = np.empty(
            (min(settings.steps_at_once, 2 * _TYPICAL_STEPS * _MOST_ROWS_AT_ONCE), batch.records.shape[1])
        )
        for start in starts:
            part = Batch(*(array[start : start + size] for array in batch[:-1]), records)  # type: ignore[call-arg]
            while (part.tallies[:, arrays.ENDING] == arrays.UNFINISHED).any():
                if stop.is_set() or clock.expired():
                    return
                written = records[: kernel(shape, work, system, settings, part)].copy()
                written[:, 0] += start
                found.setdefault(start, []).append(written)

    helpers = min(torch.get_num_threads(), -(-count // size)) - 1
    if helpers == 0:
        serve()
    else:
        with ThreadPoolExecutor(helpers) as pool:
            tasks = [pool.submit(serve) for _ in range(helpers)]
            try:
                serve()
                for task in tasks:
                    task.result()
            finally:
                stop.set()
    return np.concatenate([batch.records, *(written for start in sorted(found) for written in found[start])])


def _side_by_side(vectors: list[Tensor], scalars: list[Tensor]) -> np.ndarray:
    parts = [*(each.numpy() for each in vectors), *(each.numpy()[:, None] for each in scalars)]
    return np.ascontiguousarray(np.concatenate(parts, 1, dtype=np.float64))


def _data(model: Model, terms: Tensor, state: InteriorState, horizon: Horizon, least_mu: Tensor) -> np.ndarray:
    origin, layout = model.origin, state.layout
    scales = [model.objective_scale.unsqueeze(1), model.constraint_scale]
    units = [origin.objective_unit.unsqueeze(1), origin.constraint_unit, origin.constraint_size]
    scalars = [layout.count, least_mu, state.filter.small, state.filter.ceiling, horizon.largest_x, horizon.steps]
    return _side_by_side([terms, model.lower, model.upper, layout.real, layout.damping, *scales, *units], scalars)


def _packed(state: InteriorState) -> np.ndarray:
    barrier, monitor = state.barrier, state.progress_monitor
    vectors = [
        state.point.x,
        state.multipliers,
        state.gaps,
        state.duals,
        barrier.errors,
        state.filter.thetas,
        state.filter.phis,
    ]
    scalars = [barrier.mu, barrier.adaptive, state.regularisation, state.last_regularisation, state.step_size]
    return _side_by_side(vectors, [*scalars, state.move, state.short_steps, monitor.count, monitor.reason])


def _unpacked(model: Model, state: InteriorState, packed: Tensor) -> InteriorState:
    x, multipliers, gaps, duals, errors, thetas, phis, scalars = packed.split(
        iterate_sizes(model.n, model.m, state.gaps.shape[1]), 1
    )
    mu, adaptive, regularisation, last_regularisation, step_size, move, short_steps, stalls, reason = (
        scalars.T.contiguous()
    )
    return state.replace(
        point=model.linearize(x.contiguous()),
        multipliers=multipliers.contiguous(),
        gaps=gaps.contiguous(),
        duals=duals.contiguous(),
        barrier=state.barrier.replace(mu=mu, adaptive=adaptive > 0, errors=errors),
        filter=state.filter.replace(thetas=thetas, phis=phis),
        regularisation=regularisation,
        last_regularisation=last_regularisation,
        step_size=step_size,
        move=move,
        short_steps=short_steps.long(),
        progress_monitor=state.progress_monitor.replace(count=stalls.long(), reason=reason.long()),
    )


def _columns(records: Tensor, model: Model, listed: list[int], dtype: torch.dtype) -> dict[str, Tensor]:
    own, *vectors = records.to(dtype).split([len(arrays.RECORDED), *listed], 1)
    columns = dict(zip(arrays.RECORDED, own.unbind(1), strict=True))
    columns |= {"row": records[:, 0].long(), "iteration": records[:, 1].long()}
    if not 0 < model.m_eq < model.m:
        del columns["equality_norm"], columns["inequality_norm"]
    return columns | {name: each for name, each in zip(("x", "multipliers"), vectors, strict=True) if each.shape[1]}
