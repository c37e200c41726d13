"""A smooth problem that has the same solution as one with kinks, and the same derivatives of it.

Each atom is replaced by its expansion to second order, with the certified subgradient as its slope. A stiff spring
holds the argument on each active kink. Unlike constraints, springs may be redundant, as they are in total variation.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchcon.derivatives.kinks.atoms import Huber
from torchcon.derivatives.kinks.program import Program
from torchcon.kinks.rewriting import Parameters, Rewriting, as_inputs
from torchcon.kinks.subgradients import Certificate
from torchcon.kinks.treatment import ALL_ROLES, Leaf, Treatment
from torchcon.problem import Problem

_STIFFNESS = 1e8
"""A derivative is off by about its inverse, and by about its product with the machine precision."""


def local_parameters(certificate: Certificate, scales: Tensor, stiffness: float = _STIFFNESS) -> Parameters:
    """With no stiffness, the atoms have no curvature at all."""
    found = {"arguments": certificate.arguments, "subgradients": certificate.subgradients, "scales": scales}
    return found | {"stiffness": scales.new_full((len(scales),), stiffness)}


def local_problem(rewriting: Rewriting, program: Program, captured: Sequence[Tensor] = ()) -> Problem:
    """The ``program`` takes the ``captured`` tensors as its last inputs. The problem has no bounds."""

    def function(role: int, x: Tensor, parameters: Parameters) -> Tensor:
        return _Expanded(rewriting, parameters).run(program, [x, *as_inputs(parameters), *captured], (role,))[0]

    return Problem(*(partial(function, role) for role in ALL_ROLES))


class _Expanded(Treatment):
    def __init__(self, rewriting: Rewriting, parameters: Parameters) -> None:
        super().__init__(rewriting.plan)
        self._arguments, self._slopes = (
            rewriting.entries.split(parameters[name]) for name in ("arguments", "subgradients")
        )
        self._scales = rewriting.groups.split(parameters["scales"])
        self._stiffness = parameters["stiffness"]

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        here, w, scale = self._arguments[leaf.key], self._slopes[leaf.key], self._scales[leaf.key]
        scale = torch.ones_like(scale) if isinstance(leaf.atom, Huber) else scale  # The others are homogeneous.
        bend = leaf.atom.bend((a - here) / scale, here / scale, w, self._stiffness.clamp_min(1)) * (self._stiffness > 0)
        return leaf.atom.value(here) + (w * (a - here)).sum(1) + scale[:, 0] * bend
