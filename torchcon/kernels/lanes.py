"""Numbers that stand for one row of a batch, or for several rows in the lanes of a SIMD register.

A helper that is annotated with these types is compiled for either width from one source. Like the torch code, it
chooses by ``where`` and not by ``if``. It may skip work that ``any_lane`` shows to be needless, but no lane's
arithmetic may depend on another lane. The functions here are the forms for one row, and ``vectors`` has the others.
"""

import math
from fractions import Fraction
from typing import Annotated, Any

import numpy as np

WIDTH = 8
"""The lanes of one AVX-512 register. Other processors use two or four registers."""
NUMBER, MASK = "number", "mask"

Number = Annotated[float, NUMBER]
Mask = Annotated[Any, MASK]
"""A truth value for each lane. Masks are combined by ``&``, ``|`` and ``~``, and count as 0 or 1 in arithmetic."""
Numbers = Annotated[np.ndarray, NUMBER, 1]
NumberRows = Annotated[np.ndarray, NUMBER, 2]


def where(mask: Mask, chosen: Number, other: Number) -> Number:
    return chosen if mask else other


def any_lane(mask: Mask) -> bool:
    return bool(mask)


def fused(a: Number, b: Number, c: Number) -> Number:
    """``a * b + c``, rounded once."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


def width_of(number: Number) -> int:
    return 1


def zero_like(number: Number) -> Number:
    """Numba widens a plain zero where it must, except on its way into a named tuple."""
    return 0.0


def lane_of(number: Number, lane: int) -> float:
    return number


def with_lane(number: Number, lane: int, entry: float) -> Number:
    """The ``number`` with another ``entry`` in one lane."""
    return entry


def lanes_at(vector: np.ndarray, index: int) -> Any:
    """So many neighbouring entries of one row's vector as there are lanes, for dense linear algebra."""
    return vector[index : index + WIDTH].copy()


def put_lanes(vector: np.ndarray, index: int, entries: Any) -> None:
    vector[index : index + WIDTH] = entries


def new_numbers(shape: tuple[int, ...], width: int, is_zero: bool = True) -> np.ndarray:
    """An array of numbers, each of which is aligned to its own size."""
    make = np.zeros if is_zero else np.empty
    if width == 1:
        return make(shape)
    room = make((math.prod(shape) + 1) * width)
    start = -room.ctypes.data // room.itemsize % width
    return room[start : start + len(room) - width].view([("lanes", np.float64, width)]).reshape(shape)


def spread(values: np.ndarray, numbers: np.ndarray) -> None:
    """Give all the lanes of each of the ``numbers`` the same one of the ``values``."""
    (numbers["lanes"].T if numbers.dtype.names else numbers)[...] = values
