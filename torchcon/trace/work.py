"""The multiplications in a tape's products, convolutions, transforms and factorisations."""

import math

from torchcon.trace.tape import Constant, Slot, Step, Tape

_PRODUCTS = frozenset("mm bmm mv addmm addmv baddbmm".split())
_CUBIC = {
    "linalg_cholesky_ex": 1,
    "linalg_lu_factor_ex": 1,
    "_linalg_solve_ex": 1,
    "_linalg_det": 1,
    "_linalg_slogdet": 1,
    "linalg_inv_ex": 2,
    "linalg_qr": 4,
    "linalg_lstsq": 4,
    "linalg_matrix_exp": 200,  # Its second derivatives take the exponential of a matrix of four times the order.
    "_linalg_eigh": 10,
    "_linalg_svd": 20,
    "linalg_eig": 40,
}
"""Each takes about so many times as long as a product of matrices of its order."""
_COMPLEX = 4
_TRIANGULAR = frozenset("linalg_solve_triangular triangular_solve cholesky_solve linalg_lu_solve".split())


def multiplications(tape: Tape) -> float:
    counts = ((_of_step(step), step) for step in tape.steps)
    return sum(count * (_COMPLEX if step.outputs[0].dtype.is_complex else 1) for count, step in counts if count)


def _of_step(step: Step) -> float:
    name = step.name
    if not (name in _PRODUCTS or name in _CUBIC or name in _TRIANGULAR or name.startswith(("_fft", "convolution"))):
        return 0
    operands = [each for each in step.args if isinstance(each, Slot | Constant)]
    first, entries = operands[0].shape, math.prod(step.outputs[0].shape)
    if name in _CUBIC:
        return _CUBIC[name] * math.prod(first) * min(first[-2:])
    if name in _TRIANGULAR:
        return entries * max(each.shape[-2] for each in operands if len(each.shape) > 1)
    if name in _PRODUCTS:
        return 0 if any(map(_is_sparse, operands)) else entries * operands[-2].shape[-1]
    return entries * (math.log2(entries + 1) if name.startswith("_fft") else math.prod(operands[1].shape[1:]))


def _is_sparse(operand: Slot | Constant) -> bool:
    return operand.value.is_sparse if isinstance(operand, Constant) else operand.strides is None
