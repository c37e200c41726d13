"""What the user gets back."""

from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchcon.batch.layout import map_leaves
from torchcon.core.host import MODULE_LOCK
from torchcon.history import History

WHOLE_BATCH = ("history", "time", "notes")
"""The fields of a ``Result`` that are not indexed by row."""


class Status(IntEnum):
    """How a solve ended. Only ``CONVERGED`` is a success.

    Attributes:
        CONVERGED: the KKT conditions hold at x, to the tolerance.
        INFEASIBLE: x is a local minimum of the violation, which is positive there.
        UNBOUNDED: the objective falls without limit on the feasible set.
        MAX_ITERATIONS: the iteration limit was reached.
        TIME_LIMIT: the time limit was reached.
        STALLED: the method makes no more progress; the message says why.
        NON_FINITE: a function or a derivative is NaN or infinite at the iterate.
        INTERRUPTED: the callback stopped the solve.
    """

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    TIME_LIMIT = 4
    STALLED = 5
    NON_FINITE = 6
    INTERRUPTED = 7


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. In a batch, every field but ``time`` and ``notes`` leads with the batch dimension.

    The signs of the multipliers follow

        L = f + eq_multipliers . h + ineq_multipliers . g - lower_multipliers . x + upper_multipliers . x

    Attributes:
        x: the solution, structured like ``x0``. After a limit or a stall it is the best point that was seen.
        objective: its value.
        status: a ``Status``, or in a batch a tensor of their numbers.
        message: what the status means here, and what to try.
        eq_multipliers: structured like the output of ``equality``.
        ineq_multipliers: structured like the output of ``inequality``.
        lower_multipliers: structured like ``x0``.
        upper_multipliers: structured like ``x0``.
        feasibility: the largest violation of a constraint or a bound.
        stationarity: the largest entry of the gradient of L.
        complementarity: the largest product of a multiplier and its inequality or bound.
        iterations: those of all the methods that ran.
        inner_iterations: the steps inside their subproblems.
        evaluations: the number of points at which ``"values"`` alone, values with ``"gradients"``, and
            ``"hessians"`` were computed.
        history: a mapping from names, such as ``"objective"``, to a tensor with an entry for each iteration.
        method: the name of the method that produced x.
        time: the seconds that the whole call took.
        notes: which derivatives and linear algebra ran, and why a faster path was not taken, a sentence to a line.
            It covers the whole batch.
        last_x: the last iterate, whichever point x is. It carries no gradient, and is None in a run saved without it.
        semidefinite_multipliers: structured like the output of ``semidefinite``, or None. Each such matrix Y is
            positive semidefinite, and adds ``-Re tr(Y M)`` to L.
        bound: with integers, the least objective that the search has not ruled out; otherwise None.
        gap: with integers, the objective minus the ``bound``. It is infinite if x is no answer.
    """

    x: Any
    objective: Tensor
    status: Status | Tensor
    message: str | list[str]
    eq_multipliers: Any
    ineq_multipliers: Any
    lower_multipliers: Any
    upper_multipliers: Any
    feasibility: Tensor
    stationarity: Tensor
    complementarity: Tensor
    iterations: int | Tensor
    inner_iterations: int | Tensor
    evaluations: dict[str, Any]
    history: History
    method: str | list[str]
    time: float
    notes: str = ""
    last_x: Any = None
    semidefinite_multipliers: Any = None
    bound: Tensor | None = None
    gap: Tensor | None = None

    @property
    def success(self) -> bool | Tensor:
        """Whether the point passed the KKT check."""
        return self.status == Status.CONVERGED

    def row(self, index: int) -> "Result":
        """The row at ``index`` as the result of a single solve. Raises a ``ValueError`` if there is no batch."""
        if not isinstance(self.status, Tensor):
            raise ValueError("This result is not batched.")

        def pick(name: str, value: Any) -> Any:
            if name in ("iterations", "inner_iterations", "evaluations"):
                return map_leaves(lambda counts: int(counts[index]), value)
            if name in ("message", "method"):
                return value[index]
            return None if value is None else map_leaves(lambda leaf: leaf[index], value)

        picked = {name: pick(name, value) for name, value in vars(self).items() if name not in WHOLE_BATCH}
        picked["status"] = Status(int(picked["status"]))
        return replace(self, **picked, history=self.history.row(index % len(self.status)))

    def load_into(self, module: Module) -> None:
        """Copy x into the parameters of the ``module`` that was given as ``x0``, or raise a ``ValueError``."""
        with MODULE_LOCK:
            parameters = dict(module.named_parameters())
        fits = isinstance(self.x, dict) and all(
            name in parameters and parameters[name].shape == value.shape for name, value in self.x.items()
        )
        if not fits:
            raise ValueError("x does not match the module's parameters. From a batch, pick a row first: result.row(i).")
        for name, value in self.x.items():
            parameters[name].detach().copy_(value.detach())

    def __repr__(self) -> str:
        if isinstance(self.status, Tensor):
            counts = Counter(Status(code).name for code in self.status.tolist())
            tally = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            head = f"Result of {len(self.status)} problems: {tally}"
            failed = (self.status != Status.CONVERGED).nonzero().flatten().tolist()
            lines = {f"row {row}": self.message[row] for row in failed[:3]}
            lines["method"] = ", ".join(dict.fromkeys(self.method))
        else:
            head = f"Result: {self.status.name}. {self.message}"
            lines = {"method": str(self.method), "x": _brief(self.x)}
        lines["objective"] = _span(self.objective, ".10g")
        if self.bound is not None:
            lines["bound"] = _span(self.bound, ".10g")
        for name in ("feasibility", "stationarity", "complementarity"):
            lines[name] = _span(getattr(self, name), ".1e")
        lines["iterations"] = f"{_span(self.iterations, 'd')} (inner: {_span(self.inner_iterations, 'd')})"
        lines["time"] = f"{self.time:.3g} s"
        if self.notes:
            lines["notes"] = self.notes.replace("\n", "\n" + " " * 19)
        return "\n".join([head, *(f"  {name:<16} {text}" for name, text in lines.items())])


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees after an iteration, structured and batched like a ``Result``.

    Attributes:
        iteration: the count so far, from 1.
        x: the iterate.
        objective: its value.
        eq_multipliers: the method's current ones.
        ineq_multipliers: the same for the inequalities.
        feasibility: the largest violation.
        stationarity: the largest entry of the Lagrangian's gradient.
        complementarity: the largest product of a multiplier and its inequality or bound.
        values: the iteration's entries of the history.
        running: which rows of a batch took this iteration; the others show their last values.
        method: the name of the method that took it.
        time: the seconds since the solve began.
        semidefinite_multipliers: those of the matrix inequalities, or None.
    """

    iteration: int
    x: Any
    objective: Tensor
    eq_multipliers: Any
    ineq_multipliers: Any
    feasibility: Tensor
    stationarity: Tensor
    complementarity: Tensor
    values: dict[str, Tensor]
    running: Tensor
    method: str
    time: float
    semidefinite_multipliers: Any = None


# They hold nothing but data, so ``torch.load`` may rebuild them without ``weights_only=False``.
torch.serialization.add_safe_globals([Result, History, Status])


def _span(values: Tensor | int, style: str) -> str:
    if not isinstance(values, Tensor):
        return format(values, style)
    known = values.detach()[values == values]
    if known.numel() == 0:
        return "nan"
    low, high = format(known.min().item(), style), format(known.max().item(), style)
    return low if low == high else f"{low} to {high}"


def _brief(x: Any) -> str:
    if isinstance(x, dict):
        shown = [f"{key}: {_brief(value)}" for key, value in list(x.items())[:4]]
        return "{" + ", ".join(shown + ["..."] * (len(x) > 4)) + "}"
    entries = [f"{value:.8g}" for value in x.flatten()[:8].tolist()]
    return "[" + ", ".join(entries + [f"... ({x.numel()} entries)"] * (x.numel() > 8)) + "]"
