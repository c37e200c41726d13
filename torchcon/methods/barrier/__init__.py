"""The barrier method of Terlaky's slides (2005)."""

from torchcon.methods.barrier.method import Barrier

__all__ = ["Barrier"]
