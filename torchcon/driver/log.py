"""Writes each iteration into the history, and shows it to the user's callback."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict
from torchcon.batch.tensors import euclidean_norm, infinity_norm, per_row
from torchcon.history import History, Table
from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.result import Progress

_LISTED = 32
"""The history holds x and the multipliers if they have at most this many entries."""


def listed_columns(size: int) -> int:
    return size if size <= _LISTED else 0


class IterationLog:
    def __init__(self, model: UserModel, batched: bool, callback: Callable[[Progress], Any] | None) -> None:
        self._model, self._batched, self._callback = model, batched, callback
        self.history = History(len(model.rows), batched)
        self.interrupted = False
        """Whether the callback has asked to stop."""
        self._latest: Verdict | None = None
        self._values: dict[str, Tensor] = {}

    @property
    def is_watched(self) -> bool:
        """Whether a callback must see every iteration."""
        return self._callback is not None

    def append(self, rows: Tensor, values: dict[str, Tensor]) -> None:
        """Iterations that compiled code has taken, which no callback sees."""
        self.history.append(rows, values)

    def append_table(self, table: Table) -> None:
        self.history.append_table(table)

    def begin(self, rows: Tensor, verdict: Verdict) -> None:
        """Take note of the first start. Rows that no method has reached yet show it, with infinite residuals."""
        if self._callback is None or self._latest is not None:
            return
        unknown = per_row(self._model.lower, torch.inf)
        everywhere = verdict.take(torch.zeros_like(self._model.rows))
        self._latest = everywhere.replace(error=unknown, objective=unknown, feasibility=unknown).put(rows, verdict)

    def record(self, method: str, rows: Tensor, iterations: Tensor, verdict: Verdict, own: dict[str, Tensor]) -> None:
        """One iteration of the running rows, with the method's ``own`` columns."""
        values = {
            "iteration": iterations,
            "objective": verdict.objective,
            "feasibility": verdict.feasibility,
            "stationarity": verdict.stationarity,
            "complementarity": verdict.complementarity,
            "multiplier_norm": euclidean_norm(verdict.multipliers),
            **own,
        }
        m_eq = self._model.m_eq
        if 0 < m_eq < self._model.m:
            values["equality_norm"] = infinity_norm(verdict.constraints[:, :m_eq])
            values["inequality_norm"] = infinity_norm(verdict.constraints[:, m_eq:].clamp_min(0))
        for key, vector in (("x", verdict.x), ("multipliers", verdict.multipliers)):
            if listed_columns(vector.shape[1]):
                values[key] = vector
        self.history.append(rows, values)
        if self._callback is not None:
            answer = self._callback(self._progress(method, rows, verdict, values))
            # A callback may return whatever its last call gave, so an array of many numbers means nothing.
            if isinstance(answer, int) or (hasattr(answer, "dtype") and not _is_many_numbers(answer)):
                self.interrupted |= bool(answer)

    def _progress(self, method: str, rows: Tensor, verdict: Verdict, values: dict[str, Tensor]) -> Progress:
        assert self._latest is not None
        latest = self._latest = self._latest.put(rows, verdict)
        for key, entries in values.items():
            if key not in self._values:
                unknown = torch.nan if entries.is_floating_point() else 0
                self._values[key] = entries.new_full((len(latest.x), *entries.shape[1:]), unknown)
            self._values[key] = self._values[key].index_copy(0, rows, entries)
        row: Any = ... if self._batched else 0
        equality, inequality = self._model.split(latest.multipliers[row])
        return Progress(
            iteration=int(values["iteration"].max()),
            x=self._model.variables.unflatten(latest.x[row]),
            objective=latest.objective[row],
            eq_multipliers=equality,
            ineq_multipliers=inequality,
            feasibility=latest.feasibility[row],
            stationarity=latest.stationarity[row],
            complementarity=latest.complementarity[row],
            values={key: self._values[key][row] for key in values},
            running=torch.zeros_like(latest.converged).index_fill(0, rows, True)[row],
            method=method,
            time=self._model.meter.elapsed(),
        )


class ContinuedLog(IterationLog):
    """The log of a later run on some rows, perhaps in a rewriting. It goes on in the solve's, in the user's terms."""

    def __init__(
        self,
        log: IterationLog,
        model: Model,
        spent: Tensor,
        own_constraints: Callable[[Tensor], Tensor] = lambda each: each,
    ) -> None:
        """``model`` holds the rows as written, and ``own_constraints`` picks its constraints from those of the run."""
        self._log, self._written, self._own_constraints, self.interrupted = log, model, own_constraints, False
        self._model, self._callback = log._model, log._callback
        self._spent = torch.zeros_like(log._model.rows).index_copy(0, model.rows, spent)

    def append(self, rows: Tensor, values: dict[str, Tensor]) -> None:
        model, values = self._written, values | {"iteration": values["iteration"] + self._spent[rows]}
        if not 0 < model.m_eq < model.m:
            values = {name: each for name, each in values.items() if name not in ("equality_norm", "inequality_norm")}
        if "x" in values:
            values["x"] = values["x"][:, : model.n]
        if (multipliers := values.pop("multipliers", None)) is not None and model.m:
            values["multipliers"] = self._own_constraints(multipliers)
        self._log.append(rows, self._in_dtype(values))

    def append_table(self, table: Table) -> None:
        self.append(*table.record())

    def begin(self, rows: Tensor, verdict: Verdict) -> None:
        if self.is_watched:
            self._log.begin(rows, self._as_written(verdict))

    def record(self, method: str, rows: Tensor, iterations: Tensor, verdict: Verdict, own: dict[str, Tensor]) -> None:
        self._log.record(method, rows, iterations + self._spent[rows], self._as_written(verdict), self._in_dtype(own))
        self.interrupted = self._log.interrupted

    def _as_written(self, verdict: Verdict) -> Verdict:
        n, own = self._written.n, self._own_constraints
        return verdict.replace(
            x=verdict.x[:, :n],
            bound_multipliers=verdict.bound_multipliers[:, :n],
            constraints=own(verdict.constraints),
            multipliers=own(verdict.multipliers),
        ).to(self._written.lower.dtype)

    def _in_dtype(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: each.to(self._written.lower) if each.is_floating_point() else each for name, each in values.items()
        }


def _is_many_numbers(array: Any) -> bool:
    return math.prod(array.shape) != 1 and array.dtype not in (torch.bool, bool)
