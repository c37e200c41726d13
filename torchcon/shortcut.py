"""The plain case of a small prepared problem, on NumPy arrays from start to finish.

Its kernel takes less time than the tensor operations around it. So a call whose inputs are like those of an earlier one
goes straight to the compiled loop and the compiled KKT check. At anything unusual it gives way to the general path,
which takes the same steps, and raises the errors.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.auto import Auto
from torchcon.auto.plan import plan
from torchcon.auto.stages import Stage
from torchcon.core.clock import Clock
from torchcon.core.host import below_autograd
from torchcon.driver.advance import STRICT_MINIMUM, Horizon
from torchcon.driver.loop import FIRST_STEPS
from torchcon.history import History
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.runner import CHEAP_STEP, Runner
from torchcon.methods.interior.method import InteriorPoint
from torchcon.model.base import Model
from torchcon.model.meter import KINDS
from torchcon.model.structure import Structure
from torchcon.model.torch_model import TorchModel
from torchcon.nonsmooth.nearness import do_derivatives_jump
from torchcon.optimality.compiled_check import CompiledCheck, Findings
from torchcon.result import Result, Status
from torchcon.solver.base import Solver
from torchcon.solver.messages import SUCCESS
from torchcon.solver.report import result_of
from torchcon.solver.transforms import is_transformed

_METHOD = InteriorPoint().name


class Inputs:
    """The tensors of one call as arrays."""

    def __init__(self) -> None:
        self.starts: list[np.ndarray] = []
        self.params: list[np.ndarray] = []
        self.form: list[Hashable] = []
        """Their nesting, shapes and dtypes."""

    @staticmethod
    def read(x0: Any, params: Any) -> "Inputs | None":
        """None unless all are floating tensors on the CPU, in dicts or alone, and no derivative is wanted."""
        if is_transformed():
            return None
        inputs = Inputs()
        is_plain = inputs._add(x0, inputs.starts) and (params is None or inputs._add(params, inputs.params))
        return inputs if is_plain else None

    def _add(self, tree: Any, found: list[np.ndarray]) -> bool:
        if type(tree) is dict:
            self.form.append(tuple(tree))
            return all(self._add(value, found) for value in tree.values())
        if type(tree) not in (Tensor, torch.nn.Parameter) or tree.dtype not in (torch.float64, torch.float32):
            return False
        try:
            array = tree.numpy()
        except (RuntimeError, TypeError):  # It wants a gradient, or is sparse, or is on another device.
            return False
        found.append(array)
        self.form.append((array.shape, array.dtype))
        return True


class Shortcut:
    def __init__(self, model: TorchModel, lower: Tensor, runner: Runner, solver: Solver[Any], batched: bool) -> None:
        self.model, self._runner, self._batched, self._time_limit = model, runner, batched, solver.time_limit
        self.lower = lower
        """The lower bounds as they were read, before any sizing."""
        code = model.compiled_path.code
        self._terms, self._derivatives = code.parameter_terms.compiled(), code.first_derivatives.compiled()
        self._judge = CompiledCheck(model, code.jacobian, runner.settings.tol)
        scales = self._scales = runner.variable_scales
        of_values = np.ones((len(scales), 1 + model.m), scales.dtype)
        self._entry_scales = np.concatenate([of_values, scales, scales[:, code.jacobian.columns.numpy()]], 1)
        """They turn the code's first derivatives into those by the sized variables."""
        self._has_kinks = model.has_kinks
        self._notes = "\n".join(model.replace(structures={"compiled loop", model.structure}).notes())

    @staticmethod
    def after(model: Model, solver: Any, batched: bool) -> "Shortcut | None":
        """For calls like the one that has just solved ``model``; or None if they gain nothing."""
        if not (solver.has_compiled_loop and isinstance(model, TorchModel)):
            return None
        if (program := model.analysis.kinks()) is not None and (program.jumps or model.is_rewritten_at_once):
            return None
        lower, model = model.lower, model.sized() if solver.scales_variables else model
        stage = next(plan(Structure(model), solver)) if isinstance(solver, Auto) else Stage(solver, None)
        if not (isinstance(stage.solver, InteriorPoint) and stage.is_in_compiled_loop(model)):
            return None
        steps = torch.full_like(model.rows, min(stage.budget or FIRST_STEPS, FIRST_STEPS, solver.max_iterations))
        runner = Runner(stage.solver, model, Horizon(steps, solver.tolerance(model.lower), False, stage.polishes))
        is_cheap = len(model.rows) * runner.plan.cost <= CHEAP_STEP
        return Shortcut(model, lower, runner, solver, batched) if is_cheap else None

    def is_for(self, model: Model) -> bool:
        """Whether it has the graph and the bounds of a later call's ``model``."""
        has_same_graph = isinstance(model, TorchModel) and model.analysis.shares_findings_with(self.model.analysis)
        return has_same_graph and model.lower is self.lower

    def solve(self, inputs: Inputs, captured: list[Tensor], warm_start: Result | None) -> Result | None:
        """The result, if every row is a solution that needs no second look."""
        clock, model, runner = Clock(self._time_limit), self.model, self._runner
        count, n, m = len(runner.rows), model.n, model.m
        starts = np.concatenate([each.reshape(count, -1) for each in inputs.starts], 1)
        if not np.isfinite(starts).all():
            return None
        starts = np.minimum(np.maximum(starts / self._scales, runner.lower), runner.upper)
        shared = (each.numpy(force=True).reshape(1, -1).repeat(count, 0) for each in captured)
        terms = self._terms(starts[:, :0], *(each.reshape(count, -1) for each in inputs.params), *shared)
        with below_autograd():
            warm = None if warm_start is None else model.read_multipliers(warm_start).numpy()
        tables = runner.run(batch := runner.batch_from(starts, terms, warm), clock)
        if batch.counters[:, arrays.ENDING].min() < STRICT_MINIMUM:
            return None

        points = batch.points.astype(starts.dtype, copy=False)
        x, scales = points[:, :n] * self._scales, self._scales
        derivatives = (self._derivatives(x, terms) * self._entry_scales).astype(starts.dtype, copy=False)
        findings = self._judge.passed(points[:, : n + m], points[:, -2 * m - 1 :], derivatives)
        if findings is None:
            return None
        if self._has_kinks:
            bounds = runner.lower * scales, runner.upper * scales
            if do_derivatives_jump(self._derivatives, x, terms, *bounds, scales).any():
                return None
        history = History(count, self._batched)
        for table in tables:
            history.append_table(table)
        with below_autograd():
            return self._result(findings, batch.counters, history, clock)

    def _result(self, found: Findings, counters: np.ndarray, history: History, clock: Clock) -> Result:
        def shown(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values.copy() if batched else values[0, ...])

        batched, count = self._batched, len(counters)
        counters = counters[:, : arrays.ENDING].T.astype(np.int64, order="C")
        counts = torch.from_numpy(counters).unbind() if batched else counters[:, 0].tolist()
        return result_of(
            self.model,
            found,
            found.x,
            shown,
            status=torch.from_numpy(np.full(count, int(Status.CONVERGED))) if batched else Status.CONVERGED,
            message=[SUCCESS] * count if batched else SUCCESS,
            iterations=counts[arrays.STEPS],
            inner_iterations=counts[arrays.INNER_STEPS],
            evaluations=dict(zip(KINDS, counts[arrays.VALUES :], strict=True)),
            history=history,
            method=[_METHOD] * count if batched else _METHOD,
            time=clock.elapsed(),
            notes=self._notes,
        )
