"""What the tape shows about a problem's functions: checks, code, patterns, degrees and kinks."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.layout import rows_of, tensors_of
from torchcon.derivatives.autograd import Autograd
from torchcon.derivatives.checks import agree, check_derivatives, check_parameter_derivatives
from torchcon.derivatives.code import Code, ParameterCode, compile_parameter_gradients, compile_tape
from torchcon.derivatives.colouring import ColouredDerivatives
from torchcon.derivatives.cost import UNLIMITED, Budget, graph_budget
from torchcon.derivatives.differenced_slopes import UNDEFINED, Comparison, probe_point
from torchcon.derivatives.functions import ROLES
from torchcon.derivatives.pattern_search import coloured_derivatives
from torchcon.derivatives.products import AutogradProducts
from torchcon.derivatives.recording import Recording
from torchcon.derivatives.semidefinite import require_symmetry
from torchcon.derivatives.sharing import WorkSharing
from torchcon.trace.degrees import LINEAR, QUADRATIC, find_degrees
from torchcon.trace.kinks.program import KinkedTape, may_have_kinks
from torchcon.trace.lifting import LiftedTape
from torchcon.trace.networks import has_hidden_layer, has_rectified_layer
from torchcon.trace.recording import OUT_OF_TIME
from torchcon.trace.side_effects import find_side_effect
from torchcon.trace.tape import Slot, Tape, Untraceable
from torchcon.trace.work import multiplications

_LARGEST_STEP = 10**8
"""Degrees are not worked out if one operation would need more labels than this."""
_HEAVY_STEP = 10**4
"""Operations that compute so many entries on average cost much more than looking for their repetitions."""

T = TypeVar("T")


class Constancy(NamedTuple):
    """Which derivatives do not depend on x. By default, nothing is known."""

    varying_rows: Tensor | None = None
    """Those of the Jacobian."""
    constraints_are_linear: bool = False
    objective_is_quadratic: bool = False
    is_quadratic: bool = False
    """Whether all the functions are."""


class Analysis(Recording):
    """One solve's view of the functions, from its first row. Each finding is worked out when it is first wanted."""

    @cached_property
    def autograd(self) -> Autograd:
        """It makes none of the checks of ``check``."""
        found, activations = self._found.setdefault("autograd", {}), self.tape.activations()
        autograd = Autograd(self.functions, self.probe[0], self.params, self.probe[1], activations, found)
        autograd.has_large_products = self.multiplications > _HEAVY_STEP * len(self.tape.steps)
        return autograd

    def check(self) -> None:
        """Raise if autograd cannot differentiate the functions, or gives derivatives that are not theirs."""

        def work() -> None:
            self.functions.check_tracked(self.start[0], rows_of(self.params, 0))
            check_derivatives(self.functions, Comparison(self.autograd, self.start, self.params, *self._bounds))

        self.once("checked", work)

    def check_symmetry(self, x: Tensor, params: Any, tol: float, where: str) -> None:
        """Raise unless the matrices of ``semidefinite`` are symmetric at x, to the relative ``tol`` or to rounding.

        Functions that give symmetric ones at a point in general position are not called again.
        """
        if not ((names := list(self.functions.matrices.shapes)) and len(x)):
            return
        check = partial(require_symmetry, self.autograd, self.functions.call, names)

        def is_always_symmetric() -> bool:
            with suppress(*UNDEFINED):
                check(self.probe[0], self.params, 0, where)
                return self.probe[0] is not self.start
            return False

        if self.once("symmetric", is_always_symmetric) is not True:
            check(x, params, tol, where)

    def check_parameters(self, params: Any, is_compiled: bool) -> None:
        """Raise if the graph from the parameters that require a gradient is cut."""
        tracked = tuple(leaf.requires_grad for leaf in tensors_of(params))
        if any(tracked) and not (is_compiled and self.tape.is_plain):
            work = partial(check_parameter_derivatives, self.functions, self.probe[0], rows_of(self.params, 0), tracked)
            self.once(("parameters", tracked), work)

    @property
    def may_capture(self) -> bool:
        """Code that branches in Python may use a captured tensor at some points only."""
        return self.captures_gradient or self.tape.obstacle is not None or self.tape.reads_trainable_number

    @cached_property
    def multiplications(self) -> float:
        return multiplications(self.tape)

    @cached_property
    def is_heavy(self) -> bool:
        """Whether the arithmetic of a call outweighs its overheads."""
        return self.autograd.activations > _HEAVY_STEP * len(self.tape.steps) and not self.tape.is_opaque

    @cached_property
    def _sharing(self) -> WorkSharing:
        return WorkSharing(self.is_heavy)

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
    def known_code(self) -> Code | None:
        """Any that has been compiled for this tape already."""
        return next((each for each in self._found.values() if isinstance(each, Code)), None)

    @property
    def is_gradient_confirmed(self) -> bool:
        """Whether an earlier solve of the same plain tape has held the compiled gradient to autograd."""
        return self.tape.is_plain and "gradient confirmed" in self._found

    def note_gradient_confirmed(self) -> None:
        self._found["gradient confirmed"] = True

    def parameter_code(self) -> ParameterCode | Untraceable:
        return self.once("parameter code", lambda: compile_parameter_gradients(self.tape))

    def coloured(
        self, budget: int, colours: int, has_objective: bool, may_compile: bool
    ) -> ColouredDerivatives | Untraceable:
        """Sparse derivatives by autograd, within about ``budget`` entries and so many ``colours``; or why not."""

        def work() -> ColouredDerivatives:
            at = cache(lambda: self.products(self.probe[0], self.params))
            found = coloured_derivatives(self.tape, self.autograd, at, budget, colours, has_objective, may_compile)
            if (rows := self.constancy().varying_rows) is not None:
                found.note_constant_entries(rows, self.kinks() is None, self.start)
            return found

        return self.once(("colours", budget, colours, has_objective, may_compile), work)

    def constancy(self) -> Constancy:
        found = self.once("constancy", self._find_constancy)
        return Constancy() if isinstance(found, Untraceable) else found

    def is_network(self) -> bool:
        """Whether the variables are the weights of a neural network with a hidden layer."""
        return self.once("network", lambda: has_hidden_layer(self.tape)) is True

    def is_rectified(self) -> bool:
        return self.once("rectified", lambda: has_rectified_layer(self.tape)) is True

    def kinks(self) -> KinkedTape | None:
        """The tape as a program, if it has a kink or a jump, or may hide one."""

        def work() -> KinkedTape | None:
            is_opaque = self.tape.is_opaque
            if not (is_opaque or may_have_kinks(self.tape)):
                return None
            program = self._program(self.tape)
            program.examine_jumps([each[0] for each in (self.start, *self.inputs(self.params, 1))])
            is_rough = (program.kinks or program.jumps or program.switches) and not program.is_nonlinear_robust_fit
            return program if is_opaque or is_rough else None

        found = None if self.tape.obstacle == OUT_OF_TIME else self.once("kinks", work)
        return None if isinstance(found, Untraceable) else found

    def program_with(self, captured: list[Tensor]) -> KinkedTape:
        """The same program, with these tensors as further inputs in place of constants."""
        return self._program(self._recorded(captured)[0])

    def _program(self, tape: Tape) -> KinkedTape:
        return KinkedTape(tape, self._leaf_counts)

    def lifted(self) -> LiftedTape | Untraceable:
        """The tape with variables for its narrow maps, or why that would not make its derivatives sparse."""

        def work() -> LiftedTape:
            lifted = LiftedTape(self.tape, self._leaf_counts, self._call_on_copies(self.captured)[1])
            self._without_side_effects(self._sample)
            return lifted

        return self.once("lifted", work)

    @property
    def _leaf_counts(self) -> list[int]:
        return [len(self.functions.layouts[role].shapes) for role in ROLES]

    @cached_property
    def _budget(self) -> Budget:
        m = sum(self.functions.layouts[role].size for role in ROLES[1:])

        def work() -> Budget:
            return graph_budget(self.tape, m, self._batch, self.multiplications, lambda: self.constancy().is_quadratic)

        budget = self.once(("budget", self._batch), work)
        assert isinstance(budget, Budget)
        return budget

    @cached_property
    def probe(self) -> tuple[Tensor, Tensor | float]:
        """A point in general position near the start and the room around it, or else the start itself."""
        probe, reach = probe_point(self.start, *self._bounds, 0)
        is_defined = self.once("defined", lambda: self._sample()[0] is not self.start)
        return (probe, reach) if is_defined else (self.start, 0.0)

    def _without_side_effects(self, call: Callable[[], T]) -> T:
        """``call()``, unless the tape is incomplete or the functions must be called for real at every point."""
        if self.tape.obstacle is not None:
            raise Untraceable(self.tape.obstacle)
        effect, returned = find_side_effect(self.functions.functions.values(), call)
        if effect is not None:
            raise Untraceable(f"it has side effects: {effect}")
        return returned

    def _compile(self, budget: Budget) -> Code:
        if self.start.device.type != "cpu":
            raise Untraceable("x is not on the CPU")
        is_large = self.start.shape[1] ** 2 > 2 * budget.nodes and budget is not UNLIMITED
        if is_large and isinstance(lifted := self.lifted(), LiftedTape) and lifted.widest**2 > 2 * budget.nodes:
            raise Untraceable("its derivatives are too dense for a scalar graph")
        outputs = [
            output for output in self.tape.outputs if isinstance(output, Slot) and output.dtype.is_floating_point
        ]
        if any(output.dtype.itemsize < self.start.dtype.itemsize for output in outputs):
            self.check()
        x, values = self._without_side_effects(self._sample)
        self._found["defined"] = x is not self.start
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
        probe = probe_point(self.start, *self._bounds, 0)[0]
        try:
            return probe, self.functions(probe[0], rows_of(self.params, 0))[None]
        except UNDEFINED:
            return self.start, self.functions(self.start[0], rows_of(self.params, 0))[None]

    def _find_constancy(self) -> Constancy:
        if not self.tape.is_plain:
            return Constancy()
        self._without_side_effects(lambda: self.autograd.values(self.start, self.params))
        degrees = find_degrees(self.tape, _LARGEST_STEP)
        varying = np.flatnonzero(degrees[1:] > LINEAR)
        rows = torch.from_numpy(varying).to(self.start.device)
        return Constancy(rows, len(varying) == 0, bool(degrees[0] <= QUADRATIC), bool(degrees.max() <= QUADRATIC))
