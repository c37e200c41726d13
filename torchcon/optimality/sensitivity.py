"""Gradients through a solution, by implicit differentiation of the KKT conditions.

At the solution, the Lagrangian, its gradient, the constraints and the active bounds are evaluated once more, on private
twins of whatever they depend on. The backward pass turns the solution's cotangents into theirs by one linear solve,
and runs their graph itself, so that it can vouch for what comes out. The iterations are never differentiated.
"""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.layout import leaves, map_leaves, rows_of
from torchcon.batch.rows import indices
from torchcon.batch.tensors import dot, epsilon, finite, infinity_norm, non_finite_to_zero, seeded_random_vector
from torchcon.core.host import without_autocast
from torchcon.derivatives.captured import StandIns, graph_leaves
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.active_set import ActiveSet
from torchcon.optimality.adjoint import ConicLinearised, LastSolver, Linearised, Solve
from torchcon.optimality.faces import Faces
from torchcon.optimality.identification import identify
from torchcon.optimality.kkt_check import Verdict

_SOLVED_POWER, _SOLVE_ROUNDING_POWER = 0.3, 0.7
"""A linear solve may miss by these powers of the machine precision, relative to its right side and to its solution."""
_DEPENDENT_POWER, _APART_POWER = 0.4, 0.25
"""Constraints are dependent if a combination of their gradients is below the first power of the precision. The inputs
move them apart if they change that combination by more than the second, relative to its terms."""
_LISTED_ROWS = 10
NOT_CONVERGED = "did not converge, so their gradient is set to zero"
NOT_UNIQUE = "have no unique solution or multipliers, so their gradient is set to zero"
ONE_SIDED = "lie where the active set changes, so their gradient holds on one side at most"


class GradientWarning(UserWarning):
    """A gradient through a solution does not exist, or is only one-sided."""


class Inputs(NamedTuple):
    """All that a solution may be differentiated by."""

    params: Any
    bounds: tuple[Tensor, Tensor]
    captured: list[Tensor]


def needs_gradient(model: TorchModel, x: Tensor, solved: Tensor, inputs: Inputs) -> bool:
    """Whether the parameters, the bounds, or anything that the functions capture at a solution requires a gradient."""
    if _wanting([inputs.params, inputs.bounds]):
        return True
    if model.analysis.functions.calls_autograd:  # The outputs then require a gradient whatever the functions capture.
        return bool(inputs.captured)
    if model.analysis.captures_gradient:
        return True
    if not (model.analysis.may_capture and solved.any()):
        return False
    params = rows_of(inputs.params, solved)
    with torch.enable_grad():
        return model.analysis.autograd.values(x[solved], params).requires_grad


class _Residuals(NamedTuple):
    """The functions of the inputs whose cotangents give the gradient."""

    lagrangian: Tensor
    gradient: Tensor
    constraints: Tensor
    limits: Tensor


@dataclass
class _Solutions:
    """What the backward pass knows about the rows that converged."""

    rows: Tensor
    system: Linearised | None
    weak: ActiveSet
    is_equality: Tensor
    is_fixed: Tensor
    is_settled: Tensor
    residuals: _Residuals
    by_row: list[Tensor]
    """The twins of the parameters and bounds, which lead with the batch dimension."""
    shared: list[Tensor]
    """Those of the captured tensors."""


def attach(model: TorchModel, best: Verdict, solved: Tensor, given: Inputs, tol: float) -> Verdict:
    """``best``, with x, the objective and the multipliers joined to the graph of whatever wants a gradient."""
    params, bounds, captured = given
    model.analysis.check_parameters(params, model.is_compiled)
    inputs, rows, solutions = _wanting([params, bounds]), indices(solved), None
    if len(rows):
        # Failed rows are left out altogether, so that their NaNs cannot reach a tensor that all rows share.
        twins = map_leaves(
            lambda leaf: leaf if leaf is None else leaf.detach().requires_grad_(leaf.requires_grad), [params, bounds]
        )
        own = (model, best) if len(rows) == len(solved) else (model.take(rows), best.take(rows))
        stand_ins = StandIns(captured, [each.detach().requires_grad_() for each in captured])
        solutions = _solutions(*own, rows, twins, stand_ins, tol)
        captured = captured + solutions.shared[len(captured) :]
    with torch.enable_grad():
        objective, x, y, z = _Implicit.apply(best, model.rows, solved, solutions, *inputs, *captured)
    return best.replace(objective=objective, x=x, multipliers=y, bound_multipliers=z)


def _wanting(tree: Any) -> list[Tensor]:
    return [leaf for _, leaf in leaves(tree) if leaf is not None and leaf.requires_grad]


