"""The ten-bar truss, sized for least weight under stress and displacement limits. Units are inches and kips."""

from math import sqrt

import torch
from torch import Tensor

from torchcon.problem import Problem
from torchcon.problems.example import Example

_BAY, _MODULUS, _DENSITY = 360.0, 1e4, 0.1
_STRESS_LIMIT, _DISPLACEMENT_LIMIT, _LEAST_AREA = 25.0, 2.0, 0.1
_NODES = [(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)]
"""In bays. The last two are fixed to the wall."""
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
_LENGTHS = [_BAY] * 6 + [_BAY * sqrt(2)] * 4


def _strain_row(start: int, end: int, length: float) -> list[float]:
    """A bar's strain for a unit displacement of each free coordinate."""
    row = [0.0] * 12
    for axis in range(2):
        slope = (_NODES[end][axis] - _NODES[start][axis]) * _BAY / length**2
        row[2 * end + axis], row[2 * start + axis] = slope, -slope
    return row[:8]


_STRAINS = [_strain_row(*bar, length) for bar, length in zip(_BARS, _LENGTHS, strict=True)]


def weight(areas: Tensor, loads: Tensor | None = None) -> Tensor:
    return _DENSITY * areas @ areas.new_tensor(_LENGTHS)


def limits(areas: Tensor, loads: Tensor | None = None) -> Tensor:
    """Each stress and displacement over its limit, less 1, in both senses. Autograd differentiates the solve.

    ``loads`` are the downward forces on the outer and the inner lower node, 100 each by default.
    """
    strains = areas.new_tensor(_STRAINS)
    stiffness = strains.T * (_MODULUS * areas * areas.new_tensor(_LENGTHS)) @ strains
    places = areas.new_tensor([[0, 0, 0, -1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0, 0, -1]])
    forces = 100 * places.sum(0) if loads is None else loads @ places
    displacements = torch.linalg.inv_ex(stiffness)[0] @ forces
    ratios = torch.cat([_MODULUS * strains @ displacements / _STRESS_LIMIT, displacements / _DISPLACEMENT_LIMIT])
    return torch.cat([ratios, -ratios]) - 1


TRUSS = Example(
    Problem(weight, inequality=limits, lower=_LEAST_AREA),
    start=[10.0] * 10,
    objective=5060.8537,
    solution=[30.5218, 0.1, 23.1999, 15.2229, 0.1, 0.551364, 7.45720, 21.0364, 21.5284, 0.1],
    local_objectives=[5076.6693],
)
"""The published optimum weighs 5060.85 lb. The problem takes ``loads`` as its optional params."""
