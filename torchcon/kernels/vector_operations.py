"""Operations on whole vectors, for compiled code."""

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, Number, Numbers, where


@inlined
def dot(a: Numbers, b: Numbers) -> Number:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@inlined
def copy(source: Numbers, target: Numbers) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@helper
def copy_where(mask: Mask, source: Numbers, target: Numbers) -> None:
    for index in range(len(target)):
        target[index] = where(mask, source[index], target[index])


@inlined
def fill(vector: Numbers, value: Number) -> None:
    for index in range(len(vector)):
        vector[index] = value
