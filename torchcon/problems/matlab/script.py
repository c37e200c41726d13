"""Works out the variables that a MATLAB function or script assigns. Nothing outside the text is ever run."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchcon.problems.matlab.expressions import NAME, Expression
from torchcon.problems.matlab.statements import STRING, MatlabError, Statement, statements

_HEADER = re.compile(r"function\b\s*(?:\[?([^]=]*)\]?\s*=)?.*")
_ASSIGNMENT = re.compile(rf"({NAME})\s*([({{].*?[)}}])?\s*=(?!=)\s*(.*)")
_SEVERAL_RESULTS = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)\s*(?:\(\s*\))?")
_OPENERS, _CLOSERS = {"if", "for", "parfor", "while", "switch", "try"}, {"end", "endif", "endfor", "endwhile"}


class Variable(NamedTuple):
    value: np.ndarray | str | MatlabError
    """A value that could not be worked out is an error only for whoever needs it."""
    line: int
    row_lines: np.ndarray | None = None
    """For a matrix that is written out, the line of each row."""


class Script:
    def __init__(self, text: str, result: str, constants: Mapping[str, Mapping[str, int]], loader: str) -> None:
        """``constants`` holds the results of known functions, in order. The script ``loader`` defines them all."""
        self.result = result
        """The name of the struct that is returned. A function's header overrides the given one."""
        self.variables: dict[str, Variable] = {}
        self._constants, self._loader = constants, loader
        self._values: dict[str, Any] = {}
        self._run(statements(text))

    def _run(self, pending: Iterator[Statement]) -> None:
        open_branches = 0
        for count, statement in enumerate(pending):
            number, text = statement[0][0], statement[0][1].strip()
            word = _first_word(text)
            if word == "function" and count == 0:
                self._read_header(number, text)
            elif word in ("function", "return", "endfunction") or (word in _CLOSERS and not open_branches):
                return
            elif word == "if":
                open_branches += self._enters_branch(statement, pending)
            elif word in ("else", "elseif") or word in _CLOSERS:
                while word not in _CLOSERS:
                    word = _first_word(_end_of_branch(number, pending)[0][1])
                open_branches -= 1
            else:
                self._execute(number, text, statement)

    def _read_header(self, number: int, text: str) -> None:
        header = _HEADER.fullmatch(text)
        results = (header[1] or "").replace(",", " ").split() if header else []
        if len(results) != 1:
            raise MatlabError(number, f"the function has {len(results)} results, but one struct is needed.")
        self.result = results[0]

    def _enters_branch(self, statement: Statement, pending: Iterator[Statement]) -> bool:
        """Skip to the first branch of an ``if`` that is taken, and tell whether there is one."""
        while (word := _first_word(text := statement[0][1].strip())) in ("if", "elseif"):
            try:
                condition = Expression(text.removeprefix(word), self._values).value()
            except ValueError as error:
                raise MatlabError(statement[0][0], f"the condition cannot be worked out: {error}.") from None
            if condition.size and condition.all():
                return True
            statement = _end_of_branch(statement[0][0], pending)
        if word == "else" and text != word:
            raise MatlabError(statement[0][0], "put the statement after 'else' on a line of its own.")
        return word == "else"

    def _execute(self, number: int, text: str, statement: Statement) -> None:
        several, assignment = _SEVERAL_RESULTS.fullmatch(text), _ASSIGNMENT.fullmatch(text)
        if text == self._loader:
            self._define(number, {name: value for own in self._constants.values() for name, value in own.items()})
        elif several and several[2] in self._constants:
            names, values = several[1].replace(",", " ").split(), self._constants[several[2]].values()
            self._define(number, dict(zip(names, values, strict=False)))
        elif assignment and (assignment[1] != self.result or re.fullmatch(r"struct(\(\s*\))?|\[\s*\]", assignment[3])):
            name, index, rest = assignment.groups()
            self._set(name, self._assigned(name, index, [(number, rest), *statement[1:]]))
        else:
            raise MatlabError(number, f"{text[:60]!r} is not understood. Only assignments and 'if' are read.")

    def _define(self, number: int, numbers: Mapping[str, int]) -> None:
        for name, value in numbers.items():
            self._set(name, Variable(np.array([[float(value)]]), number))

    def _set(self, name: str, variable: Variable) -> None:
        for field in [each for each in self.variables if each.startswith(f"{name}.")]:
            del self.variables[field], self._values[field]
        self.variables[name], self._values[name] = variable, variable.value

    def _assigned(self, name: str, index: str | None, right: Statement) -> Variable:
        number, text, old = right[0][0], ";".join(line for _, line in right).strip(), self.variables.get(name)
        if index is not None and old is not None and isinstance(old.value, MatlabError):
            return old
        try:
            if index is None and re.fullmatch(STRING, text):
                return Variable(text[1:-1], number)
            if index is None and re.fullmatch(r"\[[^][]*\]|\{[\s;]*\}", text):
                return self._table(name, right)
            if text.startswith("{"):
                raise ValueError("it is a cell array")
            value = Expression(text, self._values).value()
            if index is None:
                return Variable(value, number)
            if old is None or not isinstance(old.value, np.ndarray):
                raise ValueError("it is no matrix yet")
            matrix = old.value.astype(float)
            places = Expression(index, self._values).index(matrix)
            if places[0].max(initial=-1) == len(matrix):
                lines = None if old.row_lines is None else np.append(old.row_lines, number)
                matrix, old = np.pad(matrix, ((0, 1), (0, 0))), old._replace(row_lines=lines)
            shape = matrix[places].shape
            if value.size != 1 and value.squeeze().shape != matrix[places].squeeze().shape:
                raise ValueError(f"{value.size} values do not fit {shape[0]} rows and {shape[1]} columns")
            matrix[places] = value if value.size == 1 else value.reshape(shape)
            return old._replace(value=matrix)
        except MatlabError as error:
            return Variable(error, number)
        except (ValueError, RecursionError) as error:
            return Variable(MatlabError(number, f"{name} cannot be worked out: {error}."), number)

    def _table(self, name: str, text: Statement) -> Variable:
        rows: list[list[float]] = []
        lines = []
        for number, line in text:
            for part in line.strip("[]{} \t").split(";"):
                for row in self._rows(name, number, part):
                    if rows and len(row) != len(rows[0]):
                        found = f"{len(row)} columns, but the first has {len(rows[0])}"
                        raise MatlabError(number, f"this row of {name} has {found}.")
                    rows.append(row)
                    lines.append(number)
        return Variable(np.array(rows) if rows else np.zeros((0, 0)), text[0][0], np.array(lines, int))

    def _rows(self, name: str, number: int, text: str) -> list[list[float]]:
        try:
            return [row] if (row := [float(word) for word in text.replace(",", " ").split()]) else []
        except ValueError as error:
            word = str(error).rpartition(": ")[2]
        try:
            return Expression(f"[{text}]", self._values).value().astype(float).tolist()
        except ValueError:
            raise MatlabError(number, f"{word} in {name} is not a number.") from None


def _first_word(text: str) -> str:
    return re.split(r"\W", text.strip(), maxsplit=1)[0]


def _end_of_branch(number: int, pending: Iterator[Statement]) -> Statement:
    """Skip to the ``elseif``, ``else`` or ``end`` that belongs to the ``if`` on this line."""
    depth = 0
    for statement in pending:
        word = _first_word(statement[0][1])
        if depth == 0 and (word in _CLOSERS or word in ("else", "elseif")):
            return statement
        depth += (word in _OPENERS) - (word in _CLOSERS)
    raise MatlabError(number, "this 'if' has no 'end'.")
