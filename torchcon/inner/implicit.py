"""The derivative of a subproblem's minimiser by whatever the subproblem depends on."""

from typing import Any

import torch
from torch import Tensor

from torchcon.batch.tensors import epsilon, infinity_norm, non_finite_to_zero, restrict, times
from torchcon.inner.subproblem import Subproblem
from torchcon.linalg.dense import pseudoinverse, solve_square

_LOCATED_POWER = 0.25
"""x counts as the minimiser if Newton's step from it is below this power of the machine precision."""


def joined_minimiser(subproblem: Subproblem, x: Tensor, is_unused: Tensor) -> Tensor:
    """The minimiser x, with the graph that the implicit function theorem gives it: ``dx = -H^-1 d(gradient)``.

    A variable that a bound holds follows that bound.
    """
    model = subproblem.model
    gradient = subproblem.gradient(subproblem.linearize(x))
    with torch.no_grad():
        free, hessian = ~model.blocked(x, -gradient), subproblem.hessian(subproblem.linearize(x))
        matrix = restrict(hessian, free)
        inverse = solve_square(matrix, torch.diag_embed(torch.ones_like(x)))
        if not inverse.isfinite().all():
            inverse = inverse.where(inverse.isfinite().all(2, keepdim=True), pseudoinverse(matrix))
        step = times(inverse, non_finite_to_zero(gradient) * free) / x.abs().clamp_min(1)
        is_inexact = (infinity_norm(step) > epsilon(x) ** _LOCATED_POWER) & ~is_unused
    bounds = torch.where(x <= model.lower, model.lower, model.upper).where(~free, 0.0)
    moves, changes = (each - each.detach() for each in (bounds, non_finite_to_zero(gradient)))
    joined = x + moves - times(inverse, (changes + times(non_finite_to_zero(hessian), moves)) * free)
    return _Guarded.apply(joined, is_inexact)


class _Guarded(torch.autograd.Function):
    """The identity. It refuses the derivatives that the formula would get wrong."""

    @staticmethod
    def forward(context: Any, x: Tensor, is_inexact: Tensor) -> Tensor:
        context.is_inexact = is_inexact
        return x.clone()

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("An unrolled solve has first derivatives only, so it does not take create_graph=True.")
        if cotangents[0][context.is_inexact].any():
            raise RuntimeError(
                "An unrolled subproblem ended short of its minimiser, so it cannot be differentiated. Raise "
                "max_inner_iterations, and leave inner, inner_reduction and inner_tol at their defaults."
            )
        return cotangents[0], None
