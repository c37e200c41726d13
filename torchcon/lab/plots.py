"""The figures' common look."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Distinguishable with any common colour blindness."""
_STYLES = ("-", "--", "-.", ":")
_LEGEND_ROWS, _FEW_DECADES = 28, 1e4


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
    with rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default, Type 3.
        figure.savefig(path, dpi=110)
    print(f"Figure: {path}")


def plain_ticks(axis: Any) -> None:
    """For a logarithmic axis of a few decades: 1, 2, 5, 10 and so on."""
    axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axis.set_major_formatter("{x:g}")


def profile_panel(curves: int) -> tuple[Figure, Any]:
    """With room at the side for a long legend."""
    figure, axes = panels(1, 1, width=7 + 2.5 * (curves > len(COLOURS)) * math.ceil(curves / _LEGEND_ROWS), height=4.8)
    return figure, axes[0, 0]


def performance_profile(axis: Any, costs: Mapping[str, Sequence[float]], measure: str) -> None:
    """Dolan and Moré's profile. ``costs`` lists each solver's cost on the same problems, infinite if unsolved."""
    table = np.maximum(np.array(list(costs.values()), float), 1e-12)
    with np.errstate(invalid="ignore"):
        _shares(axis, list(costs), table / table.min(0), f"within this factor of the least {measure}")


def data_profile(axis: Any, costs: Mapping[str, Sequence[float]], measure: str) -> None:
    """Moré and Wild's profile, with the budget in the measure's own unit."""
    _shares(axis, list(costs), np.array(list(costs.values()), float), f"within this budget of {measure}")


def _shares(axis: Any, names: list[str], table: np.ndarray, label: str) -> None:
    finite = table[np.isfinite(table)]
    start, end = (finite.min(), 2 * finite.max()) if finite.size else (1, 2)
    lines = []
    for index, own in enumerate(table):
        steps = np.unique([start, *own[np.isfinite(own)], end])
        # Neighbours differ in style too, so that curves which coincide, or are printed in grey, can be told apart.
        style = _STYLES[(index + index // len(COLOURS)) % len(_STYLES)]
        lines += axis.step(steps, [(own <= step).mean() for step in steps], where="post", ls=style)
    axis.set(xscale="log", xlim=(start, end), ylim=(0, 1.02), xlabel=label, ylabel="share of the problems solved")
    if end < _FEW_DECADES * start:
        plain_ticks(axis.xaxis)
    place: dict[str, Any] = (
        {"loc": "lower right"} if len(names) <= len(COLOURS) else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    )
    texts = [name.replace("$", r"\$") for name in names]
    axis.legend(lines, texts, frameon=False, fontsize=8, ncols=math.ceil(len(names) / _LEGEND_ROWS), **place)
