"""Sequential quadratic programming for very many variables under a few constraints."""

from torchcon.methods.limited_memory_sqp.method import LimitedMemorySQP

__all__ = ["LimitedMemorySQP"]
