"""What the kernels need to know about a problem, worked out once, and a workspace for each thread."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchcon.batch.tensors import seeded_random_vector
from torchcon.derivatives.code import Code
from torchcon.globalisation.filter import ENTRIES
from torchcon.kernels.lanes import new_numbers
from torchcon.linalg import compiled_ldl
from torchcon.methods.interior import constants
from torchcon.methods.interior.compiled import arrays
from torchcon.methods.interior.compiled.arrays import Shape, System, Work
from torchcon.trace.graph.interpreter import Instructions

_KEPT_COST = 10**6
_PASSES = 12
"""A step reads the matrix and its factor about this many times."""


class Plan:
    def __init__(self, code: Code) -> None:
        (m, n), hessian, jacobian = code.jacobian.shape, code.hessian, code.jacobian
        lower = (hessian.rows >= hessian.columns).numpy()
        self.symbolic, self.places, entry_places = compiled_ldl.analyse_kkt(hessian, jacobian)
        self.hessian_places, self.jacobian_places = np.split(entry_places, [lower.sum()])
        self._program = code.first_derivatives
        further = Instructions(*(column[len(code.values) :] for column in self._program.code))
        self._stages = code.values.code, further, code.continuation
        self.hessian_outputs = code.second_derivatives.outputs[lower]
        """The registers of one triangle."""
        self._triangle = [each.numpy()[lower].astype(np.uint32) for each in (hessian.rows, hessian.columns)]
        self.m, self.n, self.terms = m, n, len(code.parameter_terms.outputs)
        entries = int(self.symbolic.factor_starts[-1]) + len(entry_places) + n + m
        self.cost = (
            sum(len(stage.op) for stage in self._stages) + compiled_ldl.operations(self.symbolic) + _PASSES * entries
        )
        """About how many operations a step takes."""
        self._pattern = [each.numpy().astype(np.uint32) for each in (jacobian.rows, jacobian.columns)]
        self._random = seeded_random_vector(torch.empty(n, dtype=torch.float64, device="cpu")).numpy()
        self._spare: dict[tuple[int, int, int], tuple[Work, System]] = {}

    @staticmethod
    def of(code: Code) -> "Plan":
        """It is kept with the Jacobian's pattern, and so for as long as the code is."""
        if Plan not in code.jacobian.derived:
            code.jacobian.derived[Plan] = Plan(code)
        return code.jacobian.derived[Plan]

    def shape(self, m_eq: int, columns: np.ndarray, signs: np.ndarray) -> Shape:
        rows, entries = self._pattern
        return Shape(m_eq, columns.astype(np.uint32), signs.astype(np.float64), rows, entries, self._random)

    @contextmanager
    def workspace(
        self, gaps: int, width: int, line: int, for_this_solve: dict[Any, Any]
    ) -> Iterator[tuple[Work, System]]:
        """One that no other thread uses. A large one is kept ``for_this_solve``, and a small one for later ones too.

        ``line`` is the length of a line of the history that it holds.
        """
        spare = self._spare if self.cost <= _KEPT_COST else for_this_solve
        own = spare.pop((gaps, width, line), None) or self._new_workspace(gaps, width, line)
        yield own
        spare[gaps, width, line] = own

    def _new_workspace(self, gaps: int, width: int, line: int) -> tuple[Work, System]:
        def views(*sizes: int) -> list[Any]:
            """A new vector, and then its parts."""
            whole, ends = new_numbers((sum(sizes),), width), list(itertools.accumulate(sizes))
            return [whole, *(whole[end - size : end] for size, end in zip(sizes, ends, strict=True))]

        m, n, size, counters = self.m, self.n, self.n + self.m, arrays.WAS_FEASIBLE + 1
        registers = self._program.new_registers(width)
        data = arrays.Data(*views(self.terms, n, n, n, gaps, gaps, 1 + m, 1 + m, m, arrays.MOST_STEPS + 1))
        outputs = self._program.outputs, self.hessian_outputs, *self._triangle
        parts = [
            arrays.Functions._make([*self._stages, *outputs, registers, data.variable_scales]),
            data,
            arrays.Iterate(*views(*iterate_sizes(n, m, gaps))),
            arrays.Point(*views(1 + m, n, len(self.jacobian_places), n, m)[1:]),
            arrays.Judged(*views(n, m, m, arrays.WEIGHT + 1)),
            arrays.Judged(*views(n, m, m, arrays.UNIT + 1)),
            arrays.Direction(*views(n, m, gaps, gaps)),
            arrays.Direction(*views(n, m, gaps, gaps)),
            arrays.Trial(*views(n, 1 + m, gaps, m)[1:]),
            *views(gaps, m, n, 1 + m, counters, n, sum(iterate_sizes(n, m, gaps)), counters)[1:],
        ]
        work = Work._make([*parts, new_numbers((arrays.ATTEMPT_STEPS, line), width, is_zero=False)])
        entries, *vectors = views(len(self.symbolic.rows) + size, size, size)[1:]
        signs = np.ones(size)
        signs[self.places[n:]] = -1
        numeric = compiled_ldl.workspace(self.symbolic, entries[: len(self.symbolic.rows)], width)
        places = self.places, self.hessian_places, self.jacobian_places
        return work, System(self.symbolic, *numeric, *places, signs, entries, *vectors)


def iterate_sizes(n: int, m: int, gaps: int) -> list[int]:
    return [n, m, gaps, gaps, constants.REFERENCES, ENTRIES, ENTRIES, arrays.INNER_ITERATIONS + 1]
