"""A ``torch.optim`` optimiser as the minimiser of a subproblem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.rows import choose
from torchcon.batch.tensors import divergence_threshold, infinity_norm, non_finite_to_zero, per_row
from torchcon.globalisation.progress import ProgressMonitor
from torchcon.inner.minimisers.base import Descent, Iterate, Minimiser, Tolerance, projected_residual
from torchcon.inner.subproblem import Subproblem
from torchcon.model.points import Point

MakeOptimiser = Callable[[list[Tensor]], torch.optim.Optimizer]


@dataclass
class TorchOptimiser(Minimiser):
    """Each subproblem gets a new optimiser, whose one parameter holds all the rows. Its steps are projected.

    Such steps need not descend, so a row ends at its first iterate within the tolerance, or else at its lowest.
    """

    make: MakeOptimiser = field(kw_only=True)

    def initial_memory(self, point: Point) -> None:
        return None

    def __call__(self, subproblem: Subproblem, point: Point, tolerance: Tolerance, memory: Any = None) -> Descent:
        model, best = subproblem.model, Iterate.of(subproblem, point)
        residual, x = projected_residual(subproblem, best), torch.nn.Parameter(point.x.clone())
        tolerance = tolerance if isinstance(tolerance, Tensor) else tolerance(residual)
        if not isinstance(optimiser := self.make([x]), torch.optim.Optimizer):
            raise TypeError(f"inner must make a torch.optim.Optimizer, but it made {type(optimiser).__name__}.")
        steps, is_open = per_row(residual, 0, torch.long), residual > tolerance

        def present() -> Iterate:
            with torch.no_grad():
                return Iterate.of(subproblem, subproblem.linearize(model.project(x.detach().clone())))

        def closure() -> Any:
            at = present()
            is_held = model.blocked(at.point.x, -at.gradient) | ~is_open.unsqueeze(1)
            x.grad = non_finite_to_zero(at.gradient).masked_fill(is_held, 0)
            return at.value[is_open].sum()

        for _ in range(self.max_iterations):
            if not is_open.any() or model.meter.expired():
                break
            optimiser.step(closure)
            x.data = model.project(x.data)
            at, steps = present(), steps + is_open
            own = projected_residual(subproblem, at)
            is_kept = is_open & own.isfinite() & ((own <= tolerance) | (at.value <= best.value))
            best, residual = choose(is_kept, at, best), own.where(is_kept, residual)
            is_open = is_open & (own > tolerance) & at.value.isfinite()
        has_diverged = infinity_norm(best.point.x) > divergence_threshold(residual)
        return Descent(best, None, tolerance, residual, ProgressMonitor.fresh(residual), steps, has_diverged, ~is_open)
