"""The derivative of a subproblem's minimiser by whatever the subproblem depends on."""

import torch
from torch import Tensor

from torchcon.batch.tensors import non_finite_to_zero, restrict, times
from torchcon.inner.subproblem import Subproblem
from torchcon.linalg.dense import pseudoinverse, solve_square


def joined_minimiser(subproblem: Subproblem, x: Tensor) -> Tensor:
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
    bounds = torch.where(x <= model.lower, model.lower, model.upper).where(~free, 0.0)
    moves, changes = (each - each.detach() for each in (bounds, non_finite_to_zero(gradient)))
    return x + moves - times(inverse, (changes + times(non_finite_to_zero(hessian), moves)) * free)
