"""From a model to its reduced quadratic program, and from the iterates back to claims and a history."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcon.batch.rows import Rows, choose, indices
from torchcon.batch.tensors import dot, epsilon, euclidean_norm, infinity_norm, times, transpose_times
from torchcon.driver.attempts import Attempts, Claims
from torchcon.driver.context import MethodName, SolveContext
from torchcon.driver.log import listed_columns
from torchcon.history import Table
from torchcon.methods.interior import constants
from torchcon.methods.interior.barrier_parameter import least_mu
from torchcon.methods.interior.iterate import Gaps
from torchcon.methods.interior.quadratic import mehrotra
from torchcon.methods.interior.quadratic.mehrotra import Iterate
from torchcon.methods.interior.quadratic.reduction import Elimination, Reduced
from torchcon.model.base import Model, Point
from torchcon.model.scaled import STEEP
from torchcon.model.units import with_units
from torchcon.model.user import UserModel

_STEPS = 50
"""A row that needs more is infeasible, unbounded or badly scaled, and is left to the loop."""
_MARGIN = 0.5
"""The share of the tolerance that is aimed at. The rest is for rounding in the user's own functions."""
_SLOPE_SHARE = 0.1
"""The reduced gradient may be longer than the whole one, so only this share of it counts as a unit."""
_POLISHING_STEPS = 12
"""Within the tolerance, so many more steps may go to deciding which constraints are active."""


@dataclass
class _Expansion(Rows):
    """The user's problem in float64, as a function of the step from the start."""

    start: Point
    hessian: Tensor
    elimination: Elimination | None
    lengths: Tensor
    """Those of the inequalities' gradients."""
    size: Tensor
    """The reduced objective is the user's over this."""


def attempt(name: MethodName, model: UserModel, x: Tensor, context: SolveContext) -> Attempts | None:
    """``model`` has a quadratic objective and linear constraints. Rows that are not convex are left out."""
    if model.m_eq >= model.n or context.max_iterations == 0 or (model.lower == model.upper).any():
        return None
    point = model.linearize(x)
    model = with_units(model, point)
    program, problem = _reduced(model, point, model.dense_hessian(x, torch.zeros_like(point.constraints)))
    is_usable = problem.is_convex(epsilon(x)) & point.is_finite()
    if program.elimination is not None:
        is_usable &= program.elimination.is_regular
    if not is_usable.any():
        return None

    first = mehrotra.cold_start(problem) if model.warm is None else _warm_start(model, program, problem, context.tol)
    trail, steps, is_cut_short = _iterated(model, program, problem, first, indices(is_usable), context)
    trail = trail[: int(steps.max())]
    if not trail:
        return None
    model.structures.add("quadratic")
    columns = _columns(model, program, trail)
    every, last = torch.arange(len(x), device=x.device), (steps - 1).clamp_min(0)
    found, multipliers = (columns[key][every, last].to(x.dtype) for key in ("x", "multipliers"))
    found, is_claimed = model.project(found), (steps > 0) & ~is_cut_short
    units = model.constraint_unit, model.constraint_size, model.objective_unit
    none = torch.zeros_like(steps)
    claims = Claims(every, found, multipliers, x, *units, steps, none, is_claimed, none > 0)
    columns["x"] = columns["x"] * model.variable_factors().unsqueeze(1)
    history = _table(model, columns, steps * is_claimed, context.log.is_watched)
    starts = choose(is_cut_short & found.isfinite().all(1), found, x)
    return Attempts(name, claims.take(indices(is_claimed)), [history], starts)


