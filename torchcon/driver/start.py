"""A start at which the functions and their derivatives are finite."""

import torch
from torch import Tensor

from torchcon.batch.rows import choose, on_rows
from torchcon.batch.tensors import random_step
from torchcon.model.base import Model
from torchcon.model.units import with_units

BOUND_PUSH = 1e-2
"""The relative distance that a start keeps from its bounds, if it must: kappa_1 of Wächter and Biegler (2006)."""
_NUDGE = 1e-3
"""The relative move that takes a start off a singular point, such as zero for a norm."""


def usable_start(model: Model, x: Tensor) -> Tensor:
    """x, or where something is not finite there, the first of a few nearby points at which all is."""
    return on_rows(~model.linearize(x).is_finite(), _moved, x, model, x)


def measured(model: Model, x: Tensor) -> Model:
    """The model with the units that its functions have at a start, unless it has its units already."""
    return model if model.is_measured else with_units(model, model.linearize(usable_start(model, x)))


def _moved(model: Model, x: Tensor) -> Tensor:
    inside, random = model.interior(x, BOUND_PUSH), random_step(x, _NUDGE)
    candidates = [inside] * model.is_bounded + [model.nudged(inside, step) for step in (random, random.abs())]
    found = torch.zeros_like(x[:, 0], dtype=torch.bool)
    for candidate in candidates:
        if found.all():
            break
        is_usable = model.linearize(candidate).is_finite()
        x, found = choose(is_usable & ~found, candidate, x), found | is_usable
    return x
