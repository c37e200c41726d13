"""What is known about a problem's functions, kept for as long as they do the same thing.

Each solve records the functions' tape afresh. Only if it equals the last one, operation by operation and
constant by constant, are the checks skipped and the code and patterns reused.
"""

import threading
import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcon.layout import Layout, leaves, map_leaves
from torchcon.model.autograd import Autograd
from torchcon.model.colouring import ColouredDerivatives
from torchcon.model.derivative_check import check_derivatives, check_parameter_derivatives, probe_point
from torchcon.model.functions import ROLES, FlatFunctions
from torchcon.model.products import Graph
from torchcon.model.tracing.purity import has_side_effects
from torchcon.model.tracing.straight_line import StraightLine
from torchcon.model.tracing.tape import Tape, Untraceable, record
from torchcon.problem import Problem
from torchcon.tensors import cleaned, epsilon, largest, scattered

_KEPT_ENTRIES = 10**6
"""The most constant entries that are copied in order to recognise a tape."""
_local = threading.local()


class Analysed:
    """The checked functions, with their straight-line code and sparsity, each worked out when first wanted."""

    def __init__(
        self, problem: Problem, variables: Layout, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]
    ) -> None:
        self._x, self._params = x, params
        self.functions = FlatFunctions(problem, variables, x[0], instance(params))
        self._probe, reach = probe_point(x, *bounds, 0)
        try:
            self.autograd = Autograd(self.functions, self._probe, params, reach)
        except (ValueError, ArithmeticError, torch.linalg.LinAlgError):  # The functions may be undefined there.
            self._probe, self.autograd = x, Autograd(self.functions, x, params, 0.0)
        check_derivatives(self.functions, self.autograd, x, params, *bounds)
        self._found: dict[Any, Any] = {}

    def graph(self, x: Tensor, params: Any) -> Graph:
        def parts(x: Tensor) -> tuple[Tensor, Tensor]:
            f, c = (
                self.autograd.apply(partial(self.functions, roles=roles), x, params) for roles in (ROLES[:1], ROLES[1:])
            )
            return f.squeeze(1), c

        return Graph(parts, x)

    def straight_line(self, limit: int) -> StraightLine | Untraceable:
        """The code, if it has at most ``limit`` operations; or why there is none."""
        return self._once(("code", limit), lambda: self._compile(limit))

    def coloured(self, budget: int) -> ColouredDerivatives | Untraceable:
        """The sparse derivatives, if they have at most about ``budget`` entries; or why there are none."""
        return self._once(("colours", budget), lambda: self._colour(budget))

    def check_parameters(self, params: Any) -> None:
        """Raise if the graph from the parameters that require a gradient is cut."""
        tracked = tuple(leaf is not None and leaf.requires_grad for _, leaf in leaves(params))
        if any(tracked):
            self._once(
                ("parameters", tracked),
                lambda: check_parameter_derivatives(self.functions, self._probe, instance(self._params), tracked),
            )

    def still_describes(self, variables: Layout, x: Tensor, params: Any) -> bool:
        tape, same_inputs = self._found.get("tape"), (x.dtype, x.device) == (self._x.dtype, self._x.device)
        if not (same_inputs and isinstance(tape, Tape) and self._found.get("kept")):
            return False
        # The order of the keys matters: it decides where each variable lies in the flat x.
        if list(variables.shapes.items()) != list(self.functions.variables.shapes.items()) or _nesting(
            params
        ) != _nesting(self._params):
            return False
        try:
            return record(self.functions, x[0], instance(params)) == tape
        except (Untraceable, ValueError, TypeError):
            return False

    def _once(self, key: Any, work: Any) -> Any:
        if key not in self._found:
            try:
                self._found[key] = work()
            except Untraceable as reason:
                self._found[key] = Untraceable(str(reason))
        return self._found[key]

    def _tape(self) -> Tape:
        tape = self._once("tape", self._record)
        if isinstance(tape, Untraceable):
            raise Untraceable(str(tape))
        return tape

    def _record(self) -> Tape:
        if not self.autograd.vectorised:
            raise Untraceable("vmap rejects it")
        tape = record(self.functions, self._x[0], instance(self._params))
        if sum(constant.value.numel() for constant in tape.constants()) <= _KEPT_ENTRIES:
            self._found["kept"] = True
            for constant in tape.constants():
                constant.value = constant.value.clone()
        return tape

    def _compile(self, limit: int) -> StraightLine:
        if self._x.device.type != "cpu":
            raise Untraceable("x is not on the CPU")
        if has_side_effects(self.functions.functions.values(), lambda: self.autograd.values(self._x, self._params)):
            raise Untraceable("it has side effects")
        code = StraightLine(self._tape(), limit)
        ours, theirs = (each.jacobian(self._probe, self._params) for each in (code, self.autograd))
        _require_agreement(ours, theirs)
        return code

    def _colour(self, budget: int) -> ColouredDerivatives:
        from torchcon.model.tracing.sparsity import find_patterns  # Importing SciPy takes a while.

        jacobian, hessian = find_patterns(self._tape(), budget)
        if not self.autograd.has_hessian:
            raise Untraceable("it has no second derivatives")
        coloured = ColouredDerivatives(jacobian[1:], hessian, self._x)
        graph = self.graph(self._probe, self._params)
        weights = scattered(graph.constraints).unsqueeze(0)
        _require_agreement([coloured.jacobian(graph).times(weights, transposed=True)], [graph.pullback(weights)])
        return coloured


def analyse(problem: Problem, variables: Layout, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]) -> Analysed:
    """The analysis of a problem, from its first row."""
    memory = _local.__dict__.setdefault("memory", weakref.WeakKeyDictionary())
    x, params = x[:1], None if params is None else map_leaves(lambda leaf: leaf[:1], params)
    if problem not in memory or not memory[problem].still_describes(variables, x, params):
        memory[problem] = Analysed(problem, variables, x.clone(), params, (bounds[0][:1], bounds[1][:1]))
    return memory[problem]


def instance(params: Any) -> Any:
    """The first row's parameters."""
    return None if params is None else map_leaves(lambda leaf: leaf[0], params)


def _nesting(params: Any) -> Any:
    return map_leaves(lambda leaf: None if leaf is None else leaf.dtype, params)


def _require_agreement(ours: Any, theirs: Any) -> None:
    for a, b in zip(ours, theirs, strict=True):
        near = (a - b).abs() <= epsilon(a) ** 0.5 * (1 + largest(cleaned(b)).unsqueeze(-1))
        if (b.isfinite() & ~near).any():
            raise Untraceable("its derivatives are not those of its operations")
