"""A tape whose kinks have been found, so that it can be run again with something else in their place."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

from torch import Tensor

from torchcon.trace.kinks.atoms import Atom, Norm
from torchcon.trace.kinks.continuity import are_pieces_joined
from torchcon.trace.kinks.patterns import Patterns, uniform_value
from torchcon.trace.kinks.rules import RULES, Site
from torchcon.trace.linear_steps import BILINEAR, LINEAR, factors_of
from torchcon.trace.replay import MISFITS, Buffers, flat_outputs, outputs_by_role, slots_in, steps_for
from torchcon.trace.tape import Slot, Step, Tape

_STEPWISE = set(
    """sign sgn round floor ceil trunc frac floor_divide remainder fmod heaviside hardshrink argmax argmin argsort
    bucketize searchsorted""".split()
)
"""Operations whose value jumps."""
_SWITCHES = set("lt le gt ge elu copysign aminmax nanmedian scatter_reduce max_pool3d_with_indices".split())
_SWITCHES |= {"grid_sampler_2d", "grid_sampler_3d"}
"""Those that may make a jump or a kink for which there is no rule."""
_POLYHEDRAL = set("abs relu leaky_relu clamp clamp_min clamp_max maximum minimum amax amin max min topk sort".split())
_POLYHEDRAL |= {"two slopes", "hardtanh", "cummax", "cummin"}
_SPECTRAL = {"_linalg_eigh", "_linalg_svd", "greatest of spectrum", "spectral radius"}
_ORDER_ARGUMENT = {"linalg_vector_norm": 1, "dist": 2, "_cdist_forward": 2, "_pdist_forward": 1}
_NAMES = {"linalg_vector_norm": "norm", "_linalg_eigh": "eigvalsh", "_linalg_svd": "svdvals", "_cdist_forward": "cdist"}
_NAMES |= {"_euclidean_dist": "cdist", "_pdist_forward": "pdist", "max_pool2d_with_indices": "max_pool2d"}
_NAMES |= dict.fromkeys(["grid_sampler_2d", "grid_sampler_3d"], "grid_sample")
_NAMES |= dict.fromkeys(["lt", "le", "gt", "ge"], "a comparison")
_MOST_NAMED = 4
_FEW_VARIABLES = 10


def may_have_kinks(tape: Tape) -> bool:
    """A first look, which spares a smooth function the rest."""
    names = {step.name for step in tape.steps}
    if "sqrt" in names or not (names.isdisjoint(RULES) and names.isdisjoint(_STEPWISE | _SWITCHES)):
        return True
    suspects = (step for step in tape.steps if step.name in ("pow", "div", "_to_copy"))
    return any(uniform_value(step.args[1]) == 0.5 if step.name == "pow" else _is_stepwise(step) for step in suspects)


def _is_stepwise(step: Step) -> bool:
    if step.name == "_to_copy":
        new = step.outputs[0].dtype
        return step.args[0].dtype.is_floating_point and not (new.is_floating_point or new.is_complex)
    return step.name in _STEPWISE or step.kwargs.get("rounding_mode") is not None


class KinkedTape:
    """Its inputs are the tape's, and its outputs ``(f, h, g)``."""

    def __init__(self, tape: Tape, leaf_counts: Sequence[int]) -> None:
        self.tape, self._varying, self._kept = tape, {tape.inputs[0].buffer}, {}  # type: ignore[var-annotated]
        self._outputs = outputs_by_role(tape, leaf_counts)
        is_varying = [self._note_varying(step) for step in tape.steps]
        patterns = Patterns(tape, self._varying)
        self._steps = [patterns.merged(step) if own else step for step, own in zip(tape.steps, is_varying, strict=True)]
        needed = steps_for(self._steps, slots_in(tape.outputs)) if tape.obstacle is None else range(len(tape.steps))
        self._places = [place for place in needed if is_varying[place]]
        self._sites = {place: site for site, place in enumerate(filter(self._has_rule, self._places))}
        """The number of each step with a kink, by its place on the tape."""
        self._is_interpolation = False
        self._orders: dict[tuple[tuple[int, ...], bool], list[int]] = {}

    @property
    def has_spectra(self) -> bool:
        return any(self._steps[place].name in _SPECTRAL for place in self._sites)

    @property
    def can_be_rewritten(self) -> bool:
        return bool(self._sites) and self.tape.obstacle is None

    @cached_property
    def kinks(self) -> str:
        """The operations that can be rewritten, in words and with their lines; or nothing."""
        return self._named(list(self._sites))

    @cached_property
    def jumps(self) -> str:
        """The same for those that are constant between jumps."""
        return "" if self._is_interpolation else self._named(self._stepwise)

    def examine_jumps(self, inputs: Sequence[Tensor]) -> None:
        """Those that only choose among pieces which meet at these ``inputs`` then count among the ``switches``."""
        with suppress(*MISFITS):
            self._is_interpolation = bool(self._stepwise) and are_pieces_joined(self.tape, self._stepwise, inputs)

    @cached_property
    def _stepwise(self) -> list[int]:
        return [place for place in self._places if _is_stepwise(self._steps[place])]

    @cached_property
    def switches(self) -> str:
        """The same for the rest that may not be smooth."""
        names = _SWITCHES | {"threshold", "max_pool2d_with_indices"}
        own = [place for place in self._places if self._steps[place].name in names and place not in self._sites]
        return self._named(own + self._stepwise * self._is_interpolation)

    def is_surely_held_up(self, inputs: Sequence[Tensor]) -> bool:
        """Whether a kink is so likely at the solution that the problem is not worth trying as written.

        That is so if it is piecewise linear; or piecewise quadratic, not tiny, and on a kink at these ``inputs``.
        Eigenvalues meet at most solutions, unless they are squared, as in a fit. So they count as quadratic pieces.
        """
        if self.has_spectra and self._degree <= 2:
            return True
        if self._degree == 1 or self._degree > 2 or len(inputs[0]) < _FEW_VARIABLES:
            return self._degree == 1
        found = self.norms_at(inputs)
        return found is not None and not all(bool(Norm().value(each).all()) for each in found)

    def norms_at(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """The arguments of the norms that all the kinks are made of; None if some are not."""
        site = _Norms()
        with suppress(*MISFITS):
            self(inputs, lambda _: site, (), visits_all=True)
            return site.arguments if site.is_complete else None
        return None

    @property
    def is_nonlinear_robust_fit(self) -> bool:
        """Whether the only kinks are Huber's losses of nonlinear residuals. Their slopes are continuous."""
        names = {self._steps[place].name for place in self._sites}
        return names == {"huber_loss"} and not (self.jumps or self.switches) and self._degree_with("huber_loss") > 2

    @cached_property
    def _degree(self) -> float:
        """At least that of the pieces as polynomials in x."""
        return self._degree_with()

    def _degree_with(self, *squaring: str) -> float:
        degrees = {self.tape.inputs[0].buffer: 1.0}
        for step in (self._steps[place] for place in self._places):
            own = [degrees.get(slot.buffer, 0.0) for slot in slots_in(step.args)]
            degree = max(own) if _is_polyhedral(step) else math.inf
            if step.name in BILINEAR:
                left, right = (degrees.get(each.buffer, 0.0) if type(each) is Slot else 0 for each in factors_of(step))
                degree = math.inf if step.name == "div" and right else max(left + right, *own)
            elif step.name in ("square", "mse_loss", "var", *squaring) or (step.name == "pow" and step.args[1] == 2):
                degree = 2 * max(own)
            elif step.name in _SPECTRAL:
                degree = max(degree, 2)
            degrees |= {slot.buffer: max(degree, degrees.get(slot.buffer, 0.0)) for slot in step.outputs}
        return max(degrees.values()) if self.can_be_rewritten else math.inf

    def __call__(
        self, inputs: Sequence[Tensor], site: Callable[[int], Site], roles: tuple[int, ...], visits_all: bool = False
    ) -> list[Tensor]:
        """The flat outputs of the functions in ``roles``. With ``visits_all``, the other functions' kinks run too."""
        buffers = Buffers(self.tape.inputs, inputs, self._kept)
        for place in self._order(roles, visits_all):
            step = self._steps[place]
            is_site = place in self._sites
            results = self._with_rule(place, buffers, site(self._sites[place])) if is_site else buffers.run(step)
            buffers.write_outputs(step, results)
        return [flat_outputs(buffers.read(self._outputs[role]), inputs[0]) for role in roles]

    def _with_rule(self, place: int, buffers: Buffers, site: Site) -> list[Tensor | None]:
        """Indices and vectors, if anything reads them, come from the operation as it was written."""
        step, written = self._steps[place], self.tape.steps[place]
        own, results = int(step.name == "_linalg_svd"), [None] * len(step.outputs)
        if any(slot.buffer in self._read for index, slot in enumerate(step.outputs) if index != own):
            results = list(buffers.run(written))
        results[own] = RULES[step.name](site, *buffers.read(step.args), **buffers.read(step.kwargs))  # type: ignore[call-overload]
        return results  # type: ignore[return-value]

    @cached_property
    def _read(self) -> set[int]:
        return {
            slot.buffer for slot in slots_in([self.tape.outputs, *([step.args, step.kwargs] for step in self._steps)])
        }

    @cached_property
    def _only_squared(self) -> set[int]:
        """The buffers that nothing reads but a square."""
        others = (step for step in self._steps if not _is_square(step))
        return self._read - {
            slot.buffer for slot in slots_in([self.tape.outputs, *([each.args, each.kwargs] for each in others)])
        }

    def _order(self, roles: tuple[int, ...], visits_all: bool) -> list[int]:
        if (roles, visits_all) not in self._orders:
            wanted = [self._outputs[role] for role in roles]
            wanted += [self._steps[place].outputs for place in self._sites if visits_all]
            self._orders[roles, visits_all] = steps_for(self._steps, slots_in(wanted))
        return self._orders[roles, visits_all]

    def _note_varying(self, step: Step) -> bool:
        is_varying = any(slot.buffer in self._varying for slot in slots_in([step.args, step.kwargs]))
        self._varying.update(slot.buffer for slot in step.outputs if is_varying)
        return is_varying

    def _has_rule(self, place: int) -> bool:
        step = self._steps[place]
        if step.name not in RULES or not step.outputs[0].dtype.is_floating_point:
            return False
        slots = list(slots_in(step.args))
        if any(slot.strides is None or 0 in slot.shape for slot in slots):
            return False
        is_euclidean = step.name in ("abs", "_euclidean_dist") or (
            step.name in _ORDER_ARGUMENT and _order_of(step) == 2
        )
        if is_euclidean and step.outputs[0].buffer in self._only_squared:
            return False
        if step.name in _ORDER_ARGUMENT:
            return abs(_order_of(step)) in (1, 2, math.inf) and _order_of(step) not in (-1, -2)
        if step.name in ("_linalg_eigh", "_linalg_svd"):
            others = [slot for index, slot in enumerate(step.outputs) if index != (step.name == "_linalg_svd")]
            return all(slot.buffer not in self._read for slot in others)
        if step.name == "max_pool2d_with_indices":
            given = step.args[3:]
            padding, dilation, rounds_up = given + [[0], [1], False][len(given) :]
            return not any(padding) and max(dilation) == 1 and not rounds_up
        is_used = step.outputs[0].buffer in self._read
        return is_used and (step.name != "threshold" or step.args[1] == step.args[2])

    def _named(self, places: list[int]) -> str:
        names = [self.tape.steps[place].name for place in places]
        found = [
            _NAMES.get(name, name.strip("_")) + self.tape.place(place)
            for name, place in zip(names, places, strict=True)
        ]
        distinct = list(dict.fromkeys(found))
        return ", ".join(distinct[:_MOST_NAMED]) + " and others" * (len(distinct) > _MOST_NAMED)


class _Norms(Site):
    def __init__(self) -> None:
        self.arguments: list[Tensor] = []
        self.is_complete = True

    def atom(self, atom: Atom, a: Tensor) -> Tensor:
        return atom.from_norms(a, self._norm)

    def ranked(self, values: Callable[[], Tensor], top_sum: Callable[[int], Tensor], size: int) -> Tensor:
        self.is_complete = False
        return values()

    def _norm(self, a: Tensor) -> Tensor:
        self.arguments.append(a)
        return Norm().value(a)


def _is_square(step: Step) -> bool:
    return step.name == "square" or (step.name == "pow" and uniform_value(step.args[1]) == 2)


def _is_polyhedral(step: Step) -> bool:
    is_polyhedral_norm = step.name in _ORDER_ARGUMENT and _order_of(step) in (1, math.inf, -math.inf)
    return step.name in LINEAR or step.name in _POLYHEDRAL or step.name in _SPECTRAL or is_polyhedral_norm


def _order_of(step: Step) -> float:
    """That of a norm or a distance."""
    return [*step.args[_ORDER_ARGUMENT[step.name] :], 2][0]
