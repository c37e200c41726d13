"""The safeguarded method as ``auto`` runs it without matrices."""

from dataclasses import replace

from torch import Tensor

from torchcon.batch.tensors import euclidean_norm
from torchcon.inner.minimisers.base import Minimiser
from torchcon.methods.alm.method import SafeguardedALM
from torchcon.methods.alm.state import ALMState
from torchcon.model.base import Model
from torchcon.model.scaled import with_normalised_constraints


class NormalisedALM(SafeguardedALM):
    """Scales each constraint's gradient to unit length, so that a penalty is equally stiff in any units."""

    @property
    def name(self) -> str:
        return SafeguardedALM().name

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return with_normalised_constraints(model, x), x

    def minimiser(self, model: Model) -> Minimiser:
        """Far below the tolerance lies rounding, where Newton's steps are costly and gain nothing."""
        minimiser = super().minimiser(model)
        return replace(minimiser, enough=self.tolerance(model.lower)) if self.inner == "newton_cg" else minimiser

    def init(self, model: Model, x: Tensor) -> ALMState:
        """The penalty turns a matrix into its multiplier, which is about as large as the objective's gradient."""
        state = super().init(model, x)
        if not model.cones:
            return state
        slope, size = euclidean_norm(state.point.gradient), model.cones.sizes(state.point.constraints).amax(1)
        penalty = state.penalty * (slope.clamp_min(1) / size).clamp_max(1)
        return state.replace(penalty=penalty, used_penalty=penalty)
