"""The default method."""

from torchcon.auto.method import Auto

__all__ = ["Auto"]
