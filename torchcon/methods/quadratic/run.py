"""The way to a reduced program's solution: its steps, their errors in the user's terms, and when to pause."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose
from torchcon.batch.tensors import ROUNDING_MARGIN, dot, euclidean_norm, infinity_norm, per_row
from torchcon.globalisation.progress import GAIN
from torchcon.inner.predictor_corrector import Iterate, PredictorCorrector
from torchcon.optimality.kkt_check import TOTAL_ALLOWANCE

_PATIENCE = 20
"""A run fails after so many steps in which neither residual, nor the complementarity, reaches a new low."""
_TIGHTENING = 1e-3
"""A run that goes on after it has met its aim was refused by the KKT check, and aims so much lower."""
_DIVERGED = 1e25
"""An iterate of this size, in the equilibrated program, shows that it is infeasible or unbounded."""


@dataclass
class Reduced(Rows):
    """A smaller, scaled program in the place of the user's, and the way back."""

    method: PredictorCorrector
    is_regular: Tensor
    """Whether the reduction holds."""
    cost: float
    """The multiplications of a factorisation."""
    scale: Tensor
    offset: Tensor
    """The user's objective is this program's over the scale, plus the offset."""
    to_gradient: Tensor
    to_violation: Tensor
    """The factors that turn a gradient, and the excess of an entry of w, into the user's."""
    variables: Tensor
    """The user's variable for each of this program's."""
    owners: Tensor
    """For each entry of w: a constraint that limits it, or the number of constraints if only bounds do."""

    def restored(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """The user's x and multipliers."""
        raise NotImplementedError


@dataclass
class Measured(Rows):
    x: Tensor
    multipliers: Tensor
    figures: Tensor
    """The objective, feasibility, stationarity, complementarity, and the multipliers' and both constraints' norms."""
    unit: Tensor
    error: Tensor
    """An estimate of the KKT check's, which only says when to ask that."""


@dataclass
class Run(Rows):
    at: Iterate
    shown: Measured
    """The iterate, or its polished form."""
    mu: Tensor
    step_size: Tensor
    lows: Tensor
    idle: Tensor
    aim: Tensor
    """The error at which it next pauses."""
    has_failed: Tensor
    steps: Tensor
    done: Tensor
    """Whether the KKT check should look."""


class Stepper(Rows):
    def __init__(
        self, reduced: Reduced, tol: float, least_mu: float, units: Tensor, factors: Tensor, m_eq: int
    ) -> None:
        """``units`` are the objective's and the constraints'. ``factors`` turn the variables into the history's."""
        self.reduced, self.tol, self.least_mu, owners = reduced, tol, least_mu, reduced.owners
        self.least_unit = units[:, 0]
        self.inverse_units = 1 / torch.nn.functional.pad(units[:, 1:], (0, 1), value=1.0).gather(1, owners)
        self.inverse_factors = 1 / factors.gather(1, reduced.variables)
        self.kinds = torch.stack([owners < m_eq, (owners >= m_eq) & (owners < units.shape[1] - 1)], 1).to(units)

    def begun(self, at: Iterate) -> Run:
        shown, zero, no = self._measured(at), per_row(at.x, 0.0), per_row(at.x, False, torch.bool)
        shown.error = zero + torch.inf
        return Run(at, shown, zero, zero, _sizes(at), no.long(), zero + self.tol, no, no.long(), no)

    def stepped(self, run: Run) -> Run:
        least_mu = self.least_mu / self.tol * run.aim * run.shown.unit * self.reduced.scale
        at, mu, t = self.reduced.method.step(run.at, least_mu)
        is_sound = infinity_norm(torch.cat([at.x, at.multipliers, at.pairs.flatten(1)], 1)) < _DIVERGED
        at = choose(is_sound, at, run.at)
        shown, sizes = self._measured(at), _sizes(at)
        is_low = sizes < GAIN * run.lows
        idle, is_solved = (run.idle + 1) * ~is_low.any(1), shown.error <= run.aim
        has_failed = ~is_sound | (idle >= _PATIENCE)
        # The KKT check may put an error that stays level down to rounding.
        is_level = (shown.error > GAIN * run.shown.error) & (shown.error <= ROUNDING_MARGIN * self.tol)
        counts = sizes.where(is_low, run.lows), idle, run.aim, has_failed, run.steps + 1
        return Run(at, shown, mu, t, *counts, is_solved | is_level | has_failed)

    def polished(self, run: Run) -> Run:
        """For rows that have met their aim. The polished point is shown if it is within the tolerance too."""
        polished = self._measured(self.reduced.method.polished(run.at)) if run.at.pairs.shape[2] else run.shown
        return run.replace(shown=choose(polished.error <= self.tol, polished, run.shown), aim=_TIGHTENING * run.aim)

    def _measured(self, at: Iterate) -> Measured:
        reduced, method, (gaps, duals) = self.reduced, self.reduced.method, at.pairs.unbind(1)
        (x, multipliers), products = reduced.restored(at), gaps * duals
        excess = torch.maximum(method.least - at.w, at.w - method.greatest).clamp_min(0) * reduced.to_violation
        unit = infinity_norm(at.gradient * reduced.to_gradient).maximum(self.least_unit)
        slopes, complementarity = at.stationarity * reduced.to_gradient, infinity_norm(products) / reduced.scale
        total = dot(at.multipliers, at.of_equalities).abs() + dot(duals, at.of_gaps).abs() + products.sum(1)
        total = total / (TOTAL_ALLOWANCE * (at.gradient * at.x).abs().sum(1).maximum(unit * reduced.scale))
        error = infinity_norm(slopes).maximum(complementarity) / unit
        error = error.maximum(infinity_norm(excess * self.inverse_units)).maximum(total)
        objective = reduced.offset + dot(at.x, at.gradient + method.gradient) / (2 * reduced.scale)
        residuals = infinity_norm(excess), infinity_norm(slopes * self.inverse_factors), complementarity
        norms = infinity_norm(excess.unsqueeze(1) * self.kinds).unbind(1)
        figures = torch.stack([objective, *residuals, euclidean_norm(multipliers), *norms], 1)
        return Measured(x, multipliers, figures, unit, error)


def _sizes(at: Iterate) -> Tensor:
    primal = infinity_norm(torch.cat([at.of_equalities, at.of_gaps], 1))
    return torch.stack([primal, infinity_norm(at.stationarity), dot(*at.pairs.unbind(1))], 1)
