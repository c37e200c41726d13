"""How a run compares with what is known of its problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import torch

from torchcon.batch.layout import map_leaves
from torchcon.result import Result

_ACCURACY, _TOLERANCES = 1e-6, 10
"""The violation and the gap of a solution: the first number, or so many times a looser ``tol``."""


@dataclass(frozen=True)
class Known:
    """Without a rule, a point is a solution if it is feasible, and level with a known minimum or below the least."""

    optimum: float | None = None
    is_solved: Callable[[Any], Any] | None = None
    local_minima: Sequence[float] = ()

    def verdict(self, result: Result, batched: bool, tol: float) -> dict[str, Any]:
        """Entries of ``result.json``. The gap is the objective less the optimum, over the greater of 1 and its size."""
        objective = torch.as_tensor(result.objective, dtype=torch.float64, device="cpu")
        gap, solved = None if self.optimum is None else _gap(objective, self.optimum), None
        if self.is_solved is not None:
            x = map_leaves(lambda leaf: leaf.cpu(), result.x)
            rows = [map_leaves(itemgetter(i), x) for i in range(len(objective))] if batched else [x]
            solved = torch.tensor([bool(self.is_solved(row)) for row in rows]).reshape(objective.shape)
        elif gap is not None:
            least = torch.stack([gap, *(_gap(objective, each).abs() for each in self.local_minima)]).amin(0)
            solved = least.maximum(torch.as_tensor(result.feasibility).to(least)) <= max(_ACCURACY, _TOLERANCES * tol)
        return {"optimum": None if self.optimum is None else float(self.optimum), "gap": gap, "solved": solved}


def _gap(objective: torch.Tensor, optimum: float) -> torch.Tensor:
    return (objective - float(optimum)) / max(1, abs(float(optimum)))
