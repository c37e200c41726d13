"""The sine and cosine in lanes. The C library takes one number at a time, which would cost most of a step."""

import math

import numpy as np

from torchcon.kernels.compilation import helper
from torchcon.kernels.lanes import Number, any_lane, lane_of, where, width_of, with_lane

_REACH = 1e5
"""Up to here, the number of quarter turns times either of the first two parts below is exact."""
_QUARTER_TURN = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
"""pi / 2 in parts of at most 33, 33 and 53 bits, for the reduction of Cody and Waite."""
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
"""Taylor's coefficients after the first, from the highest down. They are exact to rounding within pi / 4."""


@helper
def sine(x: Number, is_cosine: bool) -> Number:
    turns = np.floor(x * (2 / math.pi) + 0.5)
    rest = x - turns * _QUARTER_TURN[0] - turns * _QUARTER_TURN[1] - turns * _QUARTER_TURN[2]
    square, of_sine, of_cosine = rest * rest, 0.0, 0.0
    for index in range(len(_SINE)):
        of_sine, of_cosine = (of_sine + _SINE[index]) * square, (of_cosine + _COSINE[index]) * square
    quadrant = turns + is_cosine
    quadrant -= 4 * np.floor(quadrant / 4)
    value = where((quadrant == 0) | (quadrant == 2), rest + rest * of_sine, 1 + of_cosine)
    value = where(quadrant < 2, value, -value)
    if any_lane(abs(x) > _REACH):
        for lane in range(width_of(x)):
            angle = lane_of(x, lane)
            if abs(angle) > _REACH:
                value = with_lane(value, lane, math.cos(angle) if is_cosine else math.sin(angle))
    return value
