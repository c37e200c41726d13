"""Line searches in which each row finds its own step length."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, until_done
from torchcon.batch.tensors import ROUNDING, epsilon, per_row

ARMIJO = 1e-4
"""The usual constant of sufficient decrease (Nocedal and Wright, Section 3.1)."""
FAINT_POWER = 0.7
"""Cancellation inside a function is taken to hide changes up to this power of the machine precision."""
_BLIND_FRACTION = 0.25
"""How far to go into an interval where interpolation fails, as it does after a non-finite value."""
_BACKTRACKING_RANGE, _ZOOMING_RANGE, _EXTRAPOLATION_RANGE = (0.1, 0.5), (0.01, 0.95), (1.01, 10)
"""Safeguards on an interpolated trial, which make each one shrink or stretch the interval."""
_MOST_WOLFE_TRIALS, _MOST_SECTIONS = 30, 100
_GOLDEN_SECTION = (3 - 5**0.5) / 2
LONGEST_EXACT_STEP = 1e12
"""A function that still falls at this step length is taken to have no minimiser."""


@dataclass
class Trial(Rows):
    """A function of one variable at the step ``t``, with whatever was computed on the way."""

    t: Tensor
    value: Tensor
    slope: Tensor
    payload: Any


class Line(Rows):
    """A function of the step length, for each row."""

    def at(self, t: Tensor) -> Trial:
        raise NotImplementedError


def on_arc(x: Tensor, end: Tensor, bend: Tensor, t: Tensor) -> Tensor:
    """``x + t (end - x) + t^2 bend``, with one t for each row."""
    t = t.unsqueeze(1)
    return torch.lerp(x, end, t) + t.square() * bend


@dataclass
class _Search(Rows):
    start: Trial
    noise: Tensor
    best: Trial
    t: Tensor
    done: Tensor


def with_cancellation(noise: Tensor, value: Tensor, slope: Tensor, unit: Tensor) -> Tensor:
    """``noise``, widened where the predicted change is so small that cancellation inside a function may hide it."""
    faint = epsilon(value) ** FAINT_POWER * (value.abs() + unit)
    return noise + faint * (slope.abs() < faint)


def sufficient(start: Trial, trial: Trial, noise: Tensor) -> Tensor:
    """Armijo's test, which a non-finite value fails. A rise of at most ``noise`` passes for rounding."""
    return (trial.value <= start.value + ARMIJO * trial.t * start.slope + noise) & trial.value.isfinite()


def backtrack(line: Line, start: Trial, first: Tensor, noise: Tensor, limit: int = 40) -> Trial:
    """The first step from ``first`` down that passes Armijo's test, or ``start`` if none does.

    Only the start's slope is used.
    """

    def shorten(line: Line, search: _Search) -> _Search:
        trial, start = line.at(search.t), search.start
        passed = sufficient(start, trial, search.noise)
        predicted = -start.slope * trial.t
        parabola = predicted / (2 * (trial.value - start.value + predicted))
        parabola = parabola.nan_to_num(_BLIND_FRACTION).clamp(*_BACKTRACKING_RANGE)
        return search.replace(best=choose(passed, trial, start), t=trial.t * parabola, done=passed)

    return until_done(shorten, line, _Search(start, noise, start, first, ~(start.slope <= 0)), limit).best


@dataclass
class _Bracket(_Search):
    """A minimiser lies between ``best`` and ``far``, which is infinite until one is enclosed."""

    far: Tensor
    far_value: Tensor
    far_slope: Tensor
    longest: Tensor


def wolfe(line: Line, start: Trial, first: Tensor, noise: Tensor, curvature_condition: float, longest: Tensor) -> Trial:
    """A step that passes Armijo's test with ``|slope| <= curvature_condition * |start.slope|``.

    A small ``curvature_condition`` makes the search exact. If no such step is found up to ``longest``, the
    lowest one is returned, which may be ``start``.
    """

    def narrow(line: Line, search: _Bracket) -> _Bracket:
        trial, best = line.at(search.t), search.best
        lower = sufficient(search.start, trial, search.noise) & trial.slope.isfinite()
        lower &= trial.value <= best.value + search.noise
        flat = lower & (trial.slope.abs() <= -curvature_condition * search.start.slope)
        overshot = lower & (trial.slope * (trial.t - best.t) >= 0)
        kept = Trial(search.far, search.far_value, search.far_slope, None)
        far = choose(~lower, trial.replace(payload=None), choose(overshot, best.replace(payload=None), kept))
        new = choose(lower, trial, best)

        width = far.t - new.t
        inside = new.t + width * _cubic_minimum(new, far, search.noise)
        secant = trial.t - trial.slope * (trial.t - best.t) / (trial.slope - best.slope)
        beyond = torch.where(secant > trial.t, secant, torch.inf).clamp(
            *(each * trial.t for each in _EXTRAPOLATION_RANGE)
        )
        t = torch.where(far.t.isinf(), torch.minimum(beyond, search.longest), inside)
        collapsed = width.abs() <= epsilon(t) ** 0.5 * new.t
        done = flat | collapsed | (t == new.t)
        return search.replace(best=new, t=t, done=done, far=far.t, far_value=far.value, far_slope=far.slope)

    endless = per_row(first, torch.inf)
    first = torch.minimum(first, longest)
    search = _Bracket(start, noise, start, first, ~(start.slope < 0), endless, endless, endless, longest)
    return until_done(narrow, line, search, _MOST_WOLFE_TRIALS).best


def _cubic_minimum(near: Trial, far: Trial, noise: Tensor) -> Tensor:
    """Where the interpolating cubic is least, as a safe fraction of the way from ``near`` to ``far``."""
    width, rise = far.t - near.t, far.value - near.value
    a, b = near.slope * width, far.slope * width
    mean = a + b - 3 * rise
    root = (mean.square() - a * b).sqrt()
    cubic = 1 - (b + root - mean) / (b - a + 2 * root)
    # When the values differ only by rounding, the slopes alone are trusted.
    fraction = torch.where(rise.abs() <= ROUNDING * noise, a / (a - b), cubic)
    return fraction.nan_to_num(_BLIND_FRACTION).clamp(*_ZOOMING_RANGE)


@dataclass
class _Section(Rows):
    low: Tensor
    best: Trial
    high: Tensor
    done: Tensor


def golden_section(line: Line, start: Trial, first: Trial) -> Trial:
    """A local minimiser for t >= 0, from values alone, so the function may have kinks."""

    def narrowed(section: _Section, trial: Trial) -> _Section:
        best, is_lower, is_beyond = section.best, trial.value < section.best.value, trial.t > section.best.t
        worse = torch.where(is_lower, best.t, trial.t)
        low, high = section.low.where(is_lower != is_beyond, worse), section.high.where(is_lower == is_beyond, worse)
        best = choose(is_lower, trial, best)
        return _Section(low, best, high, (high - low <= epsilon(low) ** 0.5 * best.t) | (best.t > LONGEST_EXACT_STEP))

    def narrow(line: Line, section: _Section) -> _Section:
        t = section.best.t
        wider = torch.where(section.high - t > t - section.low, section.high, section.low)
        return narrowed(section, line.at(torch.where(wider.isinf(), 2 * t, t + _GOLDEN_SECTION * (wider - t))))

    whole = _Section(start.t, start, per_row(start.t, torch.inf), per_row(start.t, False, torch.bool))
    return until_done(narrow, line, narrowed(whole, first), _MOST_SECTIONS).best
