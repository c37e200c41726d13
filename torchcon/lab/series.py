"""One iteration as named numbers, for the terminal, the history file and the dashboard alike."""

import torch

from torchcon.batch.layout import leaves
from torchcon.result import Progress
from torchcon.solver.progress_table import summary

MULTIPLIER_CAP = 32


def numbers(progress: Progress) -> dict[str, float]:
    """The iteration's summary, the entries of what a method reports, and in a single solve those of x and lambda."""
    row = summary(progress)
    if progress.running.ndim == 1:
        own = {
            name: each for name, each in progress.values.items() if each.ndim > 1 and name not in ("x", "multipliers")
        }
        for name, values in own.items():
            medians = values.flatten(1)[:, :MULTIPLIER_CAP].double().nanmedian(0).values
            row |= {f"{name}_{index}": value for index, value in enumerate(medians.tolist())}
        return row
    for name, values in progress.values.items():
        if values.ndim and name != "multipliers":
            row |= {f"{name}_{index}": value for index, value in enumerate(values.flatten()[:MULTIPLIER_CAP].tolist())}
    parts = [leaf.flatten() for _, leaf in leaves([progress.eq_multipliers, progress.ineq_multipliers])]
    multipliers = torch.cat(parts)[:MULTIPLIER_CAP].tolist() if parts else []
    return row | {f"multiplier_{index}": value for index, value in enumerate(multipliers)}
