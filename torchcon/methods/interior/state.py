"""The state of the interior-point method, and its first gaps and multipliers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.tensors import infinity_norm
from torchcon.globalisation.filter import Filter
from torchcon.methods.interior.barrier_parameter import BarrierParameter
from torchcon.methods.interior.constants import MU_TO_MARGIN, NEAR_BOUND, SLACK_PUSH
from torchcon.methods.interior.iterate import Gaps, PrimalDual, is_large
from torchcon.model.base import Model
from torchcon.model.points import Point
from torchcon.optimality.multipliers import first_estimate


@dataclass
class InteriorState(PrimalDual):
    barrier: BarrierParameter
    filter: Filter
    regularisation: Tensor
    """What the last step added to the Hessian's diagonal."""
    step_size: Tensor
    move: Tensor
    """The last step's relative length."""
    next_move: Tensor
    """An estimate of the next one's, once the steps are short."""
    short_steps: Tensor
    """How many steps in a row were shortened."""
    is_precise: Tensor
    """Whether the compiled loop has turned to its precise factorisation."""


def cold_start(
    model: Model, layout: Gaps, point: Point, mu: Tensor, mu0: float, is_restart: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The gaps, duals and multipliers of Section 3.6 of the paper. A restart with a smaller mu has smaller duals.

    Among many gaps, some pair far from the central path would block every step. So in a large problem a violated
    inequality gets a slack as large as its violation, and each dual is the objective's gradient over its gap.
    """
    mu, room = mu.unsqueeze(1), -point.constraints[:, model.m_eq :]
    slacks = torch.maximum(
        room.abs() if is_large(model) else room, (MU_TO_MARGIN * mu).clamp_max(SLACK_PUSH) * room.abs().clamp_min(1)
    )
    gaps = torch.cat([layout.to_bounds(point.x), slacks], 1)
    duals = (mu / mu0).clamp_max(1).expand_as(gaps)
    if is_large(model):
        duals = duals * infinity_norm(point.gradient).clamp_min(1).unsqueeze(1) / gaps.clamp_min(1)
    known, force = layout.on_constraints(duals), layout.on_variables(torch.zeros_like(point.x), -duals * layout.real)
    if model.structure == "sparse" and not is_restart:  # The estimate takes a factorisation, and seldom saves one.
        return gaps, duals, known
    return gaps, duals, known + first_estimate(model, point, force, known)


def warm_start(model: Model, layout: Gaps, point: Point, mu: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gaps, duals and multipliers that keep the given ones, with no product of gap and dual far below mu."""
    mu, room, given = mu.unsqueeze(1), -point.constraints[:, model.m_eq :], warm[:, model.m_eq :]
    gaps = torch.cat([layout.to_bounds(point.x), torch.maximum(room, mu / torch.maximum(given, mu.sqrt()))], 1)
    pressure = model.lagrangian_gradient(point, warm)[:, layout.columns] * layout.signs
    duals = torch.maximum(torch.cat([pressure * (gaps[:, : layout.bounds] < NEAR_BOUND), given], 1), mu / gaps)
    return gaps, duals, torch.cat([warm[:, : model.m_eq], duals[:, layout.bounds :]], 1)
