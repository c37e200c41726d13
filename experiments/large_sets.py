"""PGLib-OPF, the quadratic programs of Maros and Mészáros, medium CUTEst problems, and when each counts as solved.

The rules use the problems' data, and nothing of torchcon's solvers.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch import Tensor

from torchcon import Problem
from torchcon.problems import cutest
from torchcon.problems.grid import Grid

FEASIBLE = 1e-6
_INFINITE = 1e19


@dataclass
class QuadraticProgram:
    """Minimise x'Px / 2 + q'x + r with least <= Ax <= greatest and lower <= x <= upper."""

    P: scipy.sparse.csr_matrix
    q: np.ndarray
    r: float
    A: scipy.sparse.csr_matrix
    least: np.ndarray
    greatest: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def read(path: Path) -> "QuadraticProgram":
        """From a MAT file of qpbenchmark, in which the last rows of A are the bounds."""
        data = scipy.io.loadmat(path)
        P, A = (scipy.sparse.csr_matrix(data[key], dtype=float) for key in "PA")
        q, r, low, high = (data[key].ravel().astype(float) for key in "qrlu")
        low[low <= -_INFINITE], high[high >= _INFINITE], m = -np.inf, np.inf, A.shape[0] - len(q)
        return QuadraticProgram(P, q, r.item(), A[:m], low[:m], high[:m], low[m:], high[m:])

    def as_functions(self) -> tuple[Problem, Tensor]:
        """A row with two limits becomes two inequalities. The start is zero."""
        is_equality = self.least == self.greatest
        below, above = ~is_equality & np.isfinite(self.least), ~is_equality & np.isfinite(self.greatest)
        P, E, G = map(_as_tensor, (self.P, self.A[is_equality], scipy.sparse.vstack([-self.A[below], self.A[above]])))
        q, b, h = map(torch.tensor, (self.q, self.least[is_equality], np.r_[-self.least[below], self.greatest[above]]))
        problem = Problem(
            lambda x: x @ (P @ x) / 2 + q @ x + self.r,
            equality=(lambda x: E @ x - b) if len(b) else None,
            inequality=(lambda x: G @ x - h) if len(h) else None,
            lower=self.lower,
            upper=self.upper,
        )
        return problem, torch.zeros_like(q)

    def measured(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the violation."""
        rows = self.A @ x
        excess = np.r_[self.least - rows, rows - self.greatest, self.lower - x, x - self.upper]
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.r), float(excess.max(initial=0))

    @staticmethod
    def highest(best: float) -> float:
        """The highest objective that counts as solved."""
        return best + 1e-5 * max(1, abs(best))


def _as_tensor(matrix: scipy.sparse.spmatrix) -> Tensor:
    entries = matrix.tocoo()
    places = np.array([entries.row, entries.col])
    return torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=False).coalesce()


@dataclass
class PowerFlow:
    grid: Grid

    def measured(self, x: np.ndarray) -> tuple[float, float]:
        """The cost and the violation, from the complex power that enters each end of each branch."""
        grid, buses = self.grid, len(self.grid.demand)
        angle, voltage, real, reactive = np.split(x, [buses, 2 * buses, 2 * buses + len(grid.generator_bus)])
        ends = (voltage * np.exp(1j * angle))[grid.ends]
        flows = ends * (grid.own_admittance * ends + grid.mutual_admittance * ends[::-1]).conj()
        mismatch = grid.demand + grid.shunt.conj() * voltage**2
        np.add.at(mismatch, grid.ends, flows)
        np.add.at(mismatch, grid.generator_bus, -(real + 1j * reactive))
        limited = [
            (mismatch.real, 0, 0),
            (mismatch.imag, 0, 0),
            (angle[grid.is_reference], 0, 0),
            (np.abs(flows) ** 2, 0, grid.rating**2),
            (angle[grid.ends[0]] - angle[grid.ends[1]], grid.least_angle, grid.greatest_angle),
            (voltage, grid.least_voltage, grid.greatest_voltage),
            (real, grid.least_real, grid.greatest_real),
            (reactive, grid.least_reactive, grid.greatest_reactive),
        ]
        violation = np.max([np.maximum(low - value, value - high).max(initial=0) for value, low, high in limited])
        return float(np.polynomial.polynomial.polyval(real, grid.costs, tensor=False).sum()), float(violation)

    @staticmethod
    def highest(published: float) -> float:
        return published + 1e-4 * abs(published)


class MediumProblem:
    """One of CUTEst, named with its size as in ``"CATMIX:400"``. Its local minima differ, so any value will do."""

    def __init__(self, label: str) -> None:
        name, size = label.split(":")
        self.problem, self.x0 = cutest.load(name, int(size))

    def measured(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the violation."""
        problem, point = self.problem, torch.from_numpy(x)
        f, h, g = (
            each(point) if each else 0 * point[:1] for each in (problem.objective, problem.equality, problem.inequality)
        )
        return float(f), float(torch.cat([h.abs(), g, problem.lower - point, point - problem.upper]).max().clamp_min(0))

    @staticmethod
    def highest(best: float) -> float:
        return best
