"""Solves on the host what was given on another device, if the compiled loop is estimated to be quicker there.

The functions still run on their device, behind copies. They are called only to be recorded, to confirm the answers,
and for the gradients of what they capture.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.batch.layout import map_leaves, tensors_of
from torchcon.derivatives.analysis import Analysis
from torchcon.derivatives.code import Code
from torchcon.derivatives.cost import prefers_products
from torchcon.model.inputs import read_bounds, read_params, read_start
from torchcon.problem import FUNCTIONS, Problem
from torchcon.result import Progress, Result
from torchcon.solver.arguments import Arguments

NOTE = "The solve ran on the CPU, where the compiled loop is estimated to be quicker than {device}."
HOST = torch.device("cpu")

_PASSES, _CORES = 24, 4
"""A compiled step reads each entry of its matrix and factor about so often, and a batch has about so many cores."""
_LAUNCH, _OWN_LAUNCHES, _LAUNCHES_FOR_A_STEP = 10**4, 400, 10
"""The host does so many operations while it launches one kernel. An iteration on tensors has its own launches, and
some for each step of the tape."""
_THROUGHPUT, _DENSE_PASSES = 100, 30
"""A busy device does so many operations for each one of the host, and reads a dense matrix so often in an iteration."""
_MARGIN = 4
"""The device must seem so much quicker, since these are estimates."""
_WITHOUT_TENSORS = "history", "message", "method"

T = TypeVar("T", Result, Progress)


class OnHost(Problem):
    """The same problem for x and parameters on the CPU. It holds no reference to the problem, which keeps it."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        for role in FUNCTIONS:
            function = getattr(problem, role)
            object.__setattr__(self, role, function and partial(_call_on, function, device))
        self.__dict__.update(device=device, bounds=(problem.lower, problem.upper))

    lower = property(lambda self: moved(self.bounds[0], HOST))
    upper = property(lambda self: moved(self.bounds[1], HOST))


_kept: "weakref.WeakKeyDictionary[Problem, OnHost]" = weakref.WeakKeyDictionary()
_devices: dict[torch.device, torch.device] = {}


def on_host(problem: Problem, device: torch.device) -> OnHost:
    """The same object in every call, so that what was found out about it is recalled."""
    if problem not in _kept or vars(_kept[problem])["device"] != device:
        _kept[problem] = OnHost(problem, _devices.setdefault(device, device))
    return _kept[problem]


def _call_on(function: Callable[..., Any], device: torch.device, *arguments: Any) -> Any:
    return moved(function(*moved(arguments, device)), HOST)


def moved(tree: Any, device: torch.device) -> Any:
    """The copies stay joined to the graph."""
    return map_leaves(lambda leaf: leaf.to(device) if isinstance(leaf, Tensor) else leaf, tree)


def given_on_host(given: Arguments, device: torch.device) -> Arguments:
    watch, (x0, params, x_scale) = given.callback, moved([given.x0, given.params, given.x_scale], HOST)
    own = given._replace(problem=on_host(given.problem, device), x0=x0, params=params, x_scale=x_scale)
    return own if watch is None else own._replace(callback=lambda progress: watch(record_on(progress, device)))


def record_on(record: T, device: torch.device) -> T:
    fields = {name: moved(own, device) for name, own in vars(record).items() if name not in _WITHOUT_TENSORS}
    if isinstance(record, Result):
        record.history.read_on(device)
    return replace(record, **fields)


def device_of(x0: Any) -> torch.device:
    first = x0 if isinstance(x0, Tensor) else next(iter(tensors_of(x0)), None) if isinstance(x0, dict) else None
    return first.device if isinstance(first, Tensor) else HOST


def is_quicker_on_host(problem: Problem, x0: Any, params: Any, batched: bool, forced: bool) -> bool:
    """From the first row alone, so that no batch is copied in vain. It raises for bad arguments, as a solve does."""
    variables, x = read_start(x0, batched)
    bounds, params = read_bounds(problem.lower, problem.upper, variables, x, batched), read_params(params, x, batched)

    def first(batch: Tensor | None) -> Any:
        return None if batch is None else batch[:1].cpu().expand_as(batch)

    given = map_leaves(first, [x[:1].clamp(bounds[0][:1], bounds[1][:1]).expand_as(x), params, bounds])
    analysis = Analysis(on_host(problem, x.device), variables, *given)
    if not isinstance(code := analysis.code(forced), Code):
        return False
    (m, n), tape, rows = code.jacobian.shape, analysis.tape, len(x)
    entries = len(code.jacobian.rows) + len(code.hessian.rows) / 2 + n + m
    host = rows * (code.size + _PASSES * entries + entries**2 / (2 * (n + m))) / min(rows, _CORES)
    dense = (n + m) ** 3 / 3 + _DENSE_PASSES * (n + m) ** 2 + _LAUNCHES_FOR_A_STEP * n * tape.activations()
    device = _LAUNCH * (_OWN_LAUNCHES + _LAUNCHES_FOR_A_STEP * len(tape.steps)) + rows * dense / _THROUGHPUT
    return forced or (host <= _MARGIN * device and not prefers_products(n, m))
