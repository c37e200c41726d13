"""Whole solves in the kernel, from the given starts and, after a dead end, from displaced ones."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcon.core.clock import Clock
from torchcon.driver.attempts import Attempts, Claims
from torchcon.driver.context import MethodName, SolveContext
from torchcon.history import Table
from torchcon.kernels.lanes import WIDTH
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.runner import Options, Runner, count_evaluations
from torchcon.model.base import Model

_ROWS_FOR_LANES = 128
"""Fewer rows would not repay the loading of another kernel."""
_STEPS_OF_ALL_RESTARTS = 1500
_GREATEST_COST = 3 * 10**5
"""An attempt cannot be interrupted, and is repeated by the loop if it fails, so its steps must be as cheap as this."""
_POLISHING_STEPS = 20
"""A weakly active pair only halves in each step."""
_FIRST_DISPLACEMENT, _DISPLACEMENT_GROWTH = 0.1, 2
"""Relative to a variable's range, or to its size if that is less or it has none. It grows until it is 1."""
_REACH = 3
"""A range counts for no more than this many times the variable's size."""


class Effort(NamedTuple):
    """What ``auto`` adds to the plain method."""

    polishes: bool = False
    """Whether further steps may show a strict minimum. Like those of a review, they are not counted as iterations."""
    restarts: int = 0


class Attempter:
    """The kernel's settings for whole solves of one model's rows."""

    def __init__(self, runner: Runner, effort: Effort, max_iterations: int) -> None:
        model, self.runner, self.effort = runner.model, runner, effort
        self.lower, self.upper, self.rows = model.lower.numpy(), model.upper.numpy(), model.rows.numpy()
        steps, polishing = min(arrays.ATTEMPT_STEPS, max_iterations), _POLISHING_STEPS * effort.polishes
        runner.settings = runner.settings._replace(attempt_steps=steps, polishing_steps=polishing)

    @staticmethod
    def of(
        options: Options, model: Model, tol: float, max_iterations: int, effort: Effort, is_watched: bool
    ) -> "Attempter | None":
        """None if the steps are too costly."""
        sides = columns = np.empty(0, np.int64)
        if model.is_bounded:
            lower, upper = model.lower.numpy(), model.upper.numpy()
            is_free = lower < upper
            sides, columns = np.array([(np.isfinite(bound) & is_free).any(0) for bound in (lower, upper)]).nonzero()
        runner = Runner(options, model, tol, columns, 1.0 - 2 * sides, is_watched)
        return (
            Attempter(runner, effort, max_iterations) if runner.plan.cost <= _GREATEST_COST and max_iterations else None
        )

    def batch(self, terms: np.ndarray, starts: np.ndarray, warm: np.ndarray | None) -> arrays.Batch:
        (count, n), m = starts.shape, self.runner.model.m
        data, iterates = np.empty((count, terms.shape[1] + 3 * n)), np.zeros((count, n + m))
        np.concatenate([terms, self.lower, self.upper, self.runner.variable_scales], 1, out=data)
        iterates[:, :n] = starts
        if warm is not None:
            iterates[:, n:] = warm
        return self.runner.batch(data, iterates, np.empty((count, 2 * n + 3 * m + 1)))

    def run(self, batch: arrays.Batch, clock: Clock) -> list[Table]:
        """Many rows go through the lanes first. Those that are not solved there begin again by themselves."""
        if len(self.rows) < _ROWS_FOR_LANES:
            return self.runner.run(batch, self.rows, clock)
        history = self.runner.run(batch, self.rows, clock, WIDTH)
        if len(left := np.flatnonzero(batch.counters[:, arrays.ENDING] < arrays.SOLUTION)):
            part = self.runner.batch(batch.data[left], batch.iterates[left], batch.points[left])
            history += self.runner.run(part, self.rows[left], clock)
            batch.counters[left], batch.points[left] = part.counters, part.points
        return history


