"""Sound Jacobian and Hessian patterns, by carrying each entry's set of variables through a tape.

Both sides of ``where``, ``clamp`` and ``relu`` count, and an unknown operation counts as dense and
nonlinear. Only the zeros of constant tensors are relied on.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchcon.model.tracing.operations import PRODUCTS, Operand, factor_places, groups, is_move, moved_labels, places
from torchcon.model.tracing.tape import Constant, Slot, Step, Tape, Untraceable

Sets = Any
"""A boolean CSR matrix with a row for each entry of a tensor, and a column for each variable."""

_PIECEWISE_LINEAR = set(
    """abs add clamp clamp_max clamp_min hardtanh leaky_relu masked_fill maximum minimum neg relu rsub sub where
    amax amin max mean min sum cumsum trace index_add scatter_add index_put""".split()
)
_REDUCTIONS = {"linalg_vector_norm": 2} | dict.fromkeys("amax amin logsumexp max mean min prod std sum var".split(), 1)
"""The position of each reduction's ``dim`` argument."""
_ALONG_A_DIMENSION = {"_softmax", "_log_softmax", "cumsum", "cumprod"}


def find_patterns(tape: Tape, budget: int) -> tuple[Sets, Sets]:
    """The patterns of the output's Jacobian and of any weighted sum of its Hessians."""
    walk = _Walk(tape.inputs[0], budget)
    last_use = {
        each.number: index
        for index, step in enumerate(tape.steps)
        for each in step.operands()
        if isinstance(each, Slot)
    }
    for index, step in enumerate(tape.steps):
        walk.visit(step)
        for operand in step.operands():
            if isinstance(operand, Slot) and last_use[operand.number] == index and operand != tape.output:
                walk.sets.pop(operand.number, None)
    return walk.of(tape.output), (walk.hessian + walk.hessian.T).tocsr()


