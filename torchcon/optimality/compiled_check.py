"""The first look of the KKT check as a program. It is recorded from that torch code, like a user's function."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcon.batch.sparse import Pattern, SparseMatrix
from torchcon.core.host import isolated
from torchcon.derivatives.code import compile_values
from torchcon.model.base import Model
from torchcon.model.meter import Meter
from torchcon.model.points import Point
from torchcon.optimality.kkt_check import first_look
from torchcon.trace.graph.program import Program
from torchcon.trace.recording import record

_KEPT_PROGRAMS = 16
_FOUND = "multipliers", "bound_multipliers", "feasibility", "stationarity", "complementarity"


@dataclass
class Findings:
    """Some fields of the ``Verdict`` on a batch."""

    x: np.ndarray
    objective: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    feasibility: np.ndarray
    stationarity: np.ndarray
    complementarity: np.ndarray


class _Form(NamedTuple):
    """All on which the program depends."""

    n: int
    m_eq: int
    m: int
    is_bounded: bool
    jacobian: bytes
    dtype: torch.dtype
    tol: float


class CompiledCheck:
    def __init__(self, model: Model, jacobian: Pattern, tol: float) -> None:
        entries = torch.stack([jacobian.rows, jacobian.columns]).numpy().tobytes()
        self._program = _program(_Form(model.n, model.m_eq, model.m, model.is_bounded, entries, model.lower.dtype, tol))
        vectors = model.lower, model.upper, model.variable_size, model.variable_factors()
        self._vectors, self._m = [each.expand_as(model.lower).numpy() for each in vectors], model.m

    def passed(self, points: np.ndarray, units: np.ndarray, derivatives: np.ndarray) -> Findings | None:
        """The findings, in the user's units, if every row passes, and otherwise None.

        Args:
            points: x and the multipliers.
            units: those of the objective and the constraints, and then the constraints' sizes.
            derivatives: the results of ``Code.first_derivatives`` at x.
        """
        # A scalar graph takes zero times anything for zero, so the KKT check's own test of finiteness is not in it.
        if not (np.isfinite(points).all() and np.isfinite(derivatives).all()):
            return None
        found = self._program(points, units, derivatives, *self._vectors).astype(points.dtype, copy=False)
        if not found[:, -1].all():
            return None
        m, scales = self._m, self._vectors[-1]
        x, of_bounds = points[:, : scales.shape[1]] * scales, found[:, m:-4] / scales
        return Findings(x, derivatives[:, 0], found[:, :m], of_bounds, found[:, -4], found[:, -3], found[:, -2])


@lru_cache(_KEPT_PROGRAMS)
def _program(form: _Form) -> Program:
    n, m = form.n, form.m

    def look() -> list[Tensor]:
        x, y, unit, units, sizes, f, c, gradient, entries, *vectors = inputs.unsqueeze(0).split(widths, 1)
        own = model.replace(objective_unit=unit[:, 0], constraint_unit=units, constraint_size=sizes)
        own.lower, own.upper, own.variable_size, own.variable_scale = vectors
        verdict = first_look(own, Point(x, f[:, 0], c, gradient, SparseMatrix(entries, pattern)), y, form.tol)
        return [*(getattr(verdict, name) for name in _FOUND), verdict.converged.to(form.dtype)]

    with isolated(), torch.device("cpu"):
        rows, columns = torch.tensor(np.frombuffer(form.jacobian, np.int64).reshape(2, -1))
        pattern, widths = Pattern(rows, columns, (m, n)), [n, m, 1, m, m, 1, m, n, len(rows), n, n, n, n]
        inputs = torch.ones(sum(widths), dtype=form.dtype)
        reach = inputs.new_full((1, n), 1.0 if form.is_bounded else torch.inf)
        model = Model(-reach, reach, form.m_eq, m, rows.new_zeros(1), Meter(reach))
    with isolated():
        return compile_values(record(look, [inputs])[0])
