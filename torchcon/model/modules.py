"""An ``nn.Module``'s trainable parameters as the variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchcon.model.functions import ROLES
from torchcon.problem import Problem


class _Caller(torch.nn.Module):
    def __init__(self, module: torch.nn.Module, function: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self.function = module, function

    def forward(self, *params: Any) -> Any:
        return self.function(self.module, *params)

    def of_variables(self, variables: dict[str, torch.Tensor], *params: Any) -> Any:
        # Copies keep a module in training mode from changing its running statistics.
        buffers = {name: buffer.clone() for name, buffer in self.module.named_buffers()}
        values = {f"module.{name}": value for name, value in (buffers | variables).items()}
        return torch.func.functional_call(self, values, params)


def module_as_variables(problem: Problem, x0: Any) -> tuple[Problem, Any]:
    """If x0 is a module, the problem over its trainable parameters, whose functions still receive the module."""
    if not isinstance(x0, torch.nn.Module):
        return problem, x0
    variables = {name: value for name, value in x0.named_parameters() if value.requires_grad}
    if not variables:
        raise ValueError("The module given as x0 has no trainable parameters.")
    functions: dict[str, Any] = {
        role: _Caller(x0, own).of_variables for role in ROLES if (own := getattr(problem, role))
    }
    return replace(problem, **functions), variables
