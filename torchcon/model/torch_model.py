"""A user's ``Problem`` as a model."""

from collections.abc import Callable
from typing import Any, Self, cast

from torch import Tensor

from torchcon.layout import Layout
from torchcon.model.analysed import analyse
from torchcon.model.autograd import Autograd
from torchcon.model.base import Meter, Point, Values
from torchcon.model.colouring import ColouredDerivatives
from torchcon.model.products import Graph
from torchcon.model.tracing.straight_line import StraightLine
from torchcon.model.tracing.tape import Untraceable
from torchcon.model.user import UserModel
from torchcon.problem import Problem

_COMPILED_VARIABLES, _COMPILED_OPERATIONS = 40, 8000
"""Within these sizes, straight-line code pays for itself in one solve."""


class TorchModel(UserModel):
    """Takes its derivatives from autograd: dense, coloured or as products. Small problems run as compiled code."""

    def __init__(
        self, problem: Problem, variables: Layout, x: Tensor, bounds: tuple[Tensor, Tensor], params: Any, meter: Meter
    ) -> None:
        self.params = params
        self.analysed = analyse(problem, variables, x, params, bounds)
        layouts = self.analysed.functions.layouts
        super().__init__(variables, layouts["equality"], layouts["inequality"], bounds, meter)
        self.autograd = self.analysed.autograd
        self._dense: Autograd | StraightLine = self.autograd
        self._graph: tuple[Tensor, Graph] | None = None
        self._coloured: ColouredDerivatives | None = None

    def compile(self, wish: bool | str) -> None:
        """Switch to straight-line code: never, where it pays (``"auto"``), or whatever its size."""
        if wish is True or (wish == "auto" and self.n <= _COMPILED_VARIABLES):
            code = self.analysed.straight_line(10**6 if wish is True else _COMPILED_OPERATIONS)
            if not isinstance(code, Untraceable):
                self._dense = code
            elif wish is True:
                raise ValueError(f"This problem cannot be compiled, because {code}. Leave codegen at 'auto'.")

    @property
    def has_hessian(self) -> bool:
        return self._dense is not self.autograd or self.autograd.has_hessian

    @property
    def lacks_hessian(self) -> bool:
        return self.autograd.hessian_found is False

    def stored_as(self, structure: str) -> Self:
        if structure == self.structure:
            return self
        coloured = self._sparsity(forced=True) if structure == "sparse" else None
        if isinstance(coloured, Untraceable):
            raise ValueError(
                f"No sparsity pattern was found for this problem, because {coloured}. Use structure='auto'."
            )
        return self.replace(structure=structure, _coloured=coloured, _last=None)

    def is_sparse(self) -> bool:
        found = self._sparsity(forced=False)
        if isinstance(found, Untraceable):
            return False
        hessian, jacobian = len(found.patterns[1].rows), len(found.patterns[0].rows)
        return hessian + 2 * jacobian <= 0.1 * (self.n + self.m) ** 2

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        return self.exact_pullback(point, multipliers) if point.matrix_free else super().pullback(point, multipliers)

    def exact_pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        return self.graph(point.x).pullback(multipliers)

    def products(self, x: Tensor, multipliers: Tensor, stiffness: Tensor, weight: Tensor) -> Callable[[Tensor], Tensor]:
        self.meter.count("hessians", self.rows)
        return self.graph(x).products(weight, multipliers, stiffness)

    def graph(self, x: Tensor) -> Graph:
        """The autograd graph at x; the last one is kept."""
        if self._graph is None or self._graph[0] is not self.rows or self._graph[1].x is not x:
            self._graph = None
            self._graph = self.rows, self.analysed.graph(x, self.params)
        return self._graph[1]

    def _sparsity(self, forced: bool) -> ColouredDerivatives | Untraceable:
        found = self.analysed.coloured(min(100 * (self.n + self.m) + 10**5, 2 * 10**7))
        return self.analysed.coloured(10**8) if forced and isinstance(found, Untraceable) else found

    def _evaluate(self, x: Tensor) -> Values:
        values = self._dense.values(x, self.params)
        return Values(x, values[:, 0], values[:, 1:])

    def _linearize(self, x: Tensor) -> Point:
        if self.structure == "dense":
            values, matrix = self._dense.jacobian(x, self.params)
            return Point(x, values[:, 0], values[:, 1:], matrix[:, 0], matrix[:, 1:])
        graph = self.graph(x)
        jacobian = x.new_zeros(len(x), 0, self.n) if self._coloured is None else self._coloured.jacobian(graph)
        return Point(x, graph.objective.detach(), graph.constraints.detach(), graph.gradient(), cast(Tensor, jacobian))

    def _hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        if self._coloured is not None:
            return cast(Tensor, self._coloured.hessian(self.graph(x), weights))
        return self._dense.hessian(x, self.params, weights)
