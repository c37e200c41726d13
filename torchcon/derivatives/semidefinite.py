"""The map between the matrices that a user's ``semidefinite`` function returns and blocks of constraints."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.cones import Blocks, Cones, as_real
from torchcon.batch.layout import leaves, map_leaves
from torchcon.batch.tensors import epsilon
from torchcon.derivatives.autograd import Autograd

NAME = "semidefinite"
_ROUNDING_POWER = 0.5
"""A product such as ``A @ P @ A.T`` may lose so much of the machine precision to cancellation."""


def as_constraints(output: Any) -> list[Tensor]:
    """Minus the symmetric part of each matrix."""
    for path, leaf in leaves(output, NAME):
        if not isinstance(leaf, Tensor) or not (leaf.is_floating_point() or leaf.is_complex()):
            found = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            raise TypeError(f"{path} must be a torch tensor of real or complex numbers, not {found}.")
        if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
            raise ValueError(f"{path} must be a square matrix or a stack of them, but has shape {list(leaf.shape)}.")
    real = (as_real(leaf if leaf.layout is torch.strided else leaf.to_dense()) for _, leaf in leaves(output))
    return [(each + each.mT) * -0.5 for each in real]


def require_symmetry(
    autograd: Autograd, call: Callable[..., Any], names: list[str], x: Tensor, params: Any, tol: float, where: str
) -> None:
    def measured(x: Tensor, params: Any) -> Tensor:
        matrices = (leaf.to_dense() for _, leaf in leaves(call(NAME, x, params)))
        pairs = (torch.stack([each - each.mH, each]).abs().flatten(1) for each in matrices)
        return torch.cat([torch.nn.functional.pad(each, (0, 1)).amax(1).to(x) for each in pairs])

    differences, sizes = autograd.apply(measured, x, params).unflatten(1, (-1, 2)).unbind(2)
    allowed = epsilon(x) ** _ROUNDING_POWER * sizes + tol * sizes.clamp_min(1)
    for name, is_wrong, difference in zip(names, (differences > allowed).any(0), differences.amax(0), strict=True):
        if is_wrong:
            raise ValueError(
                f"{name} is not symmetric {where}: it differs from its conjugate transpose by {difference:.3g}. "
                "Build it from symmetric parts, such as (X + X.mH) / 2 for a matrix X of variables."
            )


class MatrixLayout:
    """The nesting and shapes of those matrices."""

    def __init__(self, example: Any = ()) -> None:
        self.shapes = {path: (leaf.shape, leaf.is_complex()) for path, leaf in leaves(example, NAME)}
        self._nesting, self._blocks, self.size = map_leaves(lambda _: None, example), [], 0
        for shape, is_complex in self.shapes.values():
            self._blocks.append(Blocks(self.size, math.prod(shape[:-2]), shape[-1] * (1 + is_complex)))
            self.size = self._blocks[-1].end

    def cones(self, start: int) -> Cones:
        return Cones(self._blocks).shifted(start)

    def unflatten(self, multipliers: Tensor) -> Any:
        """From ``[..., size]`` to the Y of the Lagrangian's term ``-Re tr(Y M)``; None if there are no matrices."""
        found = []
        for blocks, (shape, is_complex) in zip(self._blocks, self.shapes.values(), strict=True):
            own = blocks.of(multipliers)
            if is_complex:
                (a, b), (c, d) = (half.tensor_split(2, -1) for half in own.tensor_split(2, -2))
                own = torch.complex(a + d, c - b)
            found.append(own.reshape(*multipliers.shape[:-1], *shape))
        parts = iter(found)
        return map_leaves(lambda _: next(parts), self._nesting) if found else None

    def flatten(self, multipliers: Any, like: Tensor, batch: tuple[int, ...]) -> Tensor:
        """The inverse of ``unflatten``."""
        found = {} if multipliers is None else dict(leaves(multipliers, NAME))
        if {path: (each.shape[len(batch) :], each.is_complex()) for path, each in found.items()} != self.shapes:
            raise ValueError(f"its matrices are not shaped like those that {NAME} returns.")
        parts = [as_real(each).reshape(*batch, -1).to(like) / (1 + each.is_complex()) for each in found.values()]
        return torch.cat([like.new_zeros(*batch, 0), *parts], -1)

    def label(self, index: int) -> str:
        """The user's name for the matrix that holds a flat entry."""
        for blocks, (path, (shape, _)) in zip(self._blocks, self.shapes.items(), strict=True):
            if index < blocks.end:
                place = torch.unravel_index(torch.tensor((index - blocks.start) // blocks.order**2), shape[:-2])
                return path + (f"[{', '.join(str(int(each)) for each in place)}]" if place else "")
        raise IndexError(index)
