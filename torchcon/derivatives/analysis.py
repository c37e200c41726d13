"""What is known about a problem's functions, kept for as long as they do the same thing.

Each solve records the functions' tape afresh. Only if it equals the last one, operation by operation and
constant by constant, are the checks skipped and the code and patterns reused.
"""

import threading
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import Layout, leaves, map_leaves, rows_of, tensors_of
from torchcon.batch.tensors import seeded_random_vector
from torchcon.derivatives.autograd import Autograd
from torchcon.derivatives.checks import UNDEFINED, agree, check_derivatives, check_parameter_derivatives, probe_point
from torchcon.derivatives.code import Code, ParameterCode, compile_parameter_gradients, compile_tape
from torchcon.derivatives.colouring import ColouredDerivatives
from torchcon.derivatives.cost import UNLIMITED, Budget, graph_budget
from torchcon.derivatives.degrees import LINEAR, QUADRATIC, find_degrees
from torchcon.derivatives.functions import ROLES, FlatFunctions, has_infinity
from torchcon.derivatives.kinks.program import Program, may_have_kinks
from torchcon.derivatives.networks import has_hidden_layer
from torchcon.derivatives.products import AutogradProducts
from torchcon.derivatives.recording import record
from torchcon.derivatives.sharing import WorkSharing
from torchcon.derivatives.side_effects import find_side_effect
from torchcon.derivatives.tape import Slot, Tape, Untraceable
from torchcon.problem import Problem

_LARGEST_STEP = 10**8
"""Degrees are not worked out if one operation would need more labels than this."""
_CHEAP_COPY = 10**5
"""Beyond so many variables, the functions get a copy of x only if they need one."""
_HEAVY_STEP = 10**4
"""Operations that compute so many entries on average cost much more than looking for their repetitions."""
_local = threading.local()

T = TypeVar("T")


class Constancy(NamedTuple):
    """Which derivatives do not depend on x. By default, nothing is known."""

    varying_rows: Tensor | None = None
    """The rows of the Jacobian that must be computed again, if that is less work than computing it whole."""
    constraints_are_linear: bool = False
    objective_is_quadratic: bool = False


