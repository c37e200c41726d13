"""A user's ``Problem`` as a model."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchcon.batch.cones import Operator
from torchcon.batch.layout import Layout, tensors_of
from torchcon.batch.rows import choose
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import finite
from torchcon.core.clock import OutOfTime
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.audit import Answer, confirmed, is_confirmed_once
from torchcon.derivatives.checks import check_derivatives
from torchcon.derivatives.compiled_path import CompiledPath
from torchcon.derivatives.differenced_slopes import Comparison
from torchcon.derivatives.path import Path, Residuals
from torchcon.derivatives.products import Stiffness
from torchcon.derivatives.sized_path import SizedPath
from torchcon.derivatives.tensor_path import TensorPath
from torchcon.model.meter import Meter
from torchcon.model.points import Point, Values
from torchcon.model.preparation import Preparation
from torchcon.model.user import UserModel
from torchcon.problem import Problem
from torchcon.trace.recording import OUT_OF_TIME
from torchcon.trace.tape import Untraceable

_SPARSE_SHARE = 0.1
"""A KKT matrix counts as sparse if at most this share of its entries can be nonzero."""
_FLOAT32_LENIENCY = 10.0
"""Code for float32 may stop its own iterations early, so its slopes may be off by so much more, even in float64."""


class TorchModel(UserModel):
    """Takes its derivatives from the compiled path or the tensor path, as dense or sparse matrices or as products."""

    shared = (*UserModel.shared, "workspaces")

    def __init__(
        self,
        problem: Problem,
        variables: Layout,
        x: Tensor,
        bounds: tuple[Tensor, Tensor],
        params: Any,
        meter: Meter,
        codegen: bool | str,
        preparation: Preparation | None = None,
        rewrites_kinks: bool = False,
    ) -> None:
        """``codegen`` asks for the compiled path never, where it pays (``"auto"``), or whatever it costs."""
        self.params, self.codegen = params, codegen
        self.is_prepared = preparation is not None
        given = problem, variables, x, params, bounds
        self.analysis = Analysis(*given) if preparation is None else preparation.analysis(*given, codegen)
        own = self.analysis.functions
        super().__init__(variables, own.layouts["equality"], own.scalar_inequalities, bounds, meter, own.matrices)
        self._why_dense: list[str] = []
        self.workspaces: dict[Any, Any] = {}
        """What is used again during this solve, such as the arrays of compiled code."""
        kinks = self.analysis.kinks() if rewrites_kinks and codegen and self.analysis.tape.is_plain else None
        self.is_rewritten_at_once = kinks is not None and kinks.is_surely_held_up(
            [each[0] for each in (x, *self.analysis.inputs(params, len(x)))]
        )
        try:
            self.path = self._chosen_path(codegen)
        except OutOfTime:
            self.path = TensorPath(self.analysis, params, self.rows, OUT_OF_TIME)
        if preparation is not None:
            preparation.finish_analysis()

    def _chosen_path(self, codegen: bool | str) -> Path[Any]:
        if self.is_rewritten_at_once and not self.is_prepared:
            return TensorPath(self.analysis, self.params, self.rows, "its kinks were rewritten first")
        code = self.analysis.code(forced=codegen is True) if codegen else Untraceable("codegen is False")
        if not isinstance(code, Untraceable):
            path = CompiledPath(self.analysis, code, self.params, self.rows)
            if not self.is_prepared or is_confirmed_once(self.analysis, code):
                return path
            code = Untraceable("its derivatives are not those of its recorded operations")
        if str(code) != OUT_OF_TIME:
            self.analysis.check()
            if codegen is True:
                raise ValueError(f"This problem cannot be compiled, because {code}. Leave codegen at 'auto'.")
        return TensorPath(self.analysis, self.params, self.rows, str(code), bool(codegen))

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.path.unsized, CompiledPath)

    @property
    def compiled_path(self) -> CompiledPath:
        """It takes the user's own variables."""
        path = self.path.unsized
        assert isinstance(path, CompiledPath)
        return path

    @property
    def is_network(self) -> bool:
        return self.analysis.is_network()

    @property
    def has_kinks(self) -> bool:
        return self.analysis.kinks() is not None

    @property
    def has_black_box(self) -> bool:
        return self.analysis.functions.has_black_box

    def row_data(self) -> list[Tensor]:
        return [*super().row_data(), *(each for each in tensors_of(self.params) if each.is_floating_point())]

    def _in_variables(self, scale: Tensor) -> Self:
        return self.replace(path=SizedPath(self.path, scale))

    @property
    def is_quadratic_program(self) -> bool:
        """Whether the graph or the tape shows a quadratic objective and linear constraints."""
        if self.is_compiled:
            return self.compiled_path.code.is_quadratic_program
        constancy = self.analysis.constancy()
        return constancy.objective_is_quadratic and constancy.constraints_are_linear

    def confirms(self, rows: Tensor, answer: Answer) -> bool:
        """Whether the functions themselves agree with the compiled path's ``answer`` in these rows."""
        if not self.is_compiled or self.is_prepared or len(rows) == 0:
            return True
        own = self
        if len(rows) < len(answer.x):
            own, answer = self.take(rows), Answer(*(each[rows] for each in answer))
        return confirmed(self.analysis, own.path, answer, own.params)

    def check_answers(self, rows: Tensor, x: Tensor, batched: bool) -> None:
        """Raise if autograd's derivatives are not the functions' own around ``x`` in these rows."""
        own, x = self.take(rows), x[rows]
        around = Comparison(self.analysis.autograd, x, own.params, own.lower, own.upper, own.size_of(x), True)
        around.leniency = _FLOAT32_LENIENCY if x.dtype is torch.float32 else 1.0
        check_derivatives(self.analysis.functions, around, rows if batched else None)

    def on_tensors(self, reason: str) -> Self:
        """The same model on the tensor path, with dense matrices."""
        self.analysis.check()
        path = TensorPath(self.analysis, self.params, self.rows, reason)
        return self.replace(path=path, structure="dense", structures=set(), _last=None, is_rewritten_at_once=False)

    @property
    def has_hessian(self) -> bool:
        return self.path.has_hessian

    @property
    def lacks_hessian(self) -> bool:
        return self.path.lacks_hessian

    @property
    def activations(self) -> int:
        return self.path.activations

    @property
    def needs_confirmation(self) -> bool:
        return self.structure != "matrix_free" and self.path.needs_confirmation(self.structure == "sparse")

    def stored_as(self, structure: str) -> Self:
        if structure == self.structure:
            return self
        if structure == "sparse" and isinstance(reason := self.path.patterns(forced=True), Untraceable):
            raise ValueError(f"No sparsity pattern was found for this problem, because {reason}. Use structure='auto'.")
        return self.replace(structure=structure, _last=None)

    def is_sparse(self) -> bool:
        found = self.path.patterns(forced=False)
        if isinstance(found, Untraceable):
            self._why_dense[:] = [f"No sparsity pattern was found, because {found}."]
            return False
        share = (2 * len(found[0].rows) + len(found[1].rows)) / (self.n + self.m) ** 2
        if share > _SPARSE_SHARE:
            self._why_dense[:] = [f"Sparse matrices would not pay, since {share:.0%} of the entries can be nonzero."]
        return share <= _SPARSE_SHARE

    def notes(self) -> list[str]:
        if self.choices.is_lifted:  # The lifted model has notes of its own.
            return [self.choices.storage]
        why_dense = [] if "sparse" in self.structures else self._why_dense
        return [*self.path.notes(self.structures), *super().notes(), *why_dense]

    def constraints(self, x: Tensor) -> Tensor:
        self.meter.count("values", self.rows)
        return self.path.constraints(x)

    @property
    def residual_count(self) -> int:
        return self.path.residual_count

    @property
    def has_costly_hessian(self) -> bool:
        return (self.is_compiled or self.structure == "sparse") and self.path.has_costly_hessian

    def residuals(self, x: Tensor) -> Tensor:
        return self.path.residuals(x)

    def linearize_residuals(self, x: Tensor) -> Residuals:
        return self.path.linearize_residuals(x, self.structure == "sparse")

    def linearize_lagrangian(self, x: Tensor, multipliers: Callable[[Tensor], Tensor], weight: Tensor) -> Point:
        self.meter.count("gradients", self.rows)
        at = self.path.products(x)
        constraints = at.constraints.detach()
        return Point(
            x, at.objective.detach(), constraints, at.weighted_gradient(weight, multipliers(constraints)), None
        )

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        return self.exact_pullback(point, multipliers) if point.matrix_free else super().pullback(point, multipliers)

    def exact_pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        return self.path.products(point.x).pullback(multipliers)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Stiffness, weight: Tensor) -> Operator:
        self.meter.count("hessians", self.rows)
        product = self.path.products(x).curvature(weight, multipliers, stiffness)
        is_first = True

        def mended(vector: Tensor) -> Tensor:
            """As in ``hessian``, a point close by stands in for one at which a second derivative is not finite."""
            nonlocal product, is_first
            self.meter.products[self.rows] += 1
            image = product(vector)
            if is_first and not (is_finite := finite(image)).all():
                product = self.path.products(choose(is_finite, x, self.beside(x))).curvature(
                    weight, multipliers, stiffness
                )
                image = product(vector)
            is_first = False
            return image

        return mended

    def _evaluate(self, x: Tensor) -> Values:
        values = self.path.values(x)
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        if self.structure == "matrix_free":
            at = self.path.products(x)
            return Point(x, at.objective.detach(), at.constraints.detach(), at.gradient(), None)
        return Point(x, *self.path.linearize(x, self.structure == "sparse"))

    def _hessian(self, x: Tensor, weights: Tensor) -> Matrix:
        return self.path.hessian(x, weights, self.structure == "sparse")
