"""Which atoms can only raise the objective and the inequalities, so that their epigraphs are exact.

The signs come from autograd, at a few points around the start, with random subgradients and multipliers. So they cover
any operation, and weights that are parameters. They are no proof: each answer is judged on the problem as written.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcon.batch.tensors import non_finite_to_zero, random_step
from torchcon.derivatives.autograd import over_rows
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.model.base import Model
from torchcon.nonsmooth.treatment import Key, Leaf, Packing, Plan, Treatment, slopes
from torchcon.trace.kinks.atoms import Atom, Norm, TopEigenvalues, TopSum
from torchcon.trace.kinks.program import KinkedTape
from torchcon.trace.replay import INEQUALITY

_REACHES = (0.01, 0.1, 0.3, 1.0, 1.0, 1.0, 3.0, 3.0)
"""The relative distances of the samples from the start."""
_WEIGHT_SPREAD = 4.0
"""The deviation of the logarithm of each output's weight. It is large, so that no output hides another's sign."""
_ROUNDING = 1e-10
"""A slope below this share of its atom's greatest counts as zero."""
_MOST_CUTS = 8
"""Ranked values whose weight changes more often stay as written, since each change needs a variable for each value."""


class _Listing(Treatment):
    """Lists the atoms, whole. Values that are ranked but not yet cut are listed as one, with the number 0."""

    def __init__(self, plan: Plan, finds_cuts: bool) -> None:
        super().__init__(plan)
        self.finds_cuts = finds_cuts
        self.leaves: list[Leaf] = []

    def atom(self, atom: Atom, a: Tensor) -> Tensor:
        return self.leaf(Leaf(self.next_key(), atom, len(a), a.shape[1], True), a)

    def ranked(self, values: Callable[[], Tensor], top_sum: Callable[[int], Tensor], size: int) -> Tensor:
        found = super().ranked(values, top_sum, size)
        return self.probed((self._site, 0), found) if self.finds_cuts else found

    def probed(self, key: Key, values: Tensor) -> Tensor:
        self.leaves.append(Leaf(key, Atom(), values[..., 0].numel(), values.shape[-1], False))
        return values

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        self.leaves.append(leaf)
        return leaf.atom.value(a)


class _Sampling(_Listing):
    """Each atom has its value plus a probe, and a random subgradient as its slope."""

    def __init__(self, plan: Plan, finds_cuts: bool, probes: dict[Key, Tensor], draws: dict[Key, Tensor]) -> None:
        super().__init__(plan, finds_cuts)
        self._probes, self._draws = probes, draws

    def probed(self, key: Key, values: Tensor) -> Tensor:
        return values + self._probes[key].reshape(values.shape)

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        draw = self._draws[leaf.key]
        w = leaf.atom.subgradient_near(draw.abs() if isinstance(leaf.atom, TopSum) else draw)
        return leaf.atom.value(a.detach()) + (w * (a - a.detach())).sum(1) + self._probes[leaf.key][:, 0]


class _Levelled(Treatment):
    """All the values of a ranking are the one at this ``end``; or as written, if that is None."""

    def __init__(self, end: int | None) -> None:
        super().__init__(Plan(frozenset(), ()))
        self._end, self.has_ranking = end, False

    def atom(self, atom: Atom, a: Tensor) -> Tensor:
        return atom.value(a)

    def ranked(self, values: Callable[[], Tensor], top_sum: Callable[[int], Tensor], size: int) -> Tensor:
        found, self.has_ranking = values(), True
        return found if self._end is None else found[..., self._end, None].expand_as(found)


def _implied(program: KinkedTape, inputs: Sequence[Tensor]) -> tuple[int, ...]:
    """Such an inequality is lower than it would be on one of the extreme values, and that is itself an inequality."""
    try:
        (own,) = (written := _Levelled(None)).run(program, inputs, (INEQUALITY,))
        if not written.has_ranking:
            return ()
        worst = torch.maximum(*(_Levelled(end).run(program, inputs, (INEQUALITY,))[0] for end in (0, -1)))
    except UNDEFINED:
        return ()
    return tuple(((own < worst) & torch.isin(worst, own)).nonzero()[:, 0].tolist())


