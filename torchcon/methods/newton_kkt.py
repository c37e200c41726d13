"""Newton's method on the KKT equations: (4) of Nakayama and Orimo (1984), and Terlaky's SQP-I (2005)."""

from torch import Tensor

from torchcon.methods.equations import EquationSolver, EquationState
from torchcon.model.base import Model
from torchcon.optimality.multipliers import fitted_multipliers


class NewtonKKT(EquationSolver[EquationState]):
    """Newton's method on the KKT equations. Each iteration solves

        [ L_xx  h_x' ] [dx]     [ L_x ]
        [ h_x   0    ] [du] = - [ h   ]

    The papers take the first multipliers as given. They come from ``warm_start``, or else from least squares, or
    with ``as_printed`` they are zero.
    """

    def reformulate(self, model: Model, x: Tensor) -> tuple[Model, Tensor]:
        self.require_hessian(model, "rqp")
        return super().reformulate(model, x)

    def init(self, model: Model, x: Tensor) -> EquationState:
        point, is_given = model.linearize(x), model.warm is not None or self.as_printed
        multipliers = model.first_multipliers() if is_given else fitted_multipliers(model, point)
        return EquationState(**self.first_fields(point, multipliers))

    def step(self, model: Model, state: EquationState) -> EquationState:
        hessian = model.dense_hessian(state.point.x, state.multipliers)
        return self.newton_step(model, state, hessian, state.point.dense_jacobian)
