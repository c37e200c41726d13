"""Which tensor operations are linear."""

import math
from typing import Any

from torchcon.trace.replay import slots_in, steps_for
from torchcon.trace.tape import Slot, Step, Tape

TRANSFORMS = frozenset("_fft_r2c _fft_c2c _fft_c2r".split())
LINEAR = TRANSFORMS | frozenset(
    """add sub rsub neg sum mean cumsum cat stack clone copy _to_copy index index_select gather index_put index_add
    scatter_add flip roll repeat constant_pad_nd trace diag_embed tril triu block_diag complex _conj conj_physical
    view_as_real view_as_complex""".split()
)
PRODUCTS = frozenset("mv mm bmm dot addmm addmv baddbmm".split())
BILINEAR = PRODUCTS | {"mul", "div", "convolution"}
"""These are linear if only one factor varies, and that is no divisor."""
_REPEATING = 3
"""A step repeats an operand if it makes so many times as many entries."""
_RIGHT_SIDE = {"_linalg_solve_ex": 1, "linalg_solve_triangular": 1, "cholesky_solve": 0, "linalg_lu_solve": 2}


def is_dense_linear_map(step: Step) -> bool:
    """Whether it is a Fourier transform, or a solve with a constant matrix."""
    varying = [place for place, each in enumerate(step.args) if type(each) is Slot]
    return step.name in TRANSFORMS or varying == [_RIGHT_SIDE.get(step.name)]


def varying_operands(tape: Tape) -> dict[int, list[Slot]]:
    """Those of each step that the outputs need, and that depends on x."""
    varying, found = {tape.inputs[0].buffer}, {}
    for place in steps_for(tape.steps, slots_in(tape.outputs)):
        step = tape.steps[place]
        if own := [slot for slot in slots_in([step.args, step.kwargs]) if slot.buffer in varying]:
            varying.update(slot.buffer for slot in step.outputs)
            found[place] = own
    return found


def spread_buffers(tape: Tape, operands: dict[int, list[Slot]]) -> set[int]:
    """Those that reach a nonlinear step, or one that repeats their entries. Any other makes one dense row at most."""
    spread: set[int] = set()
    for place, own in reversed(operands.items()):
        step = tape.steps[place]
        is_bent = is_nonlinear(step, own) or any(slot.buffer in spread for slot in step.outputs)
        may_repeat = step.name not in ("cat", "stack", "copy", "index_put", "constant_pad_nd")
        for slot in own:
            if is_bent or (may_repeat and step.outputs[0].entries > _REPEATING * _distinct_entries(slot)):
                spread.add(slot.buffer)
    return spread


def is_nonlinear(step: Step, operands: list[Slot]) -> bool:
    if step.name not in BILINEAR:
        return not (step.name in LINEAR or is_dense_linear_map(step))
    left, right = (type(each) is Slot and each in operands for each in factors_of(step))
    return right and (left or step.name == "div")


def factors_of(step: Step) -> list[Any]:
    return step.args[1:3] if step.name in ("addmm", "addmv", "baddbmm") else step.args[:2]


def _distinct_entries(slot: Slot) -> int:
    """An expanded view has a stride of zero."""
    return math.prod(size for size, stride in zip(slot.shape, slot.strides or slot.shape, strict=True) if stride)


def has_bent_product(tape: Tape) -> bool:
    """Whether a matrix product is nonlinear, or reaches a nonlinear step. Otherwise its derivatives are its matrix."""
    operands = varying_operands(tape)
    spread, steps = spread_buffers(tape, operands), ((tape.steps[place], own) for place, own in operands.items())
    products = (each for each in steps if each[0].name in PRODUCTS | {"convolution"} or is_dense_linear_map(each[0]))
    return any(is_nonlinear(step, own) or step.outputs[0].buffer in spread for step, own in products)
