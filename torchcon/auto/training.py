"""Whether a problem fits a model to data, and whether a dense Hessian then costs more than it saves."""

from torchcon.auto.review import SMALL
from torchcon.model.base import Model
from torchcon.model.torch_model import TorchModel

_DATA_ENTRIES = 30
"""Functions that compute more entries for each variable pass much data through few weights."""
_COSTLY_ENTRIES = 10**8
"""A Hessian that computes more entries takes about a second, or as long as a hundred gradients."""
_PRETRAINING_ENTRIES = 5 * 10**6
"""One that computes more takes as long as twenty steps of L-BFGS on a small network."""
_TERMS_FOR_AN_ENTRY = 10
"""BLAS passes over so many entries of a constant matrix in the time in which autograd computes one entry."""


def is_training(model: Model) -> bool:
    return model.activations > _DATA_ENTRIES * model.n or model.is_network


def is_hessian_costly(model: Model) -> bool:
    return model.n > SMALL and _hessian_entries(model) > _COSTLY_ENTRIES


def pays_to_pretrain(model: Model) -> bool:
    """Whether L-BFGS should come before Newton's method, which is slow far from a solution and among kinks."""
    is_large = _hessian_entries(model) > _PRETRAINING_ENTRIES
    return is_large and model.is_network and (model.warm is None or model.has_kinks)


def _hessian_entries(model: Model) -> float:
    """A Hessian takes a pass for each variable through all that autograd computes, and through the constant data."""
    data = model.analysis.tape.constant_entries if isinstance(model, TorchModel) and model.activations else 0
    return model.n * (model.activations + data / _TERMS_FOR_AN_ENTRY)
