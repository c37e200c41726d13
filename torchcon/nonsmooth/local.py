"""A smooth problem that has the same solution as one with kinks, and the same derivatives of it.

Each atom is replaced by its expansion to second order, with the certified subgradient as its slope. A stiff spring
holds the argument on each active kink. Unlike constraints, springs may be redundant, as they are in total variation.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchcon.batch.tensors import seeded_random_vector
from torchcon.model.extended import Parameters, as_inputs
from torchcon.nonsmooth.rewriting import Rewriting
from torchcon.nonsmooth.subgradients import Certificate
from torchcon.nonsmooth.treatment import Leaf, Treatment
from torchcon.problem import Problem
from torchcon.trace.kinks.atoms import Huber
from torchcon.trace.kinks.program import KinkedTape
from torchcon.trace.replay import ALL_ROLES

_STIFFNESS = 1e8
"""A derivative is off by about its inverse, and by about its product with the machine precision."""
_NUDGE, _SPRING_SHARE = 1e-4, 0.01
"""A kink is weakly active if such a relative change adds this share of a spring to its curvature."""


def local_parameters(certificate: Certificate, scales: Tensor, stiffness: float = _STIFFNESS) -> Parameters:
    """With no stiffness, the atoms have no curvature at all."""
    found = {"arguments": certificate.arguments, "subgradients": certificate.subgradients, "scales": scales}
    return found | {"stiffness": scales.new_full((len(scales),), stiffness)}


def local_problem(rewriting: Rewriting, program: KinkedTape, captured: Sequence[Tensor] = ()) -> Problem:
    """The ``program`` takes the ``captured`` tensors as its last inputs. The problem has no bounds."""

    def function(role: int, x: Tensor, parameters: Parameters) -> Tensor:
        return _Expanded(rewriting, parameters).run(program, [x, *as_inputs(parameters), *captured], (role,))[0]

    return Problem(*(partial(function, role) for role in ALL_ROLES))


def is_about_to_change(rewriting: Rewriting, certificate: Certificate, scales: Tensor) -> Tensor:
    """The rows in which a kink is weakly active: a nudge of its argument and its subgradient decides on its spring."""
    count, stiffness = len(scales), scales.new_tensor(_STIFFNESS)
    arguments, slopes = (
        each.split(rewriting.entries.sizes, 1) for each in (certificate.arguments, certificate.subgradients)
    )
    sizes, weights = (each.split(rewriting.groups.sizes, 1) for each in (scales, certificate.weights))
    is_weak = scales.new_zeros(count, dtype=torch.bool)
    for leaf, a, w, size, weight in zip(rewriting.leaves, arguments, slopes, sizes, weights, strict=False):
        atom, a, w = leaf.atom, a.reshape(-1, leaf.width) / size.reshape(-1, 1), w.reshape(-1, leaf.width)
        centre = (atom.subgradient_near(torch.ones_like(w)) + atom.subgradient_near(-torch.ones_like(w))) / 2
        nudge, change = _NUDGE * (w - centre), (1 + seeded_random_vector(w).abs()).cumsum(0).expand_as(w)
        gained = atom.bend(change, a, w - nudge, stiffness) - atom.bend(change, a + nudge, w, stiffness)
        matters = weight.abs() > _NUDGE * certificate.verdict.unit.unsqueeze(1)
        is_weak |= ((gained.view(count, -1) > _SPRING_SHARE * _STIFFNESS) & matters).any(1)
    return is_weak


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