class Analysis:
    """One solve's view of the functions, from its first row. Each finding is worked out when it is first wanted."""

    def __init__(
        self, problem: Problem, variables: Layout, x: Tensor, params: Any, bounds: tuple[Tensor, Tensor]
    ) -> None:
        self.functions = FlatFunctions(problem, variables)
        self._x, self._bounds, self._batch = x[:1], (bounds[0][:1], bounds[1][:1]), len(x)
        self.params = rows_of(params, slice(1))
        # Indices and masks that all rows share count as constants, so that they can shape the patterns.
        self._is_input = [leaf.is_floating_point() or bool((leaf != leaf[0]).any()) for leaf in tensors_of(params)]

        self.tape, outputs = self._recorded([])
        self.functions.read_layouts(outputs, x)
        if self.functions.layouts["inequality"].size and has_infinity([outputs[-1], params]):
            self.functions.has_open_limits = True
            self.tape, outputs = self._recorded([])
        self.functions.may_change_x = x.shape[1] <= _CHEAP_COPY or self.tape.may_write_in_place()
        self.captures_gradient = any(getattr(leaf, "requires_grad", False) for _, leaf in leaves(outputs))
        """Whether a tensor that the functions capture requires a gradient, as far as the first row shows."""
        self._found = self._recall(problem, (self.tape, self._is_input, x.device))

    def _recorded(self, captured: list[Tensor]) -> tuple[Tape, Any]:
        start, params = self._x[0].clone(), self.params
        data = None if params is None else map_leaves(lambda leaf: leaf[0].clone(), params)
        inputs = [start, *self.inputs_among(data), *captured]
        return record(lambda: [self.functions.call(role, start, data) for role in ROLES], inputs)

    @staticmethod
    def _recall(problem: Problem, identity: tuple[Any, ...]) -> dict[Any, Any]:
        """The findings hold nothing of the user's, so they keep no problem alive."""
        memory, tape = _local.__dict__.setdefault("memory", weakref.WeakKeyDictionary()), identity[0]
        if tape.obstacle is not None or not tape.owns_constants:
            memory.pop(problem, None)
            return {}
        if problem not in memory or memory[problem][0] != identity:
            memory[problem] = identity, {}
        return memory[problem][1]

    def flat_parameters(self, params: Any, batch: int) -> Tensor:
        """The tape's inputs after x, as ``[batch, entries]`` in float64."""
        parts = [leaf.reshape(batch, leaf[0].numel()).double() for leaf in self.inputs_among(params)]
        return torch.cat(parts, 1) if parts else self._x.new_zeros(batch, 0, dtype=torch.float64)

    @cached_property
    def autograd(self) -> Autograd:
        """It makes none of the checks of ``check``."""
        found, activations = self._found.setdefault("autograd", {}), self.tape.activations()
        return Autograd(self.functions, self.probe[0], self.params, self.probe[1], activations, found)

    def check(self) -> None:
        """Raise if autograd cannot differentiate the functions, or gives derivatives that are not theirs."""

        def work() -> None:
            self.functions.check_tracked(self._x[0], rows_of(self.params, 0))
            check_derivatives(self.functions, self.autograd, self._x, self.params, *self._bounds)

        self.once("checked", work)

    def check_parameters(self, params: Any, is_compiled: bool) -> None:
        """Raise if the graph from the parameters that require a gradient is cut."""
        tracked = tuple(leaf.requires_grad for leaf in tensors_of(params))
        if any(tracked) and not (is_compiled and self.tape.is_plain):
            work = partial(check_parameter_derivatives, self.functions, self.probe[0], rows_of(self.params, 0), tracked)
            self.once(("parameters", tracked), work)

    @property
    def may_capture(self) -> bool:
        """Code that branches in Python may use a captured tensor at some points only."""
        return self.captures_gradient or self.tape.obstacle is not None

    @cached_property
    def _sharing(self) -> WorkSharing:
        is_heavy = self.tape.activations() > _HEAVY_STEP * len(self.tape.steps)
        return WorkSharing(is_heavy and self.tape.is_plain and self.tape.obstacle is None)

    def products(self, x: Tensor, params: Any) -> AutogradProducts:
        def parts(x: Tensor) -> tuple[Tensor, Tensor]:
            f, c = (
                self.autograd.apply(partial(self.functions, roles=roles), x, params) for roles in (ROLES[:1], ROLES[1:])
            )
            return f.squeeze(1), c

        return AutogradProducts(lambda leaf: self._sharing(partial(parts, leaf)), x)

    def code(self, forced: bool) -> Code | Untraceable:
        """The compiled derivatives, or why there are none. Unless ``forced``, they must be the quicker path."""
        budget = UNLIMITED if forced else self._budget
        return self.once(("code", budget), lambda: self._compile(budget))

    @property
    def is_gradient_confirmed(self) -> bool:
        """Whether an earlier solve of the same plain tape has held the compiled gradient to autograd."""
        return self.tape.is_plain and "gradient confirmed" in self._found

    def note_gradient_confirmed(self) -> None:
        self._found["gradient confirmed"] = True

    def parameter_code(self) -> ParameterCode | Untraceable:
        return self.once("parameter code", lambda: compile_parameter_gradients(self.tape))

    def coloured(self, budget: int) -> ColouredDerivatives | Untraceable:
        """Sparse derivatives by autograd, if they have at most about ``budget`` entries; or why there are none."""
        return self.once(("colours", budget), lambda: self._colour(budget))

    def constancy(self) -> Constancy:
        found = self.once("constancy", self._find_constancy)
        return Constancy() if isinstance(found, Untraceable) else found

    def is_network(self) -> bool:
        """Whether the variables are the weights of a neural network with a hidden layer."""
        return self.once("network", lambda: has_hidden_layer(self.tape)) is True

    def kinks(self) -> Program | None:
        """The tape as a program, if it has a kink or a jump, or may hide one."""

        def work() -> Program | None:
            is_opaque = self.tape.obstacle is not None or not self.tape.is_plain
            if not (is_opaque or may_have_kinks(self.tape)):
                return None
            program = self._program(self.tape)
            return program if is_opaque or program.kinks or program.jumps or program.switches else None

        found = self.once("kinks", work)
        return None if isinstance(found, Untraceable) else found

    def program_with(self, captured: list[Tensor]) -> Program:
        """The same program, with these tensors as further inputs in place of constants."""
        return self._program(self._recorded(captured)[0])

    def _program(self, tape: Tape) -> Program:
        return Program(tape, [len(self.functions.layouts[role].shapes) for role in ROLES])

    def is_for(self, params: Any) -> bool:
        """Whether the parameters that the tape took for constants have the same values in these, in every row."""
        if self.functions.layouts["inequality"].size and not self.functions.has_open_limits and has_infinity(params):
            return False
        pairs = zip(tensors_of(params), tensors_of(self.params), self._is_input, strict=True)
        return all(is_input or bool((new == old).all()) for new, old, is_input in pairs)

    @cached_property
    def _budget(self) -> Budget:
        m = sum(self.functions.layouts[role].size for role in ROLES[1:])
        budget = self.once(("budget", self._batch), lambda: graph_budget(self.tape, m, self._batch))
        assert isinstance(budget, Budget)
        return budget

    @cached_property
    def probe(self) -> tuple[Tensor, Tensor | float]:
        """A point in general position near the start and the room around it, or else the start itself."""
        probe, reach = probe_point(self._x, *self._bounds, 0)
        is_defined = self.once("defined", lambda: self._sample()[0] is not self._x)
        return (probe, reach) if is_defined else (self._x, 0.0)

    def inputs_among(self, params: Any) -> list[Tensor]:
        """The parameters that are inputs of the tape."""
        return [leaf for leaf, is_input in zip(tensors_of(params), self._is_input, strict=True) if is_input]

    def once(self, key: Any, work: Callable[[], T]) -> T | Untraceable:
        if key not in self._found:
            try:
                self._found[key] = work()
            except Untraceable as reason:
                self._found[key] = Untraceable(str(reason))
        return self._found[key]

    def _without_side_effects(self, call: Callable[[], T]) -> T:
        """``call()``, unless the tape is incomplete or the functions must be called for real at every point."""
        if self.tape.obstacle is not None:
            raise Untraceable(self.tape.obstacle)
        effect, returned = find_side_effect(self.functions.functions.values(), call)
        if effect is not None:
            raise Untraceable(f"it has side effects: {effect}")
        return returned

    def _compile(self, budget: Budget) -> Code:
        if self._x.device.type != "cpu":
            raise Untraceable("x is not on the CPU")
        outputs = [
            output for output in self.tape.outputs if isinstance(output, Slot) and output.dtype.is_floating_point
        ]
        if any(output.dtype.itemsize < self._x.dtype.itemsize for output in outputs):
            self.check()
        x, values = self._without_side_effects(self._sample)
        self._found["defined"] = x is not self._x
        if not self.tape.is_plain:
            self.check()
            if not self.autograd.has_hessian:
                raise Untraceable("it has no second derivatives")
        code = compile_tape(self.tape, budget)
        terms = code.parameter_terms(self.flat_parameters(self.params, 1).numpy())
        if not agree(torch.from_numpy(code.values(x.numpy(), terms)), values):
            raise Untraceable("its values are not those of its recorded operations")
        return code

    def _sample(self) -> tuple[Tensor, Tensor]:
        """A point other than the recorded one, if the functions are defined there, and their values."""
        probe = probe_point(self._x, *self._bounds, 0)[0]
        try:
            return probe, self.functions(probe[0], rows_of(self.params, 0))[None]
        except UNDEFINED:
            return self._x, self.functions(self._x[0], rows_of(self.params, 0))[None]

    def _colour(self, budget: int) -> ColouredDerivatives:
        from torchcon.derivatives.sparsity import find_patterns  # Importing SciPy takes a while.

        jacobian, hessian = find_patterns(self.tape, budget)
        if not self.autograd.has_hessian:
            raise Untraceable("it has no second derivatives")
        coloured, at = ColouredDerivatives(jacobian[1:], hessian, self._x), self.products(self.probe[0], self.params)
        weights = seeded_random_vector(at.constraints).unsqueeze(0)
        if not agree(coloured.jacobian(at, self.autograd).times(weights, transposed=True), at.pullback(weights)):
            raise Untraceable("its derivatives are not those of its recorded operations")
        return coloured

    def _find_constancy(self) -> Constancy:
        if not self.tape.is_plain:
            return Constancy()
        self._without_side_effects(lambda: self.autograd.values(self._x, self.params))
        degrees = find_degrees(self.tape, _LARGEST_STEP)
        varying, n, m = np.flatnonzero(degrees[1:] > LINEAR), self._x.shape[1], len(degrees) - 1
        pays = len(varying) < min(m, n)
        rows = torch.from_numpy(varying).to(self._x.device) if pays else None
        return Constancy(rows, len(varying) == 0, bool(degrees[0] <= QUADRATIC))
