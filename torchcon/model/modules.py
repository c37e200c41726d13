"""An ``nn.Module``'s trainable parameters as the variables."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchcon.core.host import MODULE_LOCK
from torchcon.problem import FUNCTIONS, Problem


def module_as_variables(problem: Problem, x0: Any) -> tuple[Problem, Any]:
    """If x0 is a module, the problem over its trainable parameters, whose functions still receive the module."""
    if not isinstance(x0, torch.nn.Module):
        return problem, x0
    with MODULE_LOCK:
        variables = {name: value for name, value in x0.named_parameters() if value.requires_grad}
    if not variables:
        raise ValueError("The module given as x0 has no trainable parameters.")
    for name, part in x0.named_modules():
        if part.training and getattr(part, "track_running_stats", False):
            raise ValueError(
                f"The module given as x0 is in training mode, where its {type(part).__name__} {name!r} uses each "
                "batch's statistics. The solution would not hold with the running ones. Call .eval() first, or make "
                "the layer with track_running_stats=False."
            )
    functions: dict[str, Any] = {role: partial(_call, own, x0) for role in FUNCTIONS if (own := getattr(problem, role))}
    return replace(problem, **functions), variables


def _call(function: Callable[..., Any], module: torch.nn.Module, variables: dict[str, Any], *params: Any) -> Any:
    """Call with the variables in the parameters' places, and with copies of the buffers, which training mode changes.

    ``torch.func.functional_call`` would do, but it does not restore a layer that is used twice.
    """
    with MODULE_LOCK:
        stand_ins = {id(value): variables[name] for name, value in module.named_parameters() if name in variables}
        stand_ins |= {id(buffer): buffer.clone() for buffer in module.buffers()}
        tables: list[Any] = [table for part in module.modules() for table in (part._parameters, part._buffers)]
        originals = [dict(table) for table in tables]
        try:
            for table in tables:
                table.update({name: stand_ins.get(id(value), value) for name, value in table.items()})
            return function(module, *params)
        finally:
            for table, original in zip(tables, originals, strict=True):
                table.update(original)
