"""Values and derivatives of torch functions over a batch."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.decompositions import EIGENPROBLEMS_AT_ONCE
from torchcon.batch.layout import map_leaves, rows_of, tensors_of
from torchcon.batch.tensors import dot, epsilon, infinity_norm, seeded_random_vector
from torchcon.core.clock import check_time
from torchcon.core.memory import available_memory
from torchcon.derivatives.folding import FoldedProducts

Function = Callable[[Tensor, Any], Tensor]

_FEW_ENTRIES = 4096
"""Up to this many entries, copying x for each derivative is cheaper than vectorising the backward pass."""
_MANY_OUTPUTS = 100
_CHUNK_ENTRIES = 2**22
"""The most intermediate entries that the backward passes of one chunk compute together, so as to stay in the cache."""
_MEMORY_FOR_AN_ENTRY = 640
"""On a device, launches cost more than the cache saves, and a chunk has an entry for so many bytes of its memory."""


class Autograd:
    """Differentiates ``function(x, params)``, which maps one instance to a vector.

    Rows are independent, so one backward pass serves the whole batch. The forward pass uses ``vmap``
    if the code allows it, and a Python loop if not.
    """

    def __init__(
        self,
        function: Function,
        x: Tensor,
        params: Any,
        reach: Tensor | float = 1e-2,
        activations: int = 0,
        found: dict[str, Any] | None = None,
    ) -> None:
        """x is a sample in general position, around which the function is defined as far as ``reach``.

        ``activations`` counts the entries that one call computes. ``found`` keeps what is learnt about the function.
        """
        self._function, self._reach, self.activations = function, reach, activations
        self._sample = x[:1], rows_of(params, slice(1))
        self._parameter_entries = sum(leaf.numel() for leaf in tensors_of(self._sample[1]))
        self.has_large_products = False
        self.found = {} if found is None else found

    @property
    def outputs(self) -> int:
        if "outputs" not in self.found:
            self.found["outputs"] = self.values(*self._sample).shape[1]
        return self.found["outputs"]

    @property
    def vectorised(self) -> bool:
        """Whether ``vmap`` takes the function."""
        if "mapping" not in self.found:
            self.found["mapping"] = next(filter(self._accepts, (_mapped, _mapped_with_own_tensors)), None)
        return self.found["mapping"] is not None

    def gradient_if_vectorised(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor] | None:
        """``gradient`` by the plain ``vmap``, without first trying that on the sample; None if anything fails."""
        try:
            return _weighted_gradient(_mapped(self._function, params), x, params, weights)
        except Exception:  # The usual way raises again if the fault is not vmap's.
            return None

    def _accepts(self, mapping: Callable[[Function, Any], Function]) -> bool:
        try:
            self.found["outputs"] = mapping(self._function, self._sample[1])(*self._sample).shape[1]
        except Exception:  # The plain call raises again if the fault is not vmap's.
            return False
        return True

    @property
    def has_hessian(self) -> bool:
        """Whether every operation has a second derivative."""
        if "has_hessian" not in self.found:
            try:
                self.found["has_hessian"] = self._probe_hessian(*self._sample)
            except RuntimeError:
                self.found["has_hessian"] = False
        return self.found["has_hessian"]

    def _probe_hessian(self, x: Tensor, params: Any) -> bool:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            weights = seeded_random_vector(values).unsqueeze(0).requires_grad_()
            gradient = backward((values * weights).sum(), x, graph=True)
            # ``once_differentiable`` leaves an error node, which ``grad`` would skip.
            if any(node.name() == "torch::autograd::Error" for node in graph_nodes(gradient)):
                return False
            backward(gradient.sum(), x)
        if not any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in graph_nodes(values)):
            return True
        # A custom backward may be cut from the graph without saying so.
        step = epsilon(x) ** 0.25 * self._reach * seeded_random_vector(x, 1)
        moved = self.gradient(x + step, params, weights.detach())[1]
        with torch.enable_grad():
            product = backward((gradient * step).sum(), x)
        change = moved - gradient.detach()
        return not bool(
            infinity_norm(change - product) > 0.05 * infinity_norm(change) + 100 * epsilon(x) * infinity_norm(moved)
        )

    def values(self, x: Tensor, params: Any) -> Tensor:
        return self.apply(self._function, x, params)

    def apply(self, function: Function, x: Tensor, params: Any, mapping: Any = None) -> Tensor:
        """A part of the function, over the batch. A row outside the domain of one of torch's operations is NaN."""
        check_time()
        try:
            if len(x) == 1:
                return function(x.squeeze(0), _each(lambda leaf: leaf.squeeze(0), params)).unsqueeze(0)
            if self.vectorised:
                return (mapping or self.found["mapping"])(function, params)(x, params)
        except (ValueError, torch.linalg.LinAlgError) as error:
            if not _is_outside_domain(error) or bool((x == self._sample[0]).all()):
                raise
            if len(x) == 1:  # A call at the sample gives the shape.
                return self.apply(function, self._sample[0].expand_as(x), params).detach() + torch.nan * dot(x, x).sum()
        rows = [(x[row : row + 1], rows_of(params, slice(row, row + 1))) for row in range(len(x))]
        return torch.cat([self.apply(function, *row) for row in rows])

    def jacobian(self, x: Tensor, params: Any) -> tuple[Tensor, Tensor]:
        """The values ``[batch, k]`` and their Jacobian ``[batch, k, n]``."""
        if self.outputs < max(_MANY_OUTPUTS, 4 * x.shape[1]) or not self.has_hessian:
            return self._differentiate(self._values_of(self._function), self.outputs, x, params)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            return values.detach(), self.column_passes(values, x).mT

    def gradient(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the gradient of ``weights . values``."""
        return _weighted_gradient(self.values, x, params, weights)

    def joined(self, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The same, joined to the graph of the parameters and of captured tensors.

        Without second derivatives, the gradient is left at zero.
        """
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self.values(x, params)
            if not self.has_hessian:
                return values, torch.zeros_like(x)
            return values, backward((values * weights).sum(), x, graph=True)

    def hessian(self, x: Tensor, params: Any, weights: Tensor, part: Function | None = None) -> Tensor:
        """The Hessian of ``weights . values``, or of a ``part`` of the function with its own weights."""
        values = self._values_of(part or self._function)

        def gradient(x: Tensor, params: Any) -> Tensor:
            own = weights if x.ndim == 2 else weights.unsqueeze(1)
            return backward((values(x, params) * own).sum(), x, graph=True)

        matrix = self._differentiate(gradient, x.shape[1], x, params)[1]
        return (matrix + matrix.mT) / 2

    def _values_of(self, function: Function) -> Function:
        """The function over the batch, where x is ``[batch, n]``, or ``[batch, copies, n]``."""

        def of_copies(copies: Tensor, params: Any) -> Tensor:
            return self.found["mapping"](lambda x, _: function(x, params), None)(copies, None)

        def of_batch(x: Tensor, params: Any) -> Tensor:
            return self.apply(function, x, params) if x.ndim == 2 else self.apply(of_copies, x, params, _mapped)

        return of_batch

    def _differentiate(self, function: Function, outputs: int, x: Tensor, params: Any) -> tuple[Tensor, Tensor]:
        batch, n = x.shape
        is_small = batch * outputs * n <= _FEW_ENTRIES
        # A batched backward pass would copy each row's matrices for every seed.
        has_matrices = batch > 1 and self._parameter_entries > self.activations > 0
        with torch.enable_grad():
            if not ((is_small or has_matrices) and self.vectorised):
                x = x.detach().requires_grad_()
                values = function(x, params)
                return values.detach(), self.passes(values, x)
            # Each output is differentiated on a copy of x of its own, all in one ordinary backward pass.
            size, parts = _chunk_size(x, max(n, outputs, self.activations)), []
            for start in range(0, outputs, size):
                copies = x.detach().unsqueeze(1).repeat(1, min(size, outputs - start), 1).requires_grad_()
                values = function(copies, params)
                parts.append(backward(values.diagonal(start, 1, 2).sum(), copies))
            return values.detach()[:, 0], parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def column_passes(self, values: Tensor, x: Tensor, seeds: Tensor | None = None) -> Tensor:
        """The Jacobian times each of the seeds, as ``[batch, seeds, outputs]``, from the Jacobian of the pullback."""
        with torch.enable_grad():
            weights = torch.zeros_like(values, requires_grad=True)
            return self.passes(backward((values * weights).sum(), x, graph=True), weights, seeds)

    def has_column_passes(self) -> bool:
        """Whether they agree with a backward pass. A custom backward need not be differentiable."""
        with torch.enable_grad():
            x = self._sample[0].detach().requires_grad_()
            values = self.values(x, self._sample[1])
            weights, seed = seeded_random_vector(values), seeded_random_vector(x)
            terms = backward((values * weights).sum(), x) * seed
        try:
            other = self.column_passes(values, x, seed.unsqueeze(0)) * weights
        except RuntimeError:
            return False
        return bool((terms.sum() - other.sum()).abs() <= epsilon(x) ** 0.5 * terms.abs().sum())

    def passes(self, values: Tensor, x: Tensor, seeds: Tensor | None = None) -> Tensor:
        """``seed . values`` differentiated by x for each of the seeds, as ``[batch, seeds, n]``.

        The seeds are by default the unit vectors. As many run in one batched pass as the memory allows.
        """
        batch, outputs = values.shape
        count = outputs if seeds is None else len(seeds)
        if not values.requires_grad or count == 0:
            return x.new_zeros(batch, count, x.shape[1])

        def pull_back(seed: Tensor) -> Tensor:
            check_time()
            seed = seed.expand_as(values)
            return torch.autograd.grad(values, x, seed, retain_graph=True, materialize_grads=True)[0].detach()

        def chunk(start: int, end: int) -> Tensor:
            places = torch.arange(outputs, device=x.device)
            own = (places[start:end, None] == places).to(x.dtype) if seeds is None else seeds[start:end]
            if len(own) > 1 and self.found.get("maps_backward", True):
                try:
                    with FoldedProducts() if self.has_large_products else nullcontext():
                        return torch.vmap(pull_back, out_dims=1)(own)
                except (RuntimeError, NotImplementedError):  # Some backward formula has no batching rule.
                    self.found["maps_backward"] = False
            return torch.stack([pull_back(seed) for seed in own], 1)

        size = _chunk_size(x, max(x.shape[1], outputs, self.activations + self._parameter_entries))
        if size >= count:
            return chunk(0, count)
        gradients = x.new_empty(batch, count, x.shape[1])
        for start in range(0, count, size):
            gradients[:, start : start + size] = chunk(start, start + size)
        return gradients


def _is_outside_domain(error: Exception) -> bool:
    """Whether a factorisation has failed, or a distribution has refused its argument."""
    refusals = "Expected parameter", "Expected value argument"
    return isinstance(error, torch.linalg.LinAlgError) or str(error).startswith(refusals)


def _chunk_size(x: Tensor, entries: int) -> int:
    """How many backward passes run together, if each computes so many ``entries`` in each row of x."""
    most = _CHUNK_ENTRIES if x.is_cpu else int(available_memory(x.device) // _MEMORY_FOR_AN_ENTRY)
    return max(1, most // (len(x) * entries))


def over_rows(function: Callable[..., tuple[Tensor, ...]], *batches: Tensor) -> tuple[Tensor, ...]:
    """A function of one row, applied to all: by ``vmap`` if it takes the function, which may need eigenvalues."""
    check_time()
    if len(batches[0]) > 1:
        try:
            return torch.vmap(function, chunk_size=None if batches[0].is_cpu else EIGENPROBLEMS_AT_ONCE)(*batches)
        except RuntimeError:  # The plain calls raise again if the fault is not vmap's.
            pass
    rows: list[Any] = [function(*row) for row in zip(*batches, strict=True)]
    return tuple(map(torch.stack, zip(*rows, strict=True)))


def _weighted_gradient(of_batch: Function, x: Tensor, params: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = of_batch(x, params)
        return values.detach(), backward((values * weights).sum(), x)


def _mapped(function: Function, params: Any) -> Function:
    return torch.vmap(function, in_dims=(0, None if params is None else 0))


def _mapped_with_own_tensors(function: Function, params: Any) -> Function:
    def call(x: Tensor, params: Any) -> Tensor:
        with _OneForEachRow(x):
            return function(x, params)

    return _mapped(call, params)


class _OneForEachRow(torch.overrides.TorchFunctionMode):
    """Under ``vmap``, gives each row its own copy of a new tensor, so that the function may write into it."""

    _MAKERS = frozenset(
        getattr(torch, name)
        for name in "zeros ones empty full eye tensor zeros_like ones_like empty_like full_like clone".split()
    ) | {Tensor.clone}

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._x = x

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        made = function(*args, **(kwargs or {}))
        if (
            function in self._MAKERS
            and made.layout is torch.strided
            and (made.is_floating_point() or made.is_complex())
        ):
            return self._x.new_empty(made.shape, dtype=made.dtype, device=made.device).copy_(made)
        return made


def _each(function: Callable[..., Tensor], tree: Any) -> Any:
    return map_leaves(lambda leaf: None if leaf is None else function(leaf), tree)


def backward(scalar: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    """The gradient of a scalar, which is zero if it does not depend on x."""
    check_time()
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
