"""An advance of a batch: from the starts or the torch state to the kernel, and back."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcon.driver.advance import UNFINISHED, Advance, Beginning, Horizon
from torchcon.globalisation.filter import Filter
from torchcon.inner.gauss_newton import GaussNewtonCurvature
from torchcon.methods.interior.augmentation import Augmentation
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.plan import iterate_sizes
from torchcon.methods.interior.compiled.runner import Options, Runner
from torchcon.methods.interior.iterate import is_large
from torchcon.methods.interior.state import InteriorState
from torchcon.model.base import Model
from torchcon.optimality.second_order import LOCATED_POWER


def advance(options: Options, model: Model, start: InteriorState | Tensor, horizon: Horizon) -> Advance:
    runner = Runner(options, model, horizon, None if isinstance(start, Tensor) else start.layout)
    if isinstance(start, Tensor):
        batch = runner.batch_from(start.numpy(), runner.terms, None if model.warm is None else model.warm.numpy())
    else:
        batch = _batch(runner, start, horizon)
    history, n, m = runner.run(batch, model.meter), model.n, model.m
    counts, dtype = batch.counters[:, : arrays.WAS_FEASIBLE + 1].T.astype(np.int64, order="C"), runner.lower.dtype
    counts[arrays.GRADIENTS] -= counts[arrays.GRADIENTS] > 0  # The driver repeats the last one.
    model.meter.table.numpy()[:, runner.rows] += counts[arrays.VALUES : arrays.HESSIANS + 1]

    def columns(array: np.ndarray, start: int, size: int) -> Tensor:
        return torch.from_numpy(array[:, start : start + size].astype(dtype))

    steps, inner_steps, *_, ending, was_feasible = torch.from_numpy(counts)
    end, beginning = batch.points.shape[1], None
    if isinstance(start, Tensor):
        first_x, unit = columns(batch.points, end - n - 2 * m - 1, n), columns(batch.points, end - 2 * m - 1, 1)[:, 0]
        units = columns(batch.points, end - 2 * m, m), columns(batch.points, end - m, m)
        beginning = Beginning(first_x, unit, *units, inner_steps, torch.from_numpy(batch.points[:, : n + m]))
    return Advance(
        ending,
        steps,
        x=columns(batch.iterates, 0, n),
        best_x=columns(batch.points, 0, n),
        best_multipliers=columns(batch.points, n, m),
        was_feasible=was_feasible > 0,
        least_weight=columns(batch.counters, arrays.LEAST_WEIGHT, 1)[:, 0],
        history=history,
        iterates=torch.from_numpy(batch.iterates),
        resume=partial(_unpacked, runner.shape),
        beginning=beginning,
    )


def _batch(runner: Runner, state: InteriorState, horizon: Horizon) -> arrays.Batch:
    model, origin, layout, best = runner.model, runner.model.origin, state.layout, horizon.best
    assert best is not None and horizon.largest_x is not None
    vectors = [torch.from_numpy(runner.terms), model.lower, model.upper]
    vectors += [torch.from_numpy(runner.variable_scales), layout.real, layout.damping]
    scales = [model.objective_scale.unsqueeze(1), model.constraint_scale]
    units = [origin.objective_unit.unsqueeze(1), origin.constraint_unit, origin.constraint_size]
    least_mu = model.objective_unit.clamp_max(1) * runner.settings.least_mu
    data = _side_by_side([*vectors, *scales, *units], [layout.count, least_mu])
    point = [best.x, best.multipliers, origin.signed(best.constraints).abs()]
    points = _side_by_side(point, [best.objective, best.violation, best.error, best.unit])
    batch = runner.batch(data, _packed(state), points)
    batch.counters[:, arrays.ENDING], batch.counters[:, arrays.LARGEST_X] = UNFINISHED, horizon.largest_x.numpy()
    return batch


def _side_by_side(vectors: list[Tensor], scalars: list[Tensor]) -> np.ndarray:
    parts = [*(each.numpy() for each in vectors), *(each.numpy()[:, None] for each in scalars)]
    return np.ascontiguousarray(np.concatenate(parts, 1, dtype=np.float64))


def _packed(state: InteriorState) -> np.ndarray:
    barrier, monitor, own = state.barrier, state.progress_monitor, state.augmentation
    vectors = [state.point.x, state.multipliers, state.gaps, state.duals]
    vectors += [] if own is None else [own.anchor, own.relaxation]
    vectors += [barrier.errors, state.filter.thetas, state.filter.phis]
    scalars = [barrier.mu, barrier.adaptive, state.regularisation, state.last_regularisation, state.step_size]
    scalars += [state.move, state.short_steps, monitor.count, monitor.reason, state.filter.small, state.filter.ceiling]
    scalars += [state.is_stabilised, state.is_precise]
    scalars += [torch.zeros_like(state.move)] * 3 if own is None else [own.compliance, own.aim, own.age]
    curvature, move = state.curvature, state.move
    scalars += [curvature.factor, curvature.slow_above] if isinstance(curvature, GaussNewtonCurvature) else [move, move]
    return _side_by_side(vectors, [*scalars, state.restorations, state.inner_iterations])


def _unpacked(shape: arrays.Shape, model: Model, state: InteriorState, advance: Advance) -> InteriorState:
    """The kernel may have held further rows, with bounds that these lack."""
    layout, relaxed = state.layout, 0 if state.augmentation is None else model.m
    sizes = iterate_sizes(model.n, model.m, len(shape.columns) + model.m - model.m_eq, relaxed)
    x, multipliers, gaps, duals, *vectors, scalars = advance.iterates.to(model.lower).split(sizes, 1)
    anchor, relaxation, errors, thetas, phis = vectors
    is_own = np.isin((shape.columns + 1.0) * shape.signs, ((layout.columns + 1) * layout.signs.double()).numpy())
    own = torch.nn.functional.pad(torch.from_numpy(is_own), (0, model.m - model.m_eq), value=True)
    mu, adaptive, regularisation, last_regularisation, step_size, move, *rest = scalars.T.contiguous()
    short_steps, stalls, reason, small, ceiling, stabilised, precise, compliance, aim, age, *rest = rest
    (damping, slow_above, restorations, inner_iterations), x, curvature = rest, x.contiguous(), state.curvature
    if isinstance(curvature, GaussNewtonCurvature):
        curvature = GaussNewtonCurvature(model.linearize_residuals(x), damping, slow_above)
    return state.replace(
        point=model.linearize(x),
        curvature=curvature,
        multipliers=multipliers.contiguous(),
        gaps=gaps[:, own],
        duals=duals[:, own],
        barrier=state.barrier.replace(mu=mu, adaptive=adaptive > 0, errors=errors),
        filter=Filter(thetas, phis, small, ceiling),
        regularisation=regularisation,
        last_regularisation=last_regularisation,
        is_stabilised=stabilised > 0,
        is_precise=precise > 0,
        augmentation=state.augmentation and Augmentation(anchor, relaxation, compliance, aim, age),
        step_size=step_size,
        move=move,
        # A small problem is cheap to review. A large one is taken to converge superlinearly.
        next_move=move ** (2 * LOCATED_POWER) if is_large(model) else move,
        short_steps=short_steps.long(),
        progress_monitor=state.progress_monitor.replace(count=stalls.long(), reason=reason.long()),
        restorations=restorations.long(),
        inner_iterations=inner_iterations.long(),
    )
