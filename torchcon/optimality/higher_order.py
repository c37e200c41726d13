"""Derivatives of a solution that can be differentiated again, batched, or taken in forward mode.

On its active set, z = (x, multipliers, bounds' multipliers, objective) solves some equations R(z, inputs) = 0. So
dz = -K^-1 dR with K = dR/dz. Here all of that is ordinary torch code with dense matrices, and z enters it with its own
graph, so the rule holds to any order. The usual backward pass is left to ``sensitivity``, which is much cheaper.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.func import vjp

from torchcon.batch.layout import map_leaves
from torchcon.batch.tensors import epsilon, non_finite_to_zero
from torchcon.core.memory import require_memory
from torchcon.derivatives.captured import StandIns
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.active_set import nearer_bounds
from torchcon.optimality.identification import identify
from torchcon.optimality.kkt_check import Verdict, in_own_units
from torchcon.optimality.sensitivity import NOT_CONVERGED, NOT_UNIQUE, warn_of_rows

_HELD_MATRICES = 20
_FREE_SHARE = 1e-6
"""x is not determined if so much of the null space of K lies in it."""
_AT_KINKS = (
    "At a kink, or under a matrix inequality, a solution has only a plain backward pass: no second derivatives, "
    "forward mode or batched ones."
)
_CHANGED = "The functions have changed since the solve, so its higher derivatives cannot be taken. Use params for data."


def joined_point(best: Verdict) -> Tensor:
    return torch.cat([best.x, best.multipliers, best.bound_multipliers, best.objective.unsqueeze(1)], 1)


def parts_of(z: Tensor, model: TorchModel) -> dict[str, Tensor]:
    x, y, of_bounds, objective = (each.clone() for each in z.split([model.n, model.m, model.n, 1], 1))
    return {"x": x, "multipliers": y, "bound_multipliers": of_bounds, "objective": objective.squeeze(1)}


@torch.no_grad()
def marks_of(model: TorchModel, best: Verdict, solved: Tensor, tol: float) -> Tensor:
    """Side by side: whether a row is solved, its active constraints, its held variables, those at a lower bound."""
    sized = model.sized().replace(objective_unit=best.unit.detach())
    x = in_own_units(sized, best).x.detach()
    active = identify(sized, sized.linearize(x), best.multipliers.detach(), tol).active
    return torch.cat([solved.unsqueeze(1), active.constraints, ~active.free, nearer_bounds(sized, x)[1] > 0], 1)


@dataclass
class Conditions:
    """Its inputs are the two bounds, the tensors of the parameters, and the captured tensors."""

    model: TorchModel
    captured: list[Tensor]
    has_kinks: bool
    find_marks: Callable[[], Tensor] | None = None
    """It is given if z has the graph of a usual backward pass."""

    def residuals(self, z: Tensor, marks: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        model, (lower, upper, *others) = self.model, inputs
        given, (x, y, of_bounds, objective) = iter(others), parts_of(z, model).values()
        params = map_leaves(lambda leaf: leaf if leaf is None else next(given), model.params)
        with StandIns(self.captured, list(given)) if self.captured else nullcontext():
            values, pull_back = vjp(lambda x: model.analysis.autograd.values(x, params), x)[:2]
        _, is_active, is_held, is_lower = marks.split([1, model.m, model.n, model.n], 1)
        gradient = pull_back(torch.nn.functional.pad(y, (1, 0), value=1.0))[0] + of_bounds
        moves = (x - lower.where(is_lower, upper).where(is_held, 0.0)).where(is_held, of_bounds)
        return torch.cat([gradient, values[:, 1:].where(is_active, y), moves, values[:, :1] - objective[:, None]], 1)

    def pull_back(self, z: Tensor, marks: Tensor, inputs: Sequence[Tensor], wanted: list[int]) -> Callable[..., Any]:
        """What turns a cotangent of z into those of the ``wanted`` inputs."""
        if self.has_kinks:
            raise RuntimeError(_AT_KINKS)
        inverse = self._inverse(z, marks, inputs)

        def by_inputs(*own: Tensor) -> Tensor:
            return self.residuals(
                z, marks, [own[wanted.index(i)] if i in wanted else each for i, each in enumerate(inputs)]
            )

        of_residuals = vjp(by_inputs, *(inputs[index] for index in wanted))[1]
        return lambda cotangent: of_residuals(-(cotangent.unsqueeze(2) * inverse).sum(1))

    def _inverse(self, z: Tensor, marks: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """A pseudoinverse, since dependent constraints leave x determined. It is zero where x has no derivative."""
        (batch, size), n, is_solved = z.shape, self.model.n, marks[:, 0]
        what = f"The dense matrices for higher derivatives of {n:,} variables"
        require_memory(_HELD_MATRICES * 8 * batch * size**2, what, "Use a plain backward pass.", z.device)
        residuals, pull_back = vjp(lambda z: self.residuals(z, marks, inputs), z)[:2]
        seeds = torch.eye(size, dtype=z.dtype, device=z.device).unsqueeze(1).expand(-1, batch, -1)
        matrix = non_finite_to_zero(torch.vmap(pull_back, out_dims=1)(seeds)[0]).double()
        rows = _inverse_sizes(matrix.detach(), 2)
        columns = _inverse_sizes(matrix.detach() * rows, 1)
        inverse = torch.linalg.pinv(matrix := rows * matrix * columns)
        is_free = (1 - (inverse @ matrix).diagonal(0, 1, 2)[:, :n]).amax(1) > _FREE_SHARE
        has_changed = None
        with suppress(RuntimeError):  # Under vmap, nothing can be read.
            names = torch.arange(batch, device=z.device)
            warn_of_rows(names[~is_solved], NOT_CONVERGED)
            warn_of_rows(names[is_solved & is_free], NOT_UNIQUE)
            allowed = epsilon(z) ** 0.25 * (1 + z[:, -1].abs())
            has_changed = bool(((residuals[:, -1].abs() > allowed) & is_solved).any())
        if has_changed:
            raise RuntimeError(_CHANGED)
        return (columns.mT * inverse * rows.mT * (is_solved & ~is_free).view(-1, 1, 1)).to(z.dtype)


def _inverse_sizes(matrix: Tensor, dim: int) -> Tensor:
    sizes = matrix.abs().amax(dim, keepdim=True)
    return 1 / sizes.where(sizes > 0, 1.0)


class Differentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(conditions: Conditions, z: Tensor, marks: Tensor, *inputs: Tensor) -> Tensor:
        return z.clone()

    @staticmethod
    def setup_context(context: Any, arguments: tuple[Any, ...], z: Tensor) -> None:
        context.conditions = arguments[0]
        context.save_for_backward(z, *arguments[2:])
        context.save_for_forward(z, *arguments[2:])

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        conditions, needs = context.conditions, context.needs_input_grad[3:]
        is_batched = (
            torch._C._functorch.is_legacy_batchedtensor(cotangent) or torch._C._are_functorch_transforms_active()
        )
        if conditions.find_marks and not (is_batched or torch.is_grad_enabled()):
            return None, cotangent, None, *[None] * len(needs)
        (z, marks, *inputs), wanted = context.saved_tensors, [index for index, own in enumerate(needs) if own]
        marks = conditions.find_marks() if conditions.find_marks else marks
        found = dict(zip(wanted, conditions.pull_back(z, marks, inputs, wanted)(cotangent), strict=True))
        return None, None, None, *map(found.get, range(len(needs)))

    @staticmethod
    def jvp(context: Any, *tangents: Tensor | None) -> Tensor:
        """The transpose of the backward pass. Torch turns forward mode off here, also that of the outer transforms."""
        with forward_ad._set_fwd_grad_enabled(True):
            z, marks, *inputs = (forward_ad.unpack_dual(each).primal for each in context.saved_tensors)
            pairs = enumerate(tangents[3:])
            given = {i: each for i, each in pairs if each is not None and inputs[i].is_floating_point()}
            pull_back = context.conditions.pull_back(z, marks, inputs, list(given))
            return vjp(pull_back, torch.zeros_like(z))[1](tuple(given.values()))[0]
