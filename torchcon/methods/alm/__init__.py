"""The augmented Lagrangian methods of Kanzow and Steck (2017)."""

from torchcon.methods.alm.method import SafeguardedALM, StandardALM

__all__ = ["SafeguardedALM", "StandardALM"]
