"""Splits MATLAB text into statements, without its comments."""

import re
from collections.abc import Iterator

Statement = list[tuple[int, str]]
"""Its numbered lines. There are several only within brackets, where a new line begins a new row."""

STRING = r"""(?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*\""""
"""A quote directly after an operand is a transposition."""
_LINE_END = re.compile(rf"{STRING}|(%|\.\.\.)")
_BRACKET_OR_STRING = re.compile(r"""[][(){}'"]""")
_PUNCTUATION = re.compile(rf"{STRING}|([][(){{}};,])")


class MatlabError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def statements(text: str) -> Iterator[Statement]:
    begun: Statement = []
    depth = 0
    for number, line in _without_comments(text):
        start = 0
        marks = _PUNCTUATION.finditer(line) if depth == 0 or _BRACKET_OR_STRING.search(line) else ()
        for mark in (each for each in marks if each[1]):
            depth += (mark[1] in "[({") - (mark[1] in "])}")
            if depth < 0:
                raise MatlabError(number, f"{mark[1]!r} closes no bracket.")
            if depth == 0 and mark[1] in ";,":
                yield from _unless_empty([*begun, (number, line[start : mark.start()])])
                begun, start = [], mark.end()
        begun.append((number, line[start:]))
        if depth == 0:
            yield from _unless_empty(begun)
            begun = []
    if begun:
        raise MatlabError(begun[0][0], f"{begun[0][1].partition('=')[0].strip()} is never closed by a bracket.")


def _unless_empty(statement: Statement) -> list[Statement]:
    return [statement] if statement[0][1].strip() else []


def _without_comments(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines. One that is continued by ``...`` is joined to the next. Block comments may be nested."""
    begun, depth = "", 0
    for number, line in enumerate([*text.split("\n"), ""], 1):
        if line.strip() == "%{" or depth:
            depth += (line.strip() == "%{") - (line.strip() == "%}")
            continue
        marks = _LINE_END.finditer(line) if "%" in line or "..." in line else ()
        end = next((each for each in marks if each[1]), None)
        begun += line if end is None else line[: end.start()]
        if end is not None and end[1] == "...":
            begun += " "
        else:
            yield number, begun
            begun = ""
