"""A solve inside ``torch.func.grad``, ``vmap`` or their kin, or with dual tensors.

The solve itself runs below the transforms, on plain tensors, with any dimension of ``vmap`` folded into its batch.
Whatever the functions capture from the transforms becomes a parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torchcon.batch.layout import Layout, map_leaves, rows_of, tensors_of
from torchcon.derivatives.captured import StandIns, find_captured
from torchcon.derivatives.functions import ROLES, FlatFunctions
from torchcon.model.inputs import read_bounds, read_params, read_start
from torchcon.model.modules import module_as_variables
from torchcon.optimality.higher_order import Conditions, Differentiable, joined_point, marks_of, parts_of
from torchcon.problem import FUNCTIONS, Problem
from torchcon.result import Progress, Result, Status
from torchcon.solver.arguments import Answer, Arguments
from torchcon.solver.report import build_result, result_of

_FIGURES = "feasibility", "stationarity", "complementarity"
_WHOLE = "message", "history", "method", "time", "notes", "status", "iterations", "inner_iterations", "evaluations"


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


@dataclass
class _Below:
    """The solve on plain tensors. It keeps its answer."""

    answered: Callable[[Arguments], Answer]
    given: Arguments
    variables: Layout
    is_mapped: bool = False
    answer: Answer | None = None

    def __call__(self, x: Tensor, lower: Tensor, upper: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        given, structured = self.given, self.variables.unflatten
        problem = replace(given.problem, lower=structured(lower), upper=structured(upper))
        watch = (
            given.callback if given.batched or self.is_mapped else given.callback and partial(_of_one, given.callback)
        )
        own = given._replace(problem=problem, x0=structured(x), params=dict(enumerate(inputs)), batched=True)
        model, outcome, context, _ = self.answer = self.answered(own._replace(callback=watch))
        best, marks = outcome.best, marks_of(model, outcome.best, outcome.status == Status.CONVERGED, context.tol)  # type: ignore[arg-type]
        _ = model.analysis.autograd.vectorised  # type: ignore[attr-defined]
        figures = torch.stack([getattr(best, name) for name in _FIGURES], 1)
        return joined_point(best), marks, figures, outcome.last_x.clone(), outcome.status, outcome.iterations


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(below: _Below, *tensors: Tensor) -> tuple[Tensor, ...]:
        return below(*tensors)

    @staticmethod
    def setup_context(context: Any, arguments: Any, outputs: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dimensions: tuple[int | None, ...], below: _Below, *tensors: Tensor) -> tuple[Any, Any]:
        size, below.is_mapped = info.batch_size, True
        pairs = zip(tensors, dimensions[1:], strict=True)
        leading = (each.expand(size, *each.shape) if dim is None else each.movedim(dim, 0) for each, dim in pairs)
        outputs = _Solve.apply(below, *(each.flatten(0, 1) for each in leading))
        return tuple(each.unflatten(0, (size, -1)) for each in outputs), (0,) * len(outputs)


def solve_transformed(answered: Callable[[Arguments], Answer], given: Arguments) -> Result:
    (problem, x0), batched = module_as_variables(given.problem, given.x0), given.batched
    variables, like = read_start(map_leaves(_zeros_like, x0) if _has_tensors(x0) else x0, batched)
    x = variables.flatten(x0, like, like.shape[:batched]).reshape(like.shape) if _has_tensors(x0) else like
    if any(map(_is_mapped, tensors_of([problem.lower, problem.upper]))):
        raise RuntimeError("vmap cannot map over the bounds. Pass batched=True, with a row of bounds for each problem.")
    bounds, params = (
        read_bounds(problem.lower, problem.upper, variables, like, batched),
        read_params(given.params, like, batched),
    )
    functions, sample = FlatFunctions(problem, variables), (x.clamp(*bounds)[0], rows_of(params, 0))
    captured = find_captured(lambda: [functions.call(role, *sample) for role in ROLES], _varies, sample).tensors
    shared = ((each.to(like) if each.is_floating_point() else each).expand(len(x), *each.shape) for each in captured)
    inputs = [*bounds, like[:, 0], *tensors_of(params), *shared]

    own = {role: partial(_call, each, params, captured) for role in FUNCTIONS if (each := getattr(problem, role))}
    earlier = given.warm_start and replace(given.warm_start, **map_leaves(_unwrapped, _multipliers(given.warm_start)))
    plain = given._replace(problem=Problem(**own), warm_start=earlier, x_scale=map_leaves(_unwrapped, given.x_scale))
    below = _Below(answered, plain._replace(preparation=None), variables)
    z, marks, figures, last_x, status, iterations = _Solve.apply(below, *(each.detach() for each in (x, *inputs)))

    assert below.answer is not None
    model, outcome, context, rewritten = below.answer
    conditions = Conditions(model, [], bool(rewritten or model.cones))  # type: ignore[arg-type]
    z = Differentiable.apply(conditions, z, marks, *(each.to(z.device) for each in inputs))
    whole = build_result(model, outcome, context, batched=True)
    whole = whole if batched or below.is_mapped else whole.row(0)

    def shown(values: Tensor) -> Tensor:
        return (values if batched else values[0]).to(like.device)

    others = {name: getattr(whole, name) for name in _WHOLE}
    others |= {"status": shown(status), "iterations": shown(iterations)} if below.is_mapped or batched else {}
    point: Any = SimpleNamespace(**parts_of(z, conditions.model), **dict(zip(_FIGURES, figures.unbind(1), strict=True)))
    return result_of(model, point, last_x, shown, **others)


def _call(function: Callable[..., Any], params: Any, captured: list[Tensor], x: Any, inputs: dict[int, Tensor]) -> Any:
    """The first input is only there so that there is one."""
    given = iter(list(inputs.values())[1:])
    own = [] if params is None else [map_leaves(lambda _: next(given), params)]
    if not captured:
        return function(x, *own)
    with StandIns(captured, [twin.to(each.dtype) for twin, each in zip(given, captured, strict=True)]):
        return function(x, *own)


def _varies(tensor: Tensor) -> bool:
    is_wrapped = _functorch.is_functorch_wrapped_tensor(tensor)
    return is_wrapped or tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None


def _is_mapped(leaf: Any) -> bool:
    is_wrapped = isinstance(leaf, Tensor) and _functorch.is_functorch_wrapped_tensor(leaf)
    return is_wrapped and (_functorch.is_batchedtensor(leaf) or _is_mapped(_functorch.get_unwrapped(leaf)))


def _unwrapped(leaf: Any) -> Any:
    is_wrapped = isinstance(leaf, Tensor) and _functorch.is_functorch_wrapped_tensor(leaf)
    return _unwrapped(_functorch.get_unwrapped(leaf)) if is_wrapped else leaf


def _multipliers(result: Result) -> dict[str, Any]:
    return {
        name: getattr(result, name)
        for name in ("objective", "eq_multipliers", "ineq_multipliers", "semidefinite_multipliers")
    }


def _has_tensors(tree: Any) -> bool:
    return all(isinstance(each, Tensor) for each in tensors_of(tree))


def _zeros_like(tensor: Tensor) -> Tensor:
    """Unlike ``torch.zeros_like``, it is not mapped over."""
    return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)


def _of_one(callback: Callable[[Progress], Any], progress: Progress) -> Any:
    return callback(Progress(**map_leaves(lambda leaf: leaf[0] if isinstance(leaf, Tensor) else leaf, vars(progress))))
