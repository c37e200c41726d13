"""A run's TensorBoard event file."""

import math
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchcon.solver.progress_table import RESIDUALS

_TAGS = {
    "feasibility": "constraints/feasibility",
    "complementarity": "constraints/complementarity",
    "equality_norm": "constraints/equality_norm",
    "inequality_norm": "constraints/inequality_norm",
    "least_eigenvalue": "constraints/least_eigenvalue",
    "V": "constraints/V",
    "stationarity": "dual/stationarity",
    "dual_value": "dual/value",
    "penalty": "penalty/penalty",
    **{name: f"search/{name}" for name in ("bound", "gap", "nodes", "open_nodes")},
}
_SPANS_DECADES = {
    *RESIDUALS,
    "equality_norm",
    "inequality_norm",
    "V",
    "penalty",
    "multiplier_norm",
    "best_residual",
}
_RANKED = ("success", "gradients", "iterations", "objective", "time")
"""HParams opens with the first five metrics in alphabetical order, so these also get a tag that sorts first."""
_FLOAT32_MAX = 3.4e38

_LAYOUT = {
    "Overview": {
        "log10 of the best KKT residual so far": "primal/log10_best_residual",
        "log10 of the penalty": "penalty/log10_penalty",
        "log10 of the multipliers' norm": "dual/log10_multiplier_norm",
        "log10 of the constraint violation": "constraints/log10_feasibility",
        "log10 of V": "constraints/log10_V",
        "Dual function": "dual/value",
        "Multipliers": r"dual/multiplier_\d+",
        "Variables": r"primal/x_\d+",
        "Objective": "primal/objective",
    },
    "Residuals": {
        "log10 of stationarity": "dual/log10_stationarity",
        "log10 of complementarity": "constraints/log10_complementarity",
        "log10 of the equality and inequality norms": "constraints/log10_(in)?equality_norm",
    },
    "Integers": {"Best answer and bound": "(primal/objective|search/bound)", "Open nodes": "search/open_nodes"},
    "Matrix inequalities": {
        "Least eigenvalue": "constraints/least_eigenvalue",
        "Eigenvalues of the multipliers": r"dual/multiplier_eigenvalues_\d+",
    },
}


class Dashboard:
    """Charts hold float32, so what spans decades also gets a log10 series. Exact values are in the history."""

    def __init__(self, folder: Path) -> None:
        self._writer = SummaryWriter(str(folder), flush_secs=5, max_queue=1000)
        self._best = math.inf
        self._writer.add_custom_scalars(
            {
                group: {title: ["Multiline", [f"^{tag}$"]] for title, tag in charts.items()}
                for group, charts in _LAYOUT.items()
            }
        )

    def add(self, row: dict[str, float]) -> None:
        step = int(row["iteration"])
        self._best = min(self._best, max(row[name] for name in RESIDUALS))
        for name, value in (row | {"best_residual": self._best}).items():
            if name == "iteration" or not math.isfinite(value):
                continue
            default = f"dual/{name}" if name.startswith("multiplier_") else f"primal/{name}"
            self._scalar(tag := _TAGS.get(name, default), value, step)
            if name in _SPANS_DECADES:
                self._scalar(tag.replace("/", "/log10_"), math.log10(max(value, 1e-16)), step)

    def close(self, settings: dict[str, Any], outcome: dict[str, float]) -> None:
        """Write the hyperparameters and final figures into this run; ``add_hparams`` would start another."""
        final = {f"result/{name}": value for name, value in outcome.items() if math.isfinite(value)}
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
        # Given a list of columns, TensorBoard would show that of one run. Without one, it shows those of all runs.
        _columns, *session = hparams(plain, final)
        for summary in session:
            self._writer._get_file_writer().add_summary(summary)
        final |= {f"Outcome/{name}": final[f"result/{name}"] for name in _RANKED if f"result/{name}" in final}
        for tag, value in final.items():
            self._scalar(tag, value, 0)
        self._writer.close()

    def _scalar(self, tag: str, value: float, step: int) -> None:
        self._writer.add_scalar(tag, min(max(value, -_FLOAT32_MAX), _FLOAT32_MAX), step)
