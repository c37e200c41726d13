"""The multiplier methods of Nakayama and Orimo (1984)."""

from torchcon.methods.nakayama_orimo.method import Multiplier, PrimalDualQN, QNMultiplier

__all__ = ["Multiplier", "PrimalDualQN", "QNMultiplier"]
