"""What the kernels need to know about a problem, worked out once, and a workspace for each thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchcon.batch.gram import Gram
from torchcon.batch.tensors import seeded_random_vector
from torchcon.derivatives.code import Code
from torchcon.globalisation.filter import ENTRIES
from torchcon.kernels.lanes import new_numbers
from torchcon.linalg import compiled_ldl
from torchcon.linalg.fill import Fill
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Shape, System, Work

_KEPT_COST = 10**6
_PASSES = 12
"""A step reads the matrix and its factor about this many times."""
_OPERATIONS_AT_ONCE = 3 * 10**7
"""A call of the kernel takes about so many, some 50 ms, so that the time limit and Ctrl-C are noticed."""
_STEPS_IN_LANES, _LONGEST_TRAIL = 60, 200
"""A row that needs more than the first number would hold up the other lanes."""


def step_cost(instructions: int, entries: int, fill: Fill) -> float:
    """About how many operations a step takes, with so many entries in one triangle of its matrix."""
    return instructions + fill.multiplications + _PASSES * (entries + fill.entries)


class Plan:
    def __init__(self, code: Code) -> None:
        (m, n), hessian, jacobian = code.jacobian.shape, code.hessian, code.jacobian
        lower = (hessian.rows >= hessian.columns).numpy()
        self.symbolic, self.places, entry_places, fill = compiled_ldl.analyse_kkt(hessian, jacobian)
        self.hessian_places, self.jacobian_places = np.split(entry_places, [lower.sum()])
        self._program = code.first_derivatives
        self._stages = code.levels
        self.hessian_outputs = code.second_derivatives.outputs[lower]
        """The registers of one triangle."""
        self._triangle = [each.numpy()[lower].astype(np.uint32) for each in (hessian.rows, hessian.columns)]
        own = code.residual_jacobian
        self._residuals = own.shape[0], own.shape[0], len(own.rows)
        starts = np.searchsorted(own.rows.numpy(), np.arange(own.shape[0] + 1)).astype(np.int32)
        pairs = self.hessian_places[Gram.of(own).targets if own.shape[0] else slice(0)]
        self._squares = code.linearised.outputs, starts, own.columns.numpy().astype(np.uint32), pairs
        self.m, self.n, self.terms = m, n, len(code.parameter_terms.outputs)
        self.cost = int(step_cost(code.size, len(entry_places) + n + m, fill))
        self.steps_at_once = max(1, _OPERATIONS_AT_ONCE // self.cost)
        self._pattern = [each.numpy().astype(np.uint32) for each in (jacobian.rows, jacobian.columns)]
        self._random = seeded_random_vector(torch.empty(n, dtype=torch.float64, device="cpu")).numpy()
        self._spare: dict[tuple[int, ...], tuple[Work, System]] = {}

    @staticmethod
    def of(code: Code) -> "Plan":
        """It is kept with the Jacobian's pattern, and so for as long as the code is."""
        if Plan not in code.jacobian.derived:
            code.jacobian.derived[Plan] = Plan(code)
        return code.jacobian.derived[Plan]

    def data_sizes(self, gaps: int) -> list[int]:
        return [self.terms, *[self.n] * 3, gaps, gaps, 1 + self.m, 1 + self.m, self.m, arrays.LEAST_MU + 1]

    def shape(self, m_eq: int, columns: np.ndarray, signs: np.ndarray) -> Shape:
        rows, entries = self._pattern
        return Shape(m_eq, columns.astype(np.uint32), signs.astype(np.float64), rows, entries, self._random)

    @contextmanager
    def workspace(
        self, gaps: int, relaxed: int, width: int, line: int, for_this_solve: dict[Any, Any]
    ) -> Iterator[tuple[Work, System]]:
        """One that no other thread uses. A large one is kept ``for_this_solve``, and a small one for later ones too.

        It holds so many ``relaxed`` constraints, and a ``line`` of the history has that length.
        """
        spare = self._spare if self.cost <= _KEPT_COST else for_this_solve
        own = spare.pop(sizes := (gaps, relaxed, width, line), None) or self._new_workspace(*sizes)
        yield own
        spare[sizes] = own

    def _new_workspace(self, gaps: int, relaxed: int, width: int, line: int) -> tuple[Work, System]:
        def views(*sizes: int) -> list[Any]:
            """A new vector, and then its parts."""
            whole = new_numbers((sum(sizes),), width)
            return [whole, *compiled_ldl.parts_of(whole, list(sizes))]

        m, n, size, counters = self.m, self.n, self.n + self.m, arrays.AT_START + 1
        registers, iterate = self._program.new_registers(width), iterate_sizes(n, m, gaps, relaxed)
        data = arrays.Data(*views(*self.data_sizes(gaps)))
        outputs = self._program.outputs, self.hessian_outputs, *self._triangle
        parts = [
            arrays.Functions._make([*self._stages, *outputs, registers, data.variable_scales]),
            data,
            arrays.Iterate(*views(*iterate)),
            arrays.Point(*views(1 + m, n, len(self.jacobian_places), n, m)[1:]),
            arrays.Squares._make([*self._squares, *views(*self._residuals)[1:]]),
            arrays.Judged(*views(n, m, m, arrays.WEIGHT + 1)),
            arrays.Judged(*views(n, m, m, arrays.UNIT + 1)),
            arrays.Direction(*views(n, m, gaps, gaps, relaxed)),
            arrays.Direction(*views(n, m, gaps, gaps, relaxed)),
            arrays.Trial(*views(n, 1 + m, gaps, relaxed, m)[1:]),
            *views(gaps, m, n, 1 + m, counters, n, sum(iterate), counters)[1:],
        ]
        steps = min(_LONGEST_TRAIL if width == 1 else _STEPS_IN_LANES, self.steps_at_once)
        work = Work._make([*parts, new_numbers((steps, line), width, is_zero=False)])
        entries, whole = views(len(self.symbolic.rows) + size, sum(compiled_ldl.lengths(self.symbolic)))[1:]
        signs = np.ones(size)
        signs[self.places[n:]] = -1
        numeric, krylov = compiled_ldl.workspace(
            self.symbolic, whole, width, compiled_ldl.new_precise_factors(self.symbolic)
        )
        numeric = numeric._replace(upper=entries[: len(self.symbolic.rows)])
        places = self.places, self.hessian_places, self.jacobian_places
        return work, System(self.symbolic, numeric, krylov, *places, signs, entries)


def iterate_sizes(n: int, m: int, gaps: int, relaxed: int) -> list[int]:
    return [n, m, gaps, gaps, relaxed, relaxed, constants.REFERENCES, ENTRIES, ENTRIES, arrays.INNER_ITERATIONS + 1]
