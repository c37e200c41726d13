"""A problem with a variable and an equality for each output of its narrow maps."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import non_finite_to_zero, random_step
from torchcon.derivatives.autograd import backward, over_rows
from torchcon.model.extended import ExtendedModel, Parameters, as_inputs, as_parameters, inputs_of
from torchcon.model.torch_model import TorchModel
from torchcon.problem import Problem
from torchcon.trace.lifting import LiftedTape
from torchcon.trace.replay import ALL_ROLES, EQUALITY, MISFITS, flat_outputs

_REACH = 0.01
"""A map's size is measured over a move of this relative length."""


class LiftedModel(ExtendedModel):
    """It is in the user's units and in float64, whatever those of the model as ``written``."""

    def __init__(self, lifted: LiftedTape, written: TorchModel) -> None:
        def problem() -> Problem:
            return Problem(*(partial(_function, lifted, role) for role in ALL_ROLES))

        self.lifted, self.count, inputs = lifted, sum(lifted.sizes), inputs_of(written)
        self.params = as_parameters([each[:1] for each in inputs])
        start = self.extended(written.analysis.start.double()).expand(len(written.rows), -1)
        lower, upper = (
            pad(written.users_x(bound).double(), (0, self.count), value=limit)
            for bound, limit in ((written.lower, -torch.inf), (written.upper, torch.inf))
        )
        kept = written.analysis.once("lifted problem", problem)
        assert isinstance(kept, Problem)
        codegen = written.codegen and "auto"
        super().__init__(kept, written, start, (lower, upper), as_parameters(inputs), codegen, lifted.sizes)
        self.x_scale, self.is_rewriting = self.padded(written.x_scale), written.is_rewriting

    def extended(self, x: Tensor) -> Tensor:
        """x, followed by the values of the maps."""
        return torch.cat([x, non_finite_to_zero(self._run(x, x.new_zeros(len(x), self.count))[1])], 1)

    def extended_multipliers(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """That of a map's equality is the slope of the Lagrangian by its left side."""
        m_eq = self.written_counts[0]
        with torch.enable_grad():
            probes = x.new_zeros(len(x), self.count, requires_grad=True)
            slopes = backward((self._run(x, probes)[0] * pad(multipliers, (1, 0), value=1.0)).sum(), probes)
        return torch.cat([multipliers[:, :m_eq], non_finite_to_zero(slopes), multipliers[:, m_eq:]], 1)

    def linearised(self, written: TorchModel, x: Tensor, multipliers: Tensor) -> tuple[Matrix, Matrix]:
        """The sparse Hessian and Jacobian at a point of the model as ``written``, and by that model's variables."""
        users, moved = (written.users_x(each).double() for each in (x, written.nudged(x, random_step(x, _REACH))))
        here = self.extended(users)
        sizes = (self.extended(moved) - here).abs() / _REACH
        sizes[:, : written.n] = written.variable_factors()
        sized = self.stored_as("sparse").with_sizes(sizes.where(sizes > 0, 1.0)).sized()
        point, own = sized.linearize(sized.own_x(here)), self.extended_multipliers(users, multipliers.double())
        return sized.hessian(point.x, own), point.formed_jacobian

    def _run(self, x: Tensor, probes: Tensor) -> tuple[Tensor, ...]:
        """The functions as written and the maps, with the ``probes`` added to their left sides."""

        def one(x: Tensor, probes: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
            values = list(probes.split(self.lifted.sizes))

            def substitute(number: int, value: Tensor | None) -> Tensor:
                values[number] = self.lifted.value_for(number, values[number] + value)
                return values[number]

            return torch.cat(self.lifted([x, *inputs], substitute, ALL_ROLES, True)), torch.cat(values)

        return over_rows(one, x, probes, *as_inputs(self.params or {}))


def lifted_model(model: TorchModel) -> LiftedModel | None:
    """None if the problem has no narrow map, or its tape cannot be run again. It is made once for all of a solve."""
    if isinstance(model, LiftedModel) or not isinstance(lifted := model.analysis.lifted(), LiftedTape):
        return None
    whole = model.workspaces.get(LiftedModel)
    if whole is None or not torch.isin(model.rows, whole.rows).all():
        try:
            whole = model.workspaces[LiftedModel] = LiftedModel(lifted, model)
        except MISFITS:
            return None
    order = whole.rows.argsort()
    own = whole.take(order[torch.searchsorted(whole.rows[order], model.rows)])
    return own.replace(is_near_kink=model.is_near_kink)


def _function(lifted: LiftedTape, role: int, variables: Tensor, parameters: Parameters | None = None) -> Tensor:
    x, *own = variables.split([lifted.tape.inputs[0].shape[0], *lifted.sizes])
    residuals = []

    def substitute(number: int, value: Tensor | None) -> Tensor:
        if value is not None:
            residuals.append(value - lifted.right_side(number, own[number]))
        return own[number]

    (outputs,) = lifted([x, *as_inputs(parameters or {})], substitute, (role,), role == EQUALITY)
    return flat_outputs([outputs, *residuals], x) if residuals else outputs
