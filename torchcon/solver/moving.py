"""Moves a solve from a device to the host, and its result back.

The functions still run on their device, behind copies. On the compiled path they are called only to be recorded, to
confirm the answers, and for the gradients of what they capture.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcon.batch.layout import map_leaves, tensors_of
from torchcon.problem import FUNCTIONS, Problem
from torchcon.result import Progress, Result
from torchcon.solver.arguments import Arguments

NOTE = "The solve ran on the CPU, where it is estimated to be quicker than on {device}."
HOST = torch.device("cpu")

_WITHOUT_TENSORS = "history", "message", "method"

T = TypeVar("T", Result, Progress)


class OnHost(Problem):
    """The same problem for x and parameters on the CPU. It holds no reference to the problem, which keeps it."""

    placements: dict[Any, bool]
    """For each shape of the arguments, whether its solves move."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        for role in FUNCTIONS:
            function = getattr(problem, role)
            object.__setattr__(self, role, function and partial(_call_on, function, device))
        self.__dict__.update(device=device, bounds=(problem.lower, problem.upper), placements={})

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
