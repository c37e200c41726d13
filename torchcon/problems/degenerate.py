"""Problems whose multipliers do not exist, or are not unique. They lie outside the library, since most methods fail."""

from dataclasses import replace

from torchcon.core.options import require_choice
from torchcon.problems.example import Example, written
from torchcon.problems.recipes import made_by

DEGENERATE = {
    # The constraint's gradient vanishes at the only feasible point, so no multiplier exists.
    "single_point": Example(written(lambda x: x, inequality=lambda x: [x**2]), start=[1], objective=0, solution=[0]),
    # Problem 13 of Hock and Schittkowski: the minimum is the tip of a cusp, where no multipliers exist.
    "cusp": Example(
        written(lambda a, b: (a - 2) ** 2 + b**2, inequality=lambda a, b: [b - (1 - a) ** 3], lower=0),
        start=[-2, -2],
        objective=1,
        solution=[1, 0],
    ),
    # A complementarity constraint. Its multiplier y may be anything from 2 up, with y - 2 on the second inequality.
    "complementarity": Example(
        written(lambda a, b: (a - 1) ** 2 + (b - 1) ** 2, inequality=lambda a, b: [-a, -b, a * b]),
        start=[2, 0.5],
        objective=1,
        solution=[1, 0],
    ),
    # One circle, written twice. Any multipliers with y0 + 3 y1 = 3 will do.
    "duplicate": Example(
        written(lambda a, b: 6 * (a + b), lambda a, b: [a**2 + b**2 - 2, 3 * (a**2 + b**2 - 2)]),
        start=[0, -2],
        objective=-12,
        solution=[-1, -1],
    ),
}


def get(name: str) -> Example:
    """The degenerate problem of that name."""
    require_choice("degenerate problem", name, DEGENERATE)
    return replace(DEGENERATE[name], problem=made_by(DEGENERATE[name].problem, get, name))
