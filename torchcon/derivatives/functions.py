"""The user's three functions as one flat function of one instance."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves, tensors_of
from torchcon.derivatives.respelling import Respelled
from torchcon.derivatives.semidefinite import NAME, MatrixLayout, as_constraints
from torchcon.problem import FUNCTIONS, Problem
from torchcon.trace.modes import Substitution

ROLES = ("objective", "equality", "inequality")
ANOTHER_LIBRARY = "Make tensors of any NumPy data. To call NumPy or a simulator, wrap that part in torchcon.black_box."
RECORDED_FUNCTIONS: ContextVar["FlatFunctions | None"] = ContextVar("recorded functions", default=None)
"""Those whose tape is being recorded."""

_are_transforms_active = torch._C._are_functorch_transforms_active


class _CopyInferenceTensors(Substitution):
    """Autograd cannot save a tensor that was made in inference mode, but it can save a copy."""

    def substitute(self, value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


class FlatFunctions:
    """Maps a flat x to ``(f, h, g)`` in one vector, once ``read_layouts`` has seen what the functions return."""

    def __init__(self, problem: Problem, variables: Layout) -> None:
        self.variables = variables
        self.functions = {name: getattr(problem, name) for name in FUNCTIONS}
        self.matrices = MatrixLayout()
        """Those of ``semidefinite``. Their blocks follow the other inequalities, as a second part of that role."""
        self.scalar_inequalities = Layout("inequality", ())
        self.layouts: dict[str, Layout] = {}
        self.may_change_x = True
        self.has_black_box = self.is_respelled = False
        self.has_open_limits = False
        """Whether an inequality may have an infinite limit. It then never binds, and so counts as the constant -1."""
        self.calls_autograd = False
        """Whether a function has turned out to take derivatives itself, as a differential equation's residual does."""
        self._differentiates_by_x = False
        self._context: Callable[[], AbstractContextManager[Any]] = nullcontext

    def read_layouts(self, outputs: list[Any], x: Tensor) -> None:
        """Check the three functions' outputs, and take their structure."""
        for role, output in zip(ROLES, outputs, strict=True):
            has_matrices = role == "inequality" and self.functions[NAME] is not None
            for path, leaf in leaves(output[0] if has_matrices else output, role):
                _check_output(path, leaf)
            output = map_leaves(lambda leaf: leaf if isinstance(leaf, Tensor) else x.new_zeros(()), output)
            self.layouts[role] = Layout(role, output)
        self.scalar_inequalities = Layout("inequality", output[0]) if has_matrices else self.layouts["inequality"]
        if (size := self.layouts["objective"].size) != 1:
            raise ValueError(
                f"The objective must return a scalar, but it returned {size} values. "
                "Reduce them with .sum() or .mean(); for many instances at once, pass batched=True."
            )

    def __call__(self, x: Tensor, params: Any, roles: tuple[str, ...] = ROLES) -> Tensor:
        used = [role for role in roles if self.layouts[role].size]
        parts = [self.layouts[role].flatten(self.call(role, x, params), x) for role in used]
        return parts[0] if len(parts) == 1 else torch.cat(parts) if parts else x[:0]

    def call(self, role: str, x: Tensor, params: Any, **keywords: Any) -> Any:
        """One function's own output. If it may change x, it gets a copy."""
        output = self._call(role, x, params, keywords)
        output = map_leaves(_closed, output) if role == "inequality" and self.has_open_limits else output
        if role != "inequality" or self.functions[NAME] is None:
            return output
        blocks = as_constraints(matrices := self.call(NAME, x, params))
        if not self.layouts:
            self.matrices = MatrixLayout(matrices)
        return [output, blocks]

    def _call(self, role: str, x: Tensor, params: Any, keywords: dict[str, Any]) -> Any:
        function = self.functions[role]
        if function is None:
            return x.new_zeros(() if role == "objective" else (0,))
        try:
            with self._context(), Respelled() if self.is_respelled else nullcontext():
                if not self.calls_autograd:
                    return self._apply(function, x, params, keywords)
                with torch.enable_grad():
                    is_untracked = self._differentiates_by_x and not x.requires_grad
                    output = self._apply(function, x.clone().requires_grad_() if is_untracked else x, params, keywords)
                return output if torch.is_grad_enabled() else map_leaves(_detached, output)
        except TypeError as error:
            if not _accepts(getattr(function, "residual", function), 1 if params is None else 2):
                call = "x alone, since no params were given" if params is None else "x and params, which were given"
                raise TypeError(f"The {role} function must take {call}: {error}") from None
            raise
        except RuntimeError as error:
            if not self._adapts_to(str(error), x):
                raise
        return self._call(role, x, params, keywords)

    def _apply(self, function: Callable[..., Any], x: Tensor, params: Any, keywords: dict[str, Any]) -> Any:
        shaped = self.variables.unflatten(x.clone() if self.may_change_x else x)
        return function(shaped, **keywords) if params is None else function(shaped, params, **keywords)

    def _adapts_to(self, error: str, x: Tensor) -> bool:
        """Call the functions in another way from now on, if there is an untried one that may avoid this error."""
        lacks_graph = "does not require grad" in error
        if "Inference tensors" in error and self._context is nullcontext:
            self._context = _CopyInferenceTensors
        elif lacks_graph and not (self.calls_autograd or torch.is_grad_enabled()):
            self.calls_autograd = True
        elif lacks_graph and not (self._differentiates_by_x or x.requires_grad or _are_transforms_active()):
            self.calls_autograd = self._differentiates_by_x = True
        else:
            return False
        return True

    def check_tracked(self, x: Tensor, params: Any) -> None:
        """Raise if a function fails, or loses digits, when x requires a gradient."""
        for role in ROLES:
            try:
                with torch.enable_grad():
                    output = self.call(role, x.detach().requires_grad_(), params)
            except RuntimeError as error:
                raise ValueError(
                    f"The {role} function runs on plain tensors, but fails when x is differentiated: {error} "
                    f"Write it with torch operations. {ANOTHER_LIBRARY}"
                ) from error
            for path, leaf in leaves(output, role):
                if isinstance(leaf, Tensor) and leaf.requires_grad and leaf.element_size() < x.element_size():
                    raise TypeError(
                        f"{path} returned dtype {leaf.dtype}, but x is {x.dtype}, so digits are lost. "
                        "Make new tensors with x.new_zeros(...) or dtype=x.dtype."
                    )

    def label(self, index: int) -> str:
        """The user's name for an entry of the flat output."""
        layouts: list[Any] = [self.layouts["objective"], self.layouts["equality"], self.scalar_inequalities]
        for layout in (*layouts, self.matrices):
            if index < layout.size:
                return layout.label(index)
            index -= layout.size
        raise IndexError(index)


