"""The problem without its integers, analysed once, and solved for many nodes as one batch."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import rows_of
from torchcon.batch.rows import Rows, choose, on_rows
from torchcon.batch.tensors import infinity_norm, non_finite_to_zero
from torchcon.core.clock import Clock
from torchcon.derivatives.code import Code
from torchcon.driver.start import BOUND_PUSH
from torchcon.globalisation.progress import Stall
from torchcon.methods.interior.method import InteriorPoint
from torchcon.model.base import Model
from torchcon.model.build import build_model
from torchcon.model.inputs import read_bounds, read_params, read_sizes, read_start, whole_bounds
from torchcon.model.meter import KINDS
from torchcon.model.preparation import Preparation
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.kkt_check import Verdict, duality_gap
from torchcon.problem import FUNCTIONS, Problem
from torchcon.result import Result, Status
from torchcon.search.convexity import is_proved_convex
from torchcon.search.propagation import LinearRows
from torchcon.solver.arguments import Arguments
from torchcon.solver.base import Solver
from torchcon.solver.call import result_and_answer

_ENTRIES_AT_ONCE, _NARROWEST, _WIDEST = 30_000, 4, 256
"""A round has about so many variables and constraints, which outweigh its overhead, within these numbers of nodes."""
_DENSE_JACOBIAN = 10**6
"""Up to so many entries, the linear constraints are read from a dense one."""
_UNROLLED = 10**5
"""Up to so many operations, and entries of a Hessian, the functions are compiled whatever a single solve would do."""


@dataclass
class Points(Rows):
    """What a solve has found in each row."""

    x: Tensor
    objective: Tensor
    """Less its duality gap, by which an interior point lies above the minimum."""
    multipliers: Tensor
    bound_multipliers: Tensor
    """The upper one minus the lower one."""
    feasibility: Tensor
    stationarity: Tensor
    complementarity: Tensor
    status: Tensor


class Relaxation:
    def __init__(self, solver: Solver[Any], given: Arguments, is_integer: Tensor) -> None:
        self._solver, self._given, self.preparation = solver, given, given.preparation or Preparation()
        self.variables, self.start = read_start(given.x0, given.batched)
        x, self.is_integer, self.tol = self.start, is_integer, solver.tolerance(self.start)
        self.lower, self.upper = read_bounds(given.problem.lower, given.problem.upper, self.variables, x, given.batched)
        self.lower, self.upper = whole_bounds(self.lower, self.upper, is_integer)
        self._params = read_params(given.params, x, given.batched)
        self._sizes = read_sizes(given.x_scale, self.variables, x, given.batched)

        # The analysis is that of a whole round, for which a larger scalar graph pays than for one node.
        rows = torch.arange(len(x), device=x.device)
        owners = rows[torch.arange(max(_width(x.shape[1]), len(x)), device=x.device) % len(x)]
        own = self._arguments(owners, self.lower[owners], self.upper.maximum(self.lower)[owners], x[owners])
        model, inside = build_model(*own[:4], solver.time_limit, solver.codegen, self.preparation, solver.rewrite_kinks)
        assert isinstance(model, TorchModel)
        if solver.codegen == "auto" and _pays_to_compile(model):
            self._solver = copy(solver)
            self._solver.codegen = True
        self.model, self.clock = model.take(rows), Clock(model.meter.remaining())
        self.width, inside = _width(model.n + model.m), self.model.interior(inside[rows], BOUND_PUSH)
        storage = "dense" if model.n * model.m <= _DENSE_JACOBIAN else "sparse" if model.is_sparse() else "matrix_free"
        self.linear_rows = LinearRows.of(self.model.stored_as(storage), inside, self.tol)
        self.is_convex = is_proved_convex(self.model, inside)
        self.spent = {name: torch.zeros_like(rows) for name in (*KINDS, "iterations")}
        self._latest: Result | None = None

    def problem(self, lower: Any, upper: Any) -> Problem:
        return Problem(**{role: getattr(self._given.problem, role) for role in FUNCTIONS}, lower=lower, upper=upper)

    def solved(
        self, owners: Tensor, lower: Tensor, upper: Tensor, x: Tensor, warm: Tensor | None, budget: int
    ) -> Points:
        """A ``warm`` solve starts from its parent's solution and these multipliers, and so from no saddle."""
        solver, given = copy(self._solver), self._arguments(owners, lower, upper, x)
        solver.review = solver.review and warm is None
        if warm is not None and self.is_convex.all() and (self.model.is_compiled or solver.codegen is True):
            solver = InteriorPoint(tol=self.tol, codegen=solver.codegen)  # Its verdict needs no second opinion.
        solver.max_iterations, solver.time_limit = budget, self.clock.remaining()
        if warm is not None and self._latest is not None:
            given = given._replace(warm_start=replace(self._latest, objective=x[:, 0], **self.model.split(warm)))
        is_first = self._latest is None
        self._latest, (model, outcome, *_) = result_and_answer(solver, given)
        best, self.clock = outcome.best, Clock(model.meter.remaining())
        if is_first:  # A node starts from a solution, whose zeros would all be probed for their sizes.
            self._sizes = torch.ones_like(self.start).index_copy(0, owners, model.variable_size.expand_as(x))
        for name, counts in (model.meter.counts | {"iterations": outcome.iterations}).items():
            self.spent[name].index_add_(0, owners, counts)

        # A minimum needs no multipliers to bound a node, and a node without free variables needs only its values.
        has_failed = (outcome.status == Status.STALLED) | (outcome.status == Status.NON_FINITE)
        is_point = (lower == upper).all(1) & has_failed
        is_defined = best.objective.isfinite() & ~best.constraints.isnan().any(1)
        is_minimum = outcome.has_stalled(Stall.MINIMUM_WITHOUT_MULTIPLIERS) | (is_point & (best.feasibility == 0))
        status = outcome.status.masked_fill(is_minimum, Status.CONVERGED)
        status = status.masked_fill(is_point & ~is_defined, Status.INFEASIBLE)
        best = on_rows(status == Status.UNBOUNDED, self._rounded_if_as_low, best, model, best)
        objective = best.objective - non_finite_to_zero(duality_gap(model, best))
        y, z = non_finite_to_zero(best.multipliers), non_finite_to_zero(best.bound_multipliers)
        return Points(best.x, objective, y, z, best.feasibility, best.stationarity, best.complementarity, status)

    def _rounded_if_as_low(self, model: Model, far: Verdict) -> Verdict:
        """For points far out on a ray, whose objectives are hugely negative."""
        values = model.evaluate(far.x.round().where(self.is_integer, far.x))
        violation = infinity_norm(model.excess(values.constraints))
        is_as_low = (violation <= self.tol) & (values.objective < far.objective / 2)
        return choose(is_as_low, far.replace(x=values.x, feasibility=violation), far)

    def slopes(self, x: Tensor) -> Tensor:
        """The objective's greatest by an integer, at these points of the problems."""
        gradient = self.model.stored_as("matrix_free").linearize(x).gradient
        return infinity_norm(non_finite_to_zero(gradient[:, self.is_integer]))

    def _arguments(self, owners: Tensor, lower: Tensor, upper: Tensor, x: Tensor) -> Arguments:
        shaped = self.variables.unflatten
        sizes = None if self._sizes is None else shaped(self._sizes[owners].nan_to_num(torch.inf))
        problem, params = self.problem(shaped(lower), shaped(upper)), rows_of(self._params, owners)
        return Arguments(problem, shaped(x), params, True, None, None, sizes, self.preparation)


def _pays_to_compile(model: TorchModel) -> bool:
    """Over thousands of nodes, the compiled loop repays even dense products, if they are small."""
    is_small = model.activations + model.analysis.multiplications <= _UNROLLED and model.n**2 <= _UNROLLED
    return is_small and not (model.is_compiled or model.has_kinks) and isinstance(model.analysis.code(True), Code)


def _width(size: int) -> int:
    return min(max(_ENTRIES_AT_ONCE // size, _NARROWEST), _WIDEST)
