"""Derivatives from autograd on tensors: on any device, and for any code. What is constant is computed once."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchcon.batch.gram import Gram
from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.batch.tensors import finite, per_row
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.colouring import MOST_COLOURS, ColouredDerivatives
from torchcon.derivatives.functions import ROLES
from torchcon.derivatives.path import Linearisation, Path, Residuals
from torchcon.derivatives.products import AutogradProducts
from torchcon.derivatives.sum_of_squares import SumOfSquares
from torchcon.trace.tape import Untraceable

_ENTRIES_PER_ROW, _SPARE_ENTRIES, _MOST_ENTRIES, _FORCED_ENTRIES = 100, 10**5, 2 * 10**7, 10**8
"""The search for patterns gives up at so many entries for each variable and constraint, plus a few, up to a
limit; and at the last number if sparse matrices were asked for."""
_BLOCK_COPIES, _BLOCK_SHARE = 2, 0.25
"""A product's dense matrix may stand in the derivatives so many times, and fill this share of the KKT matrix."""
_DENSE_ORDER = 4000
"""Up to this order any block may fill that share, since the alternative is a dense KKT matrix."""
_FORCED_COLOURS = 10 * MOST_COLOURS


class _Remembered:
    """Matrices that do not depend on x, for the rows in which they were last computed."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self._known: dict[Any, tuple[Tensor, Tensor, Any]] = {}

    def holds(self, kind: str) -> bool:
        return any(key[0] == kind for key in self._known)

    def get(self, key: Any, rows: Tensor) -> Any:
        if key not in self._known:
            return None
        known_rows, positions, matrices = self._known[key]
        if known_rows is rows:
            return matrices
        if bool((positions[rows] < 0).any()):
            return None
        return matrices.take(positions[rows]) if isinstance(matrices, SparseMatrix) else matrices[positions[rows]]

    def put(self, key: Any, rows: Tensor, matrices: Any) -> None:
        """An infinite derivative elsewhere may have spoilt a matrix at this x, so only finite ones are kept."""
        if bool(finite(matrices).all()):
            positions = rows.new_full((self.batch,), -1)
            positions[rows] = torch.arange(len(rows), device=rows.device)
            self._known[key] = rows, positions, matrices


class TensorPath(Path[AutogradProducts]):
    def __init__(self, analysis: Analysis, params: Any, rows: Tensor, reason: str, may_compile: bool = False) -> None:
        """``reason`` says why the scalar graph is not used. If it ``may_compile``, kernels factorise large matrices."""
        super().__init__(rows)
        self.analysis, self.autograd, self.params, self._reason = analysis, analysis.autograd, params, reason
        self._remembered, self._may_compile = _Remembered(len(rows)), may_compile

    @property
    def has_hessian(self) -> bool:
        return self.autograd.has_hessian

    @property
    def lacks_hessian(self) -> bool:
        return self.autograd.found.get("has_hessian") is False

    @property
    def activations(self) -> int:
        return self.autograd.activations

    def with_parameters(self, params: Any) -> Self:
        return self.replace(params=params, _latest=None)

    def values(self, x: Tensor) -> Tensor:
        """The forward pass of heavy functions is kept, since their derivatives are usually wanted next."""
        if not self.analysis.is_heavy or x.requires_grad:
            return self.autograd.values(x, self.params)
        at = self.products(x)
        return torch.cat([at.objective.detach().unsqueeze(1), at.constraints.detach()], 1)

    def _is_same(self, x: Tensor, other: Tensor) -> bool:
        return x is other or (self.analysis.is_heavy and x.dtype is other.dtype and torch.equal(x, other))

    def constraints(self, x: Tensor) -> Tensor:
        return self.autograd.apply(partial(self.analysis.functions, roles=ROLES[1:]), x, self.params)

    def _products(self, x: Tensor) -> AutogradProducts:
        return self.analysis.products(x, self.params)

    def linearize(self, x: Tensor, sparse: bool) -> Linearisation:
        varying, key = self.analysis.constancy().varying_rows, ("jacobian", sparse)
        coloured = self._coloured(not self.has_costly_hessian) if sparse else None
        reuses = coloured.reuses_entries if coloured else self._reuses_dense_rows
        jacobian: Any = self._remembered.get(key, self.rows) if reuses else None
        has_forward_pass = self.analysis.is_heavy and self.autograd.outputs <= x.shape[1]
        if jacobian is None and not (sparse or has_forward_pass):
            values, matrix = self.autograd.jacobian(x, self.params)
            point = Linearisation(values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])
        else:
            at, fresh = self.products(x), jacobian
            if coloured:
                fresh = coloured.jacobian(at, self.autograd, jacobian)
            elif jacobian is None:
                fresh = self.autograd.passes(at.constraints, at.leaf)
            elif varying is not None and len(varying):
                seeds = x.new_zeros(len(varying), at.constraints.shape[1]).scatter_(1, varying.unsqueeze(1), 1)
                fresh = jacobian.index_copy(1, varying, self.autograd.passes(at.constraints, at.leaf, seeds))
            point = Linearisation(at.objective.detach(), at.constraints.detach(), at.gradient(), fresh)
        if reuses and jacobian is None:
            self._remembered.put(key, self.rows, point.jacobian)
        return point

    @property
    def _reuses_dense_rows(self) -> bool:
        """Whether computing the rows that vary is less work than computing the Jacobian whole."""
        varying, shape = (
            self.analysis.constancy().varying_rows,
            (self.autograd.outputs - 1, self.analysis.start.shape[1]),
        )
        return varying is not None and len(varying) < min(shape)

    def hessian(self, x: Tensor, weights: Tensor, sparse: bool) -> Tensor | SparseMatrix:
        if sparse and isinstance(self._colouring(forced=True), Untraceable):  # Only the Gauss-Newton matrix is sparse.
            return SparseMatrix.of(self.autograd.hessian(x, self.params, weights))
        constancy = self.analysis.constancy()
        if not (sparse or constancy.objective_is_quadratic or constancy.constraints_are_linear):
            return self.autograd.hessian(x, self.params, weights)
        weight, multipliers = weights[:, 0], None if constancy.constraints_are_linear else weights[:, 1:]
        # A sparse Hessian takes the same passes with the objective as without it.
        if not constancy.objective_is_quadratic or (sparse and multipliers is not None):
            return self._hessian(x, weight, multipliers, sparse)
        own = self._constant(("hessian", sparse), lambda: self._hessian(x, per_row(x, 1.0), None, sparse))
        if sparse:
            return own.replace(values=own.values * weight.unsqueeze(1))
        scaled = own * weight.view(-1, 1, 1)
        return scaled if multipliers is None else scaled.add_(self._hessian(x, None, multipliers, sparse))

    def _hessian(self, x: Tensor, weight: Tensor | None, multipliers: Tensor | None, sparse: bool) -> Any:
        """That of ``weight f + multipliers . c``, where None leaves a term out."""
        if sparse:
            at, coloured = self.products(x), self._coloured(has_objective=True)
            return coloured.hessian(at.lagrangian_gradient(weight, multipliers), at.leaf, self.autograd)
        roles, weights = (ROLES[1:], multipliers) if weight is None else (ROLES[:1], weight.unsqueeze(1))
        assert weights is not None
        return self.autograd.hessian(x, self.params, weights, partial(self.analysis.functions, roles=roles))

    def _constant(self, key: Any, compute: Callable[[], Any]) -> Any:
        if (matrices := self._remembered.get(key, self.rows)) is None:
            self._remembered.put(key, self.rows, matrices := compute())
        return matrices

    @cached_property
    def squares(self) -> SumOfSquares | None:
        return SumOfSquares.of(self.analysis)

    @property
    def _squares(self) -> SumOfSquares:
        assert self.squares is not None
        return self.squares

    @property
    def residual_count(self) -> int:
        return self.squares.derivatives.count if self.squares else 0

    def residuals(self, x: Tensor) -> Tensor:
        return self._squares.derivatives.values(x, self._squares.data(self.params, len(x)))

    def linearize_residuals(self, x: Tensor, sparse: bool) -> Residuals:
        return self._squares.derivatives.linearize(x, self._squares.data(self.params, len(x)), sparse)

    @property
    def has_costly_hessian(self) -> bool:
        return self.squares is not None and self.squares.colours() is not None

    def _colouring(self, forced: bool, has_objective: bool = True) -> ColouredDerivatives | Untraceable:
        size = self.analysis.functions.variables.size + self.autograd.outputs
        most = math.inf if size <= _DENSE_ORDER else _BLOCK_COPIES * self.analysis.multiplications
        blocks = int(min(most, _BLOCK_SHARE * size**2))
        budget = min(_ENTRIES_PER_ROW * size + _SPARE_ENTRIES + blocks, _MOST_ENTRIES)
        found = self.analysis.coloured(
            budget, MOST_COLOURS + int(blocks / _BLOCK_SHARE / size), has_objective, self._may_compile
        )
        if forced and isinstance(found, Untraceable):
            return self.analysis.coloured(_FORCED_ENTRIES, _FORCED_COLOURS, has_objective, self._may_compile)
        return found

    def _coloured(self, has_objective: bool) -> ColouredDerivatives:
        found = self._colouring(True, has_objective)
        assert isinstance(found, ColouredDerivatives)
        return found

    def patterns(self, forced: bool) -> tuple[Pattern, Pattern] | Untraceable:
        found = self._colouring(forced, has_objective=not self.has_costly_hessian)
        if isinstance(found, Untraceable):
            return found
        return (
            (found.patterns[0], Gram.of(self._squares.derivatives.pattern).pattern)
            if self.has_costly_hessian
            else found.patterns
        )

    @property
    def colours(self) -> int:
        found = self._colouring(False, has_objective=not self.has_costly_hessian)
        return 0 if isinstance(found, Untraceable) else sum(found.pass_counts)

    def needs_confirmation(self, sparse: bool) -> bool:
        return sparse or self._reuses_dense_rows

    def joined(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self.autograd.joined(x, params, weights)

    def notes(self, structures: set[str]) -> list[str]:
        sentences = [f"Derivatives came from autograd on tensors, and not from a scalar graph, because {self._reason}."]
        if "sparse" in structures and self.has_costly_hessian:
            sentences.append(f"The residuals' Jacobian took {self._squares.colours()} colours, in one batched pass.")
        elif "sparse" in structures:
            first, second = self._coloured(has_objective=True).pass_counts
            sentences.append(f"The Jacobian took {first} colours and the Hessian {second}, each in one batched pass.")
        constants = [kind.title() for kind in ("jacobian", "hessian") if self._remembered.holds(kind)]
        if constants:
            sentences.append(f"The constant part of the {' and of the '.join(constants)} was computed once.")
        if self.autograd.found.get("mapping", True) is None and self._remembered.batch > 1:
            sentences.append("The functions were called row by row, because vmap rejects them.")
        return sentences
