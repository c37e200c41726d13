"""Whether a point lies on or near a kink or a jump. Most tests take any code, since they only compare gradients."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.tensors import epsilon, infinity_norm, random_step, seeded_random_vector
from torchcon.derivatives.autograd import over_rows
from torchcon.model.extended import inputs_of
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.treatment import flattened
from torchcon.trace.graph.program import Program
from torchcon.trace.kinks.atoms import Norm

_TOUCH = {torch.float64: (1e-9, 1e-5), torch.float32: (1e-5, 1e-2)}
"""x is on a kink if, within the first relative distance, a gradient changes by the second share."""
_LEAST_JUMP, _LEAST_MISFIT = 1e-3, 0.05
"""Differences show a kink if they miss a line by the first share of the gradient and the second of themselves."""
_ROOM = 0.02
"""A variable takes its whole move if it has this much relative room, which is more than any reach."""
_LONG_STEP = 0.5
_NOISE = 1000
"""The roundings by which a value may be off."""


def is_on_kink(model: TorchModel, x: Tensor, multipliers: Tensor, unit: Tensor) -> Tensor:
    """x is in the user's units."""
    if model.is_compiled:
        path = model.compiled_path
        arrays = (each.numpy() for each in (x, path.terms, model.lower, model.upper, model.variable_size))
        return torch.from_numpy(do_derivatives_jump(path.code.first_derivatives, *arrays))
    reach, share = _TOUCH[x.dtype]
    sized = model.sized()
    return infinity_norm(_change(sized, sized.own_x(x), multipliers, reach)[:, 1:]) > share * unit


def do_derivatives_jump(
    derivatives: Program, x: np.ndarray, terms: np.ndarray, lower: np.ndarray, upper: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Whether any entry of a compiled problem's first derivatives changes, relatively, across a tiny step."""
    (reach, share), x = _TOUCH[torch.float64], x.astype(np.float64, copy=False)
    move = reach * np.maximum(np.abs(x), sizes) * _direction(x.shape[1])
    ends = np.concatenate([np.minimum(x + move, (x + upper) / 2), np.maximum(x - move, (x + lower) / 2)])
    found = derivatives(ends, np.concatenate([terms, terms]))
    with np.errstate(invalid="ignore"):
        return (np.abs(found[: len(x)] - found[len(x) :]) > share * (1 + np.abs(found[: len(x)]))).any(1)


@lru_cache(8)
def _direction(size: int) -> np.ndarray:
    return seeded_random_vector(torch.empty(size, dtype=torch.float64, device="cpu")).abs().numpy()


def is_near_kink(model: TorchModel, x: Tensor, multipliers: Tensor, unit: Tensor, reach: float) -> Tensor:
    """Over half the distance, a smooth function and its gradient change half as much."""
    weights = multipliers + _LEAST_JUMP * unit.unsqueeze(1) * seeded_random_vector(multipliers)
    reach = max(reach, _NOISE * epsilon(x))
    whole, half = (_change(model, x, weights, each) for each in (reach, reach / 2))
    misfit = (whole - 2 * half).abs()
    return ((misfit > _LEAST_JUMP * unit.unsqueeze(1)) & (misfit > _LEAST_MISFIT * whole.abs())).any(1)


def is_far_from_kinks(model: TorchModel, x: Tensor) -> Tensor:
    """Whether each argument is further from its kink than twice what a long step changes it by."""
    if (program := model.analysis.kinks()) is None:  # Lifting has turned a norm into the root of a variable.
        return torch.ones_like(x[:, 0], dtype=torch.bool)

    def one(x: Tensor, moved: Tensor, *inputs: Tensor) -> tuple[Tensor]:
        here, there = program.norms_at([x, *inputs]), program.norms_at([moved, *inputs])
        if here is None or there is None:
            return (torch.zeros_like(x[0], dtype=torch.bool),)
        is_far = [Norm().value(a) > 2 * Norm().value(b - a) for a, b in zip(here, there, strict=True)]
        return (flattened(is_far, x).all(),)

    moved = x + random_step(x, _LONG_STEP)
    return over_rows(one, model.users_x(x).double(), model.users_x(moved).double(), *inputs_of(model))[0]


def _change(model: TorchModel, x: Tensor, multipliers: Tensor, reach: float) -> Tensor:
    """That of the Lagrangian and of its gradient, along a short line through x. No bound is reached."""

    def lagrangian(point: Tensor) -> Tensor:
        at = model.path.products(point)
        value = at.objective.detach() + (multipliers * at.constraints.detach()).sum(1)
        return torch.cat([value.unsqueeze(1), at.gradient() + at.pullback(multipliers)], 1)

    move = random_step(x, reach)
    # A variable that is close to a bound moves less, and in proportion, so that half the reach is half the line.
    ahead, behind = (
        x + step * (torch.where(step > 0, model.upper - x, x - model.lower) / x.abs().clamp_min(1) / _ROOM).clamp_max(1)
        for step in (move, -move)
    )
    return lagrangian(ahead) - lagrangian(behind)