def attempt(attempter: Attempter, name: MethodName, x: Tensor, context: SolveContext) -> Attempts:
    runner, lower, upper, rows, starts = attempter.runner, attempter.lower, attempter.upper, attempter.rows, x.numpy()
    model, steps = runner.model, runner.settings.attempt_steps
    batch = attempter.batch(runner.terms, starts, None if model.warm is None else model.warm.numpy())
    history = attempter.run(batch, model.meter)
    n, m, data, iterates, counters = model.n, model.m, batch.data, batch.iterates, batch.counters

    again = (counters[:, arrays.ENDING] == arrays.DEAD_END).nonzero()[0]
    spent, allowed = counters[again, arrays.STEPS], min(context.max_iterations, steps + _STEPS_OF_ALL_RESTARTS)
    for restart in range(attempter.effort.restarts):
        again, spent = again[spent + steps <= allowed], spent[spent + steps <= allowed]
        if len(again) == 0 or model.meter.expired():
            break
        part = runner.batch(data[again], iterates[again], batch.points[again])
        part.iterates[:, :n] = _displaced(starts[again], lower[again], upper[again], restart)
        part.counters[:, arrays.VALUES : arrays.HESSIANS + 1] = counters[again, arrays.VALUES : arrays.HESSIANS + 1]
        history += runner.run(part, rows[again], model.meter)
        counters[again], batch.points[again] = part.counters, part.points
        is_solved = part.counters[:, arrays.ENDING] >= arrays.SOLUTION
        counters[again[is_solved], arrays.ENDING] = arrays.SOLUTION  # Only a review can compare with the given start.
        iterates[again[is_solved]] = part.iterates[is_solved]
        context.restarts.update(dict.fromkeys(rows[again[is_solved]].tolist(), restart + 1))
        again, spent = again[~is_solved], (spent + part.counters[:, arrays.STEPS] + 1)[~is_solved]

    is_solved = counters[:, arrays.ENDING] >= arrays.SOLUTION
    counters[:, arrays.GRADIENTS] -= 1  # The KKT check repeats the last one.
    count_evaluations(model, counters * is_solved[:, None])
    claims = _claims(is_solved.nonzero()[0], batch, n, m, starts.dtype)
    if context.restarts:
        x = torch.from_numpy(iterates[:, :n].astype(starts.dtype))
    return Attempts(name, claims, history, x)


def _displaced(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, restart: int) -> np.ndarray:
    """Each row moves by the same shares of its room, so that its fate does not depend on the other rows."""
    shares = np.random.default_rng(restart).uniform(-1, 1, x.shape[1])
    reach = _REACH * np.maximum(np.abs(x), 1)
    room = np.minimum(np.where(shares > 0, upper - x, x - lower), reach)
    # A variable on a bound moves the other way.
    room = np.where(room > 0, room, -np.minimum(upper - lower, reach))
    moved = x + min(_FIRST_DISPLACEMENT * _DISPLACEMENT_GROWTH ** min(restart, 16), 1.0) * shares * room
    return np.clip(moved.astype(x.dtype), lower, upper)


def _claims(places: np.ndarray, batch: arrays.Batch, n: int, m: int, dtype: np.dtype) -> Claims:
    points, counters = batch.points, batch.counters
    if len(places) < len(points):
        points, counters = points[places], counters[places]
    units = 2 * n + m
    vectors = (
        slice(n),
        slice(n, n + m),
        slice(n + m, units),
        slice(units + 1, units + 1 + m),
        slice(units + 1 + m, None),
    )
    parts = [points[:, columns].astype(dtype) for columns in (*vectors, units)]
    counts = [counters[:, column].astype(np.int64) for column in (arrays.STEPS, arrays.INNER_STEPS)]
    is_strict = counters[:, arrays.ENDING] == arrays.STRICT_MINIMUM
    return Claims(*map(torch.from_numpy, [places, *parts, *counts, is_strict, is_strict]))
