"""Chooses whether a solve whose arguments are on a device runs there or on the host.

An iteration on tensors launches thousands of kernels whatever their size, so a device gains only where the host would
need longer for the arithmetic than for those launches. Costs are in nanoseconds, as measured with an H100 and a Xeon.
"""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, map_leaves, rows_of, tensors_of
from torchcon.core.clock import OutOfTime
from torchcon.derivatives.code import Code
from torchcon.derivatives.cost import prefers_products
from torchcon.derivatives.functions import ROLES, FlatFunctions
from torchcon.linalg.fill import Fill
from torchcon.model.inputs import read_bounds, read_params, read_start
from torchcon.model.meter import Meter
from torchcon.model.structure import Structure
from torchcon.model.torch_model import TorchModel
from torchcon.problem import Problem
from torchcon.solver.arguments import Arguments
from torchcon.solver.moving import on_host
from torchcon.trace.tape import MOVED_ENTRIES

if TYPE_CHECKING:
    from torchcon.solver.base import Solver

_LAUNCH, _OWN_LAUNCHES, _LAUNCHES_FOR_A_STEP = 20_000, 2000, 10
"""An iteration on tensors has its own launches, and some for each step of the tape."""
_ROW, _THROUGHPUT = 250, 1000
"""A busy device needs the first for the smallest row, and does so many more operations for each one of the host."""
_COMPILED_PASSES, _DENSE_PASSES, _VECTOR_PASSES = 24, 30, 1000
"""How often an iteration reads each entry: of the compiled loop's matrices, of a dense one, and of x if it has none."""
_AUTOGRAD_ENTRY, _COPIED_ENTRY = 10, 40
"""The host's time for an entry that the functions compute, and for one of the parameters, which each call uploads."""


def moves_to_host(solver: "Solver[Any]", given: Arguments, device: torch.device) -> bool:
    """The choice is made once for each problem, or prepared solver, and each shape of the arguments."""
    if not (solver.codegen and solver.has_compiled_loop and isinstance(given.problem, Problem)):
        return False
    choices = (given.preparation or on_host(given.problem, device)).placements
    shapes = tuple(each.shape for each in tensors_of([given.x0, given.params]) if isinstance(each, Tensor))
    key = device, shapes, solver.name, solver.codegen, getattr(solver, "structure", None)
    if key not in choices:
        with suppress(OutOfTime):
            choices[key] = _is_quicker_on_host(solver, given)
    return choices.get(key, False)


def _is_quicker_on_host(solver: "Solver[Any]", given: Arguments) -> bool:
    """From the first row alone, so that no batch is copied in vain. It raises for bad arguments, as a solve does."""
    problem, (variables, x) = given.problem, read_start(given.x0, given.batched)
    bounds = read_bounds(problem.lower, problem.upper, variables, x, given.batched)
    params, start = read_params(given.params, x, given.batched), x[:1].clamp(bounds[0][:1], bounds[1][:1])
    if solver.codegen is not True and _has_long_vectors_only(problem, variables, start[0], rows_of(params, 0)):
        return False

    def first(batch: Tensor | None) -> Any:
        return None if batch is None else batch[:1].cpu().expand_as(batch)

    own, bounds, params = map_leaves(first, [start.expand_as(x), bounds, params])
    meter, on_cpu = Meter(own, solver.time_limit), on_host(problem, x.device)
    with meter.interrupting():
        model = TorchModel(on_cpu, variables, own, bounds, params, meter, solver.codegen, None, solver.rewrite_kinks)
        if solver.codegen is True or model.analysis.tape.constant_entries > MOVED_ENTRIES:
            return solver.codegen is True
        storage, code = solver.structure_for(model), model.analysis.code(forced=False)
        if isinstance(code, Code) and storage != "matrix_free":
            return _compiled_iteration(code, len(x)) <= _device_iteration(model)
        return len(x) * _host_iteration(model, storage) <= _LAUNCH * _OWN_LAUNCHES


def _has_long_vectors_only(problem: Problem, variables: Layout, x: Tensor, params: Any) -> bool:
    """It counts the constraints on the device, since an analysis on the host would take longer than the solve."""
    if not prefers_products(len(x), 0):
        return False
    outputs = [FlatFunctions(problem, variables).call(role, x, params) for role in ROLES[1:]]
    return prefers_products(len(x), sum(each.numel() for each in tensors_of(outputs) if isinstance(each, Tensor)))


def _compiled_iteration(code: Code, rows: int) -> float:
    order = sum(code.jacobian.shape)
    entries = len(code.jacobian.rows) + len(code.hessian.rows) / 2 + order
    return (
        rows * (code.size + _COMPILED_PASSES * entries + entries**2 / (2 * order)) / min(rows, torch.get_num_threads())
    )


def _device_iteration(model: TorchModel) -> float:
    tape = model.analysis.tape
    arithmetic = _dense_algebra(model) + _AUTOGRAD_ENTRY * model.n * tape.activations()
    launches = _OWN_LAUNCHES + _LAUNCHES_FOR_A_STEP * len(tape.steps)
    return _LAUNCH * launches + len(model.rows) * (_ROW + arithmetic / _THROUGHPUT)


def _host_iteration(model: TorchModel, storage: str) -> float:
    """What one row costs the host if the solve moves, and does not if it stays.

    The functions run on the device in any case, and a sparse factorisation on the host. A rewriting of kinks replays
    the tape where the solve runs, and its own matrices are not known yet.
    """
    copies, tape = _COPIED_ENTRY * sum(each[0].numel() for each in tensors_of(model.params)), model.analysis.tape
    if model.has_kinks:
        return copies + _AUTOGRAD_ENTRY * tape.activations() + model.analysis.multiplications
    if storage == "sparse" or model.choices.is_lifted:
        return copies
    if storage == "matrix_free":
        return copies + _VECTOR_PASSES * (model.n + model.m)
    return copies + _dense_algebra(model) + Structure(model).residual_count * model.n**2


def _dense_algebra(model: TorchModel) -> float:
    return Fill.when_dense(model.n + model.m).multiplications + _DENSE_PASSES * (model.n + model.m) ** 2
