"""The figures' common look."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Distinguishable with any common colour blindness."""


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.0, **options: Any) -> tuple[Figure, Any]:
    """A figure with a grid of axes, each ``width`` by ``height`` inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.set_prop_cycle(color=COLOURS)
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Figure: {path}")


def performance_profile(axis: Any, costs: Mapping[str, Sequence[float]], measure: str) -> None:
    """Dolan and Moré's profile. ``costs`` lists each solver's cost on the same problems, infinite if unsolved."""
    table = np.maximum(np.array(list(costs.values()), float), 1e-12)
    with np.errstate(invalid="ignore"):
        ratios = table / table.min(0)
    end = 2 * ratios[np.isfinite(ratios)].max(initial=1)
    for index, (name, own) in enumerate(zip(costs, ratios, strict=True)):
        steps = np.unique([1, *own[np.isfinite(own)], end])
        style = ("-", "--", ":", "-.")[index // len(COLOURS) % 4]
        axis.step(steps, [(own <= step).mean() for step in steps], where="post", label=name, ls=style)
    axis.set(xscale="log", xlim=(1, end), ylim=(0, 1.02), ylabel="share of the problems solved")
    axis.set_xlabel(f"within this factor of the least {measure}")
    place: dict[str, Any] = (
        {"loc": "lower right"} if len(costs) <= 8 else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    )
    axis.legend(frameon=False, fontsize=8, ncols=1 + (len(costs) - 1) // 28, **place)
