"""Fitting a model to data: ``least_squares``, its losses, and the uncertainty of its result."""

from torchcon.fitting.fit import Fit
from torchcon.fitting.least_squares import least_squares

__all__ = ["Fit", "least_squares"]