def _closed(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.masked_fill(leaf == -torch.inf, -1)
    return -1.0 if leaf == -torch.inf else leaf


def has_infinity(tree: Any) -> bool:
    """Whether any tensor or number in a nesting is infinite."""
    return any(map(_is_infinite, tensors_of(tree)))


def _is_infinite(leaf: Any) -> bool:
    if not isinstance(leaf, Tensor):
        return abs(leaf) == torch.inf
    distinct = leaf[:1] if leaf.layout is torch.strided and leaf.stride()[:1] == (0,) else leaf
    return not distinct.sum().isfinite() and bool(distinct.isinf().any())


def _detached(leaf: Any) -> Any:
    return leaf.detach() if isinstance(leaf, Tensor) else leaf


def _accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def _check_output(name: str, leaf: Any) -> None:
    if isinstance(leaf, bool) or getattr(leaf, "dtype", None) == torch.bool:
        raise TypeError(
            f"{name} returned a comparison. Return the difference instead: for a <= b or a == b, return a - b."
        )
    if isinstance(leaf, Real):
        return
    if not isinstance(leaf, Tensor):
        found = "None (is a return statement missing?)" if leaf is None else type(leaf).__name__
        hint = f" {ANOTHER_LIBRARY}" * hasattr(leaf, "__array__")
        raise TypeError(f"{name} must return torch tensors, but it returned {found}." + hint)
    if leaf.is_complex():
        raise TypeError(f"{name} returned complex numbers. Return their real and imaginary parts.")
