"""The warnings of a ``ConstrainedLoss``. None of them makes the host wait for a device."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves
from torchcon.training.constraints import KINDS
from torchcon.training.steps import Step

_CALLS_BETWEEN_CHECKS = 20
_SKIPPED_SHARE = 0.2
"""An overflow under mixed precision spoils fewer batches than this."""


class Alerts:
    def __init__(self) -> None:
        self._calls, self._given = 0, set[str]()
        self._flags: Tensor | None = None
        """On the host: whether many updates were skipped, and then whether each multiplier is at its bound."""

    def after_call(self, step: Step, layouts: list[Layout], tracked: list[Any]) -> None:
        """``tracked`` are the constraints that should have a gradient."""
        self._calls += 1
        if self._calls == 1:
            _warn_of_missing_gradients(tracked)
        if self._calls % _CALLS_BETWEEN_CHECKS:
            return
        skips = step.state["skipped"] * step.accumulation > _SKIPPED_SHARE * step.state["calls"]
        flags = torch.cat([skips[None], step.is_at_bound()])
        if self._flags is None:
            self._flags = torch.zeros(len(flags), dtype=torch.bool, device="cpu", pin_memory=flags.is_cuda)
        # From a device, this reads what the last check began to copy.
        has_skipped, *are_at_bound = (flags if flags.is_cpu else self._flags).tolist()
        self._flags.copy_(flags, non_blocking=True)
        if has_skipped:
            self._warn_once(
                "skips",
                "many batches have a loss or a constraint that is not finite, and those change no multiplier. Where a "
                "batch does not show a constraint, as for an absent group, give equality_mask or inequality_mask.",
            )
        if any(are_at_bound):
            place, m_eq = are_at_bound.index(True), layouts[0].size
            name = layouts[0].label(place) if place < m_eq else layouts[1].label(place - m_eq)
            self._warn_once(
                "bound",
                f"the multiplier of {name} sits at its bound, so that constraint may be infeasible. "
                "Loosen it, or raise bound.",
            )

    def _warn_once(self, kind: str, text: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warnings.warn(f"torchcon: {text}", stacklevel=2)


def _warn_of_missing_gradients(constraints: list[Any]) -> None:
    """It is no error, since a constraint may depend on layers that are frozen at first."""
    for kind, tree in zip(KINDS, constraints, strict=True):
        for name, leaf in leaves(tree, kind):
            if leaf is not None and not leaf.requires_grad:
                warnings.warn(
                    f"torchcon: {name} has no gradient, so training cannot meet it. Leave out any .detach(), or for "
                    f"a count or a rate, give a smooth stand-in as {kind}_surrogate.",
                    stacklevel=2,
                )
