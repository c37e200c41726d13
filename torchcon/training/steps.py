"""Applies the rule to a criterion's state: over accumulated calls and processes, and only to what a batch shows.

Nothing here branches on a tensor's value, except on the CPU outside ``torch.compile``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed

from torchcon.training import updates
from torchcon.training.state import State
from torchcon.training.updates import BY_SAMPLE, Array, Duals, Losses, Rule


def multipliers(state: State, rule: Rule, values: Tensor, index: Tensor | None) -> Tensor:
    """Those that weight a batch with these ``values``."""
    duals = _duals(state, index)
    return updates.multipliers_at(
        duals if index is None else updates.with_own_penalties(duals, rule), values, state["lowest"]
    )


class Step(NamedTuple):
    state: State
    rule: Rule
    accumulation: int
    rounding: float
    """That of a loss of size 1."""
    is_shared: bool
    """Whether all processes take it together."""

    def take(self, loss: Tensor, values: Tensor, is_seen: Tensor | None, index: Tensor | None) -> Tensor:
        """It returns the multipliers of this batch, from before the update. ``values`` that are not seen are zero."""
        is_seen = torch.ones_like(values, dtype=torch.bool) if is_seen is None else is_seen
        if index is not None:
            found = multipliers(self.state, self.rule, values, index)
            self._take_by_sample(*map(self._of_all_processes, (loss, values, is_seen, index)))
            return found
        batch = torch.cat([loss, values, loss.new_ones(1), is_seen]).view(2, -1)
        if self.is_shared:
            distributed.all_reduce(batch)
        if batch.is_cpu and not torch.compiler.is_compiling():
            with np.errstate(all="ignore"):
                arrays = {name: each.numpy() for name, each in self.state.items()}
                return torch.from_numpy(self._take_shared(arrays, batch.numpy()))
        return self._take_shared(self.state, batch)

    def is_at_bound(self) -> Tensor:
        state, spread = self.state, _losses(self.state).spread(self.rounding)
        limits = updates.bounds(self.rule.bound or torch.inf, spread, state["mean_squares"])
        return (state["estimates"].abs() >= (1 - self.rounding) * limits).reshape(-1, len(limits)).any(0)

    def _take_shared(self, state: dict[str, Array], batch: Array) -> Array:
        """The ``batch`` has the sums of the loss and the constraints, and below them their counts."""
        old, old_losses, means = _duals(state, None), _losses(state), _means(batch)
        found, is_due = updates.multipliers_at(old, means[1:], state["lowest"]), state["calls"] >= 0
        state["calls"] += 1
        if self.accumulation > 1:
            batch, is_due = state["gathered"] + batch, state["calls"] % self.accumulation == 0
            means, state["gathered"][:] = _means(batch), 0
            _write([state["gathered"]], [batch], ~is_due)
        is_finite = (means * means).sum() < np.inf
        state["skipped"] += is_due & ~is_finite
        losses = old_losses.after(means[0])
        new = updates.updated(old, self.rule, losses, losses.spread(self.rounding), means[1:], state["lowest"])
        _write(old, new, is_due & is_finite & (batch[1, 1:] > 0))
        _write(old_losses, losses, is_due & is_finite)
        return found

    def _take_by_sample(self, loss: Tensor, values: Tensor, is_seen: Tensor, index: Tensor) -> None:
        state, old, old_losses = self.state, _duals(self.state, index), _losses(self.state)
        losses, steps = old_losses.after(loss.mean()), len(state["estimates"]) / len(index) / self.accumulation
        spread, is_finite = losses.spread(self.rounding), (loss.square().sum() + values.square().sum()).isfinite()
        new = updates.updated_by_sample(old, self.rule, spread, values, state["lowest"], is_seen, steps)
        state["calls"] += 1
        state["skipped"] += ~is_finite / self.accumulation
        _write(old_losses, losses, is_finite)
        _write(old[BY_SAMPLE:], new[BY_SAMPLE:], is_finite & is_seen.any(0))
        _write(old[:BY_SAMPLE], new[:BY_SAMPLE], is_finite & is_seen)
        # A sample that comes twice, as in a padded batch, takes the mean. Every process then gets the same.
        for name, own in zip(Duals._fields[:BY_SAMPLE], old, strict=False):
            state[name].scatter_reduce_(0, index.long().unsqueeze(1).expand_as(own), own, "mean", include_self=False)

    def _of_all_processes(self, own: Tensor) -> Tensor:
        if not self.is_shared:
            return own
        parts = [torch.empty_like(own) for _ in range(distributed.get_world_size())]
        distributed.all_gather(parts, own.contiguous())
        return torch.cat(parts)


def _means(batch: Array) -> Array:
    return batch[0] / (batch[1] + (batch[1] == 0))


def _duals(state: dict[str, Array], index: Tensor | None) -> Duals:
    """With an ``index``, it has copies of those samples' rows."""
    duals = [state[name] for name in Duals._fields]
    return Duals(*duals) if index is None else Duals(*[each[index] for each in duals[:BY_SAMPLE]], *duals[BY_SAMPLE:])


def _losses(state: dict[str, Array]) -> Losses:
    return Losses(*[state[name] for name in Losses._fields])


def _write(targets: Sequence[Any], values: Sequence[Any], mask: Array) -> None:
    """In place, where the ``mask`` holds. Tensors go together, since each operation costs a device a launch."""
    if isinstance(mask, Tensor):
        torch._foreach_copy_(list(targets), torch.stack(list(values)).where(mask, torch.stack(list(targets))).unbind())
    else:
        for target, value in zip(targets, values, strict=True):
            np.copyto(target, value, where=mask)