def _reduced(model: Model, point: Point, hessian: Tensor) -> tuple[_Expansion, Reduced]:
    start = Point(*(each.double() for each in vars(point).values()))
    hessian, jacobian, m_eq = hessian.double(), start.dense_jacobian, model.m_eq
    lengths = euclidean_norm(jacobian[:, m_eq:])
    lengths = lengths.where(lengths > 0, 1.0)
    normals, room = jacobian[:, m_eq:] / lengths.unsqueeze(2), -start.constraints[:, m_eq:] / lengths
    elimination, basis, x, gradient, curvature = None, None, start.x, start.gradient, hessian
    if m_eq:
        elimination = Elimination.of(jacobian[:, :m_eq], start.constraints[:, :m_eq], epsilon(point.x))
        basis, step = elimination.basis, elimination.particular
        x, room, gradient = (
            x + step,
            room - times(normals, step),
            transpose_times(basis, gradient + times(hessian, step)),
        )
        normals, curvature = normals @ basis, basis.mT @ (hessian @ basis)
    size = torch.maximum(infinity_norm(curvature.diagonal(dim1=1, dim2=2)), infinity_norm(gradient) / STEEP)
    size, layout = (
        size.where(size > 0, 1.0),
        Gaps(model.replace(lower=model.lower.double(), upper=model.upper.double())),
    )
    limits = torch.cat([layout.to_bounds(x), room], 1)
    problem = Reduced(curvature / size.view(-1, 1, 1), gradient / size.unsqueeze(1), normals, basis, layout, limits)
    return _Expansion(start, hessian, elimination, lengths, size), problem


def _warm_start(model: Model, program: _Expansion, problem: Reduced, tol: float) -> Iterate:
    """The variables that the elimination leaves free keep their values."""
    warm, layout, size = model.first_multipliers().double(), problem.layout, program.size.unsqueeze(1)
    pressure = model.lagrangian_gradient(program.start, warm)[:, layout.columns] * layout.signs
    of_bounds = pressure.clamp_min(0) * (problem.limits[:, : layout.bounds] < constants.NEAR_BOUND)
    duals = torch.cat([of_bounds, warm[:, model.m_eq :] * program.lengths], 1) / size
    return mehrotra.warm_start(problem, duals, tol)


@dataclass
class _Running(Rows):
    places: Tensor
    problem: Reduced
    at: Iterate
    residual_unit: Tensor
    least_unit: Tensor
    """The KKT check's units, in the terms of the reduced problem."""
    polished: Tensor


def _iterated(
    model: Model, program: _Expansion, problem: Reduced, first: Iterate, places: Tensor, context: SolveContext
) -> tuple[list[tuple[Tensor, Iterate]], Tensor, Tensor]:
    """Each step's rows and iterates; the step that each row ends with, or zero; and the rows that ran out of time."""
    tol, steps, bounds = context.tol, torch.zeros_like(model.rows), problem.layout.bounds
    units = torch.nn.functional.pad(model.constraint_unit[:, model.m_eq :] / program.lengths, (bounds, 0), value=1.0)
    every = torch.arange(len(steps), device=steps.device)
    running = _Running(every, problem, first, units, model.objective_unit / program.size, steps)
    running = running if len(places) == len(steps) else running.take(places)
    trail: list[tuple[Tensor, Iterate]] = []
    for count in range(1, min(_STEPS, context.max_iterations) + 1):
        if model.meter.expired():
            is_cut_short = torch.zeros_like(steps, dtype=torch.bool).index_fill(0, running.places, True) & (steps == 0)
            return trail, steps.masked_fill(is_cut_short, count - 1), is_cut_short
        at = mehrotra.step(running.problem, running.at, least_mu(model, tol) * running.least_unit.clamp_max(1))
        trail.append((running.places, at))
        real = running.problem.layout.real
        slope = infinity_norm(times(running.problem.hessian, at.w) + running.problem.gradient)
        unit = torch.maximum(running.least_unit, _SLOPE_SHARE * slope)
        error = torch.maximum(infinity_norm(at.stationarity), dot(at.gaps * real, at.duals)) / unit
        error = torch.maximum(error, infinity_norm(at.residual / running.residual_unit))
        is_solved, polished = error <= _MARGIN * tol, running.polished + (error <= _MARGIN * tol)
        steps = steps.index_copy(0, running.places, steps[running.places].masked_fill(is_solved, count))
        is_decided = infinity_norm(at.gaps.minimum(at.duals) * real) <= constants.ZERO_GAP * tol
        is_done = torch.where(is_solved, is_decided | (polished > _POLISHING_STEPS), (polished > 0) | error.isnan())
        running, staying = running.replace(at=at, polished=polished), indices(~is_done)
        if len(staying) == 0:
            break
        if len(staying) < len(is_done):
            running = running.take(staying)
    return trail, steps, steps < 0


