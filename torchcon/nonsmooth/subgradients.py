"""The KKT check at a kink. It is the usual one, on the problem as written, with a subgradient as each atom's slope.

A slope w is a subgradient of the pieces that are active within the tolerance if its gap, times the atom's weight in the
Lagrangian, is as small as any other product of a multiplier and a slack must be.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import dot, infinity_norm, non_finite_to_zero
from torchcon.derivatives.autograd import over_rows
from torchcon.model.base import Model
from torchcon.model.extended import Parameters, as_inputs
from torchcon.model.points import Point, Values
from torchcon.nonsmooth.rewriting import Observation, Rewriting
from torchcon.nonsmooth.treatment import Key, Leaf, Plan, Treatment, flattened, slopes
from torchcon.optimality.kkt_check import Verdict, check_kkt, in_users_units
from torchcon.trace.kinks.atoms import gap

_OVERSTEPS = (2, 8, 32, 128)


@dataclass
class Certificate(Rows):
    """A verdict in float64, and the atoms at its point, packed as in its rewriting."""

    verdict: Verdict
    arguments: Tensor
    subgradients: Tensor
    weights: Tensor
    """The Lagrangian's slope by each atom. Where it is negative, the kink is concave."""


@dataclass
class _Pass(Point):
    arguments: Tensor
    gaps: Tensor
    weights: Tensor
    """Like the gradient, these belong to a weighted sum of the functions."""


class _Sloped(Treatment):
    def __init__(self, plan: Plan, subgradients: dict[Key, Tensor], probes: dict[Key, Tensor]) -> None:
        super().__init__(plan)
        self._subgradients, self._probes = subgradients, probes
        self.arguments: list[Tensor] = []
        self.gaps: list[Tensor] = []

    def leaf(self, leaf: Leaf, a: Tensor) -> Tensor:
        here, w = a.detach(), self._subgradients[leaf.key]
        self.arguments.append(here)
        self.gaps.append(gap(leaf.atom, here, w))
        return leaf.atom.value(here) + (w * (a - here)).sum(1) + self._probes[leaf.key][:, 0]