class _Walk:
    def __init__(self, x: Slot, budget: int) -> None:
        self.n, self.budget = x.shape[0], budget
        self.sets: dict[int, Sets] = {x.number: scipy.sparse.identity(self.n, bool, "csr")}
        self.hessian = self._empty(self.n)

    def of(self, operand: Operand) -> Sets:
        return self.sets[operand.number] if self._varies(operand) else self._empty(math.prod(operand.shape))  # type: ignore[union-attr]

    def visit(self, step: Step) -> None:
        varying = [operand for operand in step.operands() if self._varies(operand)]
        outputs = [output for output in step.outputs if output.is_float]
        if not varying or not outputs:
            return
        if is_move(step):
            results = self._move(step, varying)
        elif torch.Tag.pointwise in step.op.tags or step.name in ("masked_fill", "where"):
            results = [self._pointwise(step, varying, outputs[0])] * len(outputs)
        elif step.name in PRODUCTS:
            results = [self._product(step)]
        elif (accumulated := self._accumulate(step)) is not None:
            results = [accumulated]
        else:
            results = self._combine(step, varying, outputs)
        self.sets.update(zip((output.number for output in outputs), results, strict=True))

    def _varies(self, operand: object) -> bool:
        return isinstance(operand, Slot) and operand.number in self.sets

    def _empty(self, rows: int) -> Sets:
        return scipy.sparse.csr_matrix((rows, self.n), dtype=bool)

    def _afford(self, entries: float) -> None:
        if entries > self.budget:
            raise Untraceable("its derivatives are too dense")

    def _pick(self, sets: Sets, rows: np.ndarray) -> Sets:
        self._afford(np.diff(sets.indptr)[rows].sum())
        return sets[rows.ravel()]

    def _merge(self, sets: Sets, sources: np.ndarray, targets: np.ndarray, count: int) -> Sets:
        """For each of ``count`` targets, the union of the sets of its sources."""
        links = np.ones(sources.size, bool), (targets.ravel(), sources.ravel())
        self._afford(min(np.diff(sets.indptr)[sources].sum(), count * self.n))
        return scipy.sparse.csr_matrix(links, shape=(count, sets.shape[0])) @ sets

    def _couple(self, left: Sets, right: Sets) -> None:
        """Each variable of a row on the left may have a mixed derivative with each of that row on the right."""
        self._afford(np.diff(left.indptr).astype(float) @ np.diff(right.indptr) / 8)
        self.hessian = self.hessian + left.T.tocsr() @ right
        self._afford(self.hessian.nnz)

    def _move(self, step: Step, varying: list[Operand]) -> list[Sets]:
        starts = dict(zip(varying, np.cumsum([1, *(math.prod(each.shape) for each in varying)]), strict=False))
        table = scipy.sparse.vstack([self._empty(1), *map(self.of, varying)], "csr")

        def label(operand: Operand) -> np.ndarray:
            return places(operand.shape) + starts[operand] if self._varies(operand) else np.zeros(operand.shape, int)

        return [self._pick(table, labels) for labels in moved_labels(step, label)]

    def _spread(self, operand: Operand, shape: tuple[int, ...]) -> Sets:
        sets = self.of(operand)
        return sets if operand.shape == shape else self._pick(sets, np.broadcast_to(places(operand.shape), shape))

    def _pointwise(self, step: Step, varying: list[Operand], output: Slot) -> Sets:
        parts = [self._spread(operand, output.shape) for operand in varying]
        union = sum(parts[1:], parts[0])
        if step.name == "mul":
            if len(parts) == 2:
                self._couple(*parts)
            for factor in step.operands():
                if isinstance(factor, Constant) and not factor.value.all():
                    kept = np.flatnonzero(np.broadcast_to(factor.value.cpu().numpy(), output.shape))
                    union = self._merge(union, kept, kept, union.shape[0])
        elif step.name == "div":
            if self._varies(step.args[1]):
                self._couple(union, parts[-1])
        elif step.name not in _PIECEWISE_LINEAR:
            self._couple(union, union)
        return union

    def _product(self, step: Step) -> Sets:
        first, output = PRODUCTS[step.name], step.outputs[0]
        factors, count = step.args[first : first + 2], math.prod(output.shape)
        self._afford(count * factors[0].shape[-1] / 10)
        indices = factor_places(factors[0].shape, factors[1].shape)
        present = np.ones(indices[0].shape, bool)
        for factor, own in zip(factors, indices, strict=True):
            if isinstance(factor, Constant):
                present &= (factor.value != 0).cpu().numpy().ravel()[own]
        self._afford(present.sum())
        targets = np.nonzero(present.reshape(count, factors[0].shape[-1]))[0]
        terms = [
            (self.of(factor), own[present])
            for factor, own in zip(factors, indices, strict=True)
            if self._varies(factor)
        ]
        if len(terms) == 2:
            self._couple(*(self._pick(*term) for term in terms))
        base = self._spread(step.args[0], output.shape) if first else self._empty(count)
        return sum((self._merge(*term, targets, count) for term in terms), base)

    def _accumulate(self, step: Step) -> Sets | None:
        """Additions into fixed places. The matching read tells where each source entry goes."""
        indexed_by_constants = all(each.is_float or isinstance(each, Constant) for each in step.operands())
        if step.name not in ("index_add", "scatter_add", "index_put") or not indexed_by_constants:
            return None
        base = torch.from_numpy(places(step.args[0].shape))
        if step.name == "index_put":
            source, targets = (
                step.args[2],
                base[tuple(slice(None) if each is None else each.value.cpu() for each in step.args[1])],
            )
        else:
            read = torch.index_select if step.name == "index_add" else torch.gather
            source, targets = step.args[3], read(base, step.args[1], step.args[2].value.cpu())
            if source.shape != targets.shape:
                return None
        sources = np.broadcast_to(places(source.shape), targets.shape)
        return self.of(step.args[0]) + self._merge(self.of(source), sources, targets.numpy(), base.numel())

    def _combine(self, step: Step, varying: list[Operand], outputs: list[Slot]) -> list[Sets]:
        """A reduction combines the entries along its dimensions; an unknown operation combines them all."""
        known = (step.name in _REDUCTIONS or step.name in _ALONG_A_DIMENSION) and len(step.operands()) == 1
        sets = scipy.sparse.vstack([self.of(operand) for operand in varying], "csr")
        dims = step.argument(_REDUCTIONS.get(step.name, 1), "dim") if known else None
        members = groups(varying[0].shape if known else (sets.shape[0],), None if isinstance(dims, bool) else dims)
        owners = np.broadcast_to(np.arange(len(members))[:, None], members.shape)
        merged = self._merge(sets, members, owners, len(members))
        if step.name not in _PIECEWISE_LINEAR:
            self._couple(merged, merged)
        if not known:
            return [self._pick(merged, np.zeros(output.shape, int)) for output in outputs]
        return [merged if step.name in _REDUCTIONS else self._pick(merged, owners.ravel()[members.ravel().argsort()])]
