"""Reads MATPOWER case files of format version 2. Only their data is read; MATLAB code is never run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin".split(),
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin".split(),
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status".split(),
    "gencost": "model startup shutdown n".split(),
}
"""The columns that each table must have. A file may add more."""

_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)\s*=\s*(.*)")
_HEADER = re.compile(r"function\s+\w+\s*=\s*\w+\s*(\(\s*\))?\s*;?|end;?|return;?")
_COMMENT = re.compile(r"""('[^']*'|"[^"]*")|%.*""")
_CLOSERS = {"[": "]", "{": "}"}


@dataclass
class Table:
    """A numeric matrix, with the line of the file on which each row stands."""

    name: str
    path: Path
    values: np.ndarray
    lines: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[:, COLUMNS[self.name].index(column)]

    def further(self) -> np.ndarray:
        """The columns after the required ones."""
        return self.values[:, len(COLUMNS[self.name]) :]

    def rows(self, kept: np.ndarray) -> "Table":
        return Table(self.name, self.path, self.values[kept], self.lines[kept])

    def refuse(self, faulty: np.ndarray, message: str) -> None:
        """Raise for the first of the faulty rows, if there is one."""
        if faulty.any():
            raise fault(self.path, int(self.lines[faulty.argmax()]), message)


@dataclass
class Case:
    path: Path
    base_power: float
    """``baseMVA``."""
    tables: dict[str, Table]
    others: dict[str, int]
    """The line of each further field that is not empty."""


def fault(path: Path, line: int, message: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {message}")


def read_case(path: Path) -> Case:
    """The file's data, or a ``ValueError`` that names the line that is malformed."""
    fields = dict(_fields(path))
    for name in ("version", "baseMVA", *COLUMNS):
        if name not in fields:
            raise ValueError(f"{path} is no MATPOWER case for an optimal power flow: it lacks mpc.{name}.")
    (line, version), *_ = fields.pop("version")
    if version.strip("'\"; ") != "2":
        raise fault(path, line, f"the format version is {version.strip('; ')}, but only version 2 is read.")
    base = _table("baseMVA", path, fields["baseMVA"])
    if base.values.shape != (1, 1) or not 0 < base.values[0, 0] < np.inf:
        raise fault(path, fields["baseMVA"][0][0], "mpc.baseMVA must be one positive number.")
    tables = {name: _table(name, path, fields[name]) for name in COLUMNS}
    filled = {name: text[0][0] for name, text in fields.items() if any(part.strip("; \t") for _, part in text)}
    others = {name: line for name, line in filled.items() if name not in ("baseMVA", *COLUMNS)}
    return Case(path, float(base.values[0, 0]), tables, others)


def _fields(path: Path) -> Iterator[tuple[str, list[tuple[int, str]]]]:
    """Each field's name, and the numbered lines of its value without the brackets."""
    lines = _without_comments(path)
    for number, line in lines:
        if not line or _HEADER.fullmatch(line):
            continue
        if (assignment := _ASSIGNMENT.fullmatch(line)) is None:
            raise fault(path, number, f"{line[:60]!r} is not of the form mpc.name = value. MATLAB code is not run.")
        _, name, rest = assignment.groups()
        if (closer := _CLOSERS.get(rest[:1])) is None:
            yield name, [(number, rest)]
            continue
        text = [(number, rest[1:])]
        while closer not in text[-1][1]:
            following = next(lines, None)
            if following is None or _ASSIGNMENT.fullmatch(following[1]):
                raise fault(path, number, f"mpc.{name} is never closed by {closer!r}.")
            text.append(following)
        last, (inside, _, after) = text[-1][0], text[-1][1].rpartition(closer)
        if after.strip("; \t"):
            raise fault(path, last, f"{after.strip()!r} follows mpc.{name}. MATLAB code is not run.")
        yield name, [*text[:-1], (last, inside)]


def _without_comments(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines. One that is continued by ``...`` is joined to the next."""
    begun, in_block = "", False
    for number, line in enumerate(path.read_text(encoding="utf-8-sig", errors="replace").splitlines(), 1):
        if line.strip() in ("%{", "%}"):
            in_block = line.strip() == "%{"
        elif not in_block:
            line = _COMMENT.sub(lambda match: match[1] or "", line) if "%" in line else line
            if line.rstrip().endswith("..."):
                begun += line.rstrip()[:-3] + " "
            else:
                yield number, (begun + line).strip()
                begun = ""


def _table(name: str, path: Path, text: list[tuple[int, str]]) -> Table:
    rows: list[list[float]] = []
    lines, least = [], len(COLUMNS.get(name, ()))
    for number, line in text:
        for words in filter(None, (row.replace(",", " ").split() for row in line.split(";"))):
            try:
                rows.append([float(word) for word in words])
            except ValueError as error:
                word = str(error).rpartition(": ")[2]
                raise fault(path, number, f"{word} in mpc.{name} is not a number.") from None
            if len(words) < least or len(words) != len(rows[0]):
                wanted = f"at least {least} are needed" if len(words) < least else f"the first has {len(rows[0])}"
                raise fault(path, number, f"this row of mpc.{name} has {len(words)} columns, but {wanted}.")
            lines.append(number)
    table = Table(name, path, np.array(rows) if rows else np.zeros((0, least)), np.array(lines, int))
    table.refuse(np.isnan(table.values).any(1), f"mpc.{name} contains NaN.")
    return table
