"""The safeguarded method as ``auto`` runs it without matrices."""

from torch import Tensor

from torchcon.methods.alm.method import SafeguardedALM
from torchcon.model.base import Model
from torchcon.model.scaled import with_normalised_constraints


class NormalisedALM(SafeguardedALM):
    """Scales each constraint's gradient to unit length, so that a penalty is equally stiff in any units."""

    @property
    def name(self) -> str:
        return SafeguardedALM().name

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return with_normalised_constraints(model, x), x
