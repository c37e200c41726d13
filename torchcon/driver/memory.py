"""How many rows of a batch are solved at once."""

import math
import os

import torch
from torch import Tensor

from torchcon.model.base import Model

_WORKING_SET = 2**30
"""The bytes that one chunk's tensors should stay within on a CPU."""
_HELD_PASSES = 8
"""A second derivative by autograd holds about this many tensors for each one that the functions compute."""


def rows_at_once(method: str, model: Model, x: Tensor, order: int) -> int:
    """The size of a chunk that fits in memory. Raises if not even one row does."""
    matrices = 6 * max(order**2, model.n * model.m) if model.structure == "dense" else 0
    needed = x.element_size() * (100 * (model.n + model.m) + _HELD_PASSES * model.activations + matrices)
    available = _total_memory(x)
    if model.structure == "dense" and needed > available:
        raise ValueError(
            f"{method} would need about {needed / 2**30:,.0f} GB of memory for the dense matrices of "
            f"{model.n:,} variables and {model.m:,} constraints, and {available / 2**30:,.0f} GB exist. "
            "Use method='auto', or 'safeguarded_alm' with inner='newton_cg' or 'lbfgs', which form no matrix."
        )
    return max(1, int((available / 4 if x.is_cuda else min(_WORKING_SET, available / 4)) // needed))


def _total_memory(x: Tensor) -> float:
    if x.is_cuda:
        return torch.cuda.get_device_properties(x.device).total_memory
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
