"""Reads MATPOWER case files of format version 2."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcon.problems.matlab.script import Script, Variable
from torchcon.problems.matlab.statements import MatlabError

COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin".split(),
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin".split(),
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status".split(),
    "gencost": "model startup shutdown n".split(),
}
"""The columns that each table must have. A file may add more."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


_INDICES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
"""The results of the functions by which a file names columns and codes, in the order in which they are returned."""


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
    if "\0" in (text := path.read_text(encoding="utf-8-sig", errors="replace")):
        raise ValueError(f"{path} is no plain text. If it is a case file in UTF-16, save it as UTF-8.")
    try:
        script = Script(text, "mpc", _INDICES, "define_constants")
    except MatlabError as error:
        raise fault(path, error.line, str(error)) from None
    prefix = f"{script.result}."
    fields = {name.removeprefix(prefix): each for name, each in script.variables.items() if name.startswith(prefix)}
    for name in ("version", "baseMVA", *COLUMNS):
        if name not in fields:
            raise ValueError(f"{path} is no MATPOWER case for an optimal power flow: it lacks mpc.{name}.")
    version = fields.pop("version")
    if str(version.value) not in ("2", "[[2.]]"):
        raise fault(path, version.line, f"the format version is '{version.value}', but only version 2 is read.")
    base = _table("baseMVA", path, fields["baseMVA"])
    if base.values.shape != (1, 1) or not 0 < base.values[0, 0] < np.inf:
        raise fault(path, fields["baseMVA"].line, "mpc.baseMVA must be one positive number.")
    tables = {name: _table(name, path, fields[name]) for name in COLUMNS}
    filled = {name: each.line for name, each in fields.items() if getattr(each.value, "size", 1)}
    others = {name: line for name, line in filled.items() if name not in ("baseMVA", *COLUMNS)}
    return Case(path, float(base.values[0, 0]), tables, others)


def _table(name: str, path: Path, field: Variable) -> Table:
    (values, line, lines), least = field, len(COLUMNS.get(name, ()))
    if isinstance(values, MatlabError):
        raise fault(path, values.line, str(values))
    if isinstance(values, str):
        raise fault(path, line, f"mpc.{name} is text, and not numbers.")
    values = values.astype(float) if values.size else np.zeros((0, least))
    table = Table(name, path, values, np.full(len(values), line) if lines is None else lines)
    too_few = f"this row of mpc.{name} has {values.shape[1]} columns, but at least {least} are needed."
    table.refuse(np.full(len(values), values.shape[1] < least), too_few)
    table.refuse(np.isnan(table.values).any(1), f"mpc.{name} contains NaN.")
    return table
