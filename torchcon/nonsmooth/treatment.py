"""One run of a program, in which a subclass decides what stands for each atom."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcon.trace.kinks.atoms import Atom, Norm
from torchcon.trace.kinks.program import KinkedTape
from torchcon.trace.kinks.rules import Site, block_means
from torchcon.trace.replay import ALL_ROLES, INEQUALITY

Key = tuple[int, ...]
"""A step's number among those with kinks, an atom's within the step, and for a part of an atom a third number."""


class Plan(NamedTuple):
    lifted: frozenset[Key]
    """The atoms that become epigraphs. The others are split into norms, which can be smoothed."""
    cuts: tuple[tuple[int, tuple[int, ...]], ...]
    """For each step that ranks values: the ranks after which their weight changes. Other such steps stay as written."""
    implied: tuple[int, ...] = ()
    """The inequalities on ranked values that follow from that on the greatest or the least. They count as -1."""


class Leaf(NamedTuple):
    """An atom that is lifted, or a norm into which one was split."""

    key: Key
    atom: Atom
    groups: int
    width: int
    is_lifted: bool


class Treatment(Site):
    def __init__(self, plan: Plan) -> None:
        self._lifted, self._cuts, self._implied = plan.lifted, dict(plan.cuts), plan.implied
        self._site = self._count = 0

    def run(
        self,
        program: KinkedTape,
        inputs: Sequence[Tensor],
        roles: tuple[int, ...] = ALL_ROLES,
        visits_all: bool = False,
    ) -> list[Tensor]:
        outputs = program(inputs, self._entered, roles, visits_all)
        if self._implied and INEQUALITY in roles:
            outputs[-1] = outputs[-1].index_fill(0, torch.tensor(self._implied, device=inputs[0].device), -1)
        return outputs

    def _entered(self, site: int) -> Site:
        self._site, self._count = site, 0
        return self

    def next_key(self) -> Key:
        self._count += 1
        return self._site, self._count

    def atom(self, atom: Atom, a: Tensor) -> Tensor:
        key, parts = self.next_key(), iter(range(a.shape[1]))
        if key in self._lifted:
            return self.leaf(Leaf(key, atom, len(a), a.shape[1], True), a)
        return atom.from_norms(a, lambda b: self.leaf(Leaf((*key, next(parts)), Norm(), len(b), b.shape[1], False), b))

    def ranked(self, values: Callable[[], Tensor], top_sum: Callable[[int], Tensor], size: int) -> Tensor:
        return block_means(top_sum, self._cuts[self._site], size) if self._site in self._cuts else values()

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        raise NotImplementedError


class Packing:
    """Flat vectors with some numbers for each group of some leaves."""

    def __init__(self, leaves: Sequence[Leaf], width: Callable[[Leaf], int]) -> None:
        self._shapes = {leaf.key: (leaf.groups, width(leaf)) for leaf in leaves}
        self.sizes = [groups * own for groups, own in self._shapes.values()]
        self.size = sum(self.sizes)

    def split(self, flat: Tensor) -> dict[Key, Tensor]:
        pieces = flat.split(self.sizes) if self.sizes else ()
        return {key: piece.reshape(shape) for (key, shape), piece in zip(self._shapes.items(), pieces, strict=True)}


def flattened(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts]) if parts else like[:0]


def slopes(scalar: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    if not scalar.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(scalar, inputs, retain_graph=True, materialize_grads=True)
