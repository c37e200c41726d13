"""Writes each iteration into the history, and shows it to the user's callback."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.tensors import euclidean_norm, infinity_norm, per_row
from torchcon.history import History, Table
from torchcon.model.base import Model
from torchcon.model.user import UserModel
from torchcon.optimality.kkt_check import Verdict
from torchcon.result import Progress

_LISTED = 32
"""The history holds x and the multipliers if they have at most this many entries."""
_EIGENVALUES = 8
"""It holds so many of the greatest eigenvalues of the matrix multipliers."""
_VECTORS, _FIGURES = ("x", "multipliers"), ("objective", "feasibility", "stationarity", "complementarity")
RECORDED = ["row", "iteration", "mu", "step_size", "hessian_shift", *_FIGURES]
RECORDED += ["multiplier_norm", "equality_norm", "inequality_norm"]
"""The first columns of the lines that an advance writes. x and the multipliers follow, if they are listed."""


def listed_columns(size: int, is_watched: bool = False) -> int:
    """How many entries of a vector compiled code writes down. A callback needs them all."""
    return size if size <= _LISTED or is_watched else 0


def table_of(model: Model, rows: Tensor, lines: Tensor, is_watched: bool) -> Table:
    """From ``lines`` in the order of ``RECORDED``."""
    vectors = listed_columns(model.n, is_watched), listed_columns(model.m, is_watched)
    return Table(rows, lines.to(model.lower.dtype), _columns(0 < model.m_eq < model.m, *vectors))


@cache
def _columns(has_both_kinds: bool, variables: int, multipliers: int) -> dict[str, int | slice]:
    shown = ["iteration", *RECORDED[5:10], *RECORDED[2:5], *RECORDED[10:] * has_both_kinds]
    columns: dict[str, int | slice] = {name: RECORDED.index(name) for name in shown}
    start = len(RECORDED)
    for name, size in zip(_VECTORS, (variables, multipliers), strict=True):
        if size:
            columns[name], start = slice(start, start + size), start + size
    return columns


class Stop(NamedTuple):
    """The iterate at which a callback has stopped some rows that compiled code had taken further."""

    rows: Tensor
    iterations: Tensor
    x: Tensor
    multipliers: Tensor


class IterationLog:
    def __init__(self, model: UserModel, x: Tensor, batched: bool, callback: Callable[[Progress], Any] | None) -> None:
        self._model, self._batched, self._callback = model, batched, callback
        self.history = History(len(model.rows), batched)
        self._is_interrupted = False
        self._latest: dict[str, Tensor] = {}
        """What a callback is shown of every row. One that no method has reached has its start and no residuals."""
        if callback is not None:
            self._latest = {"x": x, "multipliers": x.new_zeros(len(x), model.m)}
            self._latest |= dict.fromkeys(_FIGURES, per_row(x, torch.inf))

    @property
    def is_watched(self) -> bool:
        """Whether a callback must see every iteration. That changes what is written down, and never the iterates."""
        return self._callback is not None

    @property
    def interrupted(self) -> bool:
        """Whether the callback has asked to stop."""
        return self._is_interrupted

    def append(self, method: str, rows: Tensor, values: dict[str, Tensor]) -> None:
        """One iteration of these rows, or without a callback any number."""
        listed = {name: each for name, each in values.items() if name not in _VECTORS or listed_columns(each.shape[1])}
        self.history.append(rows, listed)
        if self._callback is not None and not self._is_interrupted:
            self._note(rows, values)
            answer = self._callback(self._progress(method, rows, listed))
            # A callback may return whatever its last call gave, so an array of many numbers means nothing.
            if isinstance(answer, int) or (hasattr(answer, "dtype") and not _is_many_numbers(answer)):
                self._is_interrupted = bool(answer)

    def replay(self, method: str, tables: list[Table]) -> Stop | None:
        """Iterations that compiled code has taken. A callback sees them one by one, and may stop at any."""
        if not (self.is_watched and tables):
            for table in tables:
                self._append_table(method, table)
            return None
        owners, records = zip(*(table.record() for table in tables), strict=True)
        rows, values = torch.cat(owners), {name: torch.cat([each[name] for each in records]) for name in records[0]}
        values.setdefault("multipliers", values["x"][:, :0])
        iterations, order = values["iteration"].sort(stable=True)
        for lines in order.split(iterations.unique_consecutive(return_counts=True)[1].tolist()):
            own = {name: each[lines] for name, each in values.items()}
            self.append(method, rows[lines], own)
            if self.interrupted:
                return Stop(rows[lines], own["iteration"], own["x"], own["multipliers"])
        return None

    def _append_table(self, method: str, table: Table) -> None:
        self.history.append_table(table)

    def begin(self, rows: Tensor, verdict: Verdict) -> None:
        """Take note of a start, for the rows that have no iterate yet."""
        if self.is_watched and (is_new := self._latest["objective"][rows].isinf()).any():
            self._note(rows[is_new], {name: getattr(verdict, name)[is_new] for name in (*_VECTORS, *_FIGURES)})

    def record(self, method: str, rows: Tensor, iterations: Tensor, verdict: Verdict, own: dict[str, Tensor]) -> None:
        """One iteration of the running rows, with the method's ``own`` columns."""
        values = {
            "iteration": iterations,
            "objective": verdict.objective,
            "feasibility": verdict.feasibility,
            "stationarity": verdict.stationarity,
            "complementarity": verdict.complementarity,
            "multiplier_norm": euclidean_norm(verdict.multipliers),
        }
        m_eq = self._model.m_eq
        if 0 < m_eq < self._model.m:
            values["equality_norm"] = infinity_norm(verdict.constraints[:, :m_eq])
            values["inequality_norm"] = infinity_norm(self._model.excess(verdict.constraints)[:, m_eq:])
        if cones := self._model.cones:
            matrices, duals = (cones.spectra(each) for each in (verdict.constraints, verdict.multipliers))
            values["least_eigenvalue"] = -torch.cat([each.values[..., -1] for each in matrices], 1).amax(1)
            values["multiplier_eigenvalues"] = (
                torch.cat([each.values.flatten(1) for each in duals], 1).sort(descending=True).values[:, :_EIGENVALUES]
            )
        values |= {name: _as_column(name, each, verdict.objective) for name, each in own.items()}
        self.append(method, rows, values | {name: values.get(name, getattr(verdict, name)) for name in _VECTORS})

    def _note(self, rows: Tensor, values: dict[str, Tensor]) -> None:
        for name, entries in values.items():
            if name not in self._latest:
                unknown = torch.nan if entries.is_floating_point() else 0
                self._latest[name] = entries.new_full((len(self._model.rows), *entries.shape[1:]), unknown)
            self._latest[name] = self._latest[name].index_copy(0, rows, entries)

    def _progress(self, method: str, rows: Tensor, listed: dict[str, Tensor]) -> Progress:
        latest = self._latest if self._batched else {name: each[0] for name, each in self._latest.items()}
        running = torch.zeros_like(self._model.rows, dtype=torch.bool).index_fill(0, rows, True)
        return Progress(
            iteration=int(listed["iteration"].max()),
            x=self._model.variables.unflatten(latest["x"]),
            objective=latest["objective"],
            **self._model.split(latest["multipliers"]),
            feasibility=latest["feasibility"],
            stationarity=latest["stationarity"],
            complementarity=latest["complementarity"],
            values={name: latest[name] for name in listed},
            running=running if self._batched else running[0],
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
        self._log, self._written, self._own_constraints = log, model, own_constraints
        self._model, self._callback = log._model, log._callback
        self._spent = torch.zeros_like(log._model.rows).index_copy(0, model.rows, spent)

    @property
    def interrupted(self) -> bool:
        return self._log.interrupted

    def append(self, method: str, rows: Tensor, values: dict[str, Tensor]) -> None:
        model, values = self._written, values | {"iteration": values["iteration"] + self._spent[rows]}
        if not 0 < model.m_eq < model.m:
            values = {name: each for name, each in values.items() if name not in ("equality_norm", "inequality_norm")}
        if "x" in values:
            values["x"] = values["x"][:, : model.n]
        if "multipliers" in values:
            values["multipliers"] = self._own_constraints(values["multipliers"])
        self._log.append(method, rows, self._in_dtype(values))

    def _append_table(self, method: str, table: Table) -> None:
        self.append(method, *table.record())

    def begin(self, rows: Tensor, verdict: Verdict) -> None:
        if self.is_watched:
            self._log.begin(rows, self._as_written(verdict))

    def record(self, method: str, rows: Tensor, iterations: Tensor, verdict: Verdict, own: dict[str, Tensor]) -> None:
        self._log.record(method, rows, iterations + self._spent[rows], self._as_written(verdict), self._in_dtype(own))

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
            name: each.to(self._written.lower) if isinstance(each, Tensor) and each.is_floating_point() else each
            for name, each in values.items()
        }


def _as_column(name: str, value: Any, like: Tensor) -> Tensor:
    """What a method has reported. One number stands for all the rows."""
    column = value if isinstance(value, Tensor) else like.new_tensor(value)
    if column.ndim and len(column) != len(like):
        raise ValueError(f"report must give {name!r} an entry for each row: {len(like)}, and not {len(column)}.")
    return column if column.ndim else column.expand(len(like))


def _is_many_numbers(array: Any) -> bool:
    return math.prod(array.shape) != 1 and array.dtype not in (torch.bool, bool)