def survey(program: KinkedTape, model: Model, x: Tensor, inputs: Sequence[Tensor]) -> list[Plan]:
    """The plans to try: all exact epigraphs; then none for cones; and last only those that cannot be smoothed."""
    plan, generator = Plan(frozenset(), ()), torch.Generator().manual_seed(0)
    if model.m > model.m_eq:
        near = model.project(x + random_step(x, _REACHES[0]))[0]
        plan = plan._replace(implied=_implied(program, [near, *(each[0] for each in inputs)]))
    found = _sampled_slopes(program, plan, True, model, x, inputs, generator)
    if rankings := {leaf.key[0]: own for leaf, own in found.items() if not leaf.is_lifted}:
        cuts = {site: _cuts(own) for site, own in rankings.items()}
        plan = plan._replace(cuts=tuple((site, own) for site, own in cuts.items() if len(own) <= _MOST_CUTS))
        found = _sampled_slopes(program, plan, False, model, x, inputs, generator)
    raising = [leaf for leaf, own in found.items() if own.min() >= -_ROUNDING * own.max() and own.max() > 0]
    flat = [leaf for leaf in raising if leaf.atom != Norm() or leaf.width == 1]
    rigid = [leaf for leaf in flat if isinstance(leaf.atom, TopEigenvalues) or getattr(leaf.atom, "count", 1) > 1]
    plans = [plan._replace(lifted=frozenset(leaf.key for leaf in each)) for each in (raising, flat, rigid)]
    return list(dict.fromkeys(plans))


def _cuts(found: Tensor) -> tuple[int, ...]:
    changes = found.diff().abs() > _ROUNDING * found.abs().amax(-1, keepdim=True)
    return tuple((1 + changes.flatten(0, 1).any(0).nonzero()[:, 0]).tolist())


def _sampled_slopes(
    program: KinkedTape,
    plan: Plan,
    finds_cuts: bool,
    model: Model,
    x: Tensor,
    inputs: Sequence[Tensor],
    generator: torch.Generator,
) -> dict[Leaf, Tensor]:
    """For each atom, the slopes of a random Lagrangian by its values, as ``[samples, groups, values]``."""

    def normal(size: int) -> Tensor:
        return torch.randn(len(_REACHES), size, generator=generator, dtype=x.dtype, device="cpu").to(x.device)

    def one(x: Tensor, probe: Tensor, draw: Tensor, *own: Tensor) -> tuple[Tensor]:
        return (
            torch.cat(_Sampling(plan, finds_cuts, values.split(probe), entries.split(draw)).run(program, [x, *own])),
        )

    listing = _Listing(plan, finds_cuts)
    listing.run(program, [x[0], *(each[0] for each in inputs)])
    if not (leaves := listing.leaves):
        return {}
    values, entries = (
        Packing(leaves, lambda leaf: 1 if leaf.is_lifted else leaf.width),
        Packing(leaves, lambda leaf: leaf.width),
    )
    rows = torch.linspace(0, len(x) - 1, len(_REACHES), device=x.device).long()
    moves = x.new_tensor(_REACHES).unsqueeze(1) * model.size_of(x)[rows] * normal(x.shape[1])
    lower, upper, draws = model.lower[rows], model.upper[rows], normal(entries.size)
    weights = (_WEIGHT_SPREAD * normal(1 + model.m)).exp()
    signs = normal(model.m_eq).sign()  # An equality's multiplier may have either sign, as may an entry of a matrix's.
    weights[:, 1 : 1 + model.m_eq] *= signs
    for matrices in model.cones.matrices(weights[:, 1:]):
        matrices *= normal(matrices[0].numel()).sign().view_as(matrices)
    with torch.enable_grad():
        probes = x.new_zeros(len(rows), values.size, requires_grad=True)
        try:
            (outputs,) = over_rows(
                one, (x[rows] + moves).clamp(lower, upper), probes, draws, *(each[rows] for each in inputs)
            )
        except UNDEFINED:  # The functions are not defined that far out.
            (outputs,) = over_rows(one, x[rows], probes, draws, *(each[rows] for each in inputs))
        found = non_finite_to_zero(slopes((outputs * weights).sum(), [probes])[0])
    # Each sample counts alike.
    pieces = [non_finite_to_zero(piece / piece.abs().amax(1, keepdim=True)) for piece in found.split(values.sizes, 1)]
    return {leaf: piece.unflatten(1, (leaf.groups, -1)) for leaf, piece in zip(leaves, pieces, strict=True)}
