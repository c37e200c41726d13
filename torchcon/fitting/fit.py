"""The result of ``least_squares``."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchcon.batch.layout import Layout, map_leaves, rows_of, tensors_of
from torchcon.core.host import isolated
from torchcon.fitting.dense_inverse import DenseInverse
from torchcon.fitting.sparse_inverse import SparseInverse
from torchcon.fitting.uncertainty import Spread
from torchcon.model.build import build_model
from torchcon.model.modules import module_as_variables
from torchcon.problem import Problem
from torchcon.result import Result

LISTED = 20
"""So many parameters are printed, or named in a message."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A ``Result`` with the uncertainty of its x. Its ``objective`` is the sum of the squares, or of their losses.

    The errors are those of the model's linearisation at x, within the active constraints. They carry no gradient, and
    are NaN unless the fit has converged.

    Attributes:
        residuals: structured like the output of ``residual``.
        standard_errors: structured like ``x0``. A parameter that a bound holds has zero, and one that the data do not
            determine has infinity.
        degrees_of_freedom: the number of residuals, less that of the parameters which they determine.
        _spread: what the covariance is computed from.
    """

    residuals: Any = None
    standard_errors: Any = None
    degrees_of_freedom: int | Tensor = 0
    _spread: Spread | None = None

    @property
    def covariance(self) -> Tensor:
        """``[n, n]`` for each fit, over the entries of x, flattened in order. It is formed when it is asked for."""
        return self._like_x(self._known_spread().covariance())

    @property
    def undetermined(self) -> list[str]:
        """The names of the parameters with an infinite error; for a batch, in any row."""
        layout, errors = self._flat(self.standard_errors)
        return [layout.label(index) for index in errors.isinf().any(0).nonzero().flatten().tolist()]

    def standard_errors_of(self, function: Callable[..., Any], params: Any = None, module: Module | None = None) -> Any:
        """Those of ``function(x)``, or ``function(x, params)``, by linear propagation, and structured like it.

        Like a constraint, the ``function`` is written for one fit. If ``x0`` was a ``module``, give that too. The
        covariance matrix is not formed.
        """
        problem = module_as_variables(Problem(equality=function), module)[0]
        with isolated(self.x, params), torch.no_grad():
            model, x = build_model(problem, self.x, params, self._is_batch)
            errors = self._known_spread().standard_errors_along(model.linearize(x).dense_jacobian)
        return model.equality.unflatten(self._like_x(errors))

    def row(self, index: int) -> "Fit":
        """The row at ``index`` as a single fit. Raises a ``ValueError`` if there is no batch."""
        plain = Result(**{each.name: getattr(self, each.name) for each in fields(Result)}).row(index)
        assert isinstance(self.degrees_of_freedom, Tensor)
        rows = self.degrees_of_freedom.new_tensor([index % len(self.objective)])
        return replace(
            self,
            **vars(plain),
            residuals=rows_of(self.residuals, index),
            standard_errors=rows_of(self.standard_errors, index),
            degrees_of_freedom=int(self.degrees_of_freedom[index]),
            _spread=self._spread and self._spread.take(rows),
        )

    def __repr__(self) -> str:
        (layout, x), errors = self._flat(self.x), self._flat(self.standard_errors)[1]
        titles = ("median value", "median standard error") if self._is_batch else ("value", "standard error")
        if self._is_batch and torch.as_tensor(self.success).any():
            x, errors = x[self.success], errors[self.success]
        columns = (each[:, :LISTED].nanmedian(0).values.tolist() for each in (x, errors))
        lines = [("parameter", *titles)] + [
            (layout.label(index), f"{value:.8g}", f"{error:.3g}" + " (held)" * (error == 0))
            for index, (value, error) in enumerate(zip(*columns, strict=True))
        ]
        first, second, _ = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = [f"  {name:<{first}}  {value:>{second}}  {error}" for name, value, error in lines]
        table += [f"  ... ({layout.size:,} parameters)"] * (layout.size > LISTED)
        head, *others = super().__repr__().replace("Result", "Fit", 1).split("\n  notes ")[0].split("\n")
        return "\n".join([head, *table, "", *(line for line in others if not line.startswith("  x "))])

    @property
    def _is_batch(self) -> bool:
        return isinstance(self.status, Tensor)

    def _flat(self, tree: Any) -> tuple[Layout, Tensor]:
        layout, tree = Layout("x", tree, self._is_batch), map_leaves(Tensor.detach, tree)
        return layout, layout.flatten(tree, tensors_of(tree)[0], self.objective.shape).reshape(-1, layout.size)

    def _like_x(self, rows: Tensor) -> Tensor:
        return (rows if self._is_batch else rows[0]).to(self.objective)

    def _known_spread(self) -> Spread:
        if self._spread is None:
            raise ValueError(f"This fit has no covariance. {self.notes.splitlines()[-1]}")
        return self._spread


torch.serialization.add_safe_globals([Fit, Spread, DenseInverse, SparseInverse])