def _solutions(
    model: TorchModel, own: Verdict, rows: Tensor, twins: Any, stand_ins: StandIns, tol: float
) -> _Solutions:
    model = model.replace(objective_unit=own.unit)
    found = identify(model, model.linearize(own.x), own.multipliers, tol, last := LastSolver())
    point, y, active = model.linearize(own.x), found.multipliers, found.active
    system: Linearised | None = None
    if model.has_hessian and model.cones:
        faces = Faces(model, point, y, tol)
        system, found = ConicLinearised(model, point, y, active, faces), found.replace(is_settled=~faces.is_weak)
    elif model.has_hessian:
        system = Linearised(model, point, y, active, last)
    x, z = own.x if system is None else system.x, -model.lagrangian_gradient(point, y) * ~active.free
    is_fixed, (params, (lower, upper)) = model.lower == model.upper, twins
    with torch.enable_grad():
        own_params = (
            None if params is None else map_leaves(lambda leaf: leaf if len(leaf) == len(rows) else leaf[rows], params)
        )
        with stand_ins if stand_ins.twins else nullcontext():
            values, gradient = model.path.joined(x, own_params, torch.nn.functional.pad(y, (1, 0), value=1.0))
        at_lower = torch.where(is_fixed, z <= 0, x - model.lower <= model.upper - x)
        limits = torch.where(at_lower, lower[rows], upper[rows]).where(~(active.free & found.weak.free), x)
        lagrangian = values[:, 0] + dot(y, values[:, 1:]) + dot(z, x - limits)
        residuals = _Residuals(lagrangian, gradient, system.turned(values[:, 1:]) if system else values[:, 1:], limits)
    by_row, shared = _wanting(twins), list(stand_ins.twins.values())
    if model.analysis.may_capture:
        known = {id(each) for each in by_row + shared}
        shared += [each for each in graph_leaves([values]) if id(each) not in known and not each.is_set_to(x)]
    return _Solutions(
        rows, system, found.weak, model.is_equality, is_fixed, found.is_settled, residuals, by_row, shared
    )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, best: Verdict, names: Tensor, solved: Tensor, solutions: _Solutions | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        """``names`` holds each row's index in the user's batch."""
        context.names, context.solved, context.solutions = names, solved, solutions
        context.zeros = [
            each.new_zeros(()).expand(each.shape) if each.layout is torch.strided else None for each in inputs
        ]
        outputs = best.objective, best.x, best.multipliers, best.bound_multipliers
        context.set_materialize_grads(False)
        context.no_cotangents = [each.new_zeros(()).expand(each.shape) for each in outputs]
        return tuple(each.clone() for each in outputs)

    @staticmethod
    def backward(context: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(each is None for each in given):  # ``higher_order`` has taken this pass.
            return (None,) * (4 + len(context.zeros))
        cotangents = [zero if own is None else own for own, zero in zip(given, context.no_cotangents, strict=True)]
        solutions, names = context.solutions, context.names
        asked = torch.cat([each.reshape(len(each), -1) for each in cotangents], 1) != 0
        warn_of_rows(names[asked.any(1) & ~context.solved], NOT_CONVERGED)
        gradients: list[Tensor | None] = [None] * len(context.zeros)
        if solutions is not None:
            with without_autocast(names.device):
                gradients = _gradients(solutions, names, *(each[solutions.rows] for each in cotangents))
        return (
            None,
            None,
            None,
            None,
            *(zero if own is None else own for own, zero in zip(gradients, context.zeros, strict=True)),
        )


def _gradients(solutions: _Solutions, names: Tensor, objective: Tensor, *others: Tensor) -> list[Tensor | None]:
    # By the envelope theorem, the objective's derivative is the Lagrangian's.
    cotangents, asked = [objective], (torch.cat(others, 1) != 0).any(1)
    if asked.any():
        cotangents += _pull_back(solutions, names[solutions.rows], asked, *others)
    pairs = [pair for pair in zip(solutions.residuals, cotangents, strict=False) if pair[0].requires_grad]
    twins, count = solutions.by_row + solutions.shared, len(solutions.by_row)
    if not pairs or not twins:
        return [None] * len(twins)
    with torch.enable_grad():  # Given seeds, torch would first import SymPy, which takes half a second.
        total = torch.stack([(output * seed.detach()).sum().double() for output, seed in pairs]).sum()
    found: list[Any] = list(torch.autograd.grad(total, twins, retain_graph=True, allow_unused=True))

    is_asked = torch.zeros_like(names, dtype=torch.bool).index_copy(0, solutions.rows, asked | (objective != 0))
    is_lost = torch.zeros_like(is_asked)
    for index, gradient in enumerate(found):
        if gradient is not None and gradient.layout is torch.strided:
            is_finite = finite(gradient.reshape(len(gradient), -1)) if index < count else gradient.isfinite().all()
            if not is_finite.all():
                is_lost, found[index] = is_lost | ~is_finite, non_finite_to_zero(gradient)
    warn_of_rows(
        names[is_lost & is_asked], "have an infinite or undefined derivative by an input, which is set to zero"
    )
    return found


def _pull_back(solutions: _Solutions, names: Tensor, asked: Tensor, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
    """The cotangents of the Lagrangian's gradient, the constraints and the active bounds."""
    if (system := solutions.system) is None:
        raise RuntimeError("The gradient of x or of a multiplier needs second derivatives, which this problem lacks.")
    solve, singular = system.solver()
    # A bound's multiplier is minus the Lagrangian's gradient, so it depends on x and y in turn.
    z, eps = z * ~system.free, epsilon(x)
    through_x, through_y = system.apply(z, torch.zeros_like(y))
    a, b = x - through_x, (system.turned(y) - through_y) * system.used
    u, v = solve(a, b)
    top, bottom = system.apply(u, v)
    # The curvature gives the constraints' rows the units of the gradient's.
    scales = system.curvature.unsqueeze(1) / system.lengths
    misses = torch.cat([(a - top) * system.free, (b - bottom) * system.used * scales], 1)
    size, length = infinity_norm(a) + infinity_norm(b * scales), system.curvature * infinity_norm(u)
    is_solved = infinity_norm(misses) <= eps**_SOLVED_POWER * size + eps**_SOLVE_ROUNDING_POWER * length
    sound = ~singular & is_solved & (eps * length <= size)
    warn_of_rows(names[asked & ~sound], NOT_UNIQUE)

    kinked = asked & sound & (~solutions.is_settled | _at_a_kink(solutions, system, solve))
    warn_of_rows(names[kinked], ONE_SIDED)
    return [non_finite_to_zero(each) * sound.unsqueeze(1) for each in (-u - z, -v, (a - top) * ~system.free)]


def _at_a_kink(solutions: _Solutions, system: Linearised, solve: Solve) -> Tensor:
    """The rows in which an arbitrarily small change of the inputs can change the active set.

    That is so if a constraint is weakly active, or if the inputs can move dependent inequalities apart. Mere duplicates
    do neither: they add no direction, and they move together. Dependent equalities cannot part and stay feasible.
    """
    weak, (_, _, constraints, limits) = solutions.weak, solutions.residuals
    zero, eps = torch.zeros_like(limits), epsilon(limits)
    kinked, w = torch.zeros_like(zero[:, 0], dtype=torch.bool), torch.zeros_like(constraints)
    if system.is_factorised and system.used.any():
        # The solution for an arbitrary right side is dominated by any combination w with J'w = 0.
        w = solve(zero, seeded_random_vector(system.lengths) * system.lengths)[1]
        w = non_finite_to_zero(w / infinity_norm(w * system.lengths).unsqueeze(1))
        force = system.apply(zero, w)[0]
        inequalities = torch.cat(
            [w * system.lengths * ~solutions.is_equality, force * ~system.free * ~solutions.is_fixed], 1
        )
        is_dependent = infinity_norm(force * system.free) <= eps**_DEPENDENT_POWER
        w = w * (is_dependent & (infinity_norm(inequalities) > eps**_APART_POWER)).unsqueeze(1)
    if weak.constraints.any() or not weak.free.all():
        mix = seeded_random_vector(system.lengths) * weak.constraints / system.lengths
        push = system.apply(zero, mix)[0] + seeded_random_vector(zero) * ~weak.free
        resisted = solve(push, torch.zeros_like(w))[1]
        kinked = infinity_norm((push - system.apply(zero, resisted)[0]) * system.free) > eps**_SOLVED_POWER
        kinked |= (weak.constraints & system.used).any(1) | (~weak.free & ~system.free).any(1)
        w = w + (mix - resisted) * ~kinked.unsqueeze(1)
    if not w.any():
        return kinked
    force = system.apply(zero, w)[0] * ~(system.free & weak.free)
    with torch.enable_grad():
        terms = torch.cat([w * constraints, force * limits], 1)
        if not terms.requires_grad:
            return kinked
        whole, apart = (_effects(solutions, terms, weights) for weights in (1, 1 + seeded_random_vector(terms) / 2))
    return kinked | (w.any(1) & (whole > eps**_APART_POWER * apart + eps**0.5))


def _effects(solutions: _Solutions, terms: Tensor, weights: Tensor | int) -> Tensor:
    """How strongly the inputs move each row's weighted sum. A shared input's effect counts for all rows."""
    twins, count = solutions.by_row + solutions.shared, len(solutions.by_row)
    effects = torch.zeros_like(terms[:, 0])
    for index, own in enumerate(
        torch.autograd.grad((terms * weights).sum(), twins, retain_graph=True, allow_unused=True)
    ):
        if own is not None:
            effects = effects + (
                own[solutions.rows].reshape(len(terms), -1).abs().sum(1) if index < count else own.abs().sum()
            )
    return effects


def warn_of_rows(rows: Tensor, what: str) -> None:
    if len(rows):
        shown = ", ".join(map(str, rows[:_LISTED_ROWS].tolist())) + ", ..." * (len(rows) > _LISTED_ROWS)
        warnings.warn(f"torchcon: the rows [{shown}] {what}.", GradientWarning, stacklevel=2)
