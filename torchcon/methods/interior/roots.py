"""The Levenberg-Marquardt method for a problem without an objective."""

from torch import Tensor

from torchcon.globalisation.progress import Stall
from torchcon.methods.interior.method import InteriorPoint
from torchcon.methods.interior.state import InteriorState
from torchcon.model.base import Model
from torchcon.model.scaled import with_balanced_constraints
from torchcon.model.violation import SquaredViolation


class GaussNewton(InteriorPoint):
    """``InteriorPoint`` on the squared violation. It gives up at a minimum that is no root."""

    hessian: str = "gauss_newton"

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        return SquaredViolation(with_balanced_constraints(model)), x

    def step(self, model: Model, state: InteriorState) -> InteriorState:
        new = super().step(model, state)
        is_level = (new.point.objective - state.point.objective).abs() <= self.tolerance(
            new.move
        ) * state.point.objective
        return new.give_up(is_level, Stall.LEVEL_VIOLATION)
