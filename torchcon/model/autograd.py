"""Values and derivatives of torch functions over a batch."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcon.layout import map_leaves
from torchcon.tensors import epsilon, largest, scattered

Function = Callable[[Tensor, Any], Tensor]

_FEW_ENTRIES = 4096
"""Up to this many entries, copying x for each derivative is cheaper than vectorising the backward pass."""
_CHUNK_ENTRIES = 2**22


class Autograd:
    """Differentiates ``function(x, params)``, which maps one instance to a vector.

    Rows are independent, so one backward pass serves the whole batch. The forward pass uses ``vmap``
    if the code allows it, and a Python loop if not.
    """

    def __init__(self, function: Function, x: Tensor, params: Any, reach: Tensor | float = 1e-2) -> None:
        """x is a sample in general position, around which the function is defined as far as ``reach``."""
        self._function, self._reach = function, reach
        self._sample = x[:1], _each(lambda leaf: leaf[:1], params)
        self.hessian_found: bool | None = None
        self._mapped_backward = True
        try:
            self.outputs = _mapped(function, params)(*self._sample).shape[1]
            self.vectorised = True
        except Exception:  # The plain call raises again if the fault is not vmap's.
            self.outputs = self.values(*self._sample).shape[1]
            self.vectorised = False

    @property
    def has_hessian(self) -> bool:
        """Whether every operation has a second derivative."""
        if self.hessian_found is None:
            try:
                self.hessian_found = self._probe_hessian(*self._sample)
            except RuntimeError:
                self.hessian_found = False
        return self.hessian_found

    def _probe_hessian(self, x: Tensor, params: Any) -> bool:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            weights = scattered(values).unsqueeze(0).requires_grad_()
            gradient = backward((values * weights).sum(), x, graph=True)
            # ``once_differentiable`` leaves an error node, which ``grad`` would skip.
            if any(node.name() == "torch::autograd::Error" for node in graph_nodes(gradient)):
                return False
            backward(gradient.sum(), x)
        if not any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in graph_nodes(values)):
            return True
        # A custom backward may be cut from the graph without saying so.
        step = epsilon(x) ** 0.25 * self._reach * scattered(x, 1)
        moved = self.gradient(x + step, params, weights.detach())[1]
        with torch.enable_grad():
            product = backward((gradient * step).sum(), x)
        change = moved - gradient.detach()
        return not bool(largest(change - product) > 0.05 * largest(change) + 100 * epsilon(x) * largest(moved))

    def values(self, x: Tensor, params: Any) -> Tensor:
        return self.apply(self._function, x, params)

    def apply(self, function: Function, x: Tensor, params: Any) -> Tensor:
        """A part of the function, over the batch."""
        if len(x) == 1:
            return function(x.squeeze(0), _each(lambda leaf: leaf.squeeze(0), params)).unsqueeze(0)
        if self.vectorised:
            return _mapped(function, params)(x, params)
        return torch.stack([function(x[row], _each(lambda leaf, row=row: leaf[row], params)) for row in range(len(x))])

    def jacobian(self, x: Tensor, params: Any) -> tuple[Tensor, Tensor]:
        """The values ``[batch, k]`` and their Jacobian ``[batch, k, n]``."""
        if self.outputs < max(100, 4 * x.shape[1]) or not self.has_hessian:
            return self._differentiate(self.values, self.outputs, x, params)
        # With far more outputs than variables, the columns are cheaper: they are the rows of the pullback's Jacobian.
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            weights = torch.zeros_like(values, requires_grad=True)
            return values.detach(), self._each_output(backward((values * weights).sum(), x, graph=True), weights).mT

    def gradient(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the gradient of ``weights . values``."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            return values.detach(), backward((values * weights).sum(), x)

    def hessian(self, x: Tensor, params: Any, weights: Tensor) -> Tensor:
        """The Hessian of ``weights . values``."""

        def gradient(x: Tensor, data: Any) -> Tensor:
            return backward((self.values(x, data[0]) * data[1]).sum(), x, graph=True)

        matrix = self._differentiate(gradient, x.shape[1], x, (params, weights))[1]
        return (matrix + matrix.mT) / 2

    def _differentiate(self, function: Function, outputs: int, x: Tensor, data: Any) -> tuple[Tensor, Tensor]:
        batch, n = x.shape
        with torch.enable_grad():
            if self.vectorised and batch * outputs * n <= _FEW_ENTRIES:
                copies = x.detach().repeat_interleave(outputs, 0).requires_grad_()
                values = function(copies, _each(lambda leaf: leaf.repeat_interleave(outputs, 0), data))
                values = values.reshape(batch, outputs, outputs)
                matrix = backward(values.diagonal(dim1=1, dim2=2).sum(), copies)
                return values.detach()[:, 0], matrix.reshape(batch, outputs, n)
            x = x.detach().requires_grad_()
            values = function(x, data)
            return values.detach(), self._each_output(values, x)

    def _each_output(self, values: Tensor, x: Tensor) -> Tensor:
        batch, outputs = values.shape
        if not values.requires_grad:
            return x.new_zeros(batch, outputs, x.shape[1])

        def row(seed: Tensor) -> Tensor:
            seed = seed.expand_as(values)
            return torch.autograd.grad(values, x, seed, retain_graph=True, materialize_grads=True)[0].detach()

        seeds = torch.eye(outputs, dtype=x.dtype, device=x.device)
        if self.vectorised and self._mapped_backward:
            try:
                return torch.vmap(row, out_dims=1, chunk_size=math.ceil(_CHUNK_ENTRIES / x.numel()))(seeds)
            except RuntimeError:  # Some backward formula has no batching rule.
                self._mapped_backward = False
        return torch.stack([row(seed) for seed in seeds], 1)


def _mapped(function: Function, params: Any) -> Function:
    return torch.vmap(function, in_dims=(0, None if params is None else 0))


def _each(function: Callable[..., Tensor], tree: Any) -> Any:
    return map_leaves(lambda leaf: None if leaf is None else function(leaf), tree)


def backward(scalar: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    """The gradient of a scalar, which is zero if it does not depend on x."""
    gradient = None
    if scalar.requires_grad:
        # The graph is retained because part of it may belong to a tensor that the user captured.
        (gradient,) = torch.autograd.grad(scalar, x, create_graph=graph, retain_graph=True, allow_unused=True)
    return torch.zeros_like(x) if gradient is None else gradient


def graph_nodes(tensor: Tensor) -> set[Any]:
    """The nodes of a tensor's autograd graph."""
    pending: list[Any] = [tensor.grad_fn]
    seen = set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
    return seen
