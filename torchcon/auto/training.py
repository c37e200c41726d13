"""Whether a problem fits a model to data, and whether a dense Hessian then costs more than it saves."""

from torchcon.auto.review import SMALL
from torchcon.derivatives.networks import has_hidden_layer
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel

_DATA_ENTRIES = 30
"""Functions that compute more entries for each variable pass much data through few weights."""
_COSTLY_ENTRIES = 10**8
"""A Hessian that computes more entries takes as long as a hundred gradients or more, and most of a second."""
_TERMS_FOR_AN_ENTRY = 10
"""BLAS passes over so many entries of a constant matrix in the time in which autograd computes one entry."""


def is_training(model: Model) -> bool:
    return model.activations > _DATA_ENTRIES * model.n or is_network(model)


def is_network(model: Model) -> bool:
    return isinstance(model, TorchModel) and has_hidden_layer(model.analysis.tape)


def is_hessian_costly(model: Model) -> bool:
    """It takes a pass for each variable through all that the functions compute, and through the data that they read."""
    if model.n <= SMALL or model.activations == 0:
        return False
    data = model.analysis.tape.constant_entries if isinstance(model, TorchModel) else 0
    return model.n * (model.activations + data / _TERMS_FOR_AN_ENTRY) > _COSTLY_ENTRIES
