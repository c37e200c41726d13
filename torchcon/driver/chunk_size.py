"""How many rows of a batch are solved at once."""

from torch import Tensor

from torchcon.core.memory import available_memory, require_memory
from torchcon.model.base import Model

_WORKING_SET = 2**30
"""The bytes that one chunk's tensors should stay within on a CPU."""
_HELD_PASSES = 8
"""A second derivative by autograd holds about this many tensors for each one that the functions compute."""


def rows_at_once(method: str, model: Model, x: Tensor, order: int) -> int:
    """The size of a chunk that fits in memory. Raises if not even one row does."""
    matrices = 6 * max(order**2, model.n * model.m) if model.structure == "dense" else 0
    needed = x.element_size() * (100 * (model.n + model.m) + _HELD_PASSES * model.activations + matrices)
    available = available_memory(x.device)
    if model.structure == "dense" and needed > available:
        what = f"The dense matrices of {method} for {model.n:,} variables and {model.m:,} constraints"
        advice = "Use method='auto', or 'safeguarded_alm' with inner='newton_cg' or 'lbfgs', which form no matrix."
        require_memory(needed, what, advice, x.device)
    return max(1, int((available / 4 if x.is_cuda else min(_WORKING_SET, available / 4)) // needed))
