"""What the kernels need to know about a problem, worked out once, and a workspace for each thread."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from torchcon.derivatives.code import Code
from torchcon.derivatives.graph.program import Program
from torchcon.globalisation.filter import ENTRIES
from torchcon.linalg import compiled_ldl
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Routine, Shape, System, Work
from torchcon.methods.interior.iterate import Gaps

_PASSES = 12
"""A step reads the matrix and its factor about this many times."""


class Plan(NamedTuple):
    code: Code
    symbolic: compiled_ldl.Symbolic
    places: np.ndarray
    hessian_outputs: np.ndarray
    """The registers of one triangle."""
    hessian_places: np.ndarray
    jacobian_places: np.ndarray
    cost: int
    """About how many operations a step takes."""

    @staticmethod
    def of(code: Code) -> "Plan":
        """It is kept with the Jacobian's pattern, and so for as long as the code is."""
        if Plan not in code.jacobian.derived:
            (m, n), hessian, jacobian = code.jacobian.shape, code.hessian, code.jacobian
            lower = (hessian.rows >= hessian.columns).numpy()
            rows = np.concatenate([hessian.rows.numpy()[lower], n + jacobian.rows.numpy()])
            columns = np.concatenate([hessian.columns.numpy()[lower], jacobian.columns.numpy()])
            symbolic, places, entry_places = compiled_ldl.analyse(rows, columns, n + m)
            programs = len(code.values) + len(code.first_derivatives) + len(code.second_derivatives)
            cost = (
                programs + compiled_ldl.operations(symbolic) + _PASSES * (len(symbolic.factor_rows) + len(rows) + n + m)
            )
            outputs, count = code.second_derivatives.outputs[lower], int(lower.sum())
            code.jacobian.derived[Plan] = symbolic, places, outputs, entry_places[:count], entry_places[count:], cost
        return Plan(code, *code.jacobian.derived[Plan])

    def shape(self, layout: Gaps) -> Shape:
        rows, columns = (
            each.numpy().astype(np.uint32) for each in (self.code.jacobian.rows, self.code.jacobian.columns)
        )
        return Shape(
            layout.m_eq, layout.columns.numpy().astype(np.uint32), layout.signs.double().numpy(), rows, columns
        )

    def workspace(self, gaps: int) -> tuple[Work, System]:
        code, (m, n) = self.code, self.code.jacobian.shape
        terms, size = len(code.parameter_terms.outputs), n + m
        work = Work(
            _routine(code.values, n + terms, code.values.outputs),
            _routine(code.first_derivatives, n + terms, code.first_derivatives.outputs),
            _routine(code.second_derivatives, n + terms + 1 + m, self.hessian_outputs),
            arrays.Data(*_views(terms, n, n, gaps, gaps, 1 + m, 1 + m, m, arrays.MOST_STEPS + 1)),
            arrays.Iterate(*_views(*iterate_sizes(n, m, gaps))),
            arrays.Point(*_views(1 + m, n, len(code.jacobian.rows), n, m)[1:]),
            arrays.Judged(*_views(n, m, m, arrays.WEIGHT + 1)),
            arrays.Judged(*_views(n, m, m, arrays.UNIT + 1)),
            arrays.Direction(*_views(n, m, gaps, gaps)[1:]),
            arrays.Direction(*_views(n, m, gaps, gaps)[1:]),
            arrays.Trial(*_views(n, 1 + m, gaps, m)[1:]),
            *_views(gaps, m, n)[1:],
        )
        signs, entries, *vectors = _views(size, len(self.symbolic.rows) + size, size, size, size)[1:]
        signs[self.places] = np.where(np.arange(size) < n, 1.0, -1.0)
        places = self.places, self.hessian_places, self.jacobian_places
        return work, System(self.symbolic, *compiled_ldl.workspace(self.symbolic), *places, signs, entries, *vectors)


def iterate_sizes(n: int, m: int, gaps: int) -> list[int]:
    return [n, m, gaps, gaps, constants.REFERENCES, ENTRIES, ENTRIES, arrays.STALL_REASON + 1]


def _views(*sizes: int) -> list[Any]:
    """A new vector, and then its parts."""
    whole, ends = np.zeros(sum(sizes)), list(itertools.accumulate(sizes))
    return [whole, *(whole[end - size : end] for size, end in zip(sizes, ends, strict=True))]


def _routine(program: Program, inputs: int, outputs: np.ndarray) -> Routine:
    registers = np.zeros(program.registers)
    registers[inputs : inputs + len(program.constants)] = program.constants
    return Routine(program.code, outputs, registers)
