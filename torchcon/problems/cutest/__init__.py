"""CUTEst problems, in the S2MPJ translation (Gratton and Toint) that ``optiprofiler`` ships."""

import csv
from contextlib import suppress
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcon.core.options import require_choice, require_count
from torchcon.model.callbacks import ArrayProblem
from torchcon.problem import Problem
from torchcon.problems.cutest.callbacks import GroupFunctions
from torchcon.problems.cutest.groups import INFINITE, Groups, native_problem, s2mpj
from torchcon.problems.cutest.rule import is_solved
from torchcon.problems.cutest.traced import NotTraceableError, functions_of


def load(name: str, size: int | None = None, traced: bool = True) -> tuple[Problem, Tensor]:
    """A problem and its start. Needs the ``cutest`` extra.

    Args:
        name: such as ``"HS71"``.
        size: the problem's own size parameter, if it has one. It need not be the number of variables.
        traced: whether to make torch functions of it. Otherwise, and if it branches on its variables, it is evaluated
            in NumPy with S2MPJ's derivatives.
    """
    return _problem_of(native_problem(name, size), traced)


def benchmark(name: str, size: int | None = None, traced: bool = True) -> tuple[Problem, Tensor, dict[str, Any]]:
    """As ``load``, with the best known value and the rule by which a sweep judges a point."""
    native, optimum = native_problem(name, size), best_values().get(name) if size is None else None
    return *_problem_of(native, traced), {"optimum": optimum, "is_solved": partial(is_solved, native, optimum)}


@cache
def best_values() -> dict[str, float | None]:
    """The benchmark's problems. The value is None if no peer has found a feasible point."""
    rows = csv.DictReader(files(__name__).joinpath("benchmark.csv").read_text(encoding="utf-8").splitlines())
    return {row["problem"]: float(row["best_f"]) if row["best_f"] else None for row in rows}


def names(
    set: str = "all", min_variables: int = 1, max_variables: int | None = None, max_constraints: int | None = None
) -> list[str]:
    """Those of the ``"benchmark"``, the ``"constrained"`` ones or ``"all"``, within limits on their default sizes."""
    require_choice("set", set, ("benchmark", "constrained", "all"))
    limits = {"min_variables": min_variables, "max_variables": max_variables, "max_constraints": max_constraints}
    for name, limit in limits.items():
        require_count(name, limit or 0, 0)
    catalogue = files(s2mpj().__package__).joinpath("probinfo_python.csv").read_text(encoding="utf-8")
    sizes = {row["problem_name"]: (int(row["dim"]), int(row["mcon"])) for row in csv.DictReader(catalogue.splitlines())}
    return [
        name
        for name, (n, m) in sizes.items()
        if {"benchmark": name in best_values(), "constrained": m > 0, "all": True}[set]
        and min_variables <= n <= (n if max_variables is None else max_variables)
        and (max_constraints is None or m <= max_constraints)
    ]


def _problem_of(native: Any, traced: bool) -> tuple[Problem, Tensor]:
    lower, upper, start = (np.ravel(each).astype(float) for each in (native.xlower, native.xupper, native.x0))
    lower[lower <= -INFINITE], upper[upper >= INFINITE] = -np.inf, np.inf
    groups = Groups(native)
    if traced:
        with suppress(NotTraceableError):
            functions: list[Any] = [*functions_of(groups), torch.from_numpy(lower), torch.from_numpy(upper)]
            return Problem(*functions), torch.from_numpy(start)
    return ArrayProblem(lower=lower, upper=upper, functions=GroupFunctions(groups)), torch.from_numpy(start)
