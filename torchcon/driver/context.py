"""What all the stages and chunks of one solve share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

from torch import Tensor

from torchcon.driver.log import ContinuedLog, IterationLog
from torchcon.driver.outcome import Outcome
from torchcon.model.base import Model
from torchcon.optimality.kkt_check import Verdict
from torchcon.result import Status


class MethodName(NamedTuple):
    name: str
    advice: dict[Status, str]
    """What the method adds to a status's message."""


class Watch(Protocol):
    """Stops the rows that are held up by a kink."""

    next_look: Tensor

    def looked(self, model: Model, verdict: Verdict, iterations: Tensor, status: Tensor) -> tuple[Self, Tensor]: ...


class KinkTest(Protocol):
    @property
    def allows_restarts(self) -> bool: ...

    def watch(self, verdict: Verdict, iterations: Tensor, is_compiled: bool) -> Watch: ...


@dataclass
class SolveContext:
    tol: float
    max_iterations: int
    log: IterationLog
    methods: list[MethodName] = field(default_factory=list)
    """Those that have run."""
    handovers: dict[int, list[str]] = field(default_factory=dict)
    """For each row that passed from one method to another, all of them in order."""
    restarts: dict[int, int] = field(default_factory=dict)
    """For each row that began from a displaced start, how many starts led nowhere."""
    may_resize: bool = False
    """Whether the solve goes in rounds, so that a row should stop as soon as its units prove too coarse."""
    rewrites_kinks: bool = False
    kink_test: KinkTest | None = None
    """How soon a row that a kink holds up is stopped; None for never."""
    rewritten: set[int] = field(default_factory=set)
    """The rows whose solution was judged with subgradients."""
    notes: list[str] = field(default_factory=list)
    """What ran besides the user's own model."""

    @property
    def allows_restarts(self) -> bool:
        return self.kink_test is None or self.kink_test.allows_restarts

    def continued(
        self,
        model: Model,
        spent: Tensor,
        budget: int | None = None,
        own_constraints: Callable[[Tensor], Tensor] = lambda each: each,
        **changes: Any,
    ) -> Self:
        """For a later run on the rows of ``model``, which have ``spent`` some iterations. See ``ContinuedLog``."""
        left = max(min(self.max_iterations - int(spent.max()), budget or self.max_iterations), 0)
        return replace(self, log=ContinuedLog(self.log, model, spent, own_constraints), max_iterations=left, **changes)

    def index_of(self, method: MethodName) -> int:
        if method not in self.methods:
            self.methods.append(method)
        return self.methods.index(method)

    def note_handover(self, rows: Tensor, earlier_methods: Tensor, name: str) -> None:
        for row, earlier in zip(rows.tolist(), earlier_methods.tolist(), strict=True):
            if (names := self.handovers.get(row, [self.methods[earlier].name]))[-1] != name:
                self.handovers[row] = [*names, name]


def may_go_on(model: Model, outcome: Outcome, context: SolveContext) -> Tensor:
    """The rows that no limit of the whole solve has stopped."""
    stopped = context.log.interrupted or model.meter.expired()
    return (outcome.iterations < context.max_iterations) & (not stopped)
