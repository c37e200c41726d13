"""Evaluates MATLAB expressions on matrices, by precedence climbing. Every number is a matrix."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchcon.problems.matlab.statements import STRING

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
"""A field of a struct is a variable with a dotted name."""
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(rf"(\s*)({_NUMBER}|{NAME}|{STRING}|[=~<>]=|&&|\|\||\.[*/^]|\S)")
_LONGEST_RANGE = 10**7

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    name: getattr(np, name) for name in "sqrt abs exp log sin cos tan isinf".split()
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "find": lambda a: np.flatnonzero(a.T)[:, None] + 1.0}


def _range(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if first.size != 1 or not last.item() - first.item() < _LONGEST_RANGE:
        raise ValueError(f"only a range a:b of up to {_LONGEST_RANGE:,} numbers is read")
    return np.arange(first.item(), last.item() + 1)[None]


_LEVELS: list[dict[str, Any]] = [
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    {":": _range},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide, ".*": np.multiply, "./": np.divide},
    {"^": np.power, ".^": np.power},
]
_BINARY = {sign: (level, function) for level, own in enumerate(_LEVELS) for sign, function in own.items()}
_POWER = len(_LEVELS) - 1
_UNARY: dict[str, Any] = {"-": lambda a: 0.0 - a, "+": lambda a: 0.0 + a, "~": np.logical_not}


class Expression:
    """A text and the variables that it may name. Whatever is not understood raises a ``ValueError``."""

    def __init__(self, text: str, variables: Mapping[str, Any]) -> None:
        self._tokens = [*((bool(space), token) for space, token in _TOKEN.findall(text)), (True, ""), (True, "")]
        self._place, self._variables = 0, variables
        self._end: int | None = None
        """What ``end`` means in the index that is being read."""

    def value(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = self._binary(0, False)
        self._expect("")
        return found

    def index(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        """The places that an index picks for an assignment. It may add one row to the matrix."""
        places = self._index(matrix, spare_rows=1)
        self._expect("")
        return places

    @property
    def _next(self) -> str:
        return self._tokens[self._place][1]

    def _take(self) -> str:
        self._place += 1
        return self._tokens[self._place - 1][1]

    def _expect(self, token: str) -> None:
        if (found := self._take()) != token:
            raise ValueError(f"{found!r} is not understood here" if found else f"{token!r} is missing")

    def _binary(self, least_level: int, is_in_matrix: bool) -> np.ndarray:
        if self._next in _UNARY:
            left = _UNARY[self._take()](self._binary(max(least_level, _POWER), is_in_matrix))
        else:
            left = self._operand(is_in_matrix)
        while self._next in _BINARY and _BINARY[self._next][0] >= least_level:
            (is_apart, sign), (is_followed_by_space, _) = self._tokens[self._place : self._place + 2]
            if is_in_matrix and sign in "+-" and is_apart and not is_followed_by_space:  # As in [1 -2].
                break
            level, function = _BINARY[self._take()]
            right = self._binary(level + 1, is_in_matrix)
            needs_scalar = {"*": min(left.size, right.size), "/": right.size, "^": max(left.size, right.size)}
            if needs_scalar.get(sign, 1) > 1:
                raise ValueError(f"{sign!r} of matrices is not read")
            left = function(left.astype(float), right.astype(float))
        return left

    def _operand(self, is_in_matrix: bool) -> np.ndarray:
        token = self._take()
        has_arguments = self._next == "(" and not (is_in_matrix and self._tokens[self._place][0])
        if token == "(":
            found = self._binary(0, False)
            self._expect(")")
        elif token == "[":
            found = self._matrix()
        elif re.fullmatch(_NUMBER, token):
            found = np.array([[float(token.lower().replace("d", "e"))]])
        elif token in self._variables:
            if not isinstance(found := self._variables[token], np.ndarray):
                raise ValueError(f"{token} is not a number that could be read")
            found = found[self._index(found)] if has_arguments else found
        elif token in _FUNCTIONS and has_arguments:
            self._take()
            found = _FUNCTIONS[token](self._binary(0, False))
            self._expect(")")
        elif token in _CONSTANTS or (token == "end" and self._end is not None):
            found = np.array([[_CONSTANTS.get(token, self._end)]])
        else:
            raise ValueError(f"{token!r} is not known" if token else "a value is missing")
        return found.T if self._next == "'" and self._take() else found

    def _matrix(self) -> np.ndarray:
        rows: list[list[np.ndarray]] = [[]]
        while self._next != "]":
            if self._next not in (",", ";"):
                rows[-1].append(self._binary(0, True))
            elif self._take() == ";":
                rows.append([])
        self._take()
        filled = [own for row in rows if (own := [part for part in row if part.size])]
        return np.block(filled) if filled else np.zeros((0, 0))

    def _index(self, matrix: np.ndarray, spare_rows: int = 0) -> tuple[np.ndarray, ...]:
        """For ``(rows, columns)``, or for one index that runs down the columns."""
        self._expect("(")
        start, (height, width) = self._place, matrix.shape
        first = self._numbers(height)
        if self._next == ",":
            self._take()
            places = np.ix_(_from_zero(first, height + spare_rows), _from_zero(self._numbers(width), width))
        else:
            self._place = start
            flat = _from_zero(self._numbers(matrix.size), matrix.size)
            places = np.unravel_index(flat[:, None] if height > 1 else flat[None], matrix.shape, order="F")
        self._expect(")")
        return places

    def _numbers(self, size: int) -> np.ndarray:
        outer, self._end = self._end, size
        own = np.arange(1, size + 1) if self._next == ":" and self._take() else self._binary(0, False).T.ravel()
        self._end = outer
        return np.flatnonzero(own) + 1 if own.dtype == bool else own


def _from_zero(numbers: np.ndarray, size: int) -> np.ndarray:
    if not ((numbers >= 1) & (numbers <= size) & (numbers == numbers.round())).all():
        raise ValueError(f"an index is no whole number from 1 to {size}")
    return numbers.astype(int) - 1
