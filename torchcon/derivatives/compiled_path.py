"""Derivatives from the compiled scalar graph. It runs on the CPU, in float64, in place of the user's functions."""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.code import Code, ParameterCode, compile_tape
from torchcon.derivatives.cost import UNLIMITED
from torchcon.derivatives.path import Linearisation, Path, Residuals
from torchcon.derivatives.products import MatrixProducts
from torchcon.derivatives.tensor_path import TensorPath
from torchcon.trace.tape import Untraceable


class CompiledPath(Path[MatrixProducts]):
    def __init__(self, analysis: Analysis, code: Code, params: Any, rows: Tensor) -> None:
        super().__init__(rows)
        self.analysis, self.code, self.params = analysis, code, params
        self.terms = torch.from_numpy(code.parameter_terms(analysis.flat_parameters(params, len(rows)).numpy()))
        """All that depends on the parameters alone, computed once."""

    @property
    def has_hessian(self) -> bool:
        return True

    def with_parameters(self, params: Any) -> Self:
        return type(self)(self.analysis, self.code, params, self.rows)

    def values(self, x: Tensor) -> Tensor:
        return _like(x, self.code.values(x.detach().numpy(), self.terms.numpy()))

    def linearize(self, x: Tensor, sparse: bool) -> Linearisation:
        (m, n), results = self.code.jacobian.shape, self.code.first_derivatives(x.detach().numpy(), self.terms.numpy())
        parts = results[:, 0], results[:, 1 : 1 + m], results[:, 1 + m : 1 + m + n]
        jacobian = _matrix(x, results[:, 1 + m + n :], self.code.jacobian, sparse)
        return Linearisation(*(_like(x, part) for part in parts), jacobian)  # type: ignore[call-arg]

    def hessian(self, x: Tensor, weights: Tensor, sparse: bool) -> Tensor | SparseMatrix:
        if self.has_costly_hessian:
            return self._with_hessian().hessian(x, weights, sparse)
        entries = self.code.second_derivatives(x.detach().numpy(), self.terms.numpy(), weights.detach().numpy())
        return _matrix(x, entries, self.code.hessian, sparse)

    @property
    def has_costly_hessian(self) -> bool:
        return not self.code.has_hessian

    def _with_hessian(self) -> Path[Any]:
        """A second graph, built when it is first needed."""
        code = self.analysis.once(
            "hessian code", lambda: compile_tape(self.analysis.tape, UNLIMITED, needs_hessian=True)
        )
        if isinstance(code, Untraceable):
            return TensorPath(self.analysis, self.params, torch.arange(len(self.rows)), str(code))
        return CompiledPath(self.analysis, code, self.params, self.rows)

    @property
    def residual_count(self) -> int:
        return len(self.code.residuals.outputs)

    def residuals(self, x: Tensor) -> Tensor:
        return _like(x, self.code.residuals(x.detach().numpy(), self.terms.numpy()))

    def linearize_residuals(self, x: Tensor, sparse: bool) -> Residuals:
        pattern, results = self.code.residual_jacobian, self.code.linearised(x.detach().numpy(), self.terms.numpy())
        values, weights, entries = np.split(results, [pattern.shape[0], 2 * pattern.shape[0]], 1)
        return Residuals(_like(x, values), _like(x, weights.clip(0)), _matrix(x, entries, pattern, sparse))

    def _products(self, x: Tensor) -> MatrixProducts:
        hessian = partial(self.replace(_latest=None).hessian, x, sparse=True)
        return MatrixProducts(x, *self.linearize(x, sparse=True), hessian)

    def patterns(self, forced: bool) -> tuple[Pattern, Pattern] | Untraceable:
        return self.code.jacobian, self.code.hessian

    def joined(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        flat = self.analysis.flat_parameters(params, len(x))
        code = self.analysis.parameter_code() if flat.requires_grad else None
        # Captured tensors are constants of the graph, so only autograd reaches them.
        if self.analysis.captures_gradient or isinstance(code, Untraceable):
            return self.analysis.autograd.joined(x, params, weights)
        point = self.products(x)
        values = torch.cat([point.objective.unsqueeze(1), point.constraints], 1)
        gradient = point.weighted_gradient(weights[:, 0], weights[:, 1:])
        return (values, gradient) if code is None else _OfParameters.apply(code, flat, x, weights, values, gradient)

    def notes(self, structures: set[str]) -> list[str]:
        code = self.code
        size = len(code.first_derivatives) + len(code.second_derivatives)
        small = "" if code.values.is_compiled else ", so few that they run without Numba"
        return [f"Derivatives came from the compiled path: a scalar graph of {size:,} operations{small}."]


def _like(x: Tensor, array: np.ndarray) -> Tensor:
    if x.dtype is torch.float64:
        return torch.from_numpy(np.ascontiguousarray(array))
    return torch.from_numpy(array).to(x.dtype, memory_format=torch.contiguous_format)


def _matrix(x: Tensor, entries: np.ndarray, pattern: Pattern, sparse: bool) -> Tensor | SparseMatrix:
    if sparse:
        return SparseMatrix(_like(x, entries), pattern)
    dense = np.zeros((len(x), *pattern.shape))
    dense[:, pattern.rows.numpy(), pattern.columns.numpy()] = entries
    return _like(x, dense)


class _OfParameters(torch.autograd.Function):
    """Makes known values, and a known gradient by x, functions of the flat parameters."""

    @staticmethod
    def forward(
        context: Any, code: ParameterCode, flat: Tensor, x: Tensor, weights: Tensor, values: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        context.set_materialize_grads(False)
        context.code, context.inputs = code, [each.detach().numpy().copy() for each in (x, flat, weights)]
        return values.clone(), gradient.clone()

    @staticmethod
    def backward(context: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (x, flat, weights), (of_values, of_gradient) = context.inputs, cotangents
        seeds = np.zeros_like(weights) if of_values is None else of_values.numpy(force=True)
        if of_gradient is None:
            gradient = context.code.of_values(x, flat, seeds)
        else:
            gradient = context.code.of_gradient(x, flat, seeds, weights, of_gradient.numpy(force=True))
        return None, torch.from_numpy(gradient), None, None, None, None
