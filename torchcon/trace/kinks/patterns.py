"""Kinks that are spelt as several operations, such as the root of a sum of squares. Each becomes one step."""

import math
from collections import Counter
from typing import Any

from torchcon.trace.lowering.values import axes_of
from torchcon.trace.tape import MEAN_REDUCTION, Constant, Slot, Step, Tape

_EXTREMES = {"max": 1, "amax": 1, "min": -1, "amin": -1}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Patterns:
    """It follows only tensors that are written once, and read as they were made."""

    def __init__(self, tape: Tape, varying: set[int]) -> None:
        """``varying`` holds the buffers that depend on x."""
        writes = Counter(slot.buffer for step in tape.steps for slot in step.outputs)
        self._varying, self._changing = varying, {buffer for buffer, count in writes.items() if count > 1}
        self._makers = {slot.buffer: step for step in tape.steps for slot in step.outputs}

    def merged(self, step: Step) -> Step:
        found = None
        if step.name == "sqrt" or (step.name == "pow" and uniform_value(step.args[1]) == 0.5):
            terms = self._squares(step.args[0])
            found = terms and ("root of squares", [terms, list(step.outputs[0].shape)])
        elif step.name in _EXTREMES:
            found = self._extreme(step.name, *step.args, **step.kwargs)
        elif step.name == "where":
            found = self._choice(*step.args)
        elif step.name == "mul":
            found = self._choice(step.args[1], step.args[0], 0) or self._choice(step.args[0], step.args[1], 0)
        return step._replace(name=found[0], args=found[1], kwargs={}) if found else step

    def _maker(self, value: Any, *names: str) -> Step | None:
        """The step that made a tensor, if it has one of these names and its operands are still what they were."""
        step = self._makers.get(value.buffer) if type(value) is Slot else None
        if step is None or step.name not in names or value not in step.outputs:
            return None
        is_kept = all(each.buffer not in self._changing for each in [value, *step.args] if type(each) is Slot)
        return step if is_kept else None

    def _is_fixed(self, value: Any) -> bool:
        return type(value) is not Slot or value.buffer not in self._varying

    def _squares(self, value: Any) -> list[Any] | None:
        """The terms of a sum of squares, as the rule for its root takes them."""
        step = self._maker(value, "square", "pow", "mul", "dot", "div", "add", "sum", "mean", "mse_loss")
        if step is None or value.dtype.is_complex:
            return None
        name, (a, *others), shape = step.name, step.args, list(value.shape)
        b = others[0] if others else None
        if name == "square" or (name == "pow" and uniform_value(b) == 2) or (name in ("mul", "dot") and a == b):
            return [[a, [], [0] * (name == "dot"), shape]]
        if name == "mse_loss":
            axes, is_mean = (
                list(range(len(a.shape))) if shape == [] else [],
                [*others, MEAN_REDUCTION][1] == MEAN_REDUCTION,
            )
            return [[[a, b], [1 / math.prod(a.shape)] * is_mean, axes, shape]] if a.shape == others[0].shape else None
        if name == "add" and not step.kwargs:
            left, right = self._squares(a), self._squares(b)
            return left + right if left and right else None
        if name in ("sum", "mean") and (terms := self._squares(a)):
            axes = axes_of(b, len(a.shape))
            share = [1 / math.prod(a.shape[axis] for axis in axes)] * (name == "mean")
            if all(not summed and own == list(a.shape) for _, _, summed, own in terms):
                return [[root, factors + share, axes, shape] for root, factors, _, _ in terms]
        if name in ("mul", "div") and not step.kwargs:
            a, b = (b, a) if name == "mul" and self._is_fixed(a) else (a, b)
            return self._weighted(a, b if name == "mul" else 1 / (uniform_value(b) or math.nan), shape)
        return None

    def _weighted(self, squares: Any, weight: Any, shape: list[int]) -> list[Any] | None:
        is_positive = (
            bool((weight.value >= 0).all()) if type(weight) is Constant else type(weight) is Slot or weight >= 0
        )
        terms = self._squares(squares) if is_positive and self._is_fixed(weight) else None
        if (
            not terms
            or list(squares.shape) != shape
            or (bool(getattr(weight, "shape", None)) and any(each[2] for each in terms))
        ):
            return None
        return [[root, [*factors, weight], *rest] for root, factors, *rest in terms]

    def _extreme(self, name: str, x: Any, dim: Any = None, keepdim: bool = False) -> tuple[str, list[Any]] | None:
        """A maximum of absolute values needs one new variable. A spectrum's extremes are at its ends."""
        sign, inner = _EXTREMES[name], self._maker(x, "abs") if _EXTREMES[name] > 0 else None
        x = x if inner is None else inner.args[0]
        spectrum = self._maker(x, "_linalg_eigh", "_linalg_svd")
        if (
            spectrum
            and x == spectrum.outputs[spectrum.name == "_linalg_svd"]
            and len(x.shape) - 1 in axes_of(dim, len(x.shape))
        ):
            is_rising = spectrum.name == "_linalg_eigh"
            if inner and is_rising:
                return "spectral radius", [x, dim, keepdim]
            return "greatest of spectrum", [x, -1 if is_rising == (sign > 0) else 0, sign, dim, keepdim]
        return ("linalg_vector_norm", [x, math.inf, dim, keepdim]) if inner else None

    def _choice(self, condition: Any, chosen: Any, other: Any) -> tuple[str, list[Any]] | None:
        """A ``where`` whose two branches meet where its condition changes."""
        test = self._maker(condition, *_COMPARISONS)
        if test is None or self._is_fixed(condition):
            return None
        (x, level), (above, below) = test.args, (chosen, other)[:: _COMPARISONS[test.name]]
        slopes = [self._slope(each, x) for each in (below, above)]
        if uniform_value(level) == 0 and None not in slopes:
            return "two slopes", [x, *slopes]
        for name, own, bound in (("maximum", above, below), ("minimum", below, above)):
            if type(x) is Slot and own == x and (bound == level or uniform_value(bound) == uniform_value(level)):
                return name, [x, level]
        return None

    def _slope(self, value: Any, x: Slot) -> float | None:
        """The number by which x was multiplied to give ``value``."""
        if value == x or uniform_value(value) == 0:
            return float(value == x)
        step = self._maker(value, "neg", "mul")
        if step is None or x not in step.args:
            return None
        slope = -1.0 if step.name == "neg" else uniform_value(step.args[step.args[0] == x])
        return None if math.isnan(slope) else slope


def uniform_value(value: Any) -> float:
    """That of a constant whose entries are all the same; NaN for anything else."""
    if type(value) is Constant and value.value.numel() and not (value.value.is_complex() or value.value.is_sparse):
        first = value.value.flatten()[0]
        return float(first) if bool((value.value == first).all()) else math.nan
    return float(value) if isinstance(value, int | float) else math.nan
