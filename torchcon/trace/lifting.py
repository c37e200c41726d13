"""Finds the narrow maps on a tape: few sums of many variables each, which are then bent or spread.

``(B.T @ w).square().sum()`` has a dense Hessian. With variables y and the equalities ``B.T @ w = y`` it has a diagonal
one, and the Jacobian has a dense row for each y. Running sums are lifted too: ``s = u.cumsum(0)`` becomes
``u = s.diff()``, whose rows have three entries.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcon.trace.linear_steps import PRODUCTS, factors_of, is_nonlinear, spread_buffers, varying_operands
from torchcon.trace.recording import record
from torchcon.trace.replay import MISFITS, Buffers, flat_outputs, operation, outputs_by_role, slots_in, steps_for
from torchcon.trace.tape import Constant, Slot, Step, Tape, Untraceable

_SUMS = PRODUCTS | {"sum", "mean", "trace", "index_add", "scatter_add", "mse_loss"}
_WIDE, _NARROW = 50, 3
"""A sum is wide from so many variables on. A map is narrow if it has so many times fewer outputs than inputs."""
_DENSE_SHARE = 0.3
"""A nonlinear function of this share of the variables leaves the Hessian dense."""

Substitute = Callable[[int, Tensor | None], Tensor]
"""From a map's number and the flat left side of its equality, if that was computed, to what takes its place."""


class LiftedTape:
    """Its inputs are the tape's, and its outputs ``(f, h, g)``. Making one raises ``Untraceable`` if it has no use."""

    def __init__(self, tape: Tape, leaf_counts: Sequence[int], inputs: list[Tensor]) -> None:
        if tape.is_opaque or tape.inputs[0].entries < _WIDE:
            raise Untraceable("it has no narrow map")
        if any(map(_hides_sum, tape.steps)):
            tape = _with_sums_shown(tape, inputs)
        self.tape, self._outputs, self._kept = tape, outputs_by_role(tape, leaf_counts), dict[Any, Tensor]()
        widths = _narrow_maps(tape)
        self._numbers, self.widest = {place: number for number, place in enumerate(widths)}, max(widths.values())
        self._maps = [tape.steps[place] for place in self._numbers]
        self.sizes = [step.outputs[0].entries for step in self._maps]
        self._orders: dict[tuple[tuple[int, ...], bool], list[int]] = {}

    def __call__(
        self, inputs: Sequence[Tensor], substitute: Substitute, roles: tuple[int, ...], computes_maps: bool
    ) -> list[Tensor]:
        """The flat outputs of the functions in ``roles``."""
        buffers = Buffers(self.tape.inputs, inputs, self._kept)
        for place in self._order(roles, computes_maps):
            step = self.tape.steps[place]
            if place in self._numbers:
                value = _left_side(step, buffers).reshape(-1) if computes_maps else None
                buffers.write(step.outputs[0], substitute(self._numbers[place], value).reshape(step.outputs[0].shape))
            else:
                buffers.write_outputs(step, buffers.run(step))
        return [flat_outputs(buffers.read(self._outputs[role]), inputs[0]) for role in roles]

    def right_side(self, number: int, value: Tensor) -> Tensor:
        """That of a map's equality, from the map's flat value."""
        if (step := self._maps[number]).name != "cumsum":
            return value
        sums, dim = value.view(step.outputs[0].shape), step.args[1]
        return sums.diff(dim=dim, prepend=torch.zeros_like(sums.narrow(dim, 0, 1))).reshape(-1)

    def value_for(self, number: int, side: Tensor) -> Tensor:
        """The inverse of ``right_side``."""
        step = self._maps[number]
        return side.view(step.outputs[0].shape).cumsum(step.args[1]).reshape(-1) if step.name == "cumsum" else side

    def _order(self, roles: tuple[int, ...], computes_maps: bool) -> list[int]:
        if (roles, computes_maps) not in self._orders:
            steps, wanted = list(self.tape.steps), [self._outputs[role] for role in roles]
            for place in self._numbers:
                if computes_maps:
                    wanted.append(steps[place].outputs)
                else:
                    steps[place] = steps[place]._replace(args=[], kwargs={})
            self._orders[roles, computes_maps] = steps_for(steps, slots_in(wanted))
        return self._orders[roles, computes_maps]


