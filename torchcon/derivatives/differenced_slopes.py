"""Compares autograd's slopes with differences, around each row of a batch of points.

The comparison runs a little away from each point, inside the bounds, since starts and solutions often lie on a kink.
Rounding, curvature and kinks make differences of unlike lengths disagree with each other. So only an output on which
they all agree, twice over, and against autograd, counts as wrong.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.tensors import ROUNDING_MARGIN, epsilon, seeded_random_vector
from torchcon.derivatives.autograd import Autograd, backward
from torchcon.trace.modes import Substitution

UNDEFINED = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
"""What a function may raise away from its start."""
_REACH = {torch.float64: 0.01, torch.float32: 0.05}
"""The relative distance of a probe."""
_LONGEST = {torch.float64: 1e-3, torch.float32: 0.3}
_LENGTHS = (1.0, 0.37, 0.11)
"""The differences span these shares of the longest one, which is the former share of the probe's distance."""
_SHORT_STEPS = (1e-1, 1e-3, 1e-6, 1e-9, 1e-12)
_TOLERANCE = {torch.float64: 1e-5, torch.float32: 1e-2}
"""The share of its terms by which a slope may be off."""
_SCATTER_MARGIN = 20
"""A slope may also be off by so many times the scatter of the differences."""
_JACOBIAN_ENTRIES, _FEW_OUTPUTS = 2**20, 3
"""Beyond both, the constraints are compared in one random combination, so that no Jacobian is needed."""


def probe_point(
    x: Tensor, lower: Tensor, upper: Tensor, seed: int, typical: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """A point in general position near x, and how far around it the bounds leave room."""
    reach = x.abs().clamp_min_(typical).clamp_max_(upper - lower).mul_(_REACH[x.dtype])
    inside = lower.add(reach, alpha=2).clamp_min_(x).clamp_max_(upper.sub(reach, alpha=2))
    return inside.add_(reach * seeded_random_vector(x, seed)), reach


class _InFloat64(Substitution):
    def substitute(self, value: Any) -> Any:
        return value.double() if isinstance(value, Tensor) and value.dtype is torch.float32 else value

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """A new tensor is widened at once, since it may be written into."""
        return self.substitute(super().__torch_function__(function, types, args, kwargs))


@dataclass
class Comparison:
    autograd: Autograd
    x: Tensor
    params: Any
    lower: Tensor
    upper: Tensor
    sizes: Tensor | float = 1.0
    is_at_answer: bool = False
    """Near a minimum the slopes are only a share of their terms, so the tolerance is wider."""
    leniency: float = 1.0
    """A factor on the tolerance in float64."""

    def contradicted(self) -> Tensor:
        """The outputs whose derivatives are wrong, as ``[rows, outputs]``."""
        wrong = self._differs_near(0)
        if wrong.any():
            wrong &= self._differs_near(2)
        if wrong.any():
            wrong &= ~self._agrees_in_small_units()
        if self.is_at_answer and self.x.dtype is torch.float32 and not wrong.any():
            # Differences in float32 show only gross faults. Not all code runs in float64, but most does.
            with suppress(Exception), _InFloat64():
                x, lower, upper = (each.double() for each in (self.x, self.lower, self.upper))
                return replace(self, x=x, lower=lower, upper=upper).contradicted()
        return wrong

    def _none(self) -> Tensor:
        return self.x.new_zeros(len(self.x), self.autograd.outputs, dtype=torch.bool)

    def _values(self, centre: Tensor, direction: Tensor, length: float) -> Tensor:
        return self.autograd.values(centre.add(direction, alpha=length).clamp_(self.lower, self.upper), self.params)

    def _differs_near(self, seed: int) -> Tensor:
        centre, reach = probe_point(self.x, self.lower, self.upper, seed, self.sizes)
        direction = reach * seeded_random_vector(centre, seed + 1)
        longest, *shorter = (share * _LONGEST[centre.dtype] for share in _LENGTHS)

        def central(length: float) -> tuple[Tensor, Tensor]:
            """The difference over this length, and the values ahead."""
            ahead, behind = (self._values(centre, direction, sign * length) for sign in (1, -1))
            return (ahead - behind) / (2 * length), ahead

        with suppress(*UNDEFINED):
            first, ahead = central(longest)
            differs = self._against_autograd(centre, direction, first, seed)
            doubt = ROUNDING_MARGIN * epsilon(centre) * ahead.abs() / longest
            if not (wrong := differs(doubt)).any():
                return wrong
            differences = torch.stack([first, *(central(length)[0] for length in shorter)])
            return differs(doubt + _SCATTER_MARGIN * (differences.amax(0) - differences.amin(0)))
        return self._none()

    def _agrees_in_small_units(self) -> Tensor:
        """The outputs for which a much shorter difference confirms autograd. The sizes may not be known yet."""
        centre, reach = probe_point(self.x, self.lower, self.upper, 0, (self.x == 0).to(self.x) * self.sizes)
        direction, agrees = reach * seeded_random_vector(centre, 1), self._none()
        with suppress(*UNDEFINED):
            for length in _SHORT_STEPS:
                ahead, behind = (centre.add(direction, alpha=sign * length) for sign in (1, -1))
                difference = self.autograd.values(ahead, self.params) - self.autograd.values(behind, self.params)
                differs = self._against_autograd(centre, ahead - behind, difference, 0)
                agrees |= (difference != 0) & difference.isfinite() & ~differs(torch.zeros_like(difference))
        return agrees

    def _against_autograd(
        self, x: Tensor, direction: Tensor, difference: Tensor, seed: int
    ) -> Callable[[Tensor], Tensor]:
        """A function that tells which outputs' slopes differ from autograd's by more than a given doubt."""
        autograd, outputs = self.autograd, difference.shape[1]
        if outputs <= _FEW_OUTPUTS or outputs * x.numel() <= _JACOBIAN_ENTRIES:
            return partial(self._differs, difference, autograd.jacobian(x, self.params)[1] * direction.unsqueeze(1))
        is_objective = torch.arange(outputs, device=x.device) == 0
        weights = seeded_random_vector(difference, seed) * torch.stack([is_objective, ~is_objective])
        with torch.enable_grad():
            values = autograd.values(leaf := x.detach().requires_grad_(), self.params)
            terms = torch.stack([backward((values * each).sum(), leaf) * direction for each in weights], 1)
        groups = (~is_objective).long()
        return lambda doubt: self._differs(difference @ weights.T, terms, doubt @ weights.abs().T)[:, groups]

    def _differs(self, difference: Tensor, terms: Tensor, doubt: Tensor) -> Tensor:
        tolerance = _TOLERANCE[terms.dtype] / (_REACH[terms.dtype] if self.is_at_answer else 1)
        tolerance *= self.leniency if terms.dtype is torch.float64 else 1
        return ((difference - terms.sum(-1)).abs() > doubt + tolerance * terms.abs().sum(-1)) & (difference != 0)
