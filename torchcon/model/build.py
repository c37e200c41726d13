"""From the arguments of a solve to a model and a start."""

import warnings
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torchcon.core.host import check_device, isolated, noting_buffers, restore_buffers
from torchcon.model.callbacks import ArrayProblem, CallbackModel
from torchcon.model.inputs import read_bounds, read_params, read_sizes, read_start
from torchcon.model.meter import Meter
from torchcon.model.preparation import Preparation
from torchcon.model.sizes import variable_sizes
from torchcon.model.torch_model import TorchModel
from torchcon.model.user import UserModel
from torchcon.problem import Problem

_LARGEST_JACOBIAN = 10**6


def typical_sizes(problem: Problem, x0: Any, params: Any = None, x_scale: Any = None) -> Tensor:
    """The sizes that a solve of one instance would give its variables, as ``[1, n]``."""
    buffers: dict[int, tuple[Tensor, Tensor]] = {}
    with isolated(x0, params), torch.no_grad(), noting_buffers(buffers), ExitStack() as stack:
        stack.callback(restore_buffers, buffers)
        model, x = build_model(problem, x0, params, x_scale=x_scale)
        is_large = model.n * model.m > _LARGEST_JACOBIAN
        return variable_sizes(model.stored_as("matrix_free") if is_large else model, x).expand_as(x)


def build_model(
    problem: Problem,
    x0: Any,
    params: Any = None,
    batched: bool = False,
    time_limit: float | None = None,
    codegen: bool | str = False,
    preparation: Preparation | None = None,
    rewrites_kinks: bool = False,
    x_scale: Any = None,
) -> tuple[UserModel, Tensor]:
    """The checked problem as a model, and the flat start, moved inside the bounds."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchcon.Problem, not {type(problem).__name__}.")
    variables, x = read_start(x0, batched)
    check_device(x)
    meter = Meter(x, time_limit)
    if preparation is None:
        bounds = read_bounds(problem.lower, problem.upper, variables, x, batched)
    else:
        bounds = preparation.bounds(problem, variables, x, batched)
    x, sizes = x.clamp(*bounds), read_sizes(x_scale, variables, x, batched)
    if isinstance(problem, ArrayProblem) and problem.functions is not None:
        if params is not None:
            raise ValueError("A problem given by NumPy callbacks takes no params.")
        if codegen is True:
            warnings.warn("torchcon: codegen=True has no effect on a problem given by NumPy callbacks.", stacklevel=2)
        return CallbackModel(problem.functions, variables, bounds, meter).replace(x_scale=sizes), x
    with meter.interrupting():
        return TorchModel(
            problem, variables, x, bounds, read_params(params, x, batched), meter, codegen, preparation, rewrites_kinks
        ).replace(x_scale=sizes), x
