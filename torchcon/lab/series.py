"""One iteration as named numbers, for the terminal, the history file and the dashboard alike."""

import torch

from torchcon.batch.layout import leaves
from torchcon.result import Progress
from torchcon.solver.progress_table import summary

MULTIPLIER_CAP = 32


def numbers(progress: Progress) -> dict[str, float]:
    """The iteration's summary, and in a single solve the entries of x and of the multipliers."""
    row = summary(progress)
    if progress.running.ndim == 1:
        return row
    if "x" in progress.values:
        row |= {f"x_{index}": value for index, value in enumerate(progress.values["x"].tolist())}
    parts = [leaf.flatten() for _, leaf in leaves([progress.eq_multipliers, progress.ineq_multipliers])]
    multipliers = torch.cat(parts)[:MULTIPLIER_CAP].tolist() if parts else []
    return row | {f"multiplier_{index}": value for index, value in enumerate(multipliers)}
