"""The interface of the two paths on which a batch's derivatives are computed."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from torchcon.batch.gram import gram
from torchcon.batch.rows import Rows
from torchcon.batch.sparse import Matrix, Pattern, SparseMatrix
from torchcon.derivatives.products import Products
from torchcon.trace.tape import Untraceable

P = TypeVar("P", bound=Products)


class Linearisation(NamedTuple):
    objective: Tensor
    constraints: Tensor
    gradient: Tensor
    jacobian: Tensor | SparseMatrix


@dataclass
class Residuals(Rows):
    """A sum of squares at one point. With R the ``jacobian``, its Gauss-Newton matrix is ``R' diag(weights) R``."""

    values: Tensor
    weights: Tensor
    """Twice the objective's derivative by each square, or zero if that is negative."""
    jacobian: Matrix


class Path(Rows, Generic[P]):
    """The functions ``(f, h, g)`` with the parameters of some rows."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        """Each row's index in the user's batch."""
        self._latest: tuple[Tensor, P] | None = None

    @property
    def unsized(self) -> "Path[Any]":
        """The path that takes the user's own variables."""
        return self

    @property
    def has_hessian(self) -> bool:
        raise NotImplementedError

    @property
    def lacks_hessian(self) -> bool:
        """Whether second derivatives were asked about, and are missing."""
        return False

    @property
    def activations(self) -> int:
        """The number of intermediate entries that are held for each row."""
        return 0

    def with_parameters(self, params: Any) -> Self:
        """The same rows with other parameters. Derivatives that do not depend on x must not depend on the change."""
        raise NotImplementedError

    def values(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def constraints(self, x: Tensor) -> Tensor:
        return self.values(x)[:, 1:]

    def linearize(self, x: Tensor, sparse: bool) -> Linearisation:
        raise NotImplementedError

    def hessian(self, x: Tensor, weights: Tensor, sparse: bool) -> Tensor | SparseMatrix:
        """The Hessian of ``weights . values``."""
        raise NotImplementedError

    @property
    def residual_count(self) -> int:
        """It is zero unless the objective is a sum of squares, with a residual that is not linear."""
        raise NotImplementedError

    def residuals(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize_residuals(self, x: Tensor, sparse: bool) -> Residuals:
        raise NotImplementedError

    @property
    def has_costly_hessian(self) -> bool:
        """Whether the Gauss-Newton matrix is far cheaper. Its pattern then stands for the Hessian's."""
        return False

    def gauss_newton(self, x: Tensor, sparse: bool) -> Matrix:
        residuals = self.linearize_residuals(x, sparse)
        return gram(residuals.jacobian, residuals.weights)

    def products(self, x: Tensor) -> P:
        """The last ones are kept."""
        if self._latest is None or self._latest[0] is not self.rows or not self._is_same(self._latest[1].x, x):
            self._latest = None  # This frees the old ones first.
            self._latest = self.rows, self._products(x)
        return self._latest[1]

    def _is_same(self, x: Tensor, other: Tensor) -> bool:
        return x is other

    def _products(self, x: Tensor) -> P:
        raise NotImplementedError

    def patterns(self, forced: bool) -> tuple[Pattern, Pattern] | Untraceable:
        """Those of the Jacobian and the Hessian, or why there are none. ``forced`` accepts any that fit in memory."""
        raise NotImplementedError

    def needs_confirmation(self, sparse: bool) -> bool:
        """Whether the Jacobian rests on an analysis that nothing else holds to the functions themselves."""
        return False

    def joined(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the gradient of ``weights . values``, joined to the graph of whatever they depend on."""
        raise NotImplementedError

    def notes(self, structures: set[str]) -> list[str]:
        """Sentences that say how derivatives were computed, given the structures that were used."""
        raise NotImplementedError
