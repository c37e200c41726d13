"""Batched constrained nonlinear optimisation in PyTorch."""

import torchcon.kernels.sources  # noqa: F401
from torchcon import problems
from torchcon.auto import Auto
from torchcon.continuation import continuation
from torchcon.core.options import OutsideClassError
from torchcon.diagnosis import Diagnosis, diagnose
from torchcon.driver.state import State
from torchcon.fitting import Fit, least_squares
from torchcon.inner.subproblem import Subproblem
from torchcon.interop import scipy_method
from torchcon.interop.black_box import black_box
from torchcon.lab.store import load
from torchcon.methods.alm import SafeguardedALM, StandardALM
from torchcon.methods.alm.state import ALMState
from torchcon.methods.barrier import Barrier
from torchcon.methods.feasible.null_space import NullSpace
from torchcon.methods.feasible.reduced_gradient import GRG, ConvexSimplex, ReducedGradient
from torchcon.methods.homotopy import Homotopy, HomotopyQN
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.martensson import GeneralizedLagrangian, Hestenes, MultiplierLinearized, MultiplierNewton
from torchcon.methods.nakayama_orimo import Multiplier, PrimalDualQN, QNMultiplier
from torchcon.methods.newton_kkt import NewtonKKT
from torchcon.methods.penalty import ExactPenalty, QuadraticPenalty
from torchcon.methods.sqp import RQP, SQP
from torchcon.model.base import Model
from torchcon.multistart import Multistart, multistart
from torchcon.optimality.sensitivity import GradientWarning
from torchcon.prepare import PreparedSolver, prepare
from torchcon.problem import Problem
from torchcon.result import Progress, Result, Status
from torchcon.solve import METHODS, solve
from torchcon.solver.base import Solver
from torchcon.training import ConstrainedLoss

__version__ = "0.1.0"

__all__ = [
    "GRG",
    "METHODS",
    "RQP",
    "SQP",
    "ALMState",
    "Auto",
    "Barrier",
    "ConstrainedLoss",
    "ConvexSimplex",
    "Diagnosis",
    "ExactPenalty",
    "Fit",
    "GeneralizedLagrangian",
    "GradientWarning",
    "Hestenes",
    "Homotopy",
    "HomotopyQN",
    "InteriorPoint",
    "Model",
    "Multiplier",
    "MultiplierLinearized",
    "MultiplierNewton",
    "Multistart",
    "NewtonKKT",
    "NullSpace",
    "OutsideClassError",
    "PreparedSolver",
    "PrimalDualQN",
    "Problem",
    "Progress",
    "QNMultiplier",
    "QuadraticPenalty",
    "ReducedGradient",
    "Result",
    "SafeguardedALM",
    "Solver",
    "StandardALM",
    "State",
    "Status",
    "Subproblem",
    "black_box",
    "continuation",
    "diagnose",
    "least_squares",
    "load",
    "multistart",
    "prepare",
    "problems",
    "scipy_method",
    "solve",
]
