"""Some nodes of a graph as a function of a batch of inputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchcon.kernels.compilation import compiled
from torchcon.kernels.lanes import new_numbers, spread
from torchcon.trace.graph.interpreter import Instructions, interpret, run_rows


@dataclass(eq=False)
class Program:
    """Registers hold the inputs, the constants, intermediate values, and the tables. All arithmetic is in float64."""

    code: Instructions
    constants: np.ndarray
    first_constant: int
    registers: int
    tables: np.ndarray
    outputs: np.ndarray
    is_compiled: bool

    def part(self, stretches: list[slice], outputs: slice) -> "Program":
        """Some stretches of the code, with some of the outputs."""
        pieces = [[column[stretch] for stretch in stretches] for column in self.code]
        code = Instructions(*(np.concatenate(own) if len(own) > 1 else own[0] for own in pieces))
        return replace(self, code=code, outputs=self.outputs[outputs])

    def compiled(self) -> "Program":
        """The same on the compiled interpreter, however small it is."""
        return replace(self, is_compiled=True)

    def new_registers(self, width: int = 1) -> np.ndarray:
        registers = new_numbers((self.registers + len(self.tables),), width, is_zero=False)
        spread(self.constants, registers[self.first_constant :][: len(self.constants)])
        if len(self.tables):
            spread(self.tables[::-1], registers[self.registers :])
        return registers

    @cached_property
    def _listed(self) -> tuple[Instructions, list[Any], list[int]]:
        code = Instructions(*(column.tolist() for column in self.code))
        return code, list(self.new_registers()), self.outputs.tolist()

    def __len__(self) -> int:
        return len(self.code.op)

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        """The outputs as ``[batch, outputs]``, from parts that stand side by side as ``[batch, inputs]``."""
        if len(self.outputs) == 0:
            return np.empty((len(parts[0]), 0))
        inputs = np.concatenate(parts, 1, dtype=np.float64)
        if not self.is_compiled:
            return self._uncompiled(inputs)
        registers, results = self.new_registers(), np.empty((len(inputs), len(self.outputs)))
        compiled(run_rows)(self.code, registers, np.ascontiguousarray(inputs), self.outputs, results)
        return results

    def _uncompiled(self, inputs: np.ndarray) -> np.ndarray:
        """Each register holds a number, or an array with all the rows' numbers."""
        code, fresh, outputs = self._listed
        registers: Any = [*(inputs[0] if len(inputs) == 1 else inputs.T.copy()), *fresh[inputs.shape[1] :]]
        with np.errstate(all="ignore"):
            interpret(code, registers)
        if len(inputs) == 1:
            return np.array([[registers[output] for output in outputs]])
        results = np.empty((len(outputs), len(inputs)))
        for index, output in enumerate(outputs):
            results[index] = registers[output]
        return results.T
