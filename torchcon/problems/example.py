"""A named test problem with its start and known answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.problem import Problem


@dataclass(frozen=True)
class Example:
    """A problem, its customary start, and what is known of its solution."""

    problem: Problem
    start: Sequence[float]
    objective: float
    """The least value."""
    solution: Sequence[float] | None = None
    """A minimiser; None if they form a continuum."""
    multipliers: Sequence[float] | None = None
    """Those of the equalities, then those of the inequalities, where they are known."""
    local_objectives: Sequence[float] = ()
    """The values at other local minima."""

    @property
    def x0(self) -> Tensor:
        """The start, as a new float64 tensor."""
        return torch.tensor(self.start, dtype=torch.float64)


def scalars(function: Callable[..., Any]) -> Callable[[Tensor], Tensor]:
    """Lets a function of the vector x be written with one argument for each entry; a list is stacked."""

    def of_vector(x: Tensor) -> Tensor:
        output = function(*x.unbind())
        return torch.stack(output) if isinstance(output, list) else output

    return of_vector


def written(
    objective: Callable[..., Any],
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
) -> Problem:
    """A problem whose functions take one argument for each variable."""
    equality, inequality = (None if function is None else scalars(function) for function in (equality, inequality))
    return Problem(scalars(objective), equality, inequality, lower, upper)
