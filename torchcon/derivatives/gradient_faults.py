"""Finds what would make a gradient through a solution wrong, where the functions hide some steps from autograd.

Such a gradient rests on the functions' derivatives by the inputs, and on those of the Lagrangian's gradient by x and by
the inputs. All are compared with differences near the solutions. Each input moves along one line.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.layout import map_leaves, tensors_of
from torchcon.batch.tensors import dot, seeded_random_vector
from torchcon.derivatives.autograd import Autograd, backward
from torchcon.derivatives.captured import StandIns
from torchcon.derivatives.checks import MENDING_A_CUT
from torchcon.derivatives.differenced_slopes import Comparison, probe_point

_CUT = (
    "The functions' gradient in {} does not match their values, so the autograd graph is cut, and a gradient through "
    "the solve would be wrong. " + MENDING_A_CUT + " To hold a tensor constant, detach it outside the functions."
)
_WRONG_CURVATURE = (
    "Autograd's second derivatives of these functions are not the slopes of their first, so the gradient of x or of a "
    "multiplier would be wrong. That happens where a value is computed without a graph, and then corrected by one "
    "differentiable Newton step. Take two such steps, or keep the whole computation in the graph."
)


class Fault(NamedTuple):
    message: str
    spoils_objective: bool
    """The optimal objective's gradient needs no second derivatives."""


class Solutions(NamedTuple):
    """Some rows, in the user's units."""

    x: Tensor
    multipliers: Tensor
    lower: Tensor
    upper: Tensor
    sizes: Tensor


def find_fault(autograd: Autograd, at: Solutions, params: Any, captured: list[Tensor]) -> Fault | None:
    """The inputs are the ``captured`` tensors, and those of the ``params`` that require a gradient."""
    x, n = at.x, at.x.shape[1]
    tracked = [each for each in tensors_of(params) if each.requires_grad]
    plain = None if params is None else map_leaves(Tensor.detach, params)
    weights, has_hessian = torch.nn.functional.pad(at.multipliers, (1, 0), value=1.0), autograd.has_hessian

    def summary(x: Tensor, params: Any) -> Tensor:
        """The objective, a combination of the constraints, and a combination of the Lagrangian's gradient."""
        values = autograd.values(x := x if x.requires_grad else x.detach().requires_grad_(), params)
        gradient = backward((values * weights).sum(), x, graph=True) if has_hessian else torch.zeros_like(x)
        constraints, mix = values[:, 1:], at.sizes * seeded_random_vector(x)
        return torch.stack([values[:, 0], constraints @ seeded_random_vector(constraints), dot(gradient, mix)], 1)

    def by_rows(point: Tensor) -> Tensor:
        moved = {id(each): _moved(each, move, 1) for each, move in zip(tracked, point[:, n:].T, strict=True)}
        return summary(point[:, :n], params if params is None else map_leaves(lambda p: moved.get(id(p), p), params))

    def shared(moves: Tensor) -> Tensor:
        with StandIns(captured, [_moved(each, move, 0) for each, move in zip(captured, moves[0], strict=True)]):
            return summary(probe, plain).sum(0, keepdim=True)

    probe = probe_point(x, at.lower, at.upper, 0, at.sizes)[0]
    sides = zip((x, at.lower, at.upper, at.sizes), (0.0, -torch.inf, torch.inf, 1.0), strict=True)
    point, lower, upper, sizes = (
        torch.nn.functional.pad(each, (0, len(tracked)), value=value) for each, value in sides
    )
    wrong = {"params": Comparison(_OfBatch(by_rows, point), point, None, lower, upper, sizes, True).contradicted()}
    if captured:
        zero = x.new_zeros(1, len(captured))
        comparison = Comparison(_OfBatch(shared, zero), zero, None, zero - torch.inf, zero + torch.inf, 1.0, True)
        wrong["a tensor that they capture"] = comparison.contradicted()
    for name, own in wrong.items():
        if own[:, :-1].any():
            return Fault(_CUT.format(name), spoils_objective=True)
    return Fault(_WRONG_CURVATURE, spoils_objective=False) if any(own.any() for own in wrong.values()) else None


def _moved(tensor: Tensor, length: Tensor, batch_dimensions: int) -> Tensor:
    """Each entry moves by a share of itself. A symmetric matrix stays symmetric, since only half of it may be read."""
    tensor = tensor.detach()
    shares = seeded_random_vector(tensor.reshape(*tensor.shape[:batch_dimensions], -1))
    shares = shares.view(tensor.shape[batch_dimensions:])
    if shares.ndim >= 2 and shares.shape[-1] == shares.shape[-2] and tensor.allclose(tensor.mT):
        shares = (shares + shares.mT) / 2
    direction = shares * tensor.abs().where(tensor != 0, 1.0)
    return tensor + direction * length.to(tensor).view((*length.shape, *[1] * shares.ndim))


class _OfBatch(Autograd):
    """The three outputs of a function that takes all the rows at once, and takes a gradient itself."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor) -> None:
        super().__init__(lambda x, _: function(x), x, None, found={"outputs": 3})

    def values(self, x: Tensor, params: Any) -> Tensor:
        with torch.enable_grad():
            values = self._function(x, params)
        return values if x.requires_grad else values.detach()

    def jacobian(self, x: Tensor, params: Any) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = self.values(leaf := x.detach().requires_grad_(), params)
            return values.detach(), torch.stack([backward(each, leaf) for each in values.sum(0)], 1)
