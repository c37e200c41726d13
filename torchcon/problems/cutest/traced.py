"""A CUTEst problem as plain torch functions, so that autograd and the compiled path apply.

S2MPJ has a Python function for each type of element or group. Here it is called once for all of that type, with tensors
for its numbers and with torch behind the name ``np``. A function that branches on its variables cannot be called so.
"""

import builtins
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import pairwise
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, hstack
from torch import Tensor

from torchcon.problems.cutest.groups import Groups

Function = Callable[[Tensor], Tensor]


class NotTraceableError(Exception):
    """The function needs the value of a tensor."""


def functions_of(groups: Groups) -> list[Function | None]:
    """The objective, the equalities and the inequalities."""
    ends = 0, 1, 1 + groups.m_eq, 1 + groups.m
    return [_outputs(groups, slice(*pair)) if pair[1] > pair[0] else None for pair in pairwise(ends)]


def _outputs(groups: Groups, rows: slice) -> Function:
    """Each function computes only the groups and elements that it uses."""
    native, outputs = groups.native, groups.outputs[rows]
    order, outer = _by_type(groups, np.unique(outputs.indices), groups.outer.get, "grpar")
    weights = groups.weights[order]
    used = groups.elements[np.unique(weights.indices)]
    element_order, elements = _by_type(groups, used, lambda index: str(native.elftype[index]), "elpar")
    variables = [torch.tensor(np.array([groups.variables_of(index) for index in own]).T) for own, _ in elements]
    inner = _product(hstack([groups.linear[order], weights[:, np.searchsorted(groups.elements, element_order)]]))
    summed = _product(outputs[:, order].multiply(1 / groups.scales[order]))
    constants, offsets = torch.tensor(groups.constants[order]), torch.tensor(groups.offsets[rows])
    quadratic = _product(groups.quadratic) if rows.start == 0 and groups.quadratic is not None else None

    def function(x: Tensor) -> Tensor:
        values = [call(x[own.to(x.device)]) for own, (_, call) in zip(variables, elements, strict=True)]
        arguments = (inner(torch.cat([x, *values])) - constants.to(x)).split([len(own) for own, _ in outer] or [0])
        values = [call(each) for each, (_, call) in zip(arguments, outer, strict=False)]
        total = summed(torch.cat(values or [x[:0]])) - offsets.to(x)
        return total if rows.start else total[0] + (0 if quadratic is None else x @ quadratic(x) / 2)

    return function


def _product(matrix: csr_array) -> Function:
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    rows, columns = (torch.tensor(each, dtype=torch.long) for each in (entries.row, entries.col))
    values = torch.tensor(entries.data, dtype=torch.float64)
    return lambda v: v.new_zeros(matrix.shape[0]).index_add(
        0, rows.to(v.device), values.to(v) * v[columns.to(v.device)]
    )


def _by_type(
    groups: Groups, indices: Iterable[int], type_of: Callable[[int], str | None], table: str
) -> tuple[np.ndarray, list[tuple[list[int], Function]]]:
    """The indices in their new order, and those of each call with its function. ``table`` holds their parameters."""
    by_type, calls = defaultdict(list), []
    for index in indices:
        by_type[type_of(index)].append(index)
    for name, own in by_type.items():
        if name is None:
            calls.append((own, lambda arguments: arguments))
            continue
        parameters = np.array([groups.entry(table, index, []) for index in own], float)
        probe = torch.ones(len(groups.variables_of(own[0])), 2) if table == "elpar" else torch.ones(2)
        on_tensors = partial(_call, groups.native, _on_tensors(getattr(groups.native, name)), table)
        if _runs(on_tensors, list(torch.tensor(parameters[[0, -1]]).T), probe):
            calls.append((own, partial(on_tensors, list(torch.tensor(parameters).T))))
            continue
        # It may branch or loop on its parameters alone, and then there is one call for each of their values.
        distinct, kinds = np.unique(parameters, axis=0, return_inverse=True)
        if not all(_runs(on_tensors, each.tolist(), probe) for each in distinct):
            raise NotTraceableError(name)
        for kind, each in enumerate(distinct):
            calls.append((np.compress(kinds.ravel() == kind, own).tolist(), partial(on_tensors, each.tolist())))
    return np.array([index for own, _ in calls for index in own], int), calls


def _runs(call: Callable[..., Tensor], parameters: list[Any], probe: Tensor) -> bool:
    """The probe has two entries for each number, and a graph, so it passes for no number, truth value or array."""
    try:
        call(parameters, probe.requires_grad_())
    except (RuntimeError, TypeError, ValueError, AttributeError, ImportError):
        return False
    return True


def _call(native: Any, function: Callable[..., Any], table: str, parameters: list[Any], arguments: Tensor) -> Tensor:
    own = [each.to(arguments) if isinstance(each, Tensor) else each for each in parameters]
    column: Any = arguments
    if arguments.ndim == 2:
        column = np.empty((len(arguments), 1), object)
        for index, each in enumerate(arguments.unbind()):
            column[index, 0] = each
    value = function(SimpleNamespace(**vars(native) | {table: [own]}), 1, column, 0)
    return _tensor(value, arguments).expand(arguments.shape[-1])


def _on_tensors(function: Any) -> Callable[..., Any]:
    """The same code, with other meanings for ``np``, ``max``, ``min`` and ``to_scalar``."""
    own = {"__import__": lambda *_: _NUMPY, "max": partial(_folded, "maximum"), "min": partial(_folded, "minimum")}
    names = {"__builtins__": vars(builtins) | own, "np": _NUMPY, "to_scalar": _entry}
    return FunctionType(function.__code__, function.__globals__ | names)


def _entry(value: Any) -> Any:
    return value.flat[0] if isinstance(value, np.ndarray) else value


def _tensor(value: Any, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def _applied(name: str, *arguments: Any) -> Any:
    if (
        like := next((each for each in arguments if isinstance(each, Tensor) and each.is_floating_point()), None)
    ) is None:
        return getattr(np, name)(*arguments)
    return getattr(torch, name)(*(_tensor(each, like) for each in arguments))


def _folded(name: str, *arguments: Any) -> Any:
    return reduce(partial(_applied, name), arguments)


_SHARED_NAMES = "sin cos tan exp log log10 sqrt abs absolute sign fix sinh cosh tanh arcsin arccos arctan arctan2"
"""The functions that S2MPJ takes from NumPy, and that torch has under the same name."""
_NUMPY = SimpleNamespace(
    zeros=lambda shape: np.full(shape, 0.0, object), **{name: partial(_applied, name) for name in _SHARED_NAMES.split()}
)
