"""One iteration as named numbers, for the terminal, the history file and the dashboard alike."""

import math

import torch
from torch import Tensor

from torchcon.batch.layout import leaves
from torchcon.result import Progress

RESIDUALS = ("feasibility", "stationarity", "complementarity")
_WORST = (*RESIDUALS, "equality_norm", "inequality_norm", "V")
_MULTIPLIER_CAP = 32


def numbers(progress: Progress) -> dict[str, float]:
    """The iteration's numbers. A batch gives its worst residuals and the median of everything else."""
    row: dict[str, float] = {}
    batched = progress.running.ndim == 1
    for name, values in progress.values.items():
        if values.ndim == batched:
            row[name] = _aggregate(values, name in _WORST) if batched else values.item()
    row["iteration"] = progress.iteration
    if batched:
        return row | {"running": int(progress.running.sum())}
    if "x" in progress.values:
        row |= {f"x_{index}": value for index, value in enumerate(progress.values["x"].tolist())}
    parts = [leaf.flatten() for _, leaf in leaves([progress.eq_multipliers, progress.ineq_multipliers])]
    multipliers = torch.cat(parts)[:_MULTIPLIER_CAP].tolist() if parts else []
    return row | {f"multiplier_{index}": value for index, value in enumerate(multipliers)}


def _aggregate(values: Tensor, worst: bool) -> float:
    known = values[values.isfinite()]
    if len(known) == 0:
        return math.nan
    return (known.max() if worst else known.median()).item()