def _columns(model: Model, program: _Expansion, trail: list[tuple[Tensor, Iterate]]) -> dict[str, Tensor]:
    """The history of all rows and steps at once, as ``[batch, steps, ...]``, from matrix products."""

    def stacked(name: str) -> Tensor:
        like = getattr(trail[0][1], name)
        whole = like.new_zeros(len(model.rows), len(trail), *like.shape[1:])
        for index, (places, at) in enumerate(trail):
            whole[places, index] = getattr(at, name)
        return whole

    start, elimination, size, m_eq = program.start, program.elimination, program.size.view(-1, 1, 1), model.m_eq
    jacobian, duals, layout = start.dense_jacobian, stacked("duals") * size, Gaps(model)
    step = stacked("w")
    if elimination is not None:
        step = elimination.particular.unsqueeze(1) + step @ elimination.basis.mT
    constraints, change = start.constraints.unsqueeze(1) + step @ jacobian.mT, step @ program.hessian
    multipliers = duals[:, :, layout.bounds :] / program.lengths.unsqueeze(1)
    gradient = start.gradient.unsqueeze(1) + change + multipliers @ jacobian[:, m_eq:]
    pushes = duals[:, :, : layout.bounds] * (layout.signs * layout.real[:, : layout.bounds]).unsqueeze(1)
    gradient = gradient.index_add(2, layout.columns, -pushes)
    if elimination is not None:
        multipliers = torch.cat([-gradient @ elimination.inverse, multipliers], 2)
        gradient = gradient + multipliers[:, :, :m_eq] @ jacobian[:, :m_eq]
    x, violations = start.x.unsqueeze(1) + step, model.signed(constraints)
    outside = (model.lower.unsqueeze(1) - x).maximum(x - model.upper.unsqueeze(1)).clamp_min(0)
    factors = model.variable_factors().unsqueeze(1)
    columns = {
        "objective": start.objective.unsqueeze(1) + (step * (start.gradient.unsqueeze(1) + change / 2)).sum(2),
        "feasibility": infinity_norm(torch.cat([violations, outside * factors], 2)),
        "stationarity": infinity_norm(gradient / factors),
        "complementarity": infinity_norm(stacked("gaps") * duals * layout.real.unsqueeze(1)),
        "multiplier_norm": euclidean_norm(multipliers),
        "mu": stacked("mu"),
        "step_size": stacked("step_size"),
        "hessian_shift": torch.zeros_like(x[:, :, 0]),
    }
    if 0 < m_eq < model.m:
        columns["equality_norm"] = infinity_norm(violations[:, :, :m_eq])
        columns["inequality_norm"] = infinity_norm(violations[:, :, m_eq:])
    return columns | {"x": x, "multipliers": multipliers}


def _table(model: Model, columns: dict[str, Tensor], steps: Tensor, is_watched: bool) -> Table:
    iteration = torch.ones_like(columns["mu"]).cumsum(1)
    places: dict[str, int | slice] = {}
    parts, width = [torch.ones_like(iteration).cumsum(0).unsqueeze(2) - 1], 1
    for name, column in ({"iteration": iteration} | columns).items():
        size = listed_columns(column.shape[2], is_watched) if column.ndim == 3 else 1
        if size:
            places[name] = slice(width, width + size) if column.ndim == 3 else width
            parts, width = [*parts, column.reshape(*iteration.shape, size)], width + size
    is_kept = iteration <= steps.unsqueeze(1)
    return Table(model.rows, torch.cat(parts, 2)[is_kept].to(model.lower.dtype), places)
