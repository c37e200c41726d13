"""Batched constrained nonlinear optimisation in PyTorch."""

from torchcon.methods.alm import SafeguardedALM, StandardALM
from torchcon.methods.solver import Solver
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.solve import METHODS, solve

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Model",
    "Problem",
    "Progress",
    "Result",
    "SafeguardedALM",
    "Solver",
    "StandardALM",
    "State",
    "Status",
    "solve",
]
