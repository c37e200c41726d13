"""The methods of Mårtensson (1971)."""

from torchcon.methods.martensson.method import GeneralizedLagrangian, Hestenes, MultiplierLinearized, MultiplierNewton

__all__ = ["GeneralizedLagrangian", "Hestenes", "MultiplierLinearized", "MultiplierNewton"]
