"""An advance of a batch: from the torch state to the kernel, and back."""

import numpy as np
import torch
from torch import Tensor

from torchcon.core.clock import Clock
from torchcon.driver.advance import Advance, Horizon
from torchcon.globalisation.filter import Filter
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.plan import iterate_sizes
from torchcon.methods.interior.compiled.runner import Options, Runner, count_evaluations, side_by_side
from torchcon.methods.interior.iterate import is_large
from torchcon.methods.interior.state import InteriorState
from torchcon.model.base import Model
from torchcon.optimality.second_order import LOCATED_POWER


def advance(options: Options, model: Model, state: InteriorState, horizon: Horizon) -> Advance:
    gaps = state.layout.columns.numpy(), state.layout.signs.numpy()
    runner = Runner(options, model, horizon.tol, *gaps, horizon.is_watched)
    best, dtype = horizon.best, state.point.x.dtype
    points = side_by_side(
        [best.x, best.multipliers, model.origin.signed(best.constraints).abs()],
        [best.objective, best.violation, best.error, best.unit],
    )
    batch = runner.batch(_data(runner, state, horizon), _packed(state), points)
    history = runner.run(batch, np.arange(len(points)), model.meter)

    counters, bests = torch.from_numpy(batch.counters).long(), torch.from_numpy(points).to(dtype)
    taken = counters[:, arrays.STEPS]
    batch.counters[:, arrays.GRADIENTS] -= 1  # Unpacking repeats the last one.
    count_evaluations(model, batch.counters)
    with Clock().interrupting():  # Steps that have been taken are never thrown away.
        moved = _unpacked(model, state, torch.from_numpy(batch.iterates).to(dtype))
    return Advance(
        moved,
        taken,
        needs_step=(counters[:, arrays.ENDING] == arrays.FOR_THE_TORCH_STEP) & (taken == 0),
        has_best=counters[:, arrays.HAS_BEST] > 0,
        best_x=bests[:, : model.n],
        best_multipliers=bests[:, model.n : model.n + model.m],
        was_feasible=counters[:, arrays.WAS_FEASIBLE] > 0,
        least_weight=torch.from_numpy(batch.least_weights).to(dtype),
        history=history,
    )


def _data(runner: Runner, state: InteriorState, horizon: Horizon) -> np.ndarray:
    model, origin, layout = runner.model, runner.model.origin, state.layout
    vectors = [torch.from_numpy(runner.terms), model.lower, model.upper]
    vectors += [torch.from_numpy(runner.variable_scales), layout.real, layout.damping]
    scales = [model.objective_scale.unsqueeze(1), model.constraint_scale]
    units = [origin.objective_unit.unsqueeze(1), origin.constraint_unit, origin.constraint_size]
    steps = horizon.steps_within(runner.plan.cost)
    least_mu = model.objective_unit.clamp_max(1) * runner.settings.least_mu
    return side_by_side([*vectors, *scales, *units], [layout.count, least_mu, horizon.largest_x, steps])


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
    scalars += [state.move, state.short_steps, monitor.count, monitor.reason, state.filter.small, state.filter.ceiling]
    scalars += [state.is_stabilised, state.needs_pivoting, torch.zeros_like(state.move)]
    return side_by_side(vectors, [*scalars, state.restorations, state.inner_iterations])


def _unpacked(model: Model, state: InteriorState, packed: Tensor) -> InteriorState:
    x, multipliers, gaps, duals, errors, thetas, phis, scalars = packed.split(
        iterate_sizes(model.n, model.m, state.gaps.shape[1]), 1
    )
    mu, adaptive, regularisation, last_regularisation, step_size, move, *rest = scalars.T.contiguous()
    short_steps, stalls, reason, small, ceiling, stabilised, needs_pivoting, _, restorations, inner_iterations = rest
    return state.replace(
        point=model.linearize(x.contiguous()),
        multipliers=multipliers.contiguous(),
        gaps=gaps.contiguous(),
        duals=duals.contiguous(),
        barrier=state.barrier.replace(mu=mu, adaptive=adaptive > 0, errors=errors),
        filter=Filter(thetas, phis, small, ceiling),
        regularisation=regularisation,
        last_regularisation=last_regularisation,
        is_stabilised=stabilised > 0,
        needs_pivoting=needs_pivoting > 0,
        step_size=step_size,
        move=move,
        # A small problem is cheap to review. A large one is taken to converge superlinearly.
        next_move=move ** (2 * LOCATED_POWER) if is_large(model) else move,
        short_steps=short_steps.long(),
        progress_monitor=state.progress_monitor.replace(count=stalls.long(), reason=reason.long()),
        restorations=restorations.long(),
        inner_iterations=inner_iterations.long(),
    )