def _left_side(step: Step, buffers: Buffers) -> Tensor:
    return buffers.read(step.args[0]) if step.name == "cumsum" else buffers.run(step)


def _variance(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    squares = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (x.numel() / squares.numel() - (1 if correction is None else correction))


_WITH_SUMS: dict[str, Callable[..., Tensor]] = {
    "linalg_vector_norm": lambda x, ord=2, dim=None, keepdim=False, dtype=None: x.square().sum(dim, keepdim).sqrt(),
    "var": _variance,
    "std": lambda *arguments, **options: _variance(*arguments, **options).sqrt(),
}


def _hides_sum(step: Step) -> bool:
    if step.name not in _WITH_SUMS or type(operand := step.args[0]) is not Slot or operand.dtype.is_complex:
        return False
    is_euclidean = step.name != "linalg_vector_norm" or step.args[1:2] in ([], [2])
    return is_euclidean and operand.entries >= _WIDE * step.outputs[0].entries


def _with_sums_shown(tape: Tape, inputs: list[Tensor]) -> Tape:
    def call() -> list[Any]:
        buffers = Buffers(tape.inputs, inputs, {})
        for step in tape.steps:
            own = _WITH_SUMS[step.name] if _hides_sum(step) else operation(step)
            buffers.write_outputs(step, own(*buffers.read(step.args), **buffers.read(step.kwargs)))
        return buffers.read(tape.outputs)

    try:
        shown = record(call, inputs)[0]
    except MISFITS as error:
        raise Untraceable("its tape cannot be run again") from error
    return tape if shown.is_opaque else shown


def _narrow_maps(tape: Tape) -> dict[int, float]:
    """Their widths, by their places. A width is about the number of variables on which one entry depends."""
    n, operands = tape.inputs[0].shape[0], varying_operands(tape)
    spread, widths, places = spread_buffers(tape, operands), {tape.inputs[0].buffer: 1.0}, dict[int, float]()
    for place, own in operands.items():
        step, widest = tape.steps[place], max(widths[slot.buffer] for slot in own)
        if is_nonlinear(step, own) and widest > _DENSE_SHARE * n:
            raise Untraceable("its derivatives would stay dense")
        output, width = step.outputs[0], min(widest * _terms(step, own), n)
        is_narrow = _NARROW * output.entries <= min(widest * max(each.entries for each in own), n)
        is_real = output.dtype.is_floating_point and output.strides is not None
        if step.name in _SUMS and width >= _WIDE and is_narrow and is_real and output.buffer in spread:
            places[place], width = width, 1.0
        elif step.name == "cumsum" and is_real and output.shape and output.shape[step.args[1]] >= _WIDE:
            places[place], width = min(width * output.shape[step.args[1]] / 2, n), 1.0
        widths |= {slot.buffer: max(width, widths.get(slot.buffer, 0.0)) for slot in step.outputs}
    if not places:
        raise Untraceable("it has no narrow map")
    return places


def _terms(step: Step, operands: list[Slot]) -> float:
    """How many entries of an operand go into one of the output, on average."""
    if step.name not in PRODUCTS:
        is_pick = step.name in ("index", "index_select", "gather")
        return 1.0 if is_pick else max(1.0, max(each.entries for each in operands) / max(step.outputs[0].entries, 1))
    factors = factors_of(step)
    shares = [_share_of_nonzeros(each.value) for each in factors if type(each) is Constant]
    return max(1.0, factors[0].shape[-1] * math.prod(shares))


def _share_of_nonzeros(matrix: Tensor) -> float:
    stored = matrix if matrix.layout is torch.strided else matrix.values()
    return int(stored.count_nonzero()) / max(matrix.numel(), 1)
