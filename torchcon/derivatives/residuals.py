"""The residuals of a sum of squares and their Jacobian, by autograd on tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import leaves, map_leaves, rows_of, tensors_of
from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import ROUNDING, epsilon, euclidean_norm, non_finite_to_zero
from torchcon.derivatives.autograd import Autograd, backward
from torchcon.derivatives.colouring import ColumnColouring
from torchcon.derivatives.functions import ANOTHER_LIBRARY
from torchcon.derivatives.path import Residuals
from torchcon.trace.recording import record
from torchcon.trace.squares import Square

Objective = Callable[[Tensor, Any, Square], Tensor]
"""A function of one flat x and its data, which computes its squares with the function that it is given."""

_MEMBERS_FOR_AN_ENTRY = 10
"""The search for a pattern gives up at so many variables for each entry that one call computes."""


def squared_magnitudes(residuals: Tensor) -> Tensor:
    return residuals.real.square() + residuals.imag.square() if residuals.is_complex() else residuals.square()


@dataclass(frozen=True, eq=False)
class DeclaredSquares:
    """An objective that names its residuals, so that they are known even where the tape does not show them."""

    residual: Callable[..., Any]
    loss: Callable[[Tensor, Square], Tensor]

    def __call__(self, *arguments: Any, square: Square | None = squared_magnitudes) -> Any:
        """Without a ``square``, it returns the residuals."""
        residuals = self.residual(*arguments)
        for name, each in leaves(residuals, "residual"):
            if not isinstance(each, Tensor) or each.dtype is torch.bool:
                found = "a comparison" if isinstance(each, Tensor) else type(each).__name__
                raise TypeError(f"{name} must return tensors of numbers, but it returned {found}. {ANOTHER_LIBRARY}")
        if not any(each.numel() for each in tensors_of(residuals)):
            raise ValueError("residual returned no entries.")
        if square is None:
            return residuals
        first, *others = (self.loss(each, square).sum() for each in tensors_of(residuals))
        return sum(others, first)


class ResidualDerivatives:
    """A complex residual counts as two."""

    def __init__(self, objective: Objective, x: Tensor, data: Any, activations: int, found: dict[Any, Any]) -> None:
        """x and the ``data`` are one row, in general position. ``found`` keeps what is learnt."""
        self._objective, self._sample, self._found = objective, (x, data), found
        self._autograd = Autograd(self._values, x, data, activations=activations, found=found)

    @property
    def count(self) -> int:
        return self._autograd.outputs

    def values(self, x: Tensor, data: Any) -> Tensor:
        return self._autograd.values(x, data)

    def linearize(self, x: Tensor, data: Any, sparse: bool) -> Residuals:
        with torch.enable_grad():
            leaf, offsets = x.detach().requires_grad_(), x.new_zeros(len(x), self.count, requires_grad=True)
            both = self._autograd.apply(self._with_objective, leaf, _joined(offsets, data))
            values, weights = both[:, :-1], 2 * backward(both[:, -1].sum(), offsets)
            jacobian = self._sparse(values, leaf) if sparse else self._dense(values, leaf)
        return Residuals(values.detach(), non_finite_to_zero(weights).clamp_min(0), jacobian)

    def are_curved_and_weighted_positively(self, other: Tensor) -> bool:
        """As far as the line from the sample to an ``other`` x shows."""
        x, data = self._sample
        first, middle, last = (self.values(each, data) for each in (x, (x + other) / 2, other))
        noise = ROUNDING * epsilon(x) * euclidean_norm(first.abs() + last.abs() + x.abs().max())
        with torch.enable_grad():
            offsets = x.new_zeros(1, self.count, requires_grad=True)
            weights = backward(self._autograd.apply(self._with_objective, x, _joined(offsets, data))[0, -1], offsets)
        return not bool((euclidean_norm(first - 2 * middle + last) <= noise) | (weights < 0).any())

    @property
    def pattern(self) -> Pattern:
        """That of the Jacobian. It raises ``Untraceable`` if there is no sparse one."""
        return self._colouring.pattern

    @property
    def colours(self) -> int:
        return len(self._colouring.seeds)

    @cached_property
    def _colouring(self) -> ColumnColouring:
        from torchcon.trace.sparsity import find_jacobian_pattern  # Importing SciPy takes a while.

        if "colouring" not in self._found:
            x, data = self._sample[0][0].clone(), map_leaves(_copied, rows_of(self._sample[1], 0))
            tape, _ = record(lambda: self._values(x, data), [x, *tensors_of(data)])
            budget = _MEMBERS_FOR_AN_ENTRY * (self._autograd.activations + len(x))
            self._found["colouring"] = ColumnColouring(find_jacobian_pattern(tape, budget), x)
        return self._found["colouring"]

    def _values(self, x: Tensor, data: Any) -> Tensor:
        return self._with_objective(x, (None, data))[:-1]

    def _with_objective(self, x: Tensor, both: Sequence[Any]) -> Tensor:
        """The residuals and then the objective, to whose squares any offsets are added."""
        (offsets, data), parts = (*both, None)[:2], list[Tensor]()

        def square(residuals: Tensor) -> Tensor:
            if residuals.is_complex():
                return square(residuals.real) + square(residuals.imag)
            start = sum(map(len, parts))
            parts.append(residuals.reshape(-1))
            if offsets is None:
                return residuals.square()
            return residuals.detach().square() + offsets[start : start + residuals.numel()].view(residuals.shape)

        objective = self._objective(x, data, square)
        return torch.cat([*parts, objective.reshape(1)]).to(x.dtype)

    def _dense(self, values: Tensor, leaf: Tensor) -> Tensor:
        if self.count > leaf.shape[1] and self._has_columns:
            return self._autograd.column_passes(values, leaf).mT
        return self._autograd.passes(values, leaf)

    def _sparse(self, values: Tensor, leaf: Tensor) -> SparseMatrix:
        return self._colouring.gathered(self._autograd.column_passes(values, leaf, self._colouring.seeds))

    @property
    def _has_columns(self) -> bool:
        if "has_columns" not in self._found:
            self._found["has_columns"] = self._autograd.has_column_passes()
        return self._found["has_columns"]


def _joined(offsets: Tensor, data: Any) -> tuple[Any, ...]:
    """``vmap`` takes no None."""
    return (offsets,) if data is None else (offsets, data)


def _copied(leaf: Tensor | None) -> Tensor | None:
    return None if leaf is None else leaf.detach().clone()
