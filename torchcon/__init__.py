"""Batched constrained nonlinear optimisation in PyTorch."""

from torchcon.auto import Auto
from torchcon.interop import scipy_method
from torchcon.methods.alm import SafeguardedALM, StandardALM
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.martensson import GeneralizedLagrangian, Hestenes, MultiplierLinearized, MultiplierNewton
from torchcon.methods.nakayama_orimo import Multiplier, PrimalDualQN, QNMultiplier
from torchcon.methods.newton_kkt import NewtonKKT
from torchcon.methods.solver import Solver
from torchcon.methods.sqp import RQP, SQP
from torchcon.methods.state import State
from torchcon.model.base import Model
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.solve import METHODS, solve

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "RQP",
    "SQP",
    "Auto",
    "GeneralizedLagrangian",
    "Hestenes",
    "InteriorPoint",
    "Model",
    "Multiplier",
    "MultiplierLinearized",
    "MultiplierNewton",
    "NewtonKKT",
    "PrimalDualQN",
    "Problem",
    "Progress",
    "QNMultiplier",
    "Result",
    "SafeguardedALM",
    "Solver",
    "StandardALM",
    "State",
    "Status",
    "scipy_method",
    "solve",
]
