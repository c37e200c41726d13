"""Branch and bound (Land and Doig 1960), in rounds. Each round solves the most promising open nodes as one batch."""

import torch
from torch import Tensor

from torchcon.batch.rows import concatenate, indices
from torchcon.batch.tensors import epsilon, per_row
from torchcon.result import Status
from torchcon.search.nodes import Nodes, PseudoCosts, dives, ranks
from torchcon.search.relaxation import Points, Relaxation

_BRIEF, _FULL = 60, 1000
"""The iterations of a node's first solve, and of the second that it gets if that fails and it is still wanted."""
_LEAST_GAP = 1e-7
"""A node is closed if it cannot gain this share, or the tolerance, of what the integers do to the objective."""
MOST_ENTRIES = 2 * 10**7
"""Once the open nodes hold so many numbers, the deepest go first, so that no more gather than along a few paths."""


class Tree:
    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self._places, x = relaxation, indices(relaxation.is_integer), relaxation.start
        lower, upper = relaxation.lower[:, self._places], relaxation.upper[:, self._places]
        zero, endless, y = per_row(x, 0, torch.long), per_row(x, torch.inf), relaxation.model.first_multipliers()
        self.best = Points(x, endless, y, 0 * x, endless, endless, endless, zero + Status.STALLED)
        """The best answer of each problem. Until there is one, its objective is infinite and x solves the root."""
        self.solved, self.is_unbounded = zero.clone(), zero > 0
        self.unresolved, self._closed = endless.clone(), endless.clone()
        """The least floor of the nodes that could be neither solved nor split, and that of the closed ones."""
        self._costs, self._slopes, self._root = PseudoCosts(lower), 0 * x[:, 0], -endless
        owners = torch.arange(len(x), device=x.device)
        self.open = self._tightened(
            Nodes(owners, lower, upper, -endless, x, y, zero, zero, 0 * x[:, 0], zero > 0, zero > 0)
        )

    @property
    def cutoff(self) -> Tensor:
        """The objective below which a node is worth solving."""
        best = self.best.objective
        size = self._slopes + (best - self._root).abs().nan_to_num(0.0, 0.0)
        allowance = max(self.relaxation.tol, _LEAST_GAP) * size + epsilon(best) * best.abs().nan_to_num(0.0, 0.0)
        return (best - allowance).masked_fill(self.is_unbounded, -torch.inf)

    @property
    def bound(self) -> Tensor:
        """The least objective that has not been ruled out."""
        bound = self.best.objective.minimum(self.unresolved).minimum(self._closed)
        bound = bound.scatter_reduce(
            0, self.open.owners, self.open.floor.masked_fill(self.open.is_dive, torch.inf), "amin"
        )
        return bound.masked_fill(self.is_unbounded, -torch.inf)

    @property
    def open_counts(self) -> Tensor:
        return self.open.owners.bincount(minlength=len(self.solved))

    def advance(self) -> None:
        is_chosen, is_first = self._chosen(), not self.solved.any()
        nodes, parts = self.open.where(is_chosen), [self.open.where(~is_chosen)]
        for own, budget in ((nodes.where(~nodes.has_failed), _BRIEF), (nodes.where(nodes.has_failed), _FULL)):
            if len(own):
                warm = own.multipliers if budget == _BRIEF and not is_first else None
                start = own.x if budget == _BRIEF else self.relaxation.start[own.owners]
                found = self.relaxation.solved(own.owners, *self.bounds_of(own), start, warm, budget)
                if is_first:
                    self._note_roots(own, found)
                parts += self._followers(own, found)
        nodes = concatenate(parts)
        is_closed = nodes.floor >= self.cutoff[nodes.owners]
        self._closed.scatter_reduce_(0, nodes.owners, nodes.floor.where(is_closed & ~nodes.is_dive, torch.inf), "amin")
        has_tree = nodes.owners[~is_closed & ~nodes.is_dive].bincount(minlength=len(self.solved)) > 0
        self.open = nodes.where(~is_closed & has_tree[nodes.owners])

    def bounds_of(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        lower, upper = self.relaxation.lower[nodes.owners], self.relaxation.upper[nodes.owners]
        return lower.index_copy(1, self._places, nodes.lower), upper.index_copy(1, self._places, nodes.upper)

    def _chosen(self) -> Tensor:
        """The dives, and each problem's share of the nodes with the least floors."""
        nodes, width = self.open, max(self.relaxation.width // int((self.open_counts > 0).sum()), 2)
        entries = sum(each.numel() for each in vars(nodes).values())
        keys = -nodes.depth.to(nodes.floor) if entries > MOST_ENTRIES else nodes.floor
        return nodes.is_dive | (ranks(nodes.owners, keys.masked_fill(nodes.is_dive, torch.inf)) < width)

    def _note_roots(self, roots: Nodes, found: Points) -> None:
        x = self.best.x.index_copy(0, roots.owners, found.x)
        self.best, self._slopes = self.best.replace(x=x), self.relaxation.slopes(x)
        self._root[roots.owners] = found.objective.where(found.status == Status.CONVERGED, -torch.inf)

    def _followers(self, nodes: Nodes, found: Points) -> list[Nodes]:
        """What takes the place of these nodes. Only a verdict of infeasibility, or a solved leaf, leaves nothing."""
        is_solved, is_cut = found.status == Status.CONVERGED, found.status == Status.TIME_LIMIT
        is_endless, is_leaf = found.status == Status.UNBOUNDED, nodes.is_leaf
        is_failure = ~(is_solved | is_cut | is_endless | nodes.is_dive) & (found.status != Status.INFEASIBLE)
        self.solved.index_add_(0, nodes.owners, (~is_cut).long())
        self._costs.learn(nodes, found.objective.where(is_solved, torch.nan))

        values = found.x[:, self._places]
        # Far out on a ray every number is whole, and a violation may be lost in rounding.
        is_endless_answer = is_endless & (values == values.round()).all(1) & (found.feasibility <= self.relaxation.tol)
        is_far = values.abs() * epsilon(values) ** 0.5 > 1
        is_too_far = is_endless & ~is_endless_answer & is_far.any(1) & (is_far | (nodes.lower == nodes.upper)).all(1)
        self._keep_answers(nodes.owners, found, (is_solved & is_leaf) | is_endless_answer)
        self.is_unbounded[nodes.owners[is_endless_answer]] = True
        is_lost = is_failure & nodes.has_failed
        is_left = ((is_lost | is_endless) & is_leaf | is_too_far) & ~nodes.is_dive
        self.unresolved.scatter_reduce_(0, nodes.owners, nodes.floor.where(is_left, torch.inf), "amin")
        waiting = nodes.replace(has_failed=nodes.has_failed | is_failure).where(is_cut | (is_failure & ~is_lost))

        is_kept = is_solved.unsqueeze(1)
        nodes = nodes.replace(
            floor=found.objective.where(is_solved, nodes.floor),
            x=found.x.where(is_kept, nodes.x),
            multipliers=found.multipliers * is_kept,
        )
        nodes = self._by_reduced_costs(nodes, found.bound_multipliers[:, self._places] * is_kept)
        values = values.where(is_kept | (is_endless.unsqueeze(1) & ~is_far), nodes.x[:, self._places].round())
        values = values.clamp(nodes.lower, nodes.upper)
        is_parent = (is_solved | is_endless | is_lost) & ~(is_leaf | is_too_far)
        is_whole = ((values - values.round()).abs() <= (accuracy := self.relaxation.tol**0.5)).all(1)
        is_first = ranks(nodes.owners, nodes.floor.where(is_parent & ~nodes.is_dive, torch.inf)) == 0
        is_diving, is_inner = is_parent & (is_whole | is_first | nodes.is_dive), is_parent & ~nodes.is_dive
        is_split = is_inner & ~nodes.is_leaf
        new = [
            self._costs.children(nodes.where(is_split), values[is_split]),
            nodes.where(is_inner & ~is_split),  # The reduced costs have fixed all its integers.
            dives(nodes.where(is_diving), values[is_diving], accuracy),
        ]
        return [waiting, self._tightened(concatenate(new))]

    def _keep_answers(self, owners: Tensor, found: Points, is_answer: Tensor) -> None:
        objective = found.objective.where(is_answer, torch.inf)
        rows = indices((ranks(owners, objective) == 0) & (objective < self.best.objective[owners]))
        self.best = self.best.put(owners[rows], found.take(rows))

    def _by_reduced_costs(self, nodes: Nodes, pressures: Tensor) -> Nodes:
        """In a convex problem, leaving a bound raises the objective by at least its multiplier for each unit."""
        room = (self.best.objective[nodes.owners] - nodes.floor).clamp_min(0)
        room = room.where(self.relaxation.is_convex[nodes.owners], torch.inf).unsqueeze(1)
        steps = (room / pressures.abs() + self.relaxation.tol**0.5).floor().nan_to_num(torch.inf, torch.inf)
        upper = nodes.upper.minimum(nodes.lower + steps).where(pressures < 0, nodes.upper)
        return nodes.replace(
            lower=nodes.lower.maximum(nodes.upper - steps).where(pressures > 0, nodes.lower), upper=upper
        )

    def _tightened(self, nodes: Nodes) -> Nodes:
        """Without those that the linear constraints refute."""
        lower, upper = self.bounds_of(nodes)
        if (rows := self.relaxation.linear_rows) is not None and len(nodes):
            lower, upper = rows.tightened(nodes.owners, lower, upper, self.relaxation.is_integer)
        own = {"lower": lower[:, self._places].to(nodes.x), "upper": upper[:, self._places].to(nodes.x)}
        return nodes.replace(**own).where((lower <= upper).all(1))