class _WithSubgradients(Model):
    """The functions have their own values, and the given slopes at their kinks."""

    structure = "matrix_free"

    def __init__(
        self, rewriting: Rewriting, written: Model, parameters: Parameters, subgradients: Tensor, sizes: Tensor
    ) -> None:
        """Its variables are the user's, divided by the ``sizes``."""
        bounds = written.lower / sizes, written.upper / sizes
        super().__init__(*bounds, written.m_eq, written.m, written.rows, written.meter)
        self.cones, self.variable_scale = written.cones, sizes
        self.rewriting, self.parameters, self.subgradients = rewriting, parameters, subgradients

    def evaluate(self, x: Tensor) -> Values:
        return self.linearize(x).values()

    def linearize(self, x: Tensor) -> _Pass:
        self.meter.count("gradients", self.rows)
        return self.weighted(x, 1.0, x.new_zeros(len(x), self.m))

    def pullback(self, point: Point, multipliers: Tensor) -> Tensor:
        return self.weighted(point.x, 0.0, multipliers).gradient if self.m else torch.zeros_like(point.x)

    def weighted(self, x: Tensor, weight: float, multipliers: Tensor) -> _Pass:
        rewriting = self.rewriting

        def one(x: Tensor, probes: Tensor, w: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
            treatment = _Sloped(rewriting.plan, rewriting.entries.split(w), rewriting.groups.split(probes))
            outputs = treatment.run(rewriting.program, [x, *inputs])
            return tuple(flattened(each, x) for each in (outputs, treatment.arguments, treatment.gaps))

        with torch.enable_grad():
            leaves = x.detach().requires_grad_(), x.new_zeros(len(x), rewriting.groups.size, requires_grad=True)
            outputs, arguments, gaps = over_rows(
                one, self.users_x(leaves[0]), leaves[1], self.subgradients, *as_inputs(self.parameters)
            )
            gradient, weights = slopes(weight * outputs[:, 0].sum() + (outputs[:, 1:] * multipliers).sum(), leaves)
        values = outputs.detach()
        return _Pass(x, values[:, 0], values[:, 1:], gradient, None, arguments, gaps.detach(), weights)


def subgradients_from(rewriting: Rewriting, observed: Observation) -> Tensor:
    """By the chain rule, the force on an atom's argument is the atom's weight times a subgradient."""
    count, parts = len(observed.forces), []
    forces, weights = (
        observed.forces.split(rewriting.entries.sizes, 1),
        observed.weights.split(rewriting.groups.sizes, 1),
    )
    for leaf, force, weight in zip(rewriting.leaves, forces, weights, strict=False):
        ratios = non_finite_to_zero(force.reshape(-1, leaf.width) / weight.reshape(-1, 1))
        parts.append(leaf.atom.subgradient_near(ratios).reshape(count, -1))
    return torch.cat(parts, 1) if parts else observed.forces


def certified(
    rewriting: Rewriting,
    written: Model,
    parameters: Parameters,
    x: Tensor,
    multipliers: Tensor,
    subgradients: Tensor,
    sizes: Tensor,
    unit: Tensor,
    tol: float,
) -> Certificate:
    """The verdict on x, in variables of these ``sizes``, which are powers of two.

    Residuals are relative to the ``unit``, or to the objective's subgradient if that is more.
    """
    model = _WithSubgradients(rewriting, written, parameters, subgradients, sizes).replace(objective_unit=unit)
    point = model.linearize(x / sizes)
    if model.m > model.m_eq and (is_violated := model.violation(point) > tol).any():
        point = on_rows(is_violated, _moved_inside, point, model, point, multipliers, tol)
    x = point.x
    # The subgradients have cancelled the gradient's terms, which the solve of the rewriting has seen.
    verdict = check_kkt(model, point, multipliers, tol, is_located=torch.ones_like(unit, dtype=torch.bool))
    weights = model.weighted(x, 1.0, verdict.multipliers).weights if model.m else point.weights
    products = infinity_norm(weights * point.gaps)
    verdict = verdict.replace(
        complementarity=verdict.complementarity.maximum(products),
        error=verdict.error.maximum((products / verdict.unit).nan_to_num(torch.inf, torch.inf)),
        converged=verdict.converged & (products <= tol * verdict.unit),
    )
    return Certificate(in_users_units(model, verdict), point.arguments, subgradients, weights)


def _moved_inside(model: _WithSubgradients, point: _Pass, multipliers: Tensor, tol: float) -> _Pass:
    """A steep inequality can miss the tolerance at a point that is right to nearly all digits. A tiny step meets it.

    The pieces of a kink fall at different rates along a subgradient, so longer steps are tried too.
    """
    forces = multipliers.clamp_min(0) * ~model.is_equality
    slope = model.pullback(point, forces)
    step = non_finite_to_zero(slope * (dot(forces, point.constraints.clamp_min(0)) / dot(slope, slope)).unsqueeze(1))
    for factor in _OVERSTEPS:
        is_tried = (model.violation(point) > tol) & (factor * infinity_norm(step / model.size_of(point.x)) <= tol)
        moved = on_rows(is_tried, _WithSubgradients.linearize, point, model, model.project(point.x - factor * step))
        point = choose(model.violation(moved) <= tol, moved, point)
    return point


def moved_to(
    rewriting: Rewriting, written: Model, parameters: Parameters, found: Certificate, x: Tensor, greatest_gaps: Tensor
) -> Certificate:
    """The atoms of one row at another point. A subgradient that is none there gives way to autograd's slope."""
    model, multipliers = (
        _WithSubgradients(rewriting, written, parameters, found.subgradients, torch.ones_like(x)),
        found.verdict.multipliers,
    )
    point = model.weighted(x, 1.0, multipliers)
    with torch.enable_grad():
        arguments = point.arguments[0].requires_grad_()
        parts = rewriting.entries.split(arguments)
        (own,) = slopes(
            torch.stack([leaf.atom.value(parts[leaf.key]).sum() for leaf in rewriting.leaves]).sum(), [arguments]
        )
    is_kept = (point.gaps <= greatest_gaps).repeat_interleave(rewriting.widths(x), 1)
    return found.replace(
        arguments=point.arguments.detach(), subgradients=found.subgradients.where(is_kept, own), weights=point.weights
    )
