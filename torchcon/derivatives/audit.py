"""Holds the compiled path's answers to the functions themselves, once at the end of a solve."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.layout import rows_of
from torchcon.batch.rows import indices
from torchcon.batch.tensors import (
    ROUNDING_MARGIN,
    epsilon,
    finite,
    infinity_norm,
    seeded_random_vector,
    times,
    transpose_times,
)
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.checks import AGREEMENT
from torchcon.derivatives.code import Code
from torchcon.derivatives.compiled_path import CompiledPath
from torchcon.derivatives.differenced_slopes import UNDEFINED
from torchcon.derivatives.path import Linearisation, Path

_SAMPLED_ROWS = 8
"""If ``vmap`` rejects the functions, only so many rows are compared. All rows share one graph."""


class Answer(NamedTuple):
    """What the compiled path has found at some points."""

    x: Tensor
    multipliers: Tensor
    objective: Tensor
    constraints: Tensor
    bound_multipliers: Tensor


def confirmed(analysis: Analysis, path: Path[Any], answer: Answer, params: Any) -> bool:
    """Whether the functions and autograd give the path's values and Lagrangian gradient at these points.

    Once the gradient has been confirmed for a plain tape, later solves with an equal tape compare the values alone.
    """
    is_batch = len(answer.x) > _SAMPLED_ROWS
    found = None
    if is_batch and not analysis.is_gradient_confirmed:
        found = analysis.autograd.gradient_if_vectorised(answer.x, params, _weights(answer.multipliers))
    if found is None and is_batch and not analysis.autograd.vectorised:
        rows = torch.linspace(0, len(answer.x) - 1, _SAMPLED_ROWS, device=answer.x.device).long()
        path, answer = path.take(rows), Answer(*(each[rows] for each in answer))
        params = rows_of(params, rows)
    try:
        values, gradient = found or _by_autograd(analysis, answer.x, params, answer.multipliers)
    except UNDEFINED:
        return False
    # At a solution, the bounds' multipliers cancel the gradient. That spares the path another evaluation.
    misses = [values[:, 0] - answer.objective, values[:, 1:] - answer.constraints]
    misses += [] if gradient is None else [gradient + answer.bound_multipliers]
    is_close = all(float(each.abs().max()) <= AGREEMENT[each.dtype] for each in misses if each.numel())
    agrees = is_close or _agree_to_rounding(path, answer.x, answer.multipliers, values, gradient)
    if agrees and gradient is not None:
        analysis.note_gradient_confirmed()
    return agrees


def _agree_to_rounding(
    path: Path[Any], x: Tensor, multipliers: Tensor, values: Tensor, gradient: Tensor | None
) -> bool:
    own, tolerance = path.linearize(x, sparse=True), AGREEMENT[x.dtype]
    lagrangian_gradient = own.gradient + transpose_times(own.jacobian, multipliers)
    ours = torch.cat([own.objective.unsqueeze(1), own.constraints, lagrangian_gradient], 1)
    differences = (ours - torch.cat([values, lagrangian_gradient if gradient is None else gradient], 1)).abs()
    limits = tolerance * (1 + _terms(own, x, multipliers))
    if len(rows := indices(~(differences <= limits).all(1))):
        path, x, multipliers, limits, differences = (
            path.take(rows),
            *(each[rows] for each in (x, multipliers, limits, differences)),
        )
        # At a minimum the terms of the gradient cancel, and only the curvature tells how large they are.
        blur = ROUNDING_MARGIN * epsilon(x) * x.abs()
        curvature = (
            path.gauss_newton(x, True) if path.has_costly_hessian else path.hessian(x, _weights(multipliers), True)
        )
        of_gradient = times(curvature.abs(), blur).nan_to_num(0.0, 0.0)
        of_objective = (blur * of_gradient).sum(1)
        limits[:, 0] += of_objective + (of_objective * own.objective[rows].abs()).sqrt()
        limits[:, -x.shape[1] :] += of_gradient
    return bool((differences <= limits).all())


def is_confirmed_once(analysis: Analysis, code: Code) -> bool:
    """The same at a point near the first start, for a prepared solver, which never calls the functions again."""

    def work() -> bool:
        x = analysis.probe[0]
        path = CompiledPath(analysis, code, analysis.params, torch.zeros_like(x[:, 0], dtype=torch.long))
        multipliers = seeded_random_vector(x.new_empty(code.jacobian.shape[0])).unsqueeze(0)
        own = path.linearize(x, sparse=True)
        is_finite = finite(own.gradient) & finite(own.jacobian) & finite(own.constraints) & own.objective.isfinite()
        pull = own.gradient + transpose_times(own.jacobian, multipliers)
        answer = Answer(x, multipliers, own.objective, own.constraints, -pull)
        return not is_finite or confirmed(analysis, path, answer, analysis.params)

    return analysis.once("confirmed", work) is True


def _terms(own: Linearisation, x: Tensor, multipliers: Tensor) -> Tensor:
    """The size of the terms that make up each value and each entry of the gradient, on which rounding depends."""
    sizes = own.jacobian.abs()
    objective = own.objective.abs() + (own.gradient * x).abs().sum(1)
    gradient = infinity_norm(own.gradient.abs() + transpose_times(sizes, multipliers.abs())).unsqueeze(1).expand_as(x)
    return torch.cat([objective.unsqueeze(1), own.constraints.abs() + times(sizes, x.abs()), gradient], 1)


def _weights(multipliers: Tensor) -> Tensor:
    return torch.nn.functional.pad(multipliers, (1, 0), value=1.0)


def _by_autograd(analysis: Analysis, x: Tensor, params: Any, multipliers: Tensor) -> tuple[Tensor, Tensor | None]:
    if not analysis.is_gradient_confirmed:
        # Autograd refuses some code that the graph takes, such as a loop that fills in a tensor from its own entries.
        with suppress(RuntimeError):
            return analysis.autograd.gradient(x, params, _weights(multipliers))
    if len(x) == 1:  # This spares the setting up of ``analysis.autograd``.
        first = rows_of(params, 0)
        return analysis.functions(x[0], first).unsqueeze(0), None
    return analysis.autograd.values(x, params), None
