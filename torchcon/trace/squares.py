"""Recognises a sum of squares on the tape, and computes its residuals. ``graph/squares.py`` does so for scalars."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcon.trace.kinks.patterns import uniform_value
from torchcon.trace.replay import Buffers, operation, slots_in, steps_for
from torchcon.trace.tape import MEAN_REDUCTION, NO_REDUCTION, Slot, Step, Tape, Untraceable

Square = Callable[[Tensor], Tensor]
"""Takes note of a tensor of residuals, and returns their squared magnitudes."""
_Site = Callable[[Callable[[Any], Any], Square], Tensor]
"""Computes a step's output from the squares, with a function that reads the tape's tensors."""

_MONOTONE = frozenset(
    """add sub rsub neg sum mean cat stack clone _to_copy copy index index_select gather masked_fill where trace
    sqrt log log1p log2 log10 expm1""".split()
)
_PRODUCTS = frozenset(["mul", "dot", "vdot", "mv", "mm", "bmm"])
_NO_SUM_OF_SQUARES = "the objective is no sum of squares"


class SquaresOnTape:
    """An objective in which every way to x meets a square, after linear and increasing steps only.

    It raises ``Untraceable`` for any other.
    """

    def __init__(self, tape: Tape) -> None:
        if tape.is_opaque or type(objective := tape.outputs[0]) is not Slot:
            raise Untraceable(_NO_SUM_OF_SQUARES)
        self._inputs, self._objective = tape.inputs, objective
        self._steps = [tape.steps[place] for place in steps_for(tape.steps, [objective])]
        self._varying, self._writers = {tape.inputs[0].buffer}, dict[int, list[Step]]()
        for step in self._steps:
            for output in step.outputs:
                self._writers.setdefault(output.buffer, []).append(step)
                if self._operands(step):
                    self._varying.add(output.buffer)
        self._sites, self._kept = self._found_sites(), dict[Any, Tensor]()

    def __call__(self, inputs: Sequence[Tensor], square: Square) -> Tensor:
        """The objective of the tape's ``inputs``, with each square computed by ``square``."""
        buffers = Buffers(self._inputs, inputs, self._kept)
        for place, step in enumerate(self._steps):
            if place in self._sites:
                made = self._sites[place](buffers.read, square).reshape(step.outputs[0].shape)
            else:
                made = buffers.run(step)
            buffers.write_outputs(step, made)
        return buffers.read(self._objective)

    def _found_sites(self) -> dict[int, _Site]:
        outer, sites = {self._objective.buffer}, {}
        for place, step in reversed(list(enumerate(self._steps))):
            output, operands = step.outputs[0], self._operands(step)
            if not any(each.buffer in outer for each in step.outputs):
                continue
            if output in self._writers[output.buffer][0].outputs:  # It overwrites the whole buffer.
                outer.discard(output.buffer)
            if operands and (site := self._site(step)):
                sites[place] = site
            elif not operands or self._is_monotone(step):
                outer.update(each.buffer for each in operands if each.dtype is not torch.bool)
            else:
                raise Untraceable(_NO_SUM_OF_SQUARES)
        if self._inputs[0].buffer in outer or not sites:
            raise Untraceable(_NO_SUM_OF_SQUARES)
        return sites

    def _operands(self, step: Step) -> list[Slot]:
        return [slot for slot in slots_in([step.args, step.kwargs]) if slot.buffer in self._varying]

    def _is_monotone(self, step: Step) -> bool:
        """A square that is no site is that of a root."""
        if step.name in _PRODUCTS or step.name == "div":
            (operand, *others) = self._operands(step)
            return self._squared(step) is not None if others else step.name != "div" or operand == step.args[0]
        if step.name == "pow" and (power := uniform_value(step.args[1])) is not None:
            return power <= 1 or power == 2
        return step.name in _MONOTONE or step.name == "square"

    def _site(self, step: Step) -> _Site | None:
        if step.name in _LOSSES and (step.name != "linalg_vector_norm" or [*step.args, 2][1] == 2):
            return lambda read, square: _LOSSES[step.name](square, *read(step.args), **read(step.kwargs))
        if (found := self._squared(step)) is None:
            return None
        base, scalings = found
        if (maker := self._maker(base)) and maker.name in ("sqrt", "linalg_vector_norm"):
            return None
        residual = maker.args[0] if maker and maker.name == "abs" and base in maker.outputs else base
        count = math.prod(step.outputs[0].shape)

        def site(read: Callable[[Any], Any], square: Square) -> Tensor:
            terms = square(read(residual)).squeeze()
            for scaling, operand in scalings:
                factor = operation(scaling)(*(1 if each is operand else read(each) for each in scaling.args))
                terms = terms * factor.squeeze() if isinstance(factor, Tensor) else terms * factor
            return terms.reshape(count, -1).sum(1)

        return site

    def _squared(self, step: Step) -> tuple[Slot, list[tuple[Step, Slot]]] | None:
        """The tensor that a step multiplies by itself, and the steps that scale either factor on the way."""
        if step.name == "square" or (step.name == "pow" and uniform_value(step.args[1]) == 2):
            return None if step.args[0].dtype.is_complex else (step.args[0], [])
        if step.name not in _PRODUCTS or len(self._operands(step)) < 2:
            return None
        a, b = step.args
        if step.name in ("mm", "bmm", "mv") and math.prod(step.outputs[0].shape[-2:]) > 1:
            return None
        for left, of_left in self._unscaled(a):
            for right, of_right in self._unscaled(b):
                is_real = not a.dtype.is_complex or (left.conjugated != right.conjugated) != (step.name == "vdot")
                fits = step.name != "mul" or left.shape == right.shape == step.outputs[0].shape
                if _entries(left) == _entries(right) and is_real and fits:
                    return left, of_left + of_right
        return None

    def _unscaled(self, slot: Slot) -> list[tuple[Slot, list[tuple[Step, Slot]]]]:
        """The tensor, and each earlier one of which it is a multiple that is free of x."""
        step = self._maker(slot)
        if step is None or step.name not in ("mul", "div", "clone") or len(operands := self._operands(step)) != 1:
            return [(slot, [])]
        (operand,), is_copy = operands, step.name == "clone"
        is_whole = _entries(slot) == _entries(step.outputs[0]) and operand.shape == step.outputs[0].shape
        if not (is_whole and (is_copy or not step.kwargs) and self._is_monotone(step)):
            return [(slot, [])]
        earlier = self._unscaled(operand)
        return [(slot, []), *((each, steps + [(step, operand)] * (not is_copy)) for each, steps in earlier)]

    def _maker(self, slot: Slot) -> Step | None:
        """The one step that writes a tensor."""
        return steps[0] if len(steps := self._writers.get(slot.buffer, [])) == 1 else None


def _entries(slot: Slot) -> Any:
    """What views that differ only in axes of length one have in common."""
    return (
        slot.buffer,
        slot.offset,
        [each for each in zip(slot.shape, slot.strides or (), strict=False) if each[0] != 1],
    )


def huber(squares: Tensor, delta: float) -> Tensor:
    """Huber's loss of residuals, from their ``squares``."""
    return torch.where(squares < delta**2, squares / 2, delta * (squares.clamp_min(delta**2).sqrt() - delta / 2))


def _reduced(terms: Tensor, reduction: int) -> Tensor:
    return terms if reduction == NO_REDUCTION else terms.mean() if reduction == MEAN_REDUCTION else terms.sum()


def _norm(square: Square, x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    return square(x).sum(dim, keepdim).sqrt()


_LOSSES: dict[str, Callable[..., Tensor]] = {
    "mse_loss": lambda square, x, y, reduction=MEAN_REDUCTION: _reduced(square(x - y), reduction),
    "huber_loss": lambda square, x, y, reduction=MEAN_REDUCTION, delta=1.0: _reduced(
        huber(square(x - y), delta), reduction
    ),
    "linalg_vector_norm": _norm,
}
