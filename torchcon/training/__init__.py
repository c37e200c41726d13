"""Constraints in an ordinary training loop."""

from torchcon.training.criterion import ConstrainedLoss

__all__ = ["ConstrainedLoss"]
