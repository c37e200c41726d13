"""Notices a row that is held up by a kink or a jump, so that no more iterations are spent on it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, on_rows
from torchcon.driver.state import RUNNING
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.nearness import is_far_from_kinks, is_near_kink
from torchcon.optimality.kkt_check import Verdict
from torchcon.result import Status


class KinkTest(NamedTuple):
    first_look: int
    """The iteration of the first look. The interval between looks then doubles."""
    gain: float
    """A row is examined if its error has kept this share since the last look."""
    reach: float
    """The relative distance within which a kink counts."""
    allows_restarts: bool
    """Whether a dead end may be left by a displaced start."""

    def watch(self, verdict: Verdict, iterations: Tensor, is_compiled: bool) -> "KinkWatch":
        interval = torch.full_like(iterations, max(self.first_look, _LEAST_COMPILED_STEPS * is_compiled))
        return KinkWatch(self, iterations + interval, interval, verdict.error, verdict.objective)


EAGER = KinkTest(first_look=5, gain=0.01, reach=1e-2, allows_restarts=False)
"""For kinks that can be rewritten, where a false alarm costs little."""
PATIENT = KinkTest(first_look=20, gain=0.5, reach=1e-5, allows_restarts=True)
"""For those after which the solve ends."""
BESIDE_JUMPS = PATIENT._replace(allows_restarts=False)
"""A displaced start would only find the bottom of some other step."""
_LEVEL_OBJECTIVE = 3e-3
"""Matrix-free steps gain among kinks although the error stays. So a row goes on while its objective changes by more
than this share from one look to the next. A network goes on regardless, since its loss falls for very long."""
_LEAST_COMPILED_STEPS = 15
"""Compiled steps are so cheap, beside a look, that there are at least so many before the first."""


@dataclass
class KinkWatch(Rows):
    kink_test: KinkTest
    next_look: Tensor
    interval: Tensor
    error: Tensor
    objective: Tensor
    """Both are those of the last look."""

    def looked(self, model: Model, verdict: Verdict, iterations: Tensor, status: Tensor) -> tuple["KinkWatch", Tensor]:
        """The watch, and the rows that are held up. Those that a method is about to give up are examined too."""
        is_due = (iterations >= self.next_look) & (status == RUNNING)
        assert isinstance(model, TorchModel)
        is_examined = is_due
        if model.structure == "matrix_free":
            is_gaining = (verdict.objective - self.objective).abs() > _LEVEL_OBJECTIVE * verdict.objective.abs()
            is_examined = is_due & ~(is_gaining | model.is_network)
        is_suspect = (is_examined & (verdict.error > self.kink_test.gain * self.error)) | (status == Status.STALLED)
        if self.kink_test == EAGER:
            is_suspect |= status == Status.INFEASIBLE
        arguments = model, verdict.x, verdict.multipliers, verdict.unit, self.kink_test.reach
        watch = KinkWatch(
            self.kink_test,
            self.next_look + self.interval * is_due,
            self.interval * (1 + is_due),
            verdict.error.where(is_due, self.error),
            verdict.objective.where(is_due, self.objective),
        )
        is_held = on_rows(is_suspect, is_near_kink, is_suspect, *arguments)
        if self.kink_test == EAGER:  # Steps may also swing to and fro across a kink, without coming near it.
            is_level = is_examined & ~is_held & (self.interval > EAGER.first_look) & (verdict.error > self.error / 2)
            is_held |= ~on_rows(is_level, is_far_from_kinks, ~is_level, model, verdict.x)
        return watch, is_held
