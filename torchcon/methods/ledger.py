"""The books of one solve: each row's status, best point, counts and history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.analysis.judge import Verdict
from torchcon.history import History
from torchcon.methods.state import RUNNING
from torchcon.model.user import UserModel
from torchcon.result import Progress, Result, Status
from torchcon.rows import Rows, choose
from torchcon.tensors import largest, length, per_row

_LISTED = 32
"""The history holds x, the multipliers and the constraint values if they have at most this many entries."""

ADVICE = {
    Status.CONVERGED: "The KKT conditions hold to the tolerance.",
    Status.INFEASIBLE: "x is a local minimum of the violation. Check these constraints, or try another start:",
    Status.UNBOUNDED: "The objective falls without limit on the feasible set. Add bounds or constraints.",
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise max_iterations, or try another method.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit, or loosen tol.",
    Status.STALLED: "No step makes progress. Loosen tol, use float64, rescale the problem, or try another method.",
    Status.NON_FINITE: "A function or derivative is NaN or infinite. Check the parameters, start elsewhere, "
    "or add bounds that keep x where the functions are defined.",
    Status.INTERRUPTED: "The callback stopped the solve.",
}


@dataclass
class Account(Rows):
    """What is known about each row, whichever methods have worked on it."""

    best: Verdict
    status: Tensor
    iterations: Tensor
    inner_iterations: Tensor
    was_feasible: Tensor
    clear: Tensor
    """Whether the last method vouches for a strict minimum."""
    author: Tensor
    """The index in ``Ledger.authors`` of the method that found ``best``."""


class Ledger:
    """Records iterations as they happen, tells the callback, and in the end writes the ``Result``."""

    def __init__(
        self,
        model: UserModel,
        batched: bool,
        tol: float,
        max_iterations: int,
        callback: Callable[[Progress], Any] | None = None,
    ) -> None:
        self.model, self.batched, self.tol, self.max_iterations = model, batched, tol, max_iterations
        self.callback = callback
        self.history = History(len(model.rows), batched)
        self.authors: list[tuple[str, dict[Status, str]]] = []
        self.notes: list[str] = []
        self.interrupted = False
        self._trails: dict[int, list[str]] = {}
        self._accounts: Account | None = None
        self._is_private = False
        """Whether the accounts' tensors are copies, which may be written in place."""
        self._latest: Verdict | None = None
        self._values: dict[str, Tensor] = {}

    @property
    def accounts(self) -> Account:
        """All rows, as they stood when a method last let go of them."""
        assert self._accounts is not None
        return self._accounts

    def accounts_of(self, rows: Tensor) -> Account:
        """A snapshot of some rows' accounts."""
        return self.accounts if rows is self.model.rows and not self._is_private else self.accounts.take(rows)

    def open(self, name: str, advice: dict[Status, str], rows: Tensor, verdict: Verdict) -> Account:
        """The accounts of the rows that a method takes up, at its starting point."""
        if (name, advice) not in self.authors:
            self.authors.append((name, advice))
        author = per_row(rows, self.authors.index((name, advice)))
        if self._accounts is None and rows is self.model.rows:
            zero, self._latest = torch.zeros_like(rows), verdict
            return Account(verdict, zero + RUNNING, zero, zero, verdict.feasibility <= self.tol, zero > 0, author)
        if self._accounts is None:
            zero, never = per_row(self.model.rows, 0), per_row(self.model.rows, False, torch.bool)
            # Until a method reaches them, all rows show a copy of the first, marked as the worst possible.
            unknown = per_row(self.model.lower, torch.inf)
            blank = verdict.take(zero).replace(error=unknown, objective=unknown, feasibility=unknown)
            self._accounts = Account(blank, zero + RUNNING, zero, zero, never, never, zero - 1)
            self._latest = blank
        account = self._accounts.take(rows)
        account = account.replace(best=choose(account.author < 0, verdict, account.best))
        return self.consider(account.replace(author=account.author.where(account.author >= 0, author)), verdict, author)

    def consider(self, account: Account, verdict: Verdict, author: Tensor) -> Account:
        """Keep the better of two points: the one that wins on objective and violation, else on KKT error."""
        best = account.best
        old, new = best.feasibility.clamp_min(self.tol), verdict.feasibility.clamp_min(self.tol)
        wins = (new <= old) & (verdict.objective <= best.objective)
        loses = (new >= old) & (verdict.objective > best.objective) & best.error.isfinite()
        better = (
            wins | (~loses & (_distance(verdict, self.tol) <= _distance(best, self.tol)))
        ) & verdict.error.isfinite()
        return account.replace(
            best=choose(better, verdict, best),
            author=torch.where(better, author, account.author),
            was_feasible=account.was_feasible | (verdict.feasibility <= self.tol),
        )

    def close(self, rows: Tensor, account: Account) -> None:
        """Take back the accounts of rows that a method has finished with."""
        if rows is self.model.rows:
            self._accounts, self._is_private = account, False
            return
        if not self._is_private:
            self._accounts = (self._accounts or account).take(self.model.rows * (self._accounts is not None))
            self._is_private = True
        self.accounts.write(rows, account)

    def note_handover(self, rows: Tensor, earlier: Tensor, name: str) -> None:
        """Remember that ``name`` took these rows over from the authors ``earlier``."""
        for row, author in zip(rows.tolist(), earlier.tolist(), strict=True):
            self._trails.setdefault(row, [self.authors[author][0]]).append(name)

    def record(self, name: str, rows: Tensor, iterations: Tensor, verdict: Verdict, own: dict[str, Tensor]) -> None:
        """Add one iteration of the running rows to the history, and call the callback."""
        values = {
            "iteration": iterations,
            "objective": verdict.objective,
            "feasibility": verdict.feasibility,
            "stationarity": verdict.stationarity,
            "complementarity": verdict.complementarity,
            "multiplier_norm": length(verdict.multipliers),
            **own,
        }
        model = self.model
        if 0 < model.m_eq < model.m:
            values["equality_norm"] = largest(verdict.constraints[:, : model.m_eq])
            values["inequality_norm"] = largest(verdict.constraints[:, model.m_eq :].clamp_min(0))
        for key, vector in (("x", verdict.x), ("multipliers", verdict.multipliers)):
            if 0 < vector.shape[1] <= _LISTED:
                values[key] = vector
        self.history.append(rows, values)
        if self.callback is not None:
            answer = self.callback(self._progress(name, rows, verdict, values))
            self.interrupted |= bool(answer) if isinstance(answer, int | Tensor) or hasattr(answer, "dtype") else False

    def result(self, best: Verdict) -> Result:
        """The outcome, with ``best`` standing for the accounts' own best points."""
        accounts, model = self.accounts, self.model
        statuses = accounts.status.tolist()
        authors = accounts.author.tolist()
        # Only infeasibility and a handover make a row's message its own.
        keys = [
            (row if code == Status.INFEASIBLE or row in self._trails else -1, code, author)
            for row, (code, author) in enumerate(zip(statuses, authors, strict=True))
        ]
        texts = {key: self._message(key[0], Status(key[1]), key[2]) for key in set(keys)}
        messages = [texts[key] for key in keys]
        methods = [self.authors[author][0] for author in authors]
        equality, inequality = model.split(self._shown(best.multipliers))
        return Result(
            x=model.variables.unflatten(self._shown(best.x)),
            objective=self._shown(best.objective),
            status=accounts.status if self.batched else Status(statuses[0]),
            message=messages if self.batched else messages[0],
            eq_multipliers=equality,
            ineq_multipliers=inequality,
            lower_multipliers=model.variables.unflatten(self._shown((0 - best.bound_multipliers).clamp_min(0))),
            upper_multipliers=model.variables.unflatten(self._shown(best.bound_multipliers.clamp_min(0))),
            feasibility=self._shown(best.feasibility),
            stationarity=self._shown(best.stationarity),
            complementarity=self._shown(best.complementarity),
            iterations=self._count(accounts.iterations),
            inner_iterations=self._count(accounts.inner_iterations),
            evaluations={kind: self._count(counts) for kind, counts in model.meter.counts.items()},
            history=self.history,
            method=methods if self.batched else methods[0],
            time=model.meter.elapsed(),
            notes="\n".join([*model.notes(), *self.notes]),
        )

    def _shown(self, values: Tensor) -> Tensor:
        return values if self.batched else values[0]

    def _count(self, counts: Tensor) -> Tensor | int:
        return counts if self.batched else int(counts)

    def _message(self, row: int, status: Status, author: int) -> str:
        parts = [ADVICE[status]]
        if status == Status.INFEASIBLE:
            excess = self.model.signed(self.accounts.best.constraints[row]).abs()
            worst = [index for index in excess.argsort(descending=True).tolist() if excess[index] > self.tol]
            named = [f"{self.model.label(index)} by {excess[index]:.3g}" for index in worst[:5]]
            parts.append(", ".join(named + [f"and {len(worst) - 5} more"] * (len(worst) > 5)) + ".")
        if row in self._trails:
            parts.append(f"Methods run: {', '.join(self._trails[row])}.")
        advice = self.authors[author][1]
        return " ".join([*parts, *([advice[status]] if status in advice else []), *self.notes])

    def _progress(self, name: str, rows: Tensor, verdict: Verdict, values: dict[str, Tensor]) -> Progress:
        assert self._latest is not None
        latest = self._latest = self._latest.put(rows, verdict)
        for key, entries in values.items():
            if key not in self._values:
                unknown = torch.nan if entries.is_floating_point() else 0
                self._values[key] = entries.new_full((len(latest.x), *entries.shape[1:]), unknown)
            self._values[key] = self._values[key].index_copy(0, rows, entries)
        equality, inequality = self.model.split(self._shown(latest.multipliers))
        return Progress(
            iteration=int(values["iteration"].max()),
            x=self.model.variables.unflatten(self._shown(latest.x)),
            objective=self._shown(latest.objective),
            eq_multipliers=equality,
            ineq_multipliers=inequality,
            feasibility=self._shown(latest.feasibility),
            stationarity=self._shown(latest.stationarity),
            complementarity=self._shown(latest.complementarity),
            values={key: self._shown(self._values[key]) for key in values},
            running=self._shown(torch.zeros_like(latest.converged).index_fill(0, rows, True)),
            method=name,
            time=self.model.meter.elapsed(),
        )


def _distance(verdict: Verdict, tol: float) -> Tensor:
    """The KKT error, tripled at an infeasible point. Poor multipliers count for no more than a violation of 1."""
    error = torch.maximum(verdict.feasibility, verdict.error.clamp_max(1)).where(verdict.error.isfinite(), torch.inf)
    return torch.where(verdict.feasibility > tol, 3 * error, error)
