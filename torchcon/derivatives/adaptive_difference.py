"""A central difference by one argument, whose step is found from the function itself.

With a relative precision p, the best step leaves a second difference of about p^(2/3) of the values' terms.
"""

import math
from collections.abc import Callable

import numpy as np

_TOO_BENT, _TOO_WEAK = 10, 1e-3
"""A step shrinks if its second difference exceeds the best by the first factor, and may grow if its first difference
is below the second share of what an argument of ordinary effect gives."""
_FACTOR, _MOST_TRIALS = 30, 12
_COARSEST = 1e-2
"""A relative second difference above this is no noise."""
_LONGEST = 0.1
"""The relative step up to which a function that does not change at all is probed. It may round its values."""


def adaptive_slope(
    function: Callable[[float], np.ndarray], x: float, value: np.ndarray, precision: float, may_be_noisier: bool = True
) -> np.ndarray:
    """The ``function`` is NaN where it is undefined. There the difference is one-sided."""
    width, slope = precision ** (1 / 3), np.full_like(value, np.nan)
    step, trend, last_first, last_bend = width * (abs(x) or 1), 0, 0.0, 0.0
    for _ in range(_MOST_TRIALS):
        step = (x + max(step, _FACTOR * math.ulp(x))) - x
        change, second = _differences(function, x, value, step)
        first = _norm(change)
        level = max(_norm(value), _norm(second), first * max(abs(x) / step, 1))
        bend = _norm(second) / level if level else 0.0
        is_bent = not bend <= _TOO_BENT * width**2
        has_stayed = trend < 0 and (2 * bend > last_bend or first == 0 < last_first)
        noise = last_bend if has_stayed else bend if trend > 0 and last_first == 0 and is_bent else 0
        if may_be_noisier and 0 < noise < _COARSEST:
            return adaptive_slope(function, x, value, noise, False)
        if is_bent and trend > 0:
            return slope
        slope, longest = change / step, (width if first else _LONGEST) * max(abs(x), 1)
        is_weak = first <= _TOO_WEAK * width * level and step < longest / 2 and trend >= 0
        if not (is_bent or is_weak):
            break
        step = (
            step / min(_FACTOR, bend**0.5 / width if bend > 0 else _FACTOR) if is_bent else min(step * _FACTOR, longest)
        )
        trend, last_first, last_bend = -1 if is_bent else 1, first, bend
    return slope


def _differences(
    function: Callable[[float], np.ndarray], x: float, value: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The slope times the step, and the second difference."""
    ahead, behind = function(x + step) - value, function(x - step) - value
    if np.isfinite(ahead).all() == np.isfinite(behind).all():
        return (ahead - behind) / 2, ahead + behind
    near, sign = (ahead, 1) if np.isfinite(ahead).all() else (behind, -1)
    far = function(x + 2 * sign * step) - value
    return sign * (2 * near - far / 2), far - 2 * near


def _norm(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0))
