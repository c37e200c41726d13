"""Networks that are trained on minibatches under constraints. Each task is seeded, and runs in float32."""

from torchcon.problems.training.classification import Fairness, LoadBalance, RareClass
from torchcon.problems.training.decisions import PolicyGradient, PowerControl
from torchcon.problems.training.digits import Autoencoder, ClassLoss, FeatureGates, Sparsity
from torchcon.problems.training.regression import Coverage, Forgetting, ManyGroups, Moments, PhysicsInformed
from torchcon.problems.training.task import Task, Terms

__all__ = [
    "Autoencoder",
    "ClassLoss",
    "Coverage",
    "Fairness",
    "FeatureGates",
    "Forgetting",
    "LoadBalance",
    "ManyGroups",
    "Moments",
    "PhysicsInformed",
    "PolicyGradient",
    "PowerControl",
    "RareClass",
    "Sparsity",
    "Task",
    "Terms",
]
