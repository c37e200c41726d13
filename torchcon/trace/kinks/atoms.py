"""The convex functions of which every kink is made. Each maps ``[groups, width]`` to ``[groups]``.

All but Huber's are support functions, ``k(a) = max w . a`` over a convex set. Any w in that set is a subgradient to
within the gap ``k(a) - w . a``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_MARGIN = 0.1
"""An epigraph's variables start inside it, by this share of one plus the size of the argument."""
_SMALL = 0.01
"""If an atom's arguments are smaller than this in the mean, that one shrinks in proportion."""


class Epigraph(NamedTuple):
    """The least ``value`` that the constraints and the bounds leave to the new variables is ``k(a)``."""

    value: Tensor
    inequalities: list[Tensor]
    equalities: tuple[Tensor, ...] = ()
    semidefinite: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class Atom:
    def value(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def from_norms(self, a: Tensor, norm: Callable[[Tensor], Tensor]) -> Tensor:
        """The value, with each kink that can be smoothed left to ``norm``."""
        return self.value(a)

    def subgradient_near(self, w: Tensor) -> Tensor:
        """A member of the set. It is ``w`` if that is one."""
        raise NotImplementedError

    def lower_bounds(self, width: int) -> list[float]:
        """Those of the new variables of one group."""
        return [-math.inf]

    def has_equalities(self, width: int) -> bool:
        return False

    def start(self, a: Tensor) -> Tensor:
        return (self.value(a) + _margin(a)).unsqueeze(1)

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        raise NotImplementedError

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        """The second-order term of a ``change`` of a, at a solution. Leaving an active kink has the ``stiffness``."""
        raise NotImplementedError


@dataclass(frozen=True)
class Norm(Atom):
    """The Euclidean norm, which for a width of one is the absolute value."""

    def value(self, a: Tensor) -> Tensor:
        return a[:, 0].abs() if a.shape[1] == 1 else torch.linalg.vector_norm(a, dim=1)

    def from_norms(self, a: Tensor, norm: Callable[[Tensor], Tensor]) -> Tensor:
        return norm(a)

    def subgradient_near(self, w: Tensor) -> Tensor:
        return w / self.value(w).clamp_min(1).unsqueeze(1)

    def lower_bounds(self, width: int) -> list[float]:
        return [-math.inf] if width == 1 else [0.0] + [-math.inf] * width

    def has_equalities(self, width: int) -> bool:
        return width > 1

    def start(self, a: Tensor) -> Tensor:
        above = super().start(a)
        return above if a.shape[1] == 1 else torch.cat([above.sqrt(), a / above.sqrt()], 1)

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        """A cone is the set of ``(p q, (p^2 + |q|^2) / 2)``. Unlike ``|a|^2 <= t^2``, that is regular at the tip."""
        if a.shape[1] == 1:
            return Epigraph(new[:, 0], [a - new, -a - new])
        return Epigraph(new.square().sum(1) / 2, [], (a - new[:, :1] * new[:, 1:],))

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        size, squares = self.value(a), change.square().sum(1)
        is_at_tip = size <= 1 - self.value(w)
        if a.shape[1] == 1:
            return stiffness / 2 * is_at_tip * squares
        curvature = (1 / size).clamp_max(stiffness).where(~is_at_tip, stiffness)
        return curvature / 2 * (squares - ~is_at_tip * (w * change).sum(1).square())


@dataclass(frozen=True)
class PositivePart(Atom):
    """``max(a, 0)``, for a width of one."""

    def value(self, a: Tensor) -> Tensor:
        return a[:, 0].relu()

    def from_norms(self, a: Tensor, norm: Callable[[Tensor], Tensor]) -> Tensor:
        return (a[:, 0] + norm(a)) / 2

    def subgradient_near(self, w: Tensor) -> Tensor:
        return w.clamp(0, 1)

    def lower_bounds(self, width: int) -> list[float]:
        return [0.0]

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        return Epigraph(new[:, 0], [a - new])

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        return Norm().bend(change, a, 2 * w - 1, stiffness)


@dataclass(frozen=True)
class TopSum(Atom):
    """The sum of the ``count`` greatest entries. It is the least ``count t + sum(max(a - t, 0))`` over t."""

    count: int

    def value(self, a: Tensor) -> Tensor:
        return a.amax(1) if self.count == 1 else a.topk(self.count, 1).values.sum(1)

    def from_norms(self, a: Tensor, norm: Callable[[Tensor], Tensor]) -> Tensor:
        """A maximum is a tournament of pairs."""
        if self.count > 1:
            return self.value(a)
        while half := a.shape[1] // 2:
            left, right = a[:, :half], a[:, half : 2 * half]
            distances = norm((left - right).reshape(-1, 1)).reshape(-1, half)
            a = torch.cat([(left + right + distances) / 2, a[:, 2 * half :]], 1)
        return a[:, 0]

    def subgradient_near(self, w: Tensor) -> Tensor:
        """The weights lie between 0 and 1, and add up to the count."""
        w = w.clamp(0, 1)
        w = w * (self.count / w.sum(1, keepdim=True)).clamp_max(1)
        return 1 - (1 - w) * ((w.shape[1] - self.count) / (1 - w).sum(1, keepdim=True)).clamp_max(1)

    def lower_bounds(self, width: int) -> list[float]:
        return [-math.inf] + [0.0] * (width if self.count > 1 else 0)

    def start(self, a: Tensor) -> Tensor:
        if self.count == 1:
            return super().start(a)
        level = a.topk(self.count, 1).values[:, -1:]
        return torch.cat([level, (a - level).relu() + _margin(a).unsqueeze(1)], 1)

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        if self.count == 1:
            return Epigraph(new[:, 0], [a - new])
        level, excess = new[:, :1], new[:, 1:]
        return Epigraph(self.count * level[:, 0] + excess.sum(1), [a - level - excess])

    def ties(self, a: Tensor, w: Tensor) -> Tensor:
        """The entries that share the last place: their weight is further from 0 and 1 than they are from it."""
        return torch.minimum(w, 1 - w) > (a - a.topk(self.count, 1).values[:, -1:]).abs()

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        """The changes are measured from that of one of the tied entries."""
        is_tied = self.ties(a, w)
        is_first = is_tied & (is_tied.cumsum(1) == 1)
        return stiffness / 2 * (is_tied * (change - (is_first * change).sum(1, keepdim=True)).square()).sum(1)


@dataclass(frozen=True)
class TopEigenvalues(Atom):
    """The sum of the ``count`` greatest eigenvalues of a symmetric matrix, whose entries make a group.

    It is the least ``count t + tr U`` with ``t I + U - A`` and U positive semidefinite (Overton and Womersley 1993).
    For a count of one, U is zero.
    """

    count: int

    def value(self, a: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(_matrices(a))[:, -self.count :].sum(1)

    def subgradient_near(self, w: Tensor) -> Tensor:
        weights, vectors = torch.linalg.eigh((_matrices(w) + _matrices(w).mT) / 2)
        return (vectors * TopSum(self.count).subgradient_near(weights).unsqueeze(1) @ vectors.mT).flatten(1)

    def lower_bounds(self, width: int) -> list[float]:
        return [-math.inf] * (1 + (width + math.isqrt(width)) // 2 * (self.count > 1))

    def start(self, a: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(_matrices(a))
        level = values[:, -self.count, None]
        if self.count == 1:
            return level * values.shape[1] ** 0.5
        rows, columns = torch.tril_indices(*vectors.shape[1:], device=a.device)
        return torch.cat(
            [
                level * values.shape[1] ** 0.5,
                (vectors * (values - level).relu().unsqueeze(1) @ vectors.mT)[:, rows, columns],
            ],
            1,
        )

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        """The first variable is the length of t I, so that it weighs as much as an entry of the matrix.

        The cone's violation shifts the atom, whose weight is a sum over the order. So the matrices carry that factor.
        """
        order, level = math.isqrt(a.shape[1]), new[:, 0] / a.shape[1] ** 0.25
        room = level[:, None, None] * torch.eye(order, dtype=a.dtype, device=a.device) - _matrices(a)
        if self.count == 1:
            return Epigraph(level, [], (), (order * room,))
        counting = torch.arange(order, device=a.device)
        places = 1 + (counting * (counting + 1) // 2).unsqueeze(1) + counting
        excess = new[:, places.tril().maximum(places.tril().T)]
        value = self.count * level + excess.diagonal(0, 1, 2).sum(1)
        return Epigraph(value, [], (), (order * (room + excess), order * excess))

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        """Second-order perturbation theory, in eigenvectors that the matrix and its subgradient share."""
        vectors = torch.linalg.eigh(_matrices(a + w))[1]
        turned, values, weights = (vectors.mT @ _matrices(each) @ vectors for each in (change, a, w))
        values, weights, entries = values.diagonal(0, 1, 2), weights.diagonal(0, 1, 2), TopSum(self.count)
        is_tied = entries.ties(values, weights)
        apart, heavier = ((each.unsqueeze(1) - each.unsqueeze(2)).abs() for each in (values, weights))
        curvature = (heavier / apart.clamp_min(1 / stiffness)).where(
            ~(is_tied.unsqueeze(1) & is_tied.unsqueeze(2)), stiffness
        )
        between = (curvature.tril(-1) * turned.square()).sum((1, 2))
        return between + entries.bend(turned.diagonal(0, 1, 2), values, weights, stiffness)


@dataclass(frozen=True)
class Huber(Atom):
    """The least ``u^2 / 2 + delta |a - u|`` over u, for a width of one. Only its second derivative jumps."""

    delta: float

    def value(self, a: Tensor) -> Tensor:
        return torch.nn.functional.huber_loss(a[:, 0], torch.zeros_like(a[:, 0]), "none", self.delta)

    def subgradient_near(self, w: Tensor) -> Tensor:
        return w.clamp(-self.delta, self.delta)

    def lower_bounds(self, width: int) -> list[float]:
        return [-math.inf] * 2

    def start(self, a: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(a), Norm().start(a)], 1)

    def epigraph(self, a: Tensor, new: Tensor) -> Epigraph:
        inner, outer = new[:, :1], Norm().epigraph(a - new[:, :1], new[:, 1:])
        return outer._replace(value=inner[:, 0].square() / 2 + self.delta * outer.value)

    def bend(self, change: Tensor, a: Tensor, w: Tensor, stiffness: Tensor) -> Tensor:
        return ((a.abs() < self.delta) * change.square())[:, 0] / 2


def gap(atom: Atom, a: Tensor, w: Tensor) -> Tensor:
    """By how much the plane of slope w misses the function at a: Fenchel's gap.

    That of a matrix is the mean over its eigenvalues, as is the complementarity of a matrix inequality.
    """
    conjugate = w[:, 0].square() / 2 if isinstance(atom, Huber) else 0
    return (atom.value(a) + conjugate - (w * a).sum(1)) / (a.shape[1] ** 0.5 if isinstance(atom, TopEigenvalues) else 1)


def _margin(a: Tensor) -> Tensor:
    sizes = a.abs().amax(1)
    return _MARGIN * ((sizes.mean() / _SMALL).clamp_max(1).where(sizes.mean() > 0, 1.0) + sizes)


def _matrices(a: Tensor) -> Tensor:
    return a.unflatten(1, (math.isqrt(a.shape[1]),) * 2)
